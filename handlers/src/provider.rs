//! The state that all of an agent's services share. `dispatch.rs` hands each request to one of them.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use stoa_connector::Connector;
use stoa_identity::{PublicKey, SharedKeys};
use stoa_relay::Store;
use stoa_settlement::Ledger;
use stoa_spool::Spool;
use tokio::sync::Semaphore;

use crate::broker::BrokerService;
use crate::inbox::{Inbox, Inboxes};
use crate::jobs::{Jobs, Workers};
use crate::locks::RequestLocks;
use crate::parts::Reassembly;
use crate::rounds::Gossip;
use crate::subscriptions::Subscriptions;
use crate::turns::Turns;
use crate::{Prices, Sender};

/// What all subscriptions that are catching up may have read at once, beyond a little each.
const PACKETS_READ_AHEAD: usize = 1024;

/// What is given away.
#[derive(Debug, Clone, Copy)]
pub struct Quotas {
    /// Storage for each mutual follow, for what it passes on.
    pub gossip_bytes: u64,
    /// Storage for each agent in the follow graph, for its profile, follow list and capabilities.
    pub member_bytes: u64,
    /// How long a packet waits for its job, before it is paid into escrow.
    pub job_wait: Duration,
}

/// Serves the packets addressed to an agent. Cheap to clone.
#[derive(Clone)]
pub struct Provider {
    pub(crate) sender: Sender,
    pub(crate) store: Store,
    pub(crate) ledger: Arc<dyn Ledger>,
    pub(crate) prices: Arc<ArcSwap<Prices>>,
    pub(crate) quotas: Arc<ArcSwap<Quotas>>,
    pub(crate) locks: Arc<RequestLocks>,
    pub(crate) gossip: Arc<Gossip>,
    pub(crate) inboxes: Arc<Inboxes>,
    pub(crate) subscriptions: Arc<Subscriptions>,
    pub(crate) workers: Arc<Workers>,
    pub(crate) jobs: Arc<Jobs>,
    pub(crate) broker: Arc<Mutex<Option<Arc<dyn BrokerService>>>>,
    pub(crate) reassembly: Arc<Reassembly>,
    pub(crate) turns: Arc<Turns>,
    /// In packets.
    pub(crate) push_room: Arc<Semaphore>,
    pub(crate) spool: Spool,
}

impl Provider {
    pub fn new(
        connector: Arc<Connector>,
        store: Store,
        ledger: Arc<dyn Ledger>,
        spool: Spool,
        prices: Prices,
        quotas: Quotas,
    ) -> Self {
        let keys = Arc::new(SharedKeys::new(connector.settings().keys.clone()));
        Self {
            sender: Sender { connector, keys, sessions: Arc::default() },
            store,
            ledger,
            prices: Arc::new(ArcSwap::from_pointee(prices)),
            quotas: Arc::new(ArcSwap::from_pointee(quotas)),
            locks: Arc::default(),
            gossip: Arc::new(Gossip::new()),
            inboxes: Arc::default(),
            subscriptions: Arc::default(),
            workers: Arc::default(),
            jobs: Arc::default(),
            broker: Arc::default(),
            reassembly: Arc::default(),
            turns: Arc::default(),
            push_room: Arc::new(Semaphore::new(PACKETS_READ_AHEAD)),
            spool,
        }
    }

    /// Holds for every request from now on.
    pub fn set_terms(&self, prices: Prices, quotas: Quotas) {
        self.prices.store(Arc::new(prices));
        self.quotas.store(Arc::new(quotas));
    }

    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    /// Where the files of jobs wait, those that this agent buys too.
    pub fn spool(&self) -> &Spool {
        &self.spool
    }

    /// Names the broker that takes AINP envelopes. `None` lets go of it.
    pub fn set_broker(&self, broker: Option<Arc<dyn BrokerService>>) {
        *self.broker.lock() = broker;
    }

    /// Receives what `provider` pushes. `id` is a subscription's, or a job's.
    pub fn open_inbox(&self, provider: PublicKey, id: String) -> Inbox {
        self.inboxes.open(provider, id)
    }

    pub fn has_inbox(&self, provider: PublicKey, id: String) -> bool {
        self.inboxes.has(provider, id)
    }

    /// Frees the memory of large messages that were never finished, and drops old sessions' keys.
    pub fn tidy(&self) {
        self.sender.sessions.forget_old();
        self.reassembly.forget_old();
    }
}
