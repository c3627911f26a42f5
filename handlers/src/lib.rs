//! Where a packet becomes an event: decoding, prices, and dispatch to storage, queries,
//! subscriptions and work. `dispatch.rs` shows the way.
//!
//! Knows nothing of sockets or configuration.

mod billing;
mod broker;
mod dispatch;
mod gossip;
mod inbox;
mod jobs;
mod locks;
mod pages;
mod paid_page;
mod parts;
pub mod prices;
mod provider;
mod push_delivery;
mod pusher;
mod query;
mod refunds;
mod request;
mod rounds;
pub mod sealing;
mod sender;
mod storage;
mod subscribe;
mod subscriptions;
mod turns;
pub mod wire;
mod work;

pub use broker::{BrokerAction, BrokerRefusal, BrokerService};
pub use gossip::MAX_HOPS;
pub use inbox::{Inbox, ReceivedPush};
pub use jobs::{Announcement, FileLimits, Handler, HandlerError, Job, Keep, SaleTerms, handler_fn};
pub use prices::{KindPrices, Prices};
pub use provider::{Provider, Quotas};
pub use sender::{Addressing, Payload, Rejected, Sender};
pub use work::{DirectJob, JobNews, JobState, KeptFile, Ticket};
