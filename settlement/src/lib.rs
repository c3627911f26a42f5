//! The books: double entry, in two phases. A PREPARE is a [`Hold`], which a FULFILL posts and
//! anything else voids.
//!
//! Knows nothing of packets or events.

mod account;
mod amount;
mod embedded;
mod ledger;

pub use account::{Account, Service, Unit};
pub use amount::{Amount, AmountError};
pub use embedded::EmbeddedLedger;
pub use ledger::{Balance, Hold, Ledger, LedgerError, Memo, Posting};
