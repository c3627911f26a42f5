//! Keeps the routes current: learns follow lists and link notices from the follows, and passes them
//! on to whoever asks.

mod exchange;
mod members;
pub mod notice;
mod upkeep;

pub use self::exchange::PROTOCOL;
pub use self::members::FollowGraph;
