//! Where a packet becomes an event: decoding, prices, and dispatch to storage, queries,
//! subscriptions and work. `provider.rs` shows the way.
//!
//! Knows nothing of sockets, files or configuration.

mod billing;
mod desk;
mod gossip;
mod inbox;
mod parts;
pub mod prices;
mod provider;
mod pusher;
mod query;
mod refunds;
mod request;
pub mod sealing;
mod sender;
mod storage;
mod subscriptions;
pub mod wire;
mod work;

pub use desk::{Desk, Errand};
pub use gossip::MAX_HOPS;
pub use inbox::{Inbox, ReceivedPush};
pub use prices::Prices;
pub use provider::{Provider, Quotas};
pub use sender::{Course, Letter, Rejected, Sender};
pub use work::{
    Announcement, Handler, HandlerError, Job, JobState, Keep, Terms, Ticket, handler_fn,
};
