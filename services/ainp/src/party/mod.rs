//! This agent as one who buys and sells by intents, through any broker.

mod bargaining;
mod buying;
mod hiring;
mod paying;
mod post;
mod records;
mod requests;
mod reselling;
mod selling;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_anp::Dids;
use stoa_client::{Buyer, Requests};
use stoa_handlers::Provider;
use stoa_identity::did::Did;
use stoa_identity::{Keys, PublicKey};
use stoa_market::negotiation::{Bargainer, Concede, Message, Strategy};
use stoa_runtime::{Config, Handles, Identity, Mode};
use stoa_seams::{Tasks, TimestampMs};
use stoa_settlement::Ledger;
use stoa_spending::Spending;
use stoa_trade::{Market, Offers};
use tokio::sync::{mpsc, watch};

use crate::broker::Broker;
use crate::envelopes::Envelopes;

pub use self::records::{IntentState, IntentStatus};
pub use self::requests::{Bargain, Intent, Match, Negotiated, NegotiatedHire};

/// The service that sends this agent's intents, and works on or keeps those that come.
pub struct Intents {
    config: Arc<Config>,
    identity: Arc<Identity>,
    keys: Keys,
    mode: Mode,
    tasks: Tasks,
    ledger: Arc<dyn Ledger>,
    provider: Provider,
    spending: Arc<Spending>,
    buyer: Arc<Buyer>,
    requests: Requests,
    market: Arc<Market>,
    offers: Arc<Offers>,
    dids: Arc<Dids>,
    envelopes: Arc<Envelopes>,
    broker: Arc<Broker>,
    strategy: Mutex<Option<Arc<dyn Strategy>>>,
    /// By broker, buyer and negotiation.
    sales: Mutex<HashMap<(PublicKey, Did, String), Bargainer>>,
    /// By broker and negotiation.
    seats: Mutex<HashMap<(PublicKey, String), bargaining::Seat>>,
    /// By negotiation: the seller, and who waits for its word.
    purchases: Mutex<HashMap<String, (Did, mpsc::Sender<Message>)>>,
    /// For each other broker whose mail is being fetched: what for, and until when.
    awaited: Mutex<HashMap<PublicKey, HashMap<String, TimestampMs>>>,
    /// For changing records.
    turn: tokio::sync::Mutex<()>,
    changed: watch::Sender<()>,
}

impl Intents {
    /// `broker` is this agent's own.
    pub fn new(
        handles: &Handles,
        spending: &Arc<Spending>,
        buyer: &Arc<Buyer>,
        requests: &Requests,
        broker: &Arc<Broker>,
    ) -> Arc<Self> {
        let intents = Arc::new(Self {
            config: handles.config.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            ledger: handles.ledger.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            buyer: buyer.clone(),
            requests: requests.clone(),
            market: broker.market.clone(),
            offers: broker.offers.clone(),
            dids: broker.dids.clone(),
            envelopes: broker.envelopes.clone(),
            broker: broker.clone(),
            strategy: Mutex::default(),
            sales: Mutex::default(),
            seats: Mutex::default(),
            purchases: Mutex::default(),
            awaited: Mutex::default(),
            turn: Default::default(),
            changed: watch::Sender::default(),
        });
        intents.market.set_ainp_sellers(intents.clone());
        intents
    }

    /// Bargains by this from now on, as buyer and as seller. The default gives way in even steps.
    pub fn set_strategy(&self, strategy: impl Strategy) {
        *self.strategy.lock() = Some(Arc::new(strategy));
    }

    fn strategy(&self) -> Arc<dyn Strategy> {
        self.strategy.lock().clone().unwrap_or_else(|| Arc::new(Concede))
    }
}
