//! The intents that this agent has sent and received. Their content is encrypted, and kept no longer
//! than their policy says.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_client::{Contact, Side};
use stoa_identity::PublicKey;
use stoa_market::Observation;
use stoa_market::ainp::{Envelope, IntentTerms, kind_of_intent};
use stoa_runtime::{Error, Result, invalid};
use stoa_seams::{Clock, Timestamp, TimestampMs};
use stoa_settlement::{Amount, Index, Posting, Record, Records};

use crate::broker::Resale;
use crate::envelopes::refusal;
use crate::party::Intents;

const MEMORY: Duration = Duration::from_hours(30 * 24);
const LISTED: usize = 200;
/// How many of the latest intents count towards trust after a restart.
const RECALLED: usize = 20_000;
const SENT: &str = "sent";
/// Received, and waiting for the operator.
const WAITING: &str = "waiting";
const RECEIVED: &str = "received";

/// How far an intent has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum IntentState {
    /// Its recipient is offline, and the broker keeps it.
    Queued,
    /// It waits for an answer: here, for the operator's.
    Waiting,
    /// One of this agent's handlers has it.
    Working,
    /// It has a result.
    Done,
    /// It has none, and its price went back.
    Failed,
}

/// An intent that this agent sent or received.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct IntentStatus {
    /// The envelope's.
    pub id: String,
    /// Whether this agent pays for it, or is paid.
    pub side: Side,
    /// The other one's DID. Empty while an intent that was addressed by meaning has no answer.
    pub agent: String,
    /// Its `@type`, or a custom one's schema.
    pub kind: String,
    /// How far it has come.
    pub state: IntentState,
    /// When it was sent, in seconds since 1970.
    pub time: u64,
    /// What this agent paid in, fees included, or what it would be paid.
    pub amount: Amount,
    /// What its seller charged for one that this agent sent. The rest of what was put up for it is
    /// prepaid credit at the broker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost: Option<Amount>,
    /// Why it failed.
    pub reason: Option<String>,
    /// What it says, while that is kept.
    pub semantics: Value,
    /// The answer, while that is kept.
    pub result: Value,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct IntentRecord {
    name: String,
    pub(super) status: IntentStatus,
    pub(super) broker: Contact,
    pub(super) capability: Option<String>,
    pub(super) is_negotiated: bool,
    /// When its broker gives up on it.
    pub(super) expires_at: TimestampMs,
    keep_until: Timestamp,
    pub(super) intent: Option<String>,
    pub(super) answer: Option<String>,
    pub(super) observation: Option<Observation>,
    /// Whom the observation is of, if not the broker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) seller: Option<PublicKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) resale: Option<Resale>,
}

const BY_ID: Index<IntentRecord> =
    Index::new("id", |record| Some(side_and_id(record.status.side, &record.status.id)));
const OPEN: Index<IntentRecord> = Index::new("open", |record| record.is_open().then(String::new));
const OBSERVED: Index<IntentRecord> =
    Index::new("observed", |record| record.observation.map(|_| String::new()));
const BY_TRAY: Index<IntentRecord> = Index::new("tray", |record| Some(record.tray().into()));

impl Record for IntentRecord {
    const KIND: &'static str = "ainp-intent";
    const INDEXES: &'static [Index<Self>] = &[BY_ID, OPEN, OBSERVED, BY_TRAY];
}

fn side_and_id(side: Side, id: &str) -> String {
    format!("{} {id}", if side == Side::Bought { SENT } else { RECEIVED })
}

impl IntentRecord {
    fn tray(&self) -> &'static str {
        match self.status.state {
            _ if self.status.side == Side::Bought => SENT,
            IntentState::Waiting => WAITING,
            _ => RECEIVED,
        }
    }

    pub(super) fn name_of_sent(id: &str) -> String {
        format!("sent {id}")
    }

    pub(super) fn name_of_received(intent: &Envelope) -> String {
        format!("received {}", intent.name())
    }

    pub(super) fn is_open(&self) -> bool {
        !matches!(self.status.state, IntentState::Done | IntentState::Failed)
    }

    pub(super) fn fail(&mut self, reason: impl ToString) {
        self.status.state = IntentState::Failed;
        self.status.reason = Some(format!("{:.1000}", reason.to_string()));
    }
}

impl Intents {
    pub(super) fn new_record(
        &self,
        intent: &Envelope,
        terms: &IntentTerms,
        side: Side,
        broker: Contact,
    ) -> Result<IntentRecord> {
        let (name, other) = match side {
            // A request for approval is answered by whichever approver completes it, or by the broker.
            Side::Bought => (
                IntentRecord::name_of_sent(&intent.id),
                intent.to.as_ref().filter(|_| terms.approval.is_none()),
            ),
            _ => (IntentRecord::name_of_received(intent), Some(&intent.from)),
        };
        let status = IntentStatus {
            id: intent.id.clone(),
            side,
            agent: other.map(ToString::to_string).unwrap_or_default(),
            kind: format!("{:.200}", kind_of_intent(intent)),
            state: IntentState::Waiting,
            time: intent.timestamp / 1000,
            amount: Amount::ZERO,
            cost: None,
            reason: None,
            semantics: Value::Null,
            result: Value::Null,
        };
        let expires_at = intent.expires_at() + terms.timeout;
        let sealed = self.envelopes.sealed_at_rest(intent).map_err(refusal)?;
        // A record outlives its content by a moment, or it could not be handled at all.
        let soonest = Clock::now() + Duration::from_secs(2);
        let erase_at = terms.erase_at.map_or(Timestamp::MAX, |at| at.whole_seconds().max(soonest));
        let keep_until = erase_at.min(expires_at.whole_seconds() + MEMORY);
        Ok(IntentRecord {
            name,
            status,
            broker,
            capability: None,
            is_negotiated: false,
            expires_at,
            keep_until,
            intent: Some(sealed),
            answer: None,
            observation: None,
            seller: None,
            resale: None,
        })
    }

    pub(super) async fn record(&self, name: &str) -> Result<Option<IntentRecord>> {
        self.ledger.records::<IntentRecord>().get(name.as_bytes()).await.map_err(Error::from)
    }

    pub(super) async fn save_record(&self, record: &IntentRecord) -> Result<()> {
        let posting = Records::put(
            Posting::default(),
            record.name.as_bytes(),
            record,
            Some(record.keep_until),
        );
        self.ledger.post(posting).await?;
        self.changed.send_replace(());
        Ok(())
    }

    /// Gives it as it then is, unless it is no longer kept.
    pub(super) async fn change_record(
        &self,
        name: &str,
        change: impl FnOnce(&mut IntentRecord),
    ) -> Result<Option<IntentRecord>> {
        let _turn = self.turn.lock().await;
        let Some(mut record) = self.record(name).await? else { return Ok(None) };
        change(&mut record);
        self.save_record(&record).await.map(|()| Some(record))
    }

    /// Oldest first.
    pub(super) async fn open_records(&self) -> Result<Vec<IntentRecord>> {
        Ok(self.ledger.records().all_in(OPEN).await?.into_iter().rev().collect())
    }

    /// Those that say something of a seller, oldest first.
    pub(super) async fn observed_records(&self) -> Result<Vec<IntentRecord>> {
        Ok(self.ledger.records().find(OBSERVED, "", RECALLED).await?.into_iter().rev().collect())
    }

    /// By the start of its id.
    pub(super) async fn record_by_id(&self, id: &str, side: Side) -> Result<IntentRecord> {
        let start = side_and_id(side, id);
        let mut all = self.ledger.records().find_by_prefix(BY_ID, &start, RECALLED).await?;
        let count = all.len();
        all.pop().filter(|_| count == 1).ok_or_else(|| {
            invalid(format_args!("{count} such intents have an id that begins with {id:.40}"))
                .hint("`stoa intent inbox` lists them")
        })
    }

    pub(super) fn status_of_intent(&self, mut record: IntentRecord) -> IntentStatus {
        // Word of its end may be on its way still, and no longer than that is waited for.
        let grace = if record.status.side == Side::Bought {
            Duration::from_secs(5)
        } else {
            Duration::ZERO
        };
        if record.is_open() && Clock::now_ms() > record.expires_at + grace {
            record.fail("its time ran out");
        }
        let part = |sealed: &Option<String>, name| {
            sealed
                .as_ref()
                .and_then(|sealed| self.envelopes.opened_at_rest(sealed))
                .map(|it| it.field(name).clone())
                .unwrap_or_default()
        };
        IntentStatus {
            semantics: part(&record.intent, "semantics"),
            result: part(&record.answer, "result"),
            ..record.status
        }
    }

    /// The last 200 intents that it received, and the last 200 that it sent, newest first.
    pub async fn intents(&self) -> Result<Vec<IntentStatus>> {
        let records = self.ledger.records::<IntentRecord>();
        let sent = records.find(BY_TRAY, SENT, LISTED).await?;
        // What waits for the operator is never crowded out by what a handler has done.
        let mut received = records.find(BY_TRAY, WAITING, LISTED).await?;
        received.extend(records.find(BY_TRAY, RECEIVED, LISTED - received.len()).await?);
        let mut all: Vec<_> =
            received.into_iter().chain(sent).map(|record| self.status_of_intent(record)).collect();
        all.sort_by_key(|status| std::cmp::Reverse(status.time));
        Ok(all)
    }
}
