//! The jobs that this agent has given, as its own disk has them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_handlers::JobState;
use stoa_handlers::wire::{RefusalKind, file_tag};
use stoa_identity::{Digest, Event, EventId, PublicKey, VerifiedEvent, kind};
use stoa_market::Observation;
use stoa_peering::Recipient;
use stoa_routing::Address;
use stoa_runtime::Result;
use stoa_seams::{Clock, Timestamp, TimestampMs};
use stoa_settlement::{
    Amount, DecodeError, Index, OpenPayment, Posting, RawRecord, RawRecords, Record, Records,
};
use stoa_spool::FileRef;

use crate::Buyer;

const MEMORY: Duration = Duration::from_hours(365 * 24);
pub(crate) const RESULT_MEMORY: Duration = Duration::from_hours(30 * 24);
/// Longer than the longest time limit.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_hours(8 * 24);
/// How many of the latest jobs count towards trust after a restart.
const RECALLED_PURCHASES: usize = 20_000;
/// Longer than any packet lives.
const GRACE: Duration = Duration::from_secs(60);
/// No provider may keep an uncollected result for less.
const LEAST_RETENTION: Duration = Duration::from_hours(1);

/// What a provider's descriptor said.
#[derive(Debug, Default, Clone, Copy)]
pub struct Listed {
    pub price: Option<Amount>,
    pub latency_ms: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Purchase {
    pub(crate) id: EventId,
    pub(crate) provider: PublicKey,
    /// If it is outside the follow graph.
    pub(crate) address: Option<Address>,
    pub(crate) kind: u16,
    pub(crate) capability: Option<String>,
    pub(crate) state: JobState,
    pub(crate) started_ms: TimestampMs,
    pub(crate) deadline: Timestamp,
    /// Until when the provider has said that it keeps the result.
    #[serde(default)]
    pub(crate) collect_by: Option<Timestamp>,
    /// With fees, and then the provider's price alone.
    pub(crate) paid: Amount,
    pub(crate) asked: Amount,
    pub(crate) refunded: Amount,
    pub(crate) reason: Option<String>,
    /// It was refused or refunded, and so is certain to have no result and no cost.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) was_given_up: bool,
    promised_price: Option<Amount>,
    promised_ms: Option<u64>,
    observation: Option<Observation>,
    /// Is in the spool for as long as the job runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) input_file: Option<FileRef>,
    /// Its result may be a file.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) takes_file: bool,
    /// The id of the token whose budget pays for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) token: Option<Digest>,
}

pub(crate) const BY_ID: Index<Purchase> =
    Index::new("id", |purchase| Some(purchase.id.to_string()));
pub(crate) const BY_TOKEN: Index<Purchase> =
    Index::new("token", |purchase| purchase.token.map(|id| id.to_string()));
const OPEN: Index<Purchase> =
    Index::new("open", |purchase| (purchase.state == JobState::Running).then(String::new));
const OBSERVED: Index<Purchase> =
    Index::new("observed", |purchase| purchase.observation.map(|_| String::new()));

impl Record for Purchase {
    const KIND: &'static str = "purchase";
    const INDEXES: &'static [Index<Self>] = &[BY_ID, OPEN, OBSERVED, BY_TOKEN];
}

pub(crate) enum End {
    Done(VerifiedEvent),
    Failed {
        reason: String,
        refund: Amount,
    },
    /// It was done and paid for, and the provider no longer has the result.
    Erased,
    /// With neither a result nor a refund.
    Lost(String),
}

/// The JSON of a job's result, as its buyer keeps it.
struct BoughtResult(Vec<u8>);

impl RawRecord for BoughtResult {
    type Name = EventId;
    const KIND: &'static str = "bought result";

    fn key(id: &Self::Name) -> Digest {
        Digest::of(&[b"bought", id.as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(bytes))
    }
}

fn name_of(provider: PublicKey, id: EventId) -> Vec<u8> {
    [*provider.as_bytes(), *id.as_bytes()].concat()
}

impl Purchase {
    pub(crate) fn new(job: &Event, from: &Recipient, listed: Listed, has_priority: bool) -> Self {
        Self {
            id: job.id,
            provider: from.key,
            address: from.is_outside.then(|| from.address.clone()),
            kind: job.kind,
            capability: job.tag_values("cap").next().map(|name| format!("{name:.200}")),
            state: JobState::Running,
            started_ms: Clock::now_ms(),
            deadline: Clock::now(),
            collect_by: None,
            paid: Amount::ZERO,
            asked: Amount::ZERO,
            refunded: Amount::ZERO,
            reason: None,
            was_given_up: false,
            // No descriptor says what priority costs.
            promised_price: listed.price.filter(|_| !has_priority),
            promised_ms: listed.latency_ms,
            observation: None,
            input_file: FileRef::from_tags(&job.tags, file_tag::INPUT),
            takes_file: job.tag_values(file_tag::ALWAYS[0]).next().is_some(),
            token: None,
        }
    }

    /// The result's file. One that was not asked for is not fetched.
    pub(crate) fn file_of(&self, result: &Event) -> Option<FileRef> {
        FileRef::from_tags(&result.tags, file_tag::OUTPUT).filter(|_| self.takes_file)
    }

    pub(crate) fn expect_by(&mut self, deadline: Timestamp) {
        self.deadline = deadline.clamp(Clock::now(), Clock::now() + LONGEST_WAIT);
    }

    pub(crate) fn is_overdue(&self) -> bool {
        Clock::now() > self.deadline + GRACE
    }

    fn is_too_late_to_collect(&self) -> bool {
        let soonest = self.started_ms.whole_seconds() + LEAST_RETENTION;
        Clock::now() > self.collect_by.map_or(soonest, |told| told.max(soonest))
    }

    fn name(&self) -> Vec<u8> {
        name_of(self.provider, self.id)
    }

    /// What its payment is known by.
    pub(crate) fn purpose(&self) -> Digest {
        Digest::of(&[&self.name()])
    }

    pub(crate) fn pending_among(&self, payments: &[OpenPayment]) -> Option<Amount> {
        let is_for_it = |payment: &&OpenPayment| payment.funding.purpose == Some(self.purpose());
        payments.iter().find(is_for_it).map(|payment| payment.amount)
    }

    /// Built-in capabilities are free, and say nothing of an agent's work.
    fn write(&self) -> Posting {
        match self.kind {
            kind::BUILT_IN_JOB => Posting::default(),
            _ => Records::put(Posting::default(), &self.name(), self, Some(self.deadline + MEMORY)),
        }
    }

    /// Nothing, where the provider is not at fault.
    fn observed(&self, end: &End) -> Option<Observation> {
        let at = Clock::now();
        let took = Clock::now_ms().since(self.started_ms);
        let failure =
            |was_honest| Observation { at, succeeded: false, was_on_time: false, was_honest };
        match end {
            End::Done(_) => Some(Observation {
                at,
                succeeded: true,
                // A second is allowed for the way there and back.
                was_on_time: self
                    .promised_ms
                    .is_none_or(|ms| took <= Duration::from_millis(ms.saturating_add(1000))),
                was_honest: self.promised_price.is_none_or(|price| self.asked <= price),
            }),
            End::Failed { reason, refund } => (RefusalKind::of(reason) == Some(RefusalKind::Error)
                || *refund < self.asked)
                .then(|| failure(*refund >= self.asked)),
            End::Erased if self.is_too_late_to_collect() => None,
            End::Erased | End::Lost(_) => (!self.asked.is_zero()).then(|| failure(false)),
        }
    }
}

impl Buyer {
    pub(crate) async fn saved(&self, provider: PublicKey, id: EventId) -> Result<Option<Purchase>> {
        Ok(self.ledger.records().get(&name_of(provider, id)).await?)
    }

    pub(crate) async fn bought_result(&self, id: EventId) -> Result<Option<Event>> {
        let kept = self.ledger.raw_records::<BoughtResult>().get(&id).await?;
        Ok(kept.and_then(|BoughtResult(json)| serde_json::from_slice(&json).ok()))
    }

    /// A job that the provider may have taken before keeps its record. Says whether this one is new.
    pub(crate) async fn begin_purchase(&self, new: Purchase) -> Result<(Purchase, bool)> {
        match self.saved(new.provider, new.id).await? {
            Some(old) if old.state != JobState::Failed || !old.paid.is_zero() => Ok((old, false)),
            _ => self.save_purchase(&new).await.map(|()| (new, true)),
        }
    }

    pub(crate) async fn save_purchase(&self, purchase: &Purchase) -> Result<()> {
        self.ledger.post(purchase.write()).await?;
        if purchase.state == JobState::Running && purchase.kind != kind::BUILT_IN_JOB {
            self.keep_open(purchase.clone());
        }
        Ok(())
    }

    fn keep_open(&self, purchase: Purchase) {
        let input = purchase.input_file.as_ref().map(|it| self.provider.spool().hold(it.sha256));
        let open = OpenPurchase { purchase, _input: input };
        self.open_purchases.0.lock().insert(open.purchase.name(), open);
    }

    /// A job counts once towards trust, however many hear of its end.
    pub(crate) async fn end_purchase(&self, mut purchase: Purchase, end: &End) -> Result<Purchase> {
        let open = self.open_purchases.0.lock().remove(&purchase.name());
        let kept = match end {
            End::Done(result) => {
                purchase.state = JobState::Done;
                let change =
                    result.tag_values("refund").last().and_then(|units| units.parse().ok());
                purchase.refunded = purchase.paid.min(change.unwrap_or_default());
                Some(BoughtResult(result.to_json()))
            }
            End::Erased => {
                let why = match purchase.is_too_late_to_collect() {
                    true => "the time to collect its result has passed, and it is no longer kept",
                    false => "the result is no longer kept",
                };
                purchase.state = JobState::Failed;
                purchase.reason = Some(format!("it was done and paid for, but {why}"));
                None
            }
            End::Failed { reason, .. } | End::Lost(reason) => {
                purchase.state = JobState::Failed;
                purchase.reason = Some(reason.clone());
                if let End::Failed { refund, .. } = end {
                    purchase.refunded = *refund;
                    purchase.was_given_up = *refund >= purchase.asked;
                }
                None
            }
        };
        if let Some(open) = open {
            purchase.observation = purchase.observed(end);
            let mut posting = purchase.write();
            if let Some(result) = kept {
                posting = RawRecords::put(
                    posting,
                    &purchase.id,
                    &result,
                    Some(Clock::now() + RESULT_MEMORY),
                );
            }
            let file = if let End::Done(result) = end { purchase.file_of(result) } else { None };
            let written = match file {
                Some(file) => self.keep_result_file(posting, file.sha256, purchase.token).await,
                None => self.ledger.post(posting).await,
            };
            if let Err(error) = written {
                // It is collected again.
                self.open_purchases.0.lock().insert(open.purchase.name(), open);
                return Err(error.into());
            }
            self.learn_from(&purchase);
            let refunded = purchase.refunded;
            self.sellers.change_credit(&purchase.provider, |had| had.saturating_add(refunded));
        }
        Ok(purchase)
    }

    fn learn_from(&self, purchase: &Purchase) {
        if let Some(observation) = purchase.observation {
            self.observe(purchase.provider, observation);
        }
    }

    pub async fn recall_experience(&self) -> Result<()> {
        let purchases = self.ledger.records::<Purchase>();
        for purchase in purchases.find(OBSERVED, "", RECALLED_PURCHASES).await?.iter().rev() {
            self.learn_from(purchase);
        }
        for purchase in purchases.all_in(OPEN).await? {
            self.keep_open(purchase);
        }
        Ok(())
    }
}

struct OpenPurchase {
    purchase: Purchase,
    _input: Option<stoa_spool::Held>,
}

/// The purchases that have not ended, by provider and id.
#[derive(Default)]
pub(crate) struct OpenPurchases(
    parking_lot::Mutex<std::collections::HashMap<Vec<u8>, OpenPurchase>>,
);

impl OpenPurchases {
    pub(crate) fn all(&self) -> Vec<Purchase> {
        self.0.lock().values().map(|open| open.purchase.clone()).collect()
    }
}
