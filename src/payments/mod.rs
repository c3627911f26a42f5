//! Plain money, by STREAM (Interledger RFC 29): to and from wallets and other agents.

pub(crate) mod pointer;
mod receive;
mod send;

pub(crate) use self::receive::{Beneficiary, receive};
pub use self::send::{Paid, Payment};
