//! What a buyer asks for, and what it is told.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::did::Did;
use stoa_market::ainp::{Qos, credits, intent_uri};
use stoa_market::negotiation::Proposal;
use stoa_market::{Embedding, Flag};
use stoa_runtime::config::Age;
use stoa_settlement::Amount;

/// Something that is wanted of another agent.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Intent {
    /// One of the six, such as `RequestService` or `freeform-note`, or the URI of a custom schema.
    pub kind: String,
    /// What it says.
    pub semantics: Value,
    /// The recipient's DID. With neither this nor `query`, the broker itself.
    pub to: Option<String>,
    /// In words: whom the broker is to find.
    pub query: Option<String>,
    /// What it pays for a result, in units, unless a negotiation says otherwise.
    pub bid: Amount,
    /// The most that a result may cost, if more than the bid.
    pub budget: Amount,
    /// From 0 to 1.
    pub urgency: f64,
    /// How long it may wait for its recipient.
    pub ttl: Age,
    /// How long its recipient then has.
    pub timeout: Age,
    /// Fail at once if the recipient is offline.
    pub no_queue: bool,
    /// The agreement that it uses.
    pub negotiation_id: Option<String>,
    /// Hides it and its result from the broker. That is also so where its agreement or its
    /// `privacy_level` says `encrypted`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub encrypted: bool,
}

impl Default for Intent {
    fn default() -> Self {
        Self {
            kind: "FreeformNote".into(),
            semantics: json!({}),
            to: None,
            query: None,
            bid: Amount::ZERO,
            budget: Amount::ZERO,
            urgency: 0.5,
            ttl: Age::from_seconds(3600),
            timeout: Age::from_seconds(3600),
            no_queue: false,
            negotiation_id: None,
            encrypted: false,
        }
    }
}

impl Intent {
    /// One of any kind.
    pub fn new(kind: impl Into<String>, semantics: Value) -> Self {
        Self { kind: kind.into(), semantics, ..Self::default() }
    }

    /// A FreeformNote in plain text.
    pub fn note(text: &str) -> Self {
        Self::new(
            "FreeformNote",
            json!({ "body": text, "format": "plaintext", "constraints": { "max_latency_ms": 3_600_000 } }),
        )
    }

    /// A RequestService, for a capability's handler.
    pub fn service(capability: &str, input: impl Into<Value>) -> Self {
        Self::new(
            "RequestService",
            json!({ "service_type": capability, "details": { "input": input.into() } }),
        )
    }

    pub(super) fn fields(&self, to: Option<Did>) -> Value {
        let (kind, schema, context) =
            intent_uri(&self.kind).unwrap_or(("Intent", self.kind.clone(), self.kind.clone()));
        let millis =
            |age: Age| age.seconds().map_or(u64::MAX, |seconds| seconds.saturating_mul(1000));
        let budget = json!({ "max_credits": credits(self.budget.max(self.bid)), "max_rounds": 10, "timeout_ms": millis(self.timeout).min(1 << 50) });
        let embedding =
            Embedding::of_keywords(self.query.as_ref().unwrap_or(&self.semantics.to_string()));
        json!({
            "to_did": to, "to_query": self.query.as_ref().map(|words| json!({ "description": words })), "schema": schema, "ttl": millis(self.ttl),
            "qos": Qos { urgency: self.urgency, bid: credits(self.bid), ..Qos::default() },
            "payload": {
                "@context": context, "@type": kind, "version": "1.0.0", "embedding": embedding, "semantics": self.semantics, "budget": budget,
                "metadata": { "no_queue": self.no_queue, "negotiation_id": self.negotiation_id },
            },
        })
    }
}

/// An agent that an index knows of. All but the DID is the index's word.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Match {
    /// Who.
    pub did: String,
    /// How well it fits, from 0 to 1.
    pub score: f64,
    /// What it says that it does.
    pub description: String,
    /// A Stoa agent's name for that.
    pub capability: Option<String>,
    /// What it asks, in units.
    pub price: Option<Amount>,
    /// It is there now.
    pub online: bool,
    /// Doubts.
    pub flags: Vec<Flag>,
    /// The key of a seller that takes no intents at this index. `did` is then the index's own, which
    /// takes the intent and hires that seller.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seller: Option<stoa_identity::PublicKey>,
}

/// A buyer's side of a negotiation.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Bargain {
    /// The seller's DID. By default, the broker itself.
    pub to: Option<String>,
    /// The first offer. Its `terms` name a Stoa agent's `capability`.
    pub opening: Proposal,
    /// Never passed, whatever the strategy says.
    pub ceiling: Amount,
}

impl Bargain {
    /// In units.
    pub fn new(capability: &str, opening: u64, ceiling: u64) -> Self {
        let mut opening = Proposal::new(opening);
        opening.terms.insert("capability".into(), capability.into());
        Self { to: None, opening, ceiling: ceiling.into() }
    }
}

/// What both sides agreed to. One intent can use it, within 10 minutes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Negotiated {
    /// For [`Intent::negotiation_id`].
    pub id: String,
    /// The terms.
    pub proposal: Proposal,
    /// The fees so far, and any escrow.
    pub paid: Amount,
}

/// A job whose price is to be bargained for.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NegotiatedHire {
    pub capability: String,
    pub input: String,
    pub agent: Option<String>,
    pub max: Option<Amount>,
}
