//! Whole agents over real sockets.

#![cfg(test)]

#[path = "../support/mod.rs"]
mod support;

/// Asserts that a value's text holds some words.
macro_rules! assert_says {
    ($value:expr, $words:expr) => {{
        let text = $value.to_string();
        assert!(text.contains($words), "{text:?} does not say {:?}", $words);
    }};
}

mod archive;
mod cheating;
mod command_line;
mod connectors;
mod crashes;
mod follows;
mod interop;
mod packets;
mod payments;
mod readme;
mod relay;
mod services;
mod strangers;
mod subscriptions;
