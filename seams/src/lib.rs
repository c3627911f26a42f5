//! The seams between Stoa and the machine: all time comes from [`Clock`], every background task from
//! [`Tasks`], and with the feature `net` every socket from `Net`. The feature `simulation` adds
//! `Simulation`, which puts all three on virtual time and a network in memory.
//!
//! [`json`] has the limits that every door puts on what it parses.
//!
//! Knows nothing of packets, events or money.

#![warn(missing_docs)]

mod backoff;
mod clock;
pub mod hash;
pub mod json;
#[cfg(feature = "net")]
pub mod net;
#[cfg(feature = "simulation")]
mod simulation;
mod tasks;
mod timestamp;

pub use backoff::Backoff;
pub use clock::Clock;
#[cfg(feature = "net")]
pub use net::{HttpClient, Net, NetError};
#[cfg(feature = "simulation")]
pub use simulation::{Host, Simulation};
pub use tasks::{Stopped, Tasks, blocking};
pub use timestamp::{Timestamp, TimestampMs};

/// Whether this thread runs a simulation. Work that would go to another thread must then be done on
/// this one, or virtual time would run on while it waits.
pub fn is_simulated() -> bool {
    #[cfg(feature = "simulation")]
    return simulation::current_host().is_some();
    #[cfg(not(feature = "simulation"))]
    false
}

/// Whether this code runs on a simulated host whose disk is full.
pub fn is_simulated_disk_full() -> bool {
    #[cfg(feature = "simulation")]
    return simulation::current_host().is_some_and(|host| host.is_disk_full());
    #[cfg(not(feature = "simulation"))]
    false
}
