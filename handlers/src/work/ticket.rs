//! The lasting record of a job, which holds neither its input nor its result.

use std::collections::HashSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, EventId, PublicKey};
use stoa_seams::Timestamp;
use stoa_settlement::{Amount, Index, LedgerError, Posting, Record, Records};

use super::running::{AdmittedJob, Failure};
use crate::Provider;
use crate::wire::RefusalKind;

/// Strangers can have free jobs done without end, so those are not remembered for ever.
const FREE_JOB_MEMORY: Duration = Duration::from_secs(31 * 86_400);
const FAILURE_MEMORY: Duration = Duration::from_secs(7 * 86_400);

/// Why a job that its payer stopped has no result.
pub(super) const CANCELLED: &str = "the job was cancelled";
pub(super) const STOPPED_EARLY: &str = "it was stopped before any output";

/// How far a job has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum JobState {
    /// It is waiting or running.
    Running,
    /// It has a result.
    Done,
    /// It has none, and is not charged for.
    Failed,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Ticket {
    pub id: EventId,
    pub payer: PublicKey,
    pub kind: u16,
    pub capability: Option<String>,
    pub state: JobState,
    pub taken_at: Timestamp,
    /// When it is refunded, if it has not ended.
    pub deadline: Timestamp,
    pub paid: Amount,
    pub refunded: Amount,
    pub reason: Option<String>,
    /// Its result is kept at least until then, unless it is taken. `None` sets no end.
    #[serde(default)]
    pub(super) collect_by: Option<Timestamp>,
    /// Its result goes once it is delivered.
    pub(super) is_fleeting: bool,
    /// It came by another door than a packet or a published event.
    #[serde(default)]
    pub is_direct: bool,
}

const BY_ID: Index<Ticket> = Index::new("id", |ticket| Some(ticket.id.to_string()));

impl Record for Ticket {
    const KIND: &'static str = "job";
    const INDEXES: &'static [Index<Self>] = &[BY_ID];
}

/// A job that failed before it was paid for. It is only for the operator to see: the job can be asked for again.
#[derive(Serialize, Deserialize)]
struct FailedJob(Ticket);

const FAILED_BY_ID: Index<FailedJob> = Index::new("id", |job| Some(job.0.id.to_string()));

impl Record for FailedJob {
    const KIND: &'static str = "failed job";
    const INDEXES: &'static [Index<Self>] = &[FAILED_BY_ID];
}

/// A failure is left out if its job was asked for again, and taken.
fn with_failures(mut tickets: Vec<Ticket>, failures: Vec<FailedJob>) -> Vec<Ticket> {
    let taken: HashSet<_> = tickets.iter().map(|ticket| (ticket.payer, ticket.id)).collect();
    let failures = failures.into_iter().map(|FailedJob(ticket)| ticket);
    tickets.extend(failures.filter(|ticket| !taken.contains(&(ticket.payer, ticket.id))));
    tickets
}

pub(super) fn key(label: &str, payer: PublicKey, id: EventId) -> Digest {
    Digest::of(&[label.as_bytes(), &name(payer, id)])
}

pub(super) fn name(payer: PublicKey, id: EventId) -> Vec<u8> {
    [*payer.as_bytes(), *id.as_bytes()].concat()
}

impl Ticket {
    /// Whether it failed because its payer stopped it.
    pub fn was_cancelled(&self) -> bool {
        let reason = self.reason.as_deref().unwrap_or_default();
        [CANCELLED, STOPPED_EARLY].iter().any(|it| reason == RefusalKind::Invalid.message(it))
    }

    pub(super) fn write(&self, posting: Posting) -> Posting {
        let until = self.paid.is_zero().then(|| self.deadline + FREE_JOB_MEMORY);
        Records::put(posting, &name(self.payer, self.id), self, until)
    }
}

impl Provider {
    pub async fn ticket(
        &self,
        payer: PublicKey,
        id: EventId,
    ) -> Result<Option<Ticket>, LedgerError> {
        self.ledger.records::<Ticket>().get(&name(payer, id)).await
    }

    /// The jobs whose ids begin so.
    pub async fn tickets_by_id(
        &self,
        start: &str,
        most: usize,
    ) -> Result<Vec<Ticket>, LedgerError> {
        let taken = self.ledger.records().find_by_prefix(BY_ID, start, most).await?;
        let failed = self.ledger.records().find_by_prefix(FAILED_BY_ID, start, most).await?;
        Ok(with_failures(taken, failed))
    }

    /// The jobs that changed last, and as many of those that failed unpaid.
    pub async fn tickets(&self, most: usize) -> Result<Vec<Ticket>, LedgerError> {
        let taken = self.ledger.records().newest(most).await?;
        Ok(with_failures(taken, self.ledger.records().newest(most).await?))
    }

    /// Keeps a failure that was the handler's own.
    pub(super) async fn note_failure(&self, admitted: &AdmittedJob, failure: &Failure) {
        let Failure::Failed(error) = failure else { return };
        if error.is_invalid() {
            return;
        }
        let mut ticket = admitted.ticket(Amount::ZERO);
        ticket.state = JobState::Failed;
        ticket.reason = Some(error.to_string());
        let until = Some(ticket.taken_at + FAILURE_MEMORY);
        let posting = Records::put(
            Posting::default(),
            &name(ticket.payer, ticket.id),
            &FailedJob(ticket),
            until,
        );
        if let Err(error) = self.ledger.post(posting).await {
            tracing::warn!("a job's failure was not kept: {error}");
        }
    }
}
