//! The jobs that this agent has bought on the web or by an intent, which are listed with the rest.

use serde::{Deserialize, Serialize};
use stoa_handlers::JobState;
use stoa_identity::{Digest, Event, EventId, PublicKey};
use stoa_runtime::Result;
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, Index, Posting, Record, Records};

use crate::purchases::RESULT_MEMORY;
use crate::{Buyer, JobStatus, Side};

/// One that has ended.
#[derive(Serialize, Deserialize)]
pub struct OutsideJob {
    /// Its result's.
    pub id: EventId,
    /// Its name, URL or DID.
    pub agent: String,
    /// The key that stands for that.
    pub seller: PublicKey,
    pub capability: String,
    pub ended_at: Timestamp,
    pub paid: Amount,
    pub failure: Option<String>,
    /// The id of the budget that paid.
    pub token: Option<Digest>,
}

pub(crate) const BY_ID: Index<OutsideJob> = Index::new("id", |job| Some(job.id.to_string()));
pub(crate) const BY_TOKEN: Index<OutsideJob> =
    Index::new("token", |job| Some(job.token?.to_string()));

impl Record for OutsideJob {
    const KIND: &'static str = "outside job";
    const INDEXES: &'static [Index<Self>] = &[BY_ID, BY_TOKEN];
}

/// Apart from its job, so that a list of jobs reads no results.
#[derive(Serialize, Deserialize)]
struct OutsideResult(Event);

impl Record for OutsideResult {
    const KIND: &'static str = "outside result";
}

impl OutsideJob {
    /// That of a result, by NIP-90, whose request has no more special kind.
    pub const RESULT_KIND: u16 = 6999;

    pub(crate) fn into_status(self) -> JobStatus {
        JobStatus {
            id: self.id,
            side: Side::Bought,
            agent: self.agent,
            pubkey: self.seller,
            kind: 0,
            capability: Some(self.capability),
            state: if self.failure.is_some() { JobState::Failed } else { JobState::Done },
            time: self.ended_at.seconds(),
            paid: self.paid,
            pending: None,
            refunded: Amount::ZERO,
            reason: self.failure,
            collect_by: None,
            result: None,
        }
    }
}

impl Buyer {
    pub async fn keep_outside_job(&self, job: &OutsideJob, result: &Event) -> Result<()> {
        let name = job.id.as_bytes();
        let until = Some(Clock::now() + RESULT_MEMORY);
        let posting = Records::put(Posting::default(), name, job, until);
        Ok(self
            .ledger
            .post(Records::put(posting, name, &OutsideResult(result.clone()), until))
            .await?)
    }

    pub(crate) async fn outside_result(&self, id: EventId) -> Result<Option<Event>> {
        let kept = self.ledger.records::<OutsideResult>().get(id.as_bytes()).await?;
        Ok(kept.map(|OutsideResult(result)| result))
    }
}
