//! Intents and negotiation.

use std::fmt::Debug;

use serde_json::{Map, Value};
use stoa::{
    Age, Amount, Bargain, Flag, Intent, IntentState, IntentStatus, Match, Move, Negotiated, Party,
    Proposal, Role, Side, Strategy, Turn,
};

use crate::macros::{AllAuto, Serde};

implements!(Bargain: AllAuto + Clone + Debug);
fields!(Bargain { to: Option<String>, opening: Proposal, ceiling: Amount });
methods!(Bargain {
    fn new(capability: &str, opening: u64, ceiling: u64) -> Bargain;
});

implements!(Intent: AllAuto + Clone + Debug + Default + Serde);
fields!(Intent {
    kind: String,
    semantics: Value,
    to: Option<String>,
    query: Option<String>,
    bid: Amount,
    budget: Amount,
    urgency: f64,
    ttl: Age,
    timeout: Age,
    no_queue: bool,
    negotiation_id: Option<String>,
});
methods!(Intent {
    fn new(kind: impl Into<String>, semantics: Value) -> Intent;
    fn note(text: &str) -> Intent;
    fn service(capability: &str, input: impl Into<Value>) -> Intent;
});

implements!(IntentState: AllAuto + Copy + Debug + Eq + Serde);
variants!(IntentState { Queued, Waiting, Working, Done, Failed });

implements!(IntentStatus: AllAuto + Clone + Debug + Serde);
fields!(IntentStatus {
    id: String,
    side: Side,
    agent: String,
    kind: String,
    state: IntentState,
    time: u64,
    amount: Amount,
    reason: Option<String>,
    semantics: Value,
    result: Value,
});

implements!(Match: AllAuto + Clone + Debug + Serde);
fields!(Match {
    did: String,
    score: f64,
    description: String,
    capability: Option<String>,
    price: Option<Amount>,
    online: bool,
    flags: Vec<Flag>,
});

implements!(Negotiated: AllAuto + Clone + Debug);
fields!(Negotiated { id: String, proposal: Proposal, paid: Amount });

implements!(Party: AllAuto + Clone + Debug + Serde);
fields!(Party { did: String, online: bool, credit: Amount, reserved: Amount, flags: Vec<Flag> });

implements!(Move: AllAuto + Clone + Debug + PartialEq);
variants!(Move { Accept, Counter(Proposal), Reject });

implements!(Proposal: AllAuto + Clone + Debug + Default + PartialEq + Serde);
fields!(Proposal {
    price: Amount,
    latency_ms: f64,
    confidence: f64,
    privacy: Option<String>,
    terms: Map<String, Value>,
});
methods!(Proposal {
    fn new(price: u64) -> Proposal;
    fn term['a](this: &'a Proposal, name: &str) -> &'a Value;
});

implements!(Role: AllAuto + Copy + Debug + Eq);
all_variants!(Role { Buyer, Seller });

/// A user's implementation, which a new required item would break.
struct OwnStrategy;

impl Strategy for OwnStrategy {
    fn respond(&self, _: &Turn<'_>) -> Move {
        Move::Accept
    }
}

implements!(Box<dyn Strategy>: Send + Sync + 'static);

implements!(Turn<'static>: AllAuto + Clone + Debug);
fields!(Turn<'static> {
    role: Role,
    limit: Amount,
    opening: &'static Proposal,
    theirs: &'static Proposal,
    round: u32,
    max_rounds: u32,
});
