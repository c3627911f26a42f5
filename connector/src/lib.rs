//! ILPv4 packets (Interledger RFC 27), links over BTP (RFC 23) or HTTP (RFC 35), and forwarding between them.
//! `pipeline.rs` shows a packet's whole way.
//!
//! Knows no event kinds: what is addressed to this agent goes to a [`Receiver`].

mod announce;
mod btp;
mod ccp;
mod connection;
mod connector;
mod credit;
mod dial;
mod durable;
mod echo;
mod endpoint;
mod exchange;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
mod http;
mod ildcp;
mod learnt;
mod link;
mod liveness;
mod login;
mod loops;
mod oer;
mod packet;
mod passing;
mod peer;
mod peers;
mod pings;
mod pipeline;
mod rate;
mod receiver;
mod reject;
mod sending;
mod settler;
pub mod stream;
mod symptoms;
mod terms;
pub mod traffic;
mod transit;
mod ways;

pub use connector::{Connector, Settings, Terms};
pub use credit::AwaitedRefund;
pub use durable::PaidFor;
pub use endpoint::HTTP_MEDIA_TYPE;
pub use exchange::{Asset, Exchange, ExchangeError};
pub use http::{HttpHeaders, HttpOutcome};
pub use link::Link;
pub use liveness::QUIET_AFTER;
pub use oer::WireError;
pub use packet::{Fulfill, MAX_DATA_BYTES, MAX_LIFETIME, Packet, Prepare, Reply};
pub use rate::{Bucket, Rates};
pub use receiver::{Incoming, Receiver, Served, Target};
pub use reject::{Code, Reject, Shortfall};
pub use sending::Outlay;
pub use settler::Settler;
pub use symptoms::CreditRefusal;
pub use terms::{PeerTerms, Relation, StockTerms};
pub use ways::Way;
