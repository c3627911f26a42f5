//! This agent as one who buys and sells by intents, through any broker.

mod buying;
mod post;
mod records;
mod selling;
mod wishes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::negotiation::{Bargainer, Concede, Message, Strategy};
use stoa_market::{CapabilityId, Selector};
use stoa_settlement::Amount;
use tokio::sync::{mpsc, watch};

pub use self::records::{IntentState, IntentStatus};
pub use self::wishes::{Bargain, Intent, Match, Negotiated};
use crate::Agent;

#[derive(Default)]
pub(super) struct Desk {
    strategy: Mutex<Option<Arc<dyn Strategy>>>,
    /// By broker, buyer and negotiation.
    sales: Mutex<HashMap<(PublicKey, Did, String), Bargainer>>,
    /// By negotiation: the seller, and who waits for its word.
    purchases: Mutex<HashMap<String, (Did, mpsc::Sender<Message>)>>,
    /// For each other broker whose mail is being fetched: what for, and until when.
    errands: Mutex<HashMap<PublicKey, HashMap<String, u64>>>,
    /// For changing records.
    turn: tokio::sync::Mutex<()>,
    changed: watch::Sender<()>,
}

impl Agent {
    /// Bargains by this from now on, as buyer and as seller. The default gives way in even steps.
    pub fn set_strategy(&self, strategy: impl Strategy) {
        *self.core.ainp.party.strategy.lock() = Some(Arc::new(strategy));
    }

    fn strategy(&self) -> Arc<dyn Strategy> {
        self.core.ainp.party.strategy.lock().clone().unwrap_or_else(|| Arc::new(Concede))
    }
}
