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

mod absent_buyers;
mod agreements;
mod ainp_terms;
mod archive;
mod backups;
mod books;
mod broker;
mod channels;
mod chat_faults;
mod cheating;
mod claims;
mod command_line;
mod connectors;
mod crashes;
mod custody;
mod dids;
mod discovery;
mod doctor;
mod doors;
mod encodings;
mod endpoints;
mod engines;
mod fallback;
mod files;
mod follows;
mod full_disk;
mod gateway;
mod hosted_nodes;
mod intents;
mod interop;
mod invites;
mod layers;
mod lost_files;
mod market;
mod model_hub;
mod models;
mod nip90;
mod offer_editing;
mod offer_inputs;
mod one_market;
mod operations;
mod packets;
mod payments;
mod pending;
mod random_kills;
mod readme;
mod relay;
mod relay_access;
mod request_ids;
mod restored_channels;
mod round_trips;
mod sandbox;
mod sealing;
mod services;
mod settings;
mod silent_links;
mod simulated;
mod spec_examples;
mod strangers;
mod streams;
mod subscriptions;
mod syncing;
#[cfg(feature = "tigerbeetle")]
mod tigerbeetle;
mod tokens;
mod withdrawals;
mod work;
mod workers;
mod x402_buying;
mod x402_kills;
mod x402_selling;
