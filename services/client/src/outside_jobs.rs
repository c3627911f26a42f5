//! The jobs that this agent has bought on the web or by an intent, which are listed with the rest.

use serde::{Deserialize, Serialize};
use stoa_handlers::JobState;
use stoa_identity::{Digest, Draft, Event, EventId, PublicKey, VerifiedEvent};
use stoa_runtime::Result;
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, Index, Posting, Record, Records};

use crate::purchases::RESULT_MEMORY;
use crate::{Buyer, JobStatus, Side};

/// One that has ended.
#[derive(Serialize, Deserialize)]
pub struct OutsideJob {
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

#[derive(Serialize, Deserialize)]
pub(crate) struct KeptJob {
    /// Its result's.
    id: EventId,
    #[serde(flatten)]
    pub(crate) job: OutsideJob,
}

pub(crate) const BY_ID: Index<KeptJob> = Index::new("id", |kept| Some(kept.id.to_string()));
pub(crate) const BY_TOKEN: Index<KeptJob> =
    Index::new("token", |kept| Some(kept.job.token?.to_string()));

impl Record for KeptJob {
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
}

impl KeptJob {
    pub(crate) fn into_status(self) -> JobStatus {
        let Self { id, job } = self;
        JobStatus {
            id,
            side: Side::Bought,
            agent: job.agent,
            pubkey: job.seller,
            kind: 0,
            capability: Some(job.capability),
            state: if job.failure.is_some() { JobState::Failed } else { JobState::Done },
            time: job.ended_at.seconds(),
            paid: job.paid,
            pending: None,
            refunded: Amount::ZERO,
            reason: job.failure,
            collect_by: None,
            result: None,
        }
    }
}

impl Buyer {
    /// Gives the result as an event. The seller has signed none, and its words are not to be this agent's,
    /// so a key that stands for it signs.
    pub async fn keep_outside_job(&self, job: OutsideJob, result: Draft) -> Result<VerifiedEvent> {
        let stand_in = self.provider.sender().keys().stand_in_for(job.seller.as_bytes());
        let result = stand_in.sign(result.at(job.ended_at.seconds()));
        let name = result.id.as_bytes();
        let until = Some(Clock::now() + RESULT_MEMORY);
        let posting =
            Records::put(Posting::default(), name, &KeptJob { id: result.id, job }, until);
        let posting = Records::put(posting, name, &OutsideResult(Event::clone(&result)), until);
        self.ledger.post(posting).await?;
        Ok(result)
    }

    pub(crate) async fn outside_result(&self, id: EventId) -> Result<Option<Event>> {
        let kept = self.ledger.records::<OutsideResult>().get(id.as_bytes()).await?;
        Ok(kept.map(|OutsideResult(result)| result))
    }
}
