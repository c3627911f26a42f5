//! A program that was written against release 0.1.0 keeps working.
//!
//! The modules under `items` name each public Rust item of the release, and fail by not compiling.
//! `interfaces` compares the command line, the config and the routes with the files in `0.1.0`.
//! Add to these for a later release, and never change what is there.

#[macro_use]
mod macros;

mod interfaces;

// Compiling them is the test, so nothing calls them.
#[allow(dead_code)]
mod items {
    mod agent;
    mod client;
    mod config;
    mod events;
    mod identity;
    mod intents;
    mod market;
    mod money;
    mod work;
}
