//! This agent as a client of other Nostr relays: it syncs with them, and announces its answers there.

mod announcing;
mod remote;
mod sync;

pub(crate) use self::announcing::announce;
pub(crate) use self::sync::{Direction, Progress, Synced, sync};
