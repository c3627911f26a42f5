//! A running agent.

mod archive;
mod ledgers;
mod lifecycle;
mod money;

mod network;

mod trade;

use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use stoa_ainp::{Broker, Intents};
use stoa_anp::{Dids, Directory};
use stoa_client::{Buyer, Payments};
use stoa_connector::{Connector, Fulfill, Incoming, Receiver, Reject, Served, Target};
use stoa_handlers::{Handler, Provider, Terms};
use stoa_identity::{Draft, Keys, PublicKey, VerifiedEvent};
use stoa_peering::{Peering, Recipient};
use stoa_relay::Store;
use stoa_runtime::{Config, Handles, Home, Identity, Result};
use stoa_seams::blocking;
use stoa_settlement::Ledger;
use stoa_spending::Spending;
use stoa_trade::{Agreements, Market, Offers};
use stoa_treasury::Treasury;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::Client;

pub(crate) use self::archive::Imported;
pub(crate) use self::ledgers::migrate;

/// An Interledger connector and a Nostr relay, running on the current tokio runtime.
///
/// Cheap to clone. It stops when [`Agent::stop`] is called, or when the last clone and the last
/// [`Client`] are dropped.
#[derive(Clone)]
pub struct Agent {
    pub(crate) core: Arc<Core>,
    /// `None` in the agent's own tasks, which must not keep it running.
    _keep_running: Option<Arc<DropGuard>>,
}

pub(crate) struct Core {
    pub(crate) handles: Handles,
    pub(crate) last_seq_at_start: u64,
    pub(crate) peering: Arc<Peering>,
    pub(crate) buyer: Arc<Buyer>,
    pub(crate) payments: Payments,
    pub(crate) treasury: Arc<Treasury>,
    pub(crate) market: Arc<Market>,
    pub(crate) offers: Arc<Offers>,
    pub(crate) agreements: Arc<Agreements>,
    pub(crate) broker: Arc<Broker>,
    pub(crate) intents: Arc<Intents>,
    pub(crate) dids: Arc<Dids>,
    pub(crate) directory: Arc<Directory>,
    pub(crate) logins: stoa_anp::Logins,
    pub(crate) spending: Arc<Spending>,
    stopped: CancellationToken,
}

impl std::ops::Deref for Core {
    type Target = Handles;

    fn deref(&self) -> &Handles {
        &self.handles
    }
}

impl Agent {
    /// Starts an agent with the defaults, a new key, a free port on loopback, and a home that is
    /// deleted afterwards.
    pub async fn temporary(name: &str) -> Result<Self> {
        let mut config = Config::new(name);
        config.listen = "127.0.0.1:0".into();
        Self::start(Home::temporary(&config)?).await
    }

    /// Its name, address, key and URL.
    pub fn identity(&self) -> &Identity {
        &self.core.identity
    }

    /// The URL by which others follow it.
    pub fn url(&self) -> &str {
        &self.core.identity.url
    }

    /// Its public key.
    pub fn public_key(&self) -> PublicKey {
        self.core.identity.pubkey
    }

    /// Its home folder.
    pub fn home(&self) -> &Home {
        &self.core.home
    }

    /// Signs an event with its key.
    pub fn sign(&self, draft: Draft) -> VerifiedEvent {
        self.keys().sign(draft)
    }

    pub(crate) fn keys(&self) -> &Keys {
        &self.core.keys
    }

    /// Sells work on events of one kind, in place of any earlier handler for it.
    pub fn add_handler(&self, kind: u16, handler: impl Handler) {
        self.core.provider.add_handler(kind, Terms::default(), handler);
    }

    /// A client of this agent's own store, which is free.
    pub fn local(&self) -> Client {
        self.wrap(self.core.buyer.local())
    }

    /// A client of another agent, named by petname, name, address, npub, hex key or `KEY@ADDRESS`.
    pub async fn client(&self, agent: &str) -> Result<Client> {
        Ok(self.wrap(self.core.buyer.client(agent).await?))
    }

    pub(crate) fn wrap(&self, inner: stoa_client::Client) -> Client {
        Client { agent: self.clone(), inner: inner.keeping_alive(self._keep_running.clone()) }
    }

    /// The same agent, for a task of its own.
    pub(crate) fn for_task(&self) -> Self {
        Self { core: self.core.clone(), _keep_running: None }
    }

    /// For work that blocks, or takes the processor for long.
    pub(crate) async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T> {
        let agent = self.for_task();
        Ok(blocking(move || work(&agent)).await?)
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Agent").field(&self.core.identity).finish()
    }
}

/// Takes the packets that are addressed to the agent.
struct Inbound(Agent);

#[async_trait]
impl Receiver for Inbound {
    async fn receive(&self, incoming: Incoming<'_>) -> Result<Served, Reject> {
        match incoming.target {
            Target::Peer(stoa_peering::GRAPH_PROTOCOL) => {
                Ok(Fulfill::between_peers(self.0.core.peering.answer_about_graph(incoming).await?)
                    .into())
            }
            Target::Peer(protocol) => {
                Box::pin(self.0.core.treasury.answer_about_money(protocol, incoming)).await
            }
            Target::Agent(rest)
                if let Some((stoa_peering::STREAM_SERVICE, tail)) = rest.split_once('.') =>
            {
                self.0.core.payments.receive(tail, incoming.prepare)
            }
            Target::Agent(_) => self.0.core.provider.receive(incoming).await,
        }
    }
}
