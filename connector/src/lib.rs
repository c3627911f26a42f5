//! ILPv4 packets (Interledger RFC 27), BTP links (RFC 23), and forwarding between them.
//! `pipeline.rs` shows a packet's whole way.
//!
//! Knows no event kinds: what is addressed to this agent goes to a [`Receiver`].

mod btp;
mod connection;
mod connector;
mod dial;
mod ildcp;
mod link;
mod login;
mod loops;
mod net;
mod oer;
mod packet;
mod peers;
mod pipeline;
mod rate;
mod receiver;
mod reject;
mod ways;

pub use connector::{Asset, Connector, Settings};
pub use link::Link;
pub use net::{connect, resolve, tls_config};
pub use oer::WireError;
pub use packet::{Fulfill, MAX_DATA_BYTES, Packet, Prepare, Reply};
pub use peers::Terms;
pub use pipeline::MAX_LIFETIME;
pub use rate::{Bucket, Rates};
pub use receiver::{Incoming, Receiver, Served, Target};
pub use reject::{Code, Reject, Shortfall};
pub use ways::Way;
