//! What every service stands on: the error, the config, the home folder, and the [`Handles`] that
//! services are made from.
//!
//! The `stoa` crate re-exports several of these types. Their methods that are for services alone
//! are `#[doc(hidden)]`, and no part of its interface.

mod body_limit;
mod charset;
pub mod config;
mod error;
pub mod event_file;
mod failure;
mod handles;
pub mod home;
pub mod http;
mod identity;
mod secrecy;
mod service;
pub mod text;
mod turns;
pub mod web;

pub use body_limit::BodyLimit;
pub use charset::Charset;
pub use config::Config;
pub use error::{Error, ErrorKind, Result, invalid};
pub use failure::LastFailure;
pub use handles::{Handles, LiveConfig, Mode};
pub use home::Home;
pub use identity::Identity;
pub use secrecy::hide_memory;
pub use service::{Upward, off_thread};
pub use turns::{Turn, Turns};
