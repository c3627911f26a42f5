//! The messages of AINP 0.1. docs/intents.md says how Stoa reads what the specification leaves open.

mod cbor;
mod envelope;
mod intent;
mod split;

use serde::{Deserialize, Serialize};
use stoa_settlement::Amount;

pub use envelope::{Envelope, MAX_ENVELOPE_BYTES, MessageType, Qos};
pub use intent::{Approval, ENCRYPTED, IntentTerms, intent_uri, kind_of_intent};
pub use split::{Payee, SplitError, split};

pub const UNITS_PER_CREDIT: f64 = 1000.0;
const MAX_CREDITS: f64 = 1e12;

/// To the nearest unit. `None` unless it is a number from 0 to a trillion.
pub fn units(credits: f64) -> Option<Amount> {
    (0.0..=MAX_CREDITS)
        .contains(&credits)
        .then(|| Amount::new((credits * UNITS_PER_CREDIT).round() as u64))
}

/// Only for the wire, where the specification wants a number.
pub fn credits(amount: Amount) -> f64 {
    amount.units() as f64 / UNITS_PER_CREDIT
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum ErrorCode {
    InvalidSignature,
    Unauthorized,
    UnsupportedSchema,
    Timeout,
    RateLimitExceeded,
    InsufficientCredits,
    NegotiationFailed,
    EscrowRequired,
    EvidenceInsufficient,
    DuplicateIntent,
    AgentOffline,
    InternalError,
}

/// What an ERROR says.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fault {
    pub error_code: ErrorCode,
    pub error_message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<u64>,
}

impl ErrorCode {
    /// The code that a refusal begins with, as [`Fault`] writes it.
    pub fn of_refusal(message: &str) -> Option<Self> {
        serde_json::from_value(message.split_once(':')?.0.into()).ok()
    }

    pub fn because(self, cause: impl ToString) -> Fault {
        Fault {
            error_code: self,
            error_message: format!("{:.1000}", cause.to_string()),
            retry_after_ms: None,
        }
    }
}

/// The specification has no code for what is simply malformed.
pub fn malformed(cause: impl ToString) -> Fault {
    ErrorCode::UnsupportedSchema.because(cause)
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}: {}",
            serde_json::json!(self.error_code).as_str().unwrap_or_default(),
            self.error_message
        )
    }
}

impl std::error::Error for Fault {}

impl From<stoa_settlement::LedgerError> for Fault {
    fn from(_: stoa_settlement::LedgerError) -> Self {
        Self {
            retry_after_ms: Some(1000),
            ..ErrorCode::InternalError.because("the books cannot be written now")
        }
    }
}
