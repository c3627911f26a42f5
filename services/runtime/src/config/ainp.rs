//! The table of `stoa.toml` about intents. docs/intents.md describes each key.

use serde::{Deserialize, Serialize};
use stoa_identity::did::Did;
use stoa_settlement::Amount;

use super::{Check, Config, require};
use crate::error::Error;

table! {
    /// `[ainp]`. Amounts are in units, of which a credit has 1,000.
    AinpConfig {
        /// The fee for carrying an intent.
        intent: Amount = 10.into(),
        /// For each message of a negotiation.
        round: Amount = 1.into(),
        /// For a DISCOVER.
        discovery: Amount = 5.into(),
        /// For each day that an intent may wait for its recipient.
        queue: Amount = 50.into(),
        /// For each megabyte of it, each of those days.
        storage: Amount = 100.into(),
        /// Of urgency, importance, novelty and ethical weight in an intent's priority, in percent.
        weights: [u8; 4] = [30, 30, 20, 20],
        /// The bid that gains three quarters of the priority that any bid can.
        bid_scale: Amount = 10_000.into(),
        /// If there are any, an advertisement needs a credential from one of these DIDs.
        issuers: Vec<String> = Vec::new(),
        /// The agents at which this one advertises its offers, and takes intents.
        indexes: Vec<String> = Vec::new(),
        /// Whether its broker matches others' intents to sellers that take none here, and hires those.
        resells: bool = true,
    }
}

impl Config {
    pub(super) fn ainp_checks(&self) -> [Check; 3] {
        let AinpConfig { weights, bid_scale, issuers, .. } = &self.ainp;
        [
            (
                "ainp.weights".into(),
                require(
                    weights.iter().map(|weight| u32::from(*weight)).sum::<u32>() == 100,
                    "they must add up to 100",
                ),
            ),
            ("ainp.bid_scale".into(), require(!bid_scale.is_zero(), "it must be at least 1")),
            (
                "ainp.issuers".into(),
                issuers
                    .iter()
                    .try_for_each(|did| did.parse::<Did>().map(drop).map_err(Error::invalid)),
            ),
        ]
    }
}
