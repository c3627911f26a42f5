//! How each seller's paid intents have ended, which counts towards this agent's trust in it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_market::Observation;
use stoa_seams::Clock;
use stoa_settlement::{LedgerError, Record, Records};

use super::state::{Stake, Step};
use crate::broker::Broker;

/// Trust has decayed to an eighth by then.
const MEMORY: Duration = Duration::from_hours(90 * 24);
/// How many of the latest count after a restart.
const RECALLED: usize = 20_000;

#[derive(Serialize, Deserialize)]
struct Outcome {
    seller: PublicKey,
    observation: Observation,
}

impl Record for Outcome {
    const KIND: &'static str = "ainp-outcome";
}

impl Broker {
    /// The agent's own purchases are counted where they are made, as jobs of its own.
    pub(super) fn note_outcome(
        &self,
        step: &mut Step,
        stake: &Stake,
        seller: PublicKey,
        succeeded: bool,
    ) {
        let own = self.identity.pubkey;
        if !stake.is_fair() || [seller, own].contains(&stake.payer) || seller == own {
            return;
        }
        let observation =
            Observation { at: Clock::now(), succeeded, was_on_time: succeeded, was_honest: true };
        let name: [u8; 16] = rand::random();
        let until = Some(observation.at + MEMORY);
        step.write(|posting| Records::put(posting, &name, &Outcome { seller, observation }, until));
        step.then(move |_, broker| broker.market.observe_brokered(seller, observation));
    }

    pub(super) async fn recall_outcomes(&self) -> Result<(), LedgerError> {
        let latest = self.ledger.records::<Outcome>().newest(RECALLED).await?;
        for Outcome { seller, observation } in latest.into_iter().rev() {
            self.market.observe_brokered(seller, observation);
        }
        Ok(())
    }
}
