//! The relay at `/`, for plain Nostr clients, and the client that syncs with other relays.

mod access;
mod announcing;
mod connection;
mod inbox;
mod outbox;
mod reading;
mod reconciling;
mod remote;
mod repoll;
mod sync;
mod writing;

pub(crate) use self::announcing::announce;
pub(crate) use self::connection::{MAX_SUBSCRIPTIONS, serve};
pub(crate) use self::sync::{Direction, Progress, Synced, sync};
