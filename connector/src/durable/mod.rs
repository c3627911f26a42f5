//! Payments that survive a crash. docs/wire.md has the protocol.
//!
//! Before a paid packet leaves, its sender flushes an open row with a new id (`outgoing`). The payee
//! writes a receipt for that id with its posting (`incoming`). A sender that hears no outcome keeps
//! the money held, and asks until it is told (`inquiry`).

mod incoming;
mod inquiry;
mod outgoing;
mod paid_for;

pub(crate) use self::incoming::{Arrival, Arrivals};
pub(crate) use self::inquiry::PROTOCOL;
pub(crate) use self::outgoing::{Departure, Departures};
pub use self::paid_for::PaidFor;

/// What an agent names at login if it keeps receipts.
pub(crate) const FEATURE: &str = "receipts";
/// The BTP sub-protocol that carries a payment's id beside `ilp`.
pub(crate) const ID_PROTOCOL: &str = "stoa.payment";

/// Reads a payment's id, which is eight big-endian bytes. Zero is no id.
pub(crate) fn read_id(bytes: &[u8]) -> Option<u64> {
    let id = u64::from_be_bytes(bytes.try_into().ok()?);
    (1..=stoa_settlement::MAX_PAYMENT_ID).contains(&id).then_some(id)
}
