//! The books. Double entry, in two phases: a PREPARE is
//! a [`Hold`], which a FULFILL posts and anything else voids.
//!
//! Knows nothing of packets or events.

mod account;
mod amount;
mod books;
mod error;
mod evm_address;
mod ledger;
mod payments;
mod posting;
mod ratio;
mod record_table;
mod records;
#[cfg(feature = "tigerbeetle")]
mod tigerbeetle;

pub use account::{Account, Service, Unit};
pub use amount::{Amount, AmountError};
pub use books::{Balance, Hold, MAX_TRANSFER, PromisedCredit};
pub use error::LedgerError;
pub use evm_address::{EvmAddressError, check_evm_address};
pub use ledger::{EmbeddedLedger, Entry, Ledger};
pub use payments::{Funding, MAX_PAYMENT_ID, OpenPayment};
pub use posting::Posting;
pub use ratio::{Ratio, RatioError};
pub use records::{DecodeError, Index, Mark, RawRecord, RawRecords, Record, Records};
#[cfg(feature = "tigerbeetle")]
pub use tigerbeetle::{Cluster, TigerBeetleLedger};
/// For the benchmark, which compares with the bare client.
#[cfg(feature = "tigerbeetle")]
pub use tigerbeetle_unofficial as tigerbeetle_client;
