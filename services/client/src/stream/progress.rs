//! How far a payment with a request id has come, so that a later attempt sends only the rest.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_connector::{Code, PaidFor, Reject};
use stoa_identity::Digest;
use stoa_runtime::{Error, Result};
use stoa_settlement::Ledger;

use super::payment::Paid;
use crate::Attempt;

#[derive(Serialize, Deserialize)]
pub(super) struct Progress {
    /// What must arrive, in the receiver's units.
    pub(super) goal: u64,
    /// Before `round`.
    pub(super) total: Paid,
    pub(super) round: Option<Round>,
}

/// Packets of one size that are sent together. It is on disk before they leave.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Round {
    pub(super) sent: u64,
    pub(super) arrives: u64,
    /// One for each packet.
    pub(super) purposes: Vec<Digest>,
    /// Whether the first hop keeps receipts, so that a packet that is not in the books was not paid.
    pub(super) is_durable: bool,
}

impl Progress {
    /// What the earlier attempts have paid, once the outcome of their last round is known.
    pub(super) async fn recall(
        attempt: &Attempt,
        ledger: &Arc<dyn Ledger>,
    ) -> Result<Option<Self>> {
        let Some(mut progress) = attempt.progress::<Self>()? else { return Ok(None) };
        let Some(round) = progress.round.take() else { return Ok(Some(progress)) };
        attempt.await_outcomes(&round.purposes).await?;
        for purpose in &round.purposes {
            if ledger.raw_records::<PaidFor>().get(purpose).await?.is_some() {
                progress.total.add(round.sent, round.arrives);
            } else if !round.is_durable {
                let cause = "some of it may have arrived, by a peer that keeps no receipts";
                let unknown = Error::rejected(&Reject::new(Code::TIMED_OUT, cause));
                return Err(
                    unknown.hint("ask the receiver, and pay any rest under a new request id")
                );
            }
        }
        Ok(Some(progress))
    }

    pub(super) fn is_done(&self) -> bool {
        self.total.delivered.units() >= self.goal
    }
}
