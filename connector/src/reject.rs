//! REJECT packets and their codes.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use stoa_routing::Address;
use stoa_settlement::{Amount, LedgerError};

/// RFC 27's limit.
const MAX_MESSAGE_BYTES: usize = 8191;

/// An error code of RFC 27.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Code([u8; 3]);

impl Code {
    pub const BAD_REQUEST: Self = Self(*b"F00");
    pub const INVALID_PACKET: Self = Self(*b"F01");
    pub const UNREACHABLE: Self = Self(*b"F02");
    pub const INVALID_AMOUNT: Self = Self(*b"F03");
    pub const INSUFFICIENT_DESTINATION_AMOUNT: Self = Self(*b"F04");
    pub const WRONG_CONDITION: Self = Self(*b"F05");
    pub const UNEXPECTED_PAYMENT: Self = Self(*b"F06");
    pub const AMOUNT_TOO_LARGE: Self = Self(*b"F08");
    pub const APPLICATION: Self = Self(*b"F99");
    pub const INTERNAL: Self = Self(*b"T00");
    pub const PEER_UNREACHABLE: Self = Self(*b"T01");
    pub const PEER_BUSY: Self = Self(*b"T02");
    pub const BUSY: Self = Self(*b"T03");
    pub const INSUFFICIENT_LIQUIDITY: Self = Self(*b"T04");
    pub const RATE_LIMITED: Self = Self(*b"T05");
    pub const TIMED_OUT: Self = Self(*b"R00");
    pub const INSUFFICIENT_SOURCE_AMOUNT: Self = Self(*b"R01");
    pub const INSUFFICIENT_TIMEOUT: Self = Self(*b"R02");

    pub(crate) fn from_wire(code: [u8; 3]) -> Self {
        if code.iter().all(u8::is_ascii_alphanumeric) { Self(code) } else { Self::BAD_REQUEST }
    }

    pub(crate) fn to_wire(self) -> [u8; 3] {
        self.0
    }

    /// Whether the same request may succeed later.
    pub fn is_temporary(self) -> bool {
        self.0[0] == b'T' || self == Self::TIMED_OUT
    }

    /// Whether the packet found no way on, so that another path is worth trying.
    pub fn is_dead_end(self) -> bool {
        matches!(self, Self::UNREACHABLE | Self::PEER_UNREACHABLE)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from_utf8_lossy(&self.0))
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{code} {message}")]
pub struct Reject {
    pub code: Code,
    /// Left empty for a refusal made here, and filled in as it leaves.
    pub triggered_by: Option<Address>,
    pub message: String,
    pub data: Bytes,
    /// This agent refused a packet of its own, for `limits.spend_per_day`. Never on the wire.
    pub is_daily_cap: bool,
}

impl Reject {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { code, triggered_by: None, message, data: Bytes::new(), is_daily_cap: false }
    }

    pub fn no_route() -> Self {
        Self::new(Code::UNREACHABLE, "no route")
    }

    #[must_use]
    pub fn with_data(self, data: impl Into<Bytes>) -> Self {
        Self { data: data.into(), ..self }
    }

    /// Adds a record as TOON.
    #[must_use]
    pub fn with_record(self, record: &impl Serialize) -> Self {
        self.with_data(stoa_toon::encode(record).unwrap_or_default())
    }
}

impl From<LedgerError> for Reject {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::OverLimit { .. } => {
                Self::new(Code::INSUFFICIENT_LIQUIDITY, format!("over the credit limit: {error}"))
            }
            LedgerError::Unavailable(_) => Self::new(Code::INTERNAL, "the ledger is unavailable"),
            _ => Self::new(Code::INTERNAL, error.to_string()),
        }
    }
}

/// The data of an F03 or an R01.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shortfall {
    pub required: Amount,
    pub received: Amount,
    /// In a query's quote: pins the answer that was priced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub after: Option<String>,
    /// In a quote: how much of the price the payer's prepaid credit could cover.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credit: Option<Amount>,
}

impl Shortfall {
    pub fn new(required: Amount, received: Amount) -> Self {
        Self { required, received, after: None, credit: None }
    }
}

impl From<Shortfall> for Reject {
    fn from(shortfall: Shortfall) -> Self {
        let message = format!("Insufficient payment. Required: {}", shortfall.required);
        Self::new(Code::INVALID_AMOUNT, message).with_record(&shortfall)
    }
}

pub(crate) fn bad_request(error: impl std::fmt::Display) -> Reject {
    Reject::new(Code::BAD_REQUEST, format!("invalid: {error}"))
}
