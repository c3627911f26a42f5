//! The event store, filters, and feeds of stored and live events.
//!
//! Knows nothing of ILP or of prices.

mod feed;
mod filter;
mod index;
mod live;
mod position;
mod query;
mod readers;
mod rules;
mod scan;
mod store;
mod writer;

pub use feed::{Delivery, Feed, Phase};
pub use filter::Filter;
pub use position::{Position, PositionError};
pub use query::{Query, QueryError};
pub use rules::{Refusal, Sponsor};
pub use scan::Page;
pub use store::{Store, StoreError, Stored};
