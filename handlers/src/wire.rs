//! The records that payer and provider exchange. docs/wire.md describes them.

use std::fmt::Display;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::Asset;
use stoa_identity::{Digest, Event, EventId, PublicKey};
use stoa_relay::Filter;
use stoa_routing::Address;
use stoa_settlement::Amount;

/// The last segment of each destination.
pub mod service {
    pub const STORAGE: &str = "storage";
    pub const QUERY: &str = "query";
    pub const WORK: &str = "work";
    pub const GOSSIP: &str = "gossip";
    pub const PUSH: &str = "push";
    pub const REFUND: &str = "refund";
    pub const FILE: &str = "file";
    pub const OUTPUT: &str = "output";
    pub const ALL: [&str; 8] = [STORAGE, QUERY, WORK, GOSSIP, PUSH, REFUND, FILE, OUTPUT];
}

/// What a provider names in its quotes, if it knows the fields of an [`Envelope`] that go with it.
pub mod feature {
    /// `exact`, `keeps_credit` and `once`.
    pub const EXACT: &str = "exact";
    /// `run`, `turn`, `pages` and `window`.
    pub const WINDOWS: &str = "windows";
}

/// The most packets that carry one round of pages or of pushes.
pub const MAX_WINDOW: u16 = 128;

/// What a refusal's message begins with, before a colon. Nostr relays use the same words (NIP-01).
///
/// ```
/// use stoa_handlers::wire::RefusalKind;
///
/// assert_eq!(RefusalKind::of("gone: the result is no longer kept"), Some(RefusalKind::Gone));
/// assert_eq!(RefusalKind::of("gone fishing"), None);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefusalKind {
    /// The request is at fault.
    Invalid,
    /// The provider is at fault.
    Error,
    /// The provider does not do this, or not by this way.
    Blocked,
    /// The provider does not do this for this payer.
    Restricted,
    /// The payer has asked for too much at once.
    RateLimited,
    /// It was served before. The data is a [`Duplicate`].
    Duplicate,
    /// What was asked for is not kept.
    Gone,
    /// The next event must be fetched in parts. The data is a [`LargeEvent`].
    Large,
    /// The prepaid credit does not cover it.
    PaymentRequired,
    /// A relay wants a login first (NIP-42).
    AuthRequired,
}

impl RefusalKind {
    const ALL: [Self; 10] = [
        Self::Invalid,
        Self::Error,
        Self::Blocked,
        Self::Restricted,
        Self::RateLimited,
        Self::Duplicate,
        Self::Gone,
        Self::Large,
        Self::PaymentRequired,
        Self::AuthRequired,
    ];

    /// Reads a message's prefix. `None` if it has none that is known.
    pub fn of(message: &str) -> Option<Self> {
        let (prefix, _) = message.split_once(':')?;
        Self::ALL.into_iter().find(|kind| kind.prefix() == prefix)
    }

    /// A refusal's whole message.
    pub fn message(self, reason: impl Display) -> String {
        format!("{}: {reason}", self.prefix())
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::Error => "error",
            Self::Blocked => "blocked",
            Self::Restricted => "restricted",
            Self::RateLimited => "rate-limited",
            Self::Duplicate => "duplicate",
            Self::Gone => "gone",
            Self::Large => "large",
            Self::PaymentRequired => "payment-required",
            Self::AuthRequired => "auth-required",
        }
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The fields of a request beside its event.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Envelope {
    #[serde(skip_serializing_if = "is_default")]
    pub payer: Option<PublicKey>,
    #[serde(skip_serializing_if = "is_default")]
    pub nonce: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub min: Option<Amount>,
    #[serde(skip_serializing_if = "is_default")]
    pub credit: Amount,
    #[serde(skip_serializing_if = "is_default")]
    pub reply_to: Option<Address>,
    #[serde(skip_serializing_if = "is_default")]
    pub hops: u8,
    #[serde(skip_serializing_if = "is_default")]
    pub priority: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub cursor: Option<String>,
    /// Leave the subscription as it is, if it is open.
    #[serde(skip_serializing_if = "is_default")]
    pub keep: bool,
    /// The most that the subscription's pushes may draw, or that a streamed job may cost.
    #[serde(skip_serializing_if = "is_default")]
    pub budget: Option<Amount>,
    /// The payer is not at the other end of the link, whatever the link looks like.
    #[serde(skip_serializing_if = "is_default")]
    pub relayed: bool,
    /// The unit in which the payer will read a quote.
    #[serde(skip_serializing_if = "is_default")]
    pub asset: Option<Asset>,
    /// The query was sent before with money, and its answer never came.
    #[serde(skip_serializing_if = "is_default")]
    pub again: bool,
    /// The event came before, in parts.
    #[serde(skip_serializing_if = "is_default")]
    pub body: Option<Digest>,
    /// A quote is to have the [`PriceList`].
    #[serde(skip_serializing_if = "is_default")]
    pub prices: bool,
    /// The price is a guess, so too much is to be refused like too little.
    #[serde(skip_serializing_if = "is_default")]
    pub exact: bool,
    /// A guess is right though it leaves prepaid credit unused.
    #[serde(skip_serializing_if = "is_default")]
    pub keeps_credit: bool,
    /// A query whose page has been paid for is to be refused as a duplicate.
    #[serde(skip_serializing_if = "is_default")]
    pub once: bool,
    /// Names requests that travel side by side, and are to be served in the order of their `turn`.
    #[serde(skip_serializing_if = "is_default")]
    pub run: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub turn: u32,
    /// How many pages a query's quote may list.
    #[serde(skip_serializing_if = "is_default")]
    pub pages: u16,
    /// How many pushes may travel side by side.
    #[serde(skip_serializing_if = "is_default")]
    pub window: u16,
    /// A job's output is wanted as it comes.
    #[serde(skip_serializing_if = "is_default")]
    pub stream: bool,
}

/// What a quote may say beside its own price, by which later ones can be worked out.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct PriceList {
    pub features: Vec<String>,
    pub store: Amount,
    pub store_per_kib: Amount,
    pub query: Amount,
    pub query_per_event: Amount,
    /// Each hop of passing an event on.
    pub pass_on: Amount,
    /// All of the payer's prepaid credit.
    pub prepaid: Amount,
}

/// The pages of a long answer, as a quote lists them.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PagePlan {
    pub pages: Vec<PlannedPage>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PlannedPage {
    /// The position at which it begins.
    pub after: String,
    pub price: Amount,
}

/// The content of a query, in its full form.
#[derive(Debug, Default, Clone, Serialize)]
pub struct QueryContent {
    pub filters: Vec<Filter>,
    #[serde(skip_serializing_if = "is_default")]
    pub after: Option<String>,
    /// The position at which the page is to end, at the latest.
    #[serde(skip_serializing_if = "is_default")]
    pub through: Option<String>,
    /// The large event that is being fetched.
    #[serde(skip_serializing_if = "is_default")]
    pub large: Option<EventId>,
    #[serde(skip_serializing_if = "is_default")]
    pub part: Option<usize>,
}

/// An answer that is not a plain array.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    /// Written by a [`stoa_toon::Batch`].
    #[serde(skip_serializing)]
    pub events: Vec<Event>,
    /// Decrypts the parts of a large event.
    #[serde(skip_serializing_if = "is_default")]
    pub key: Option<Digest>,
    #[serde(skip_serializing_if = "is_default")]
    pub next: Option<String>,
    /// More of a streamed job's output.
    #[serde(skip_serializing_if = "is_default")]
    pub text: String,
    /// All that has been paid in for a streamed job.
    #[serde(skip_serializing_if = "is_default")]
    pub paid: Amount,
    /// Its next instalment, if that is due.
    #[serde(skip_serializing_if = "is_default")]
    pub wanted: Amount,
}

/// A request to `.output`.
#[derive(Debug, Serialize, Deserialize)]
pub struct OutputRequest {
    pub job: EventId,
    /// How many bytes of the output the payer has.
    #[serde(default)]
    pub from: usize,
    #[serde(default, skip_serializing_if = "is_default")]
    pub stop: bool,
}

/// A request to `.file`. A part of the job's input follows it, after a zero byte.
#[derive(Debug, Serialize, Deserialize)]
pub struct FileRequest {
    pub job: EventId,
    /// The offset of the part that follows.
    #[serde(default, skip_serializing_if = "is_default")]
    pub put: Option<u64>,
    /// The offset of the part of the result that is wanted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub get: Option<u64>,
}

/// How many bytes of a job's input the provider has, from its start.
#[derive(Debug, Serialize, Deserialize)]
pub struct FileProgress {
    pub received: u64,
}

/// The tags about a job's files.
pub mod file_tag {
    /// On a job, with a [`stoa_spool::FileRef`].
    pub const INPUT: &str = "input_file";
    /// On a result, with a [`stoa_spool::FileRef`].
    pub const OUTPUT: &str = "output_file";
    /// On a job whose result is to be a file.
    pub const ALWAYS: [&str; 2] = ["result_as_file", "always"];
    /// On a job whose result may be a file, if it is not short text.
    pub const IF_NEEDED: [&str; 2] = ["result_as_file", "if_needed"];
    /// On the feedback for a job whose input has not all come.
    pub const AWAITED: [&str; 2] = ["awaits", INPUT];
}

/// The data of a `large:` refusal.
#[derive(Debug, Serialize, Deserialize)]
pub struct LargeEvent {
    pub id: EventId,
    pub parts: usize,
    /// The position just before it.
    pub after: String,
    /// The position just past it, for a client that would rather skip it.
    pub next: String,
}

impl LargeEvent {
    /// NIP-44 pads this length to itself, and then it fits a packet.
    pub const PART_BYTES: usize = 28_672;
}

/// The data of a `duplicate:` refusal, beside any kept result.
#[derive(Debug, Serialize, Deserialize)]
pub struct Duplicate {
    pub proof: Digest,
}

/// The data of a REQ's FULFILL.
#[derive(Debug, Serialize, Deserialize)]
pub struct Subscribed {
    pub cursor: String,
    /// What opening it cost.
    pub paid: Amount,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PushState {
    Stored,
    Eose,
    Live,
    Unpaid,
    Closed,
}

/// A push's own fields. Its `payer`, `nonce` and `body` are an [`Envelope`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Push {
    pub id: String,
    pub cursor: String,
    pub state: PushState,
    /// Rises from push to push, so that a delayed copy cannot turn the cursor back.
    #[serde(default)]
    pub serial: u64,
    /// What this push drew from the prepaid credit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub paid: Amount,
    /// When unpaid: the price of the next event.
    #[serde(default, skip_serializing_if = "is_default")]
    pub required: Amount,
    /// When unpaid: the price of all the events that wait.
    #[serde(default, skip_serializing_if = "is_default")]
    pub backlog: Amount,
    /// When closed: why.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reason: String,
    /// Written by a [`stoa_toon::Batch`].
    #[serde(default, skip_serializing)]
    pub events: Vec<Event>,
}

impl Push {
    /// The one push that a job has.
    pub(crate) fn of_job(id: EventId) -> Self {
        Self {
            id: id.to_string(),
            cursor: String::new(),
            state: PushState::Closed,
            serial: 0,
            paid: Amount::ZERO,
            required: Amount::ZERO,
            backlog: Amount::ZERO,
            reason: String::new(),
            events: Vec::new(),
        }
    }
}

/// A payer's prepaid credit.
#[derive(Debug, Serialize, Deserialize)]
pub struct Credit {
    pub credit: Amount,
}

/// Prepaid credit that was paid back.
#[derive(Debug, Default, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Withdrawn {
    /// What left the credit.
    pub withdrawn: Amount,
    /// What arrived, after the path's fee.
    pub received: Amount,
    /// What is still there.
    pub left: Amount,
}

/// The tag on a result that is kept only until its payer says `TAKEN`.
pub const UNTIL_TAKEN: [&str; 2] = ["retention", "none"];

/// The tag on the result of a streamed job that was stopped before its end.
pub const STOPPED: [&str; 1] = ["stopped"];

/// The tag on the feedback for a running job whose output can be read at `.output`.
pub const STREAMED: [&str; 1] = ["streamed"];
/// The tag on a model's answer that ran out of tokens before its end.
pub const CUT_SHORT: [&str; 2] = ["finish_reason", "length"];

/// What a buyer is told of a result that has [`CUT_SHORT`].
#[doc(hidden)]
pub const CUT_SHORT_REMARK: &str = "the answer is cut short: the model reached its max_tokens";

/// Whether a result has [`CUT_SHORT`].
pub fn is_cut_short(result: &Event) -> bool {
    result.tags.iter().any(|tag| *tag == CUT_SHORT)
}
