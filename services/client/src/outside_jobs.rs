//! The jobs that sellers on the web have done for this agent, which are listed with the rest.

use serde::{Deserialize, Serialize};
use stoa_handlers::JobState;
use stoa_identity::{Digest, Event, EventId, PublicKey};
use stoa_runtime::Result;
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, Index, Posting, Record, Records};

use crate::purchases::RESULT_MEMORY;
use crate::{Buyer, JobStatus, Side};

/// One that is done.
#[derive(Serialize, Deserialize)]
pub struct WebJob {
    /// Its result's.
    pub id: EventId,
    pub url: String,
    /// The key that stands for the URL.
    pub seller: PublicKey,
    pub capability: String,
    pub ended_at: Timestamp,
    pub paid: Amount,
    /// The id of the budget that paid.
    pub token: Option<Digest>,
}

pub(crate) const BY_ID: Index<WebJob> = Index::new("id", |job| Some(job.id.to_string()));
pub(crate) const BY_TOKEN: Index<WebJob> = Index::new("token", |job| Some(job.token?.to_string()));

impl Record for WebJob {
    const KIND: &'static str = "web job";
    const INDEXES: &'static [Index<Self>] = &[BY_ID, BY_TOKEN];
}

/// Apart from its job, so that a list of jobs reads no results.
#[derive(Serialize, Deserialize)]
struct WebResult(Event);

impl Record for WebResult {
    const KIND: &'static str = "web result";
}

impl WebJob {
    pub(crate) fn into_status(self) -> JobStatus {
        JobStatus {
            id: self.id,
            side: Side::Bought,
            agent: self.url,
            pubkey: self.seller,
            kind: 0,
            capability: Some(self.capability),
            state: JobState::Done,
            time: self.ended_at.seconds(),
            paid: self.paid,
            pending: None,
            refunded: Amount::ZERO,
            reason: None,
            collect_by: None,
            result: None,
        }
    }
}

impl Buyer {
    pub async fn keep_web_job(&self, job: &WebJob, result: &Event) -> Result<()> {
        let name = job.id.as_bytes();
        let until = Some(Clock::now() + RESULT_MEMORY);
        let posting = Records::put(Posting::default(), name, job, until);
        Ok(self.ledger.post(Records::put(posting, name, &WebResult(result.clone()), until)).await?)
    }

    pub(crate) async fn web_result(&self, id: EventId) -> Result<Option<Event>> {
        let kept = self.ledger.records::<WebResult>().get(id.as_bytes()).await?;
        Ok(kept.map(|WebResult(result)| result))
    }
}
