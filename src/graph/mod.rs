//! Keeps the routes current: learns follow lists and link notices from the follows, and passes them
//! on to whoever asks.

mod atlas;
mod exchange;
pub(crate) mod notice;
mod upkeep;

pub(crate) use self::atlas::Atlas;
pub(crate) use self::exchange::{PROTOCOL, answer, track};
