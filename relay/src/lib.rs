//! The event store, filters, feeds of stored and live events, and the messages of NIP-01.
//!
//! Knows nothing of ILP or of prices.

mod cache;
mod candidates;
mod count;
mod error;
mod feed;
mod filter;
mod index;
mod indexer;
mod live;
pub mod message;
mod plan;
mod policy;
mod position;
mod query;
mod readers;
mod reconcile;
mod removal;
mod replaced;
mod retention;
mod rows;
mod rules;
mod scan;
mod search;
mod store;
mod stored;
mod tombstones;
mod writer;

pub use count::Count;
pub use error::StoreError;
pub use feed::{Delivery, Feed, Phase};
pub use filter::Filter;
pub use policy::{List, Policy, RelayNames};
pub use position::{Position, PositionError};
pub use query::{MAX_FILTERS, Query, QueryError};
pub use reconcile::{Differences, MAX_RECONCILED_EVENTS, ReconcileError, Reconciler};
pub use retention::Retention;
pub use rules::{MAX_FUTURE_SECONDS, Refusal, Sponsor};
pub use scan::Page;
pub use store::{Store, skip_lost_arrivals};
pub use stored::Stored;
