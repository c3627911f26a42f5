//! Keeps debts exact, and gets them paid: running totals with each peer, thresholds, payment
//! channels and settlement engines. docs/money.md takes an operator through it.

mod channels;
mod claims;
mod engine;
mod engine_api;
mod recovery;
mod settling;
mod statements;
mod totals;
mod watch;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_connector::{Code, Fulfill, Incoming, Reject, Served};
use stoa_identity::{Keys, PeerId, PublicKey};
use stoa_runtime::{Config, Error, Result};
use stoa_settlement::channel::{B256, Wallet};
use stoa_settlement::{Ledger, Posting};
use tokio::sync::{OwnedMutexGuard, Semaphore};

use self::channels::Channel;
use self::totals::Totals;
use crate::Agent;

pub use self::channels::{ChannelState, ChannelStatus};
pub(crate) use self::channels::{Network, chain_error, wallet_of};
pub use self::settling::{Settled, Settlement};
pub(crate) use self::statements::Timeline;
pub use self::statements::{Earning, LedgerEntry};

/// Claims that are being checked against a chain, from all peers together.
const MAX_CHECKS: usize = 64;

/// What must be done for one peer at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Errand {
    Paying,
    Receiving,
    Claiming,
    Comparing,
    Recovering,
    /// Held for as long as the task that settles with the peer runs.
    Watching,
}

type Turn = OwnedMutexGuard<()>;
type Turns = HashMap<(PeerId, Errand), Weak<tokio::sync::Mutex<()>>>;

pub(crate) struct Treasury {
    wallet: Wallet,
    networks: BTreeMap<String, Network>,
    channels: Mutex<BTreeMap<B256, Channel>>,
    totals: Mutex<HashMap<PublicKey, Totals>>,
    orders: Mutex<Vec<engine::Order>>,
    /// The peers whose accounts their engine has been told of, in this run.
    introduced: Mutex<HashSet<PeerId>>,
    turns: Mutex<Turns>,
    checks: Arc<Semaphore>,
}

async fn records<T: DeserializeOwned>(ledger: &dyn Ledger, topic: &'static str) -> Result<Vec<T>> {
    ledger.journal().latest_json(topic, usize::MAX).await.map_err(Error::from).map(
        |mut all: Vec<T>| {
            all.reverse();
            all
        },
    )
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

fn refusal(message: impl Into<String>) -> Reject {
    Reject::new(Code::APPLICATION, message)
}

impl Treasury {
    pub(crate) async fn load(config: &Config, keys: &Keys, ledger: &dyn Ledger) -> Result<Self> {
        let wallet = wallet_of(keys)?;
        let usable = config.chains.iter().filter_map(|(name, chain)| {
            let network = Network::new(name, chain, &wallet);
            Some((name.clone(), network.inspect_err(|error| tracing::warn!("{error}")).ok()?))
        });
        let networks = usable.collect();
        let channels = records::<Channel>(ledger, channels::TOPIC)
            .await?
            .into_iter()
            .map(|channel| (channel.id, channel));
        let totals = records::<Totals>(ledger, totals::TOPIC)
            .await?
            .into_iter()
            .map(|totals| (totals.key, totals));
        Ok(Self {
            wallet,
            networks,
            channels: Mutex::new(channels.collect()),
            totals: Mutex::new(totals.collect()),
            orders: Mutex::new(records(ledger, engine::TOPIC).await?),
            introduced: Mutex::default(),
            turns: Mutex::default(),
            checks: Arc::new(Semaphore::new(MAX_CHECKS)),
        })
    }

    fn lock_for(&self, peer: &PeerId, errand: Errand) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = self.turns.lock();
        if let Some(lock) = turns.get(&(peer.clone(), errand)).and_then(Weak::upgrade) {
            return lock;
        }
        if turns.len() == turns.capacity() {
            turns.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        turns.insert((peer.clone(), errand), Arc::downgrade(&lock));
        lock
    }

    async fn turn(&self, peer: &PeerId, errand: Errand) -> Turn {
        self.lock_for(peer, errand).lock_owned().await
    }

    fn try_turn(&self, peer: &PeerId, errand: Errand) -> Option<Turn> {
        self.lock_for(peer, errand).try_lock_owned().ok()
    }
}

impl Agent {
    /// Starts the tasks that compare, settle and watch.
    pub(crate) async fn keep_treasury(&self) -> Result<()> {
        self.core.tasks.spawn("keep totals", self.for_task().keep_totals());
        self.core.tasks.spawn("keep debts paid", self.for_task().keep_debts_paid());
        for chain in self.core.treasury.networks.keys() {
            self.core.tasks.spawn("watch a chain", self.for_task().watch_chain(chain.clone()));
        }
        self.serve_engines().await
    }

    /// Runs work that posts and then changes memory, in a task of its own, so that a caller who
    /// stops waiting cannot leave the two apart.
    async fn to_the_end<T: Send + 'static, Work>(
        &self,
        work: impl FnOnce(Self) -> Work,
    ) -> Result<T>
    where
        Work: Future<Output = Result<T>> + Send + 'static,
    {
        self.core.tasks.run("move money", work(self.for_task())).await?
    }

    async fn post(&self, posting: Posting) -> Result<()> {
        self.core.ledger.post(posting).await.map_err(Error::from)
    }

    /// Answers a `peer.` request about money.
    pub(crate) async fn answer_about_money(
        &self,
        protocol: &str,
        incoming: Incoming<'_>,
    ) -> Result<Served, Reject> {
        let peer = incoming.link.peer();
        let data = &incoming.prepare.data;
        let answer = match (protocol, peer.key()) {
            (totals::PROTOCOL, Some(key)) => self.tell_totals(key, data).await,
            (claims::PROTOCOL, Some(key)) => self.answer_payer(key, data).await,
            (engine::PROTOCOL, _) => self.pass_to_engine(peer, data.clone()).await,
            _ => Err(Reject::new(Code::UNREACHABLE, format!("nothing answers at peer.{protocol}"))),
        };
        answer.map(|data| Fulfill::between_peers(data).into())
    }

    /// Asks a peer something in JSON, over its link.
    async fn ask_peer<T: DeserializeOwned>(
        &self,
        key: PublicKey,
        protocol: &str,
        question: &impl Serialize,
    ) -> Result<T, Reject> {
        let link = self.core.connector.link(&PeerId::Agent(key));
        let link = link.ok_or_else(|| {
            Reject::new(
                Code::PEER_UNREACHABLE,
                format!("there is no link to {}", self.core.peering.name_of(&key)),
            )
        })?;
        let answer = link.ask(protocol, json(question)).await?;
        serde_json::from_slice(&answer).map_err(|error| {
            refusal(format!("its answer is unreadable: {:.200}", error.to_string()))
        })
    }
}
