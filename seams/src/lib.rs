//! The seams between Stoa and the machine: all time comes from [`Clock`], and every background task
//! from [`Tasks`].
//!
//! Knows nothing of packets, events or money.

#![warn(missing_docs)]

mod backoff;
mod clock;
mod tasks;
mod timestamp;

pub use backoff::Backoff;
pub use clock::Clock;
pub use tasks::{Stopped, Tasks, blocking};
pub use timestamp::{Timestamp, TimestampMs};
