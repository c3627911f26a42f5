//! Negotiation as state machines. The caller brings the messages and the time.

mod bargainer;
mod group;
mod voter;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use stoa_seams::TimestampMs;
use stoa_settlement::Amount;

pub use self::bargainer::{Bargainer, Concede, Move, Strategy, Turn};
pub use self::group::{Group, GroupTerms};
pub use self::voter::Voter;
use crate::ainp::{Fault, IntentTerms, SplitError, credits, split, units};

const MAX_ROUNDS: u32 = 10;
const MAX_ROUND_MS: u64 = 60_000;
const MAX_PROPOSAL_BYTES: usize = 16 * 1024;

/// A message was refused, and changed nothing.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum NegotiationError {
    /// It is late, out of turn or malformed.
    #[error("{0}")]
    Invalid(String),
    #[error("{}", .0.error_message)]
    Evidence(#[source] Fault),
    #[error(transparent)]
    Split(#[from] SplitError),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Phase {
    Offer,
    Counter,
    Accept,
    Reject,
    Abort,
    Timeout,
    /// Only in a group.
    Abstain,
}

/// Which end of a negotiation. Whoever opens it is the buyer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It pays.
    Buyer,
    /// It works.
    Seller,
}

/// What one side would agree to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Proposal {
    /// In units, though the wire has credits.
    #[serde(serialize_with = "as_credits", deserialize_with = "from_credits")]
    pub price: Amount,
    /// The time that the work is expected to take.
    pub latency_ms: f64,
    /// The chance that it succeeds.
    pub confidence: f64,
    /// `encrypted` or `public`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub privacy: Option<String>,
    /// Such as `escrow_required`, `evidence_required` and `incentive_split`.
    pub terms: Map<String, Value>,
}

fn as_credits<S: serde::Serializer>(price: &Amount, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_f64(credits(*price))
}

fn from_credits<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Amount, D::Error> {
    units(f64::deserialize(from)?)
        .ok_or_else(|| serde::de::Error::custom("a price is from 0 to a trillion"))
}

impl Proposal {
    /// One with a price in units, and no terms.
    pub fn new(price: u64) -> Self {
        Self { price: price.into(), confidence: 1.0, ..Self::default() }
    }

    /// Null if it is not there.
    pub fn term(&self, name: &str) -> &Value {
        self.terms.get(name).unwrap_or(&Value::Null)
    }

    /// Whether the intent and its result are to be hidden from the broker.
    pub fn is_encrypted(&self) -> bool {
        self.privacy.as_deref() == Some("encrypted")
    }

    /// What the seller would be left with.
    pub(crate) fn net(&self) -> Amount {
        split(self.price, self.term("incentive_split"))
            .ok()
            .and_then(|mut parts| parts.pop())
            .map_or(Amount::ZERO, |(_, net)| net)
    }

    /// Each side has a confidence of its own. `1` and `1.0` are one number.
    pub(crate) fn binds_like(&self, other: &Self) -> bool {
        let binding = |it: &Self| {
            stoa_identity::did::canonical(&(it.price, it.latency_ms, &it.privacy, &it.terms))
        };
        binding(self) == binding(other)
    }

    fn check(&self) -> Result<(), NegotiationError> {
        if serde_json::json!(self).to_string().len() > MAX_PROPOSAL_BYTES {
            return Err(NegotiationError::Invalid(format!(
                "a proposal is at most {MAX_PROPOSAL_BYTES} bytes"
            )));
        }
        IntentTerms::evidence_in(&Value::Object(self.terms.clone()))
            .map_err(NegotiationError::Evidence)?;
        split(self.price, self.term("incentive_split"))?;
        Ok(())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Constraints {
    pub max_rounds: u32,
    pub timeout_per_round_ms: u64,
    pub convergence_threshold: f64,
}

impl Default for Constraints {
    fn default() -> Self {
        Self { max_rounds: MAX_ROUNDS, timeout_per_round_ms: 5000, convergence_threshold: 0.9 }
    }
}

impl Constraints {
    fn round_timeout(self) -> Duration {
        Duration::from_millis(self.timeout_per_round_ms)
    }

    fn bounded(self) -> Self {
        let timeout_per_round_ms = self.timeout_per_round_ms.min(MAX_ROUND_MS);
        Self { max_rounds: self.max_rounds.clamp(1, MAX_ROUNDS), timeout_per_round_ms, ..self }
    }
}

/// A NEGOTIATE's payload.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Message {
    pub negotiation_id: String,
    #[serde(default = "first")]
    pub round: u32,
    pub phase: Phase,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proposal: Option<Proposal>,
    #[serde(default)]
    pub constraints: Constraints,
    /// Why a REJECT rejects.
    #[serde(default, deserialize_with = "if_text", skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

/// The specification has no such field, so other software may have its own form for it.
fn if_text<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Value::deserialize(from)?.as_str().map(|text| format!("{text:.500}")))
}

fn first() -> u32 {
    1
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Open,
    /// On the standing proposal.
    Agreed,
    Ended(Phase),
}

/// A negotiation between two, as either of them or their broker sees it.
#[derive(Debug, Clone)]
pub struct Negotiation {
    id: String,
    constraints: Constraints,
    round: u32,
    /// The last proposal, and whose it is.
    standing: (Role, Proposal),
    round_ends_at: TimestampMs,
    ends_at: TimestampMs,
    status: Status,
}

impl Negotiation {
    pub fn open(offer: &Message, now: TimestampMs) -> Result<Self, NegotiationError> {
        let proposal = offer.proposal.clone().filter(|_| {
            offer.phase == Phase::Offer && offer.round <= 1 && offer.negotiation_id.len() <= 128
        });
        let proposal = proposal.ok_or_else(|| {
            NegotiationError::Invalid(
                "no such negotiation is open, and one begins with an OFFER in round 1".into(),
            )
        })?;
        proposal.check()?;
        let constraints = offer.constraints.bounded();
        Ok(Self {
            id: offer.negotiation_id.clone(),
            constraints,
            round: 1,
            standing: (Role::Buyer, proposal),
            round_ends_at: now + constraints.round_timeout(),
            ends_at: now + constraints.round_timeout() * constraints.max_rounds,
            status: Status::Open,
        })
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn proposal(&self) -> &Proposal {
        &self.standing.1
    }

    pub fn deadline(&self) -> TimestampMs {
        self.round_ends_at.min(self.ends_at)
    }

    pub fn message(&self, phase: Phase, proposal: Option<Proposal>) -> Message {
        let round = self.round + u32::from(phase == Phase::Counter);
        Message {
            negotiation_id: self.id.clone(),
            round,
            phase,
            proposal,
            constraints: self.constraints,
            reason: None,
        }
    }

    /// Says whether it timed out just now.
    pub fn tick(&mut self, now: TimestampMs) -> bool {
        let is_late = self.status == Status::Open && now > self.deadline();
        if is_late {
            self.status = Status::Ended(Phase::Timeout);
        }
        is_late
    }

    /// A message that is late, repeated or out of turn is refused, and changes nothing.
    pub fn apply(
        &mut self,
        from: Role,
        message: &Message,
        now: TimestampMs,
    ) -> Result<(), NegotiationError> {
        self.tick(now);
        if self.status != Status::Open {
            return Err(NegotiationError::Invalid("the negotiation is over".into()));
        }
        let is_in_turn = from != self.standing.0;
        let proposal = message.proposal.as_ref();
        match (message.phase, proposal) {
            (Phase::Reject | Phase::Abort | Phase::Timeout, _) => {
                self.status = Status::Ended(message.phase)
            }
            (Phase::Counter, Some(proposal)) if is_in_turn && message.round > self.round => {
                if message.round > self.constraints.max_rounds {
                    return Err(NegotiationError::Invalid(format!(
                        "there are at most {} rounds",
                        self.constraints.max_rounds
                    )));
                }
                proposal.check()?;
                self.round = message.round;
                self.standing = (from, proposal.clone());
                self.round_ends_at = now + self.constraints.round_timeout();
            }
            (Phase::Accept, _)
                if is_in_turn && (self.round..=self.round + 1).contains(&message.round) =>
            {
                if !proposal.is_none_or(|proposal| proposal.binds_like(self.proposal())) {
                    return Err(NegotiationError::Invalid(
                        "an ACCEPT must repeat the other side's last proposal".into(),
                    ));
                }
                self.status = Status::Agreed;
            }
            _ => {
                return Err(NegotiationError::Invalid(format!(
                    "that does not answer round {}",
                    self.round
                )));
            }
        }
        Ok(())
    }
}
