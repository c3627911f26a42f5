//! The table of `stoa.toml` about x402. docs/x402.md describes each key.

use serde::{Deserialize, Serialize};
use stoa_settlement::Amount;

use super::{Age, Check, Config, check_url, require};

table! {
    /// `[x402]`: paying and being paid in a token, by those who do not run Stoa.
    X402Config {
        /// The name of the `chains` table whose token is used. Without it, x402 is off.
        chain: Option<String> = None,
        /// The URL of a service that settles this agent's sales, and pays their gas.
        facilitator: Option<String> = None,
        /// The least that a sale is settled for. A cheaper job costs this much.
        least_price: Amount = Amount::ZERO,
        /// The longest that one of this agent's authorizations stays valid.
        max_validity: Age = Age::from_seconds(600),
        /// The most work that one wallet has had done and not yet paid for. Past it, it pays first.
        unsettled_each: Amount = 1_000_000.into(),
        /// The same for all wallets together.
        unsettled_all: Amount = 10_000_000.into(),
    }
}

impl Config {
    pub(super) fn x402_checks(&self) -> [Check; 2] {
        let validity = self.x402.max_validity.seconds().unwrap_or(0);
        [
            ("x402.facilitator".into(), check_url(&self.x402.facilitator)),
            (
                "x402.max_validity".into(),
                require((10..=86_400).contains(&validity), "it must be from 10s to 24h"),
            ),
        ]
    }
}
