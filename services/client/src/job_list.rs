//! The jobs that this agent has given and taken, as they are shown.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_handlers::{JobState, Ticket};
use stoa_identity::{Event, EventId, PublicKey};
use stoa_runtime::{Result, invalid};
use stoa_seams::Timestamp;
use stoa_settlement::{Amount, OpenPayment};
use stoa_spending::Allowance;

use crate::outside_jobs::{self, KeptJob};
use crate::purchases::{BY_ID, BY_TOKEN, Purchase};
use crate::{Buyer, Contact};

const LISTED_JOBS: usize = 1000;

/// Which side of a job this agent is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Side {
    /// It hired another.
    Bought,
    /// It was hired.
    Sold,
}

/// A job that this agent gave or took.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Job")]
#[non_exhaustive]
pub struct JobStatus {
    /// The request's id.
    pub id: EventId,
    /// Whose job it is.
    pub side: Side,
    /// What this agent calls the other one.
    pub agent: String,
    /// The other one's key.
    pub pubkey: PublicKey,
    /// The request's kind.
    pub kind: u16,
    /// As `name@vMAJOR`.
    pub capability: Option<String>,
    /// How far it has come.
    pub state: JobState,
    /// When it began, in seconds since 1970.
    pub time: u64,
    /// What was paid in.
    pub paid: Amount,
    /// What has left for it, in a payment whose outcome is not yet known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pending: Option<Amount>,
    /// What of the payment went back to the payer's prepaid credit.
    pub refunded: Amount,
    /// Why it has no result.
    pub reason: Option<String>,
    /// Of a bought job that is running: when the provider may erase a result that has not been
    /// collected, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collect_by: Option<u64>,
    /// Only from `job`, and only while it is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<Event>,
}

impl Buyer {
    fn bought(&self, purchase: Purchase, payments: &[OpenPayment]) -> JobStatus {
        let pending = purchase.pending_among(payments);
        let collect_by = purchase.collect_by.filter(|_| purchase.state == JobState::Running);
        let Purchase {
            id,
            provider,
            kind,
            capability,
            state,
            started_ms,
            paid,
            refunded,
            reason,
            ..
        } = purchase;
        let agent = self.peering.name_of(&provider);
        let time = started_ms.whole_seconds().seconds();
        JobStatus {
            id,
            side: Side::Bought,
            agent,
            pubkey: provider,
            kind,
            capability,
            state,
            time,
            paid,
            pending,
            refunded,
            reason,
            collect_by: collect_by.map(Timestamp::seconds),
            result: None,
        }
    }

    fn sold(&self, ticket: Ticket) -> JobStatus {
        let Ticket { id, payer, kind, capability, state, taken_at, paid, refunded, reason, .. } =
            ticket;
        let agent = self.peering.name_of(&payer);
        JobStatus {
            id,
            side: Side::Sold,
            agent,
            pubkey: payer,
            kind,
            capability,
            state,
            time: taken_at.seconds(),
            paid,
            pending: None,
            refunded,
            reason,
            collect_by: None,
            result: None,
        }
    }

    /// The last 1,000 jobs that it gave and the last 1,000 that it took, newest first.
    pub async fn jobs(&self) -> Result<Vec<JobStatus>> {
        let bought = self.ledger.records().newest(LISTED_JOBS).await?;
        let outside = self.ledger.records().newest(LISTED_JOBS).await?;
        Ok(self.statuses(bought, outside, self.provider.tickets(LISTED_JOBS).await?))
    }

    /// The last 1,000 jobs that a token's budget has paid for.
    pub async fn jobs_of(&self, allowance: &Allowance) -> Result<Vec<JobStatus>> {
        let id = allowance.id().to_string();
        let bought = self.ledger.records().find(BY_TOKEN, &id, LISTED_JOBS).await?;
        let outside = self.ledger.records().find(outside_jobs::BY_TOKEN, &id, LISTED_JOBS).await?;
        Ok(self.statuses(bought, outside, Vec::new()))
    }

    /// The providers of the last 1,000 jobs that it gave, with repeats.
    pub(crate) async fn recent_sellers(&self) -> Result<Vec<Contact>> {
        let bought: Vec<Purchase> = self.ledger.records().newest(LISTED_JOBS).await?;
        Ok(bought.into_iter().map(|it| Contact { key: it.provider, address: it.address }).collect())
    }

    /// Newest first.
    fn statuses(
        &self,
        bought: Vec<Purchase>,
        outside: Vec<KeptJob>,
        sold: Vec<Ticket>,
    ) -> Vec<JobStatus> {
        let payments = self.connector.pending_payments();
        let mut jobs: Vec<_> =
            bought.into_iter().map(|purchase| self.bought(purchase, &payments)).collect();
        jobs.extend(outside.into_iter().map(KeptJob::into_status));
        jobs.extend(sold.into_iter().map(|ticket| self.sold(ticket)));
        jobs.sort_by_key(|job| std::cmp::Reverse(job.time));
        jobs
    }

    /// Any job, by its id or the start of it, with its result. The provider is asked if need be.
    pub async fn job(self: &Arc<Self>, id: &str) -> Result<JobStatus> {
        self.job_for(None, id).await
    }

    /// The same, but with an allowance only among its token's jobs.
    pub async fn job_for(
        self: &Arc<Self>,
        allowance: Option<&Allowance>,
        id: &str,
    ) -> Result<JobStatus> {
        let may_see =
            |purchase: &Purchase| allowance.is_none_or(|it| purchase.token == Some(it.id()));
        let mut open = self.open_purchases.all().into_iter().filter(may_see);
        if let Some(purchase) = open.find(|it| it.id.to_string().starts_with(id)) {
            self.collect(purchase).await;
        }
        let mut bought = self.ledger.records().find_by_prefix(BY_ID, id, LISTED_JOBS).await?;
        bought.retain(may_see);
        let mut outside =
            self.ledger.records().find_by_prefix(outside_jobs::BY_ID, id, LISTED_JOBS).await?;
        outside.retain(|kept| allowance.is_none_or(|it| kept.job.token == Some(it.id())));
        let is_outside = !outside.is_empty();
        let sold = match allowance {
            Some(_) => Vec::new(),
            None => self.provider.tickets_by_id(id, LISTED_JOBS).await?,
        };
        let mut jobs = self.statuses(bought, outside, sold);
        let mut job = match jobs.len() {
            1 => jobs.remove(0),
            count => {
                return Err(invalid(format_args!(
                    "{count} jobs have an id that begins with {id:.64}"
                ))
                .hint("`stoa jobs` lists them"));
            }
        };
        job.result = match job.side {
            Side::Sold => self.provider.kept_result(job.pubkey, job.id).await?,
            Side::Bought if is_outside => self.outside_result(job.id).await?,
            Side::Bought => self.bought_result(job.id).await?,
        };
        Ok(job)
    }
}
