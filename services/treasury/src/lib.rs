//! Keeps debts exact, and gets them paid: running totals with each peer, thresholds, payment
//! channels and settlement engines. docs/money.md takes an operator through it.

mod books;
mod chain_audit;
mod chain_terms;
mod channels;
mod claims;
mod decimal;
mod engine;
mod engine_api;
mod lost_channels;
mod netting;
mod network;
mod networks;
mod recovery;
mod settling;
mod statements;
mod totals;
mod watch;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_channels::{B256, Wallet};
use stoa_connector::{Code, Connector, Fulfill, Incoming, Reject, Served};
use stoa_handlers::Provider;
use stoa_identity::{Keys, PeerId, PublicKey};
use stoa_peering::Peering;
use stoa_runtime::{Config, Error, Handles, Home, Identity, Mode, Result, Turn, Turns, Upward};
use stoa_seams::{Net, Tasks};
use stoa_settlement::{Amount, Ledger, Posting};
use stoa_spending::Spending;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use self::channels::Channel;
use self::totals::Totals;

pub use self::books::{Books, PeerBalance, X402Books};
pub use self::chain_terms::ChainTerms;
pub use self::channels::{ChannelState, ChannelStatus};
pub use self::network::{Network, chain_error, wallet_of};
pub use self::recovery::CaughtUp;
pub use self::settling::{Settled, Settlement};
pub use self::statements::{Earning, LedgerEntry, Timeline};

/// Claims that are being checked against a chain, from all peers together.
const MAX_CHECKS: usize = 64;

/// What must be done for one peer at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Activity {
    Paying,
    Receiving,
    Claiming,
    Comparing,
    Recovering,
    /// Held for as long as the task that settles with the peer runs.
    Watching,
}

/// A higher service that keeps money in escrow, beside that of jobs.
#[async_trait]
pub trait EscrowHolder: Send + Sync {
    /// What each payer must have in escrow, by what is open.
    async fn escrowed(&self) -> Vec<(PublicKey, Amount)>;
}

/// The service that keeps the books with each peer exact, and gets debts paid.
pub struct Treasury {
    home: Home,
    config: Arc<Config>,
    identity: Arc<Identity>,
    keys: Keys,
    mode: Mode,
    tasks: Tasks,
    net: Net,
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    provider: Provider,
    spending: Arc<Spending>,
    peering: Arc<Peering>,
    escrow_holder: Upward<dyn EscrowHolder>,
    wallet: Wallet,
    networks: networks::Networks,
    is_paying_debts: AtomicBool,
    channels: Mutex<BTreeMap<B256, Channel>>,
    totals: Mutex<HashMap<PublicKey, Totals>>,
    /// Just after a restore: each peer's balance before any link could correct it.
    backed_up_balances: HashMap<PeerId, i128>,
    orders: Mutex<Vec<engine::Order>>,
    /// The peers whose accounts their engine has been told of, in this run.
    introduced: Mutex<HashSet<PeerId>>,
    /// When each peer last took a claim, or a payment to it was ordered from an engine.
    paid_at: Mutex<HashMap<PeerId, Instant>>,
    turns: Turns<(PeerId, Activity)>,
    checks: Arc<Semaphore>,
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

fn refusal(message: impl Into<String>) -> Reject {
    Reject::new(Code::APPLICATION, message)
}

impl Treasury {
    /// Reads the channels, totals and orders from the ledger.
    pub async fn load(
        handles: &Handles,
        spending: &Arc<Spending>,
        peering: &Arc<Peering>,
    ) -> Result<Arc<Self>> {
        let ledger = &handles.ledger;
        let wallet = wallet_of(&handles.keys)?;
        // A chain that is there for x402 alone has no channels.
        let for_channels = handles.config.chains.iter().filter(|(name, chain)| {
            chain.contract.is_some() || handles.config.x402.chain.as_ref() != Some(name)
        });
        let usable = for_channels.filter_map(|(name, chain)| {
            let network = Network::new(handles, &wallet, name, chain);
            Some((name.clone(), network.inspect_err(|error| tracing::warn!("{error}")).ok()?))
        });
        let networks = usable.collect();
        let channels = ledger
            .records::<Channel>()
            .all()
            .await?
            .into_iter()
            .map(|channel| (channel.id, channel));
        let totals = ledger
            .records::<Totals>()
            .all()
            .await?
            .into_iter()
            .inspect(|totals| peering.set_frozen(totals.key, totals.is_flagged))
            .map(|totals| (totals.key, totals));
        let mut treasury = Self {
            home: handles.home.clone(),
            config: handles.config.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            net: handles.web.net().clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            peering: peering.clone(),
            escrow_holder: Upward::default(),
            wallet,
            networks,
            is_paying_debts: AtomicBool::new(false),
            channels: Mutex::new(channels.collect()),
            totals: Mutex::new(totals.collect()),
            backed_up_balances: HashMap::new(),
            orders: Mutex::new(ledger.records().all().await?.into_iter().rev().collect()),
            introduced: Mutex::default(),
            paid_at: Mutex::default(),
            turns: Turns::default(),
            checks: Arc::new(Semaphore::new(MAX_CHECKS)),
        };
        treasury.backed_up_balances = treasury.balances_if_restored();
        Ok(Arc::new(treasury))
    }

    pub fn wallet(&self) -> &Wallet {
        &self.wallet
    }

    pub fn set_escrow_holder(&self, holder: Arc<dyn EscrowHolder>) {
        self.escrow_holder.set(holder);
    }

    async fn turn(&self, peer: &PeerId, activity: Activity) -> Turn {
        self.turns.take((peer.clone(), activity)).await
    }

    fn try_turn(&self, peer: &PeerId, activity: Activity) -> Option<Turn> {
        self.turns.try_take((peer.clone(), activity))
    }

    /// Starts the tasks that compare, settle and watch.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        self.tasks.spawn("keep totals", self.clone().keep_totals());
        // A channel outlasts the config of its chain.
        let can_pay = !self.networks.is_empty()
            || !self.config.engines.is_empty()
            || !self.channels.lock().is_empty();
        if can_pay {
            self.start_paying_debts();
        }
        for (chain, _) in self.networks.iter() {
            self.tasks.spawn("watch a chain", self.clone().watch_chain(chain.clone()));
        }
        self.serve_engines().await
    }

    fn start_paying_debts(self: &Arc<Self>) {
        if !self.is_paying_debts.swap(true, Ordering::Relaxed) {
            self.tasks.spawn("keep debts paid", self.clone().keep_debts_paid());
        }
    }

    /// Runs work that posts and then changes memory, in a task of its own, so that a caller who
    /// stops waiting cannot leave the two apart.
    async fn run_whole<T: Send + 'static, Work>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> Work,
    ) -> Result<T>
    where
        Work: Future<Output = Result<T>> + Send + 'static,
    {
        self.tasks.run("move money", work(self.clone())).await?
    }

    async fn post(&self, posting: Posting) -> Result<()> {
        self.ledger.post(posting).await.map_err(Error::from)
    }

    /// Answers a `peer.` request about money.
    pub async fn answer_about_money(
        self: &Arc<Self>,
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
        let link = self.connector.link(&PeerId::Agent(key));
        let link = link.ok_or_else(|| {
            Reject::new(
                Code::PEER_UNREACHABLE,
                format!("there is no link to {}", self.peering.name_of(&key)),
            )
        })?;
        let answer = link.ask(protocol, json(question)).await?;
        serde_json::from_slice(&answer).map_err(|error| {
            refusal(format!("its answer is unreadable: {:.200}", error.to_string()))
        })
    }
}
