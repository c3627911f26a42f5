//! The six kinds of intent, custom ones, and what a broker must know of any.

use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;
use stoa_identity::did::Did;
use stoa_seams::TimestampMs;
use stoa_settlement::Amount;

use super::{Envelope, Fault, malformed, units};
use crate::Embedding;

const CORE: &str = "https://ainp.dev/schemas/intents/";
const DEFAULT_TIMEOUT_MS: u64 = 30_000;
const MAX_TIMEOUT_MS: u64 = 30 * 86_400_000;
const MAX_EVIDENCE: usize = 16;
const MAX_APPROVERS: usize = 20;
/// The field of a payload that only its recipient can read.
pub const ENCRYPTED: &str = "encrypted";

/// Its `@type`, its name in the schema's URI and in the context's, and its `semantics`. A field is
/// `path:type`, with `?` where it may be missing. `*` is each item of a list.
const KINDS: [(&str, &str, &str, &str); 6] = [
    (
        "RequestMeeting",
        "request-meeting",
        "meeting",
        "participants:list participants.*:text duration_minutes:number preferred_times:list preferred_times.*:text location?:text \
      agenda?:text constraints:object constraints.timezone:text constraints.max_latency_ms:number constraints.min_notice_hours:number",
    ),
    (
        "ApprovalRequest",
        "approval-request",
        "approval",
        "request_type:text description:text amount?:number currency?:text justification:text deadline?:text approvers:list \
      approvers.*:text threshold:number constraints:object constraints.requires_attestation:flag constraints.max_latency_ms:number",
    ),
    (
        "SubmitInfo",
        "submit-info",
        "submit-info",
        "data_type:text payload:object schema_ref?:text privacy_level:public|encrypted|confidential retention_policy?:object \
      retention_policy.duration_days:number retention_policy.delete_after:flag constraints:object \
      constraints.requires_acknowledgment:flag constraints.max_latency_ms:number",
    ),
    (
        "Invoice",
        "invoice",
        "invoice",
        "invoice_id:text from:text to:text amount:text currency:text line_items:list line_items.*:object line_items.*.description:text \
      line_items.*.quantity:number line_items.*.unit_price:text line_items.*.total:text due_date:text payment_methods:list \
      payment_methods.*:text constraints:object constraints.requires_escrow:flag constraints.max_latency_ms:number",
    ),
    (
        "FreeformNote",
        "freeform-note",
        "freeform",
        "subject?:text body:text format:plaintext|markdown|html attachments?:list attachments.*:object attachments.*.url:text \
      attachments.*.mime_type:text attachments.*.size_bytes:number attachments.*.hash:text thread_id?:text in_reply_to?:text \
      constraints:object constraints.max_latency_ms:number",
    ),
    (
        "RequestService",
        "request-service",
        "service",
        "service_type:text geo?:object geo.lat?:number geo.lon?:number geo.radiusKm?:number geo.zip?:text time_window?:object \
      time_window.earliest:text time_window.latest:text constraints?:object constraints.eco?:flag constraints.access_notes?:text \
      constraints.evidence_required?:list constraints.evidence_required.*:text details?:object",
    ),
];

/// The `@type`, schema and context of one of the six, which is named by any of the first two.
pub fn intent_uri(name: &str) -> Option<(&'static str, String, String)> {
    let full = |(kind, schema, context, _): (&'static str, &str, &str, _)| {
        (kind, format!("{CORE}{schema}/v1"), format!("https://ainp.dev/contexts/{context}/v1"))
    };
    KINDS.into_iter().find(|entry| [entry.0, entry.1, &full(*entry).1].contains(&name)).map(full)
}

/// The `@type` of one of the six, or else a custom one's schema.
pub fn kind_of_intent(envelope: &Envelope) -> &str {
    let named =
        [&envelope.json()["schema"], &envelope.payload()["@type"], &envelope.payload()["@context"]]
            .into_iter()
            .find_map(Value::as_str);
    named.map_or("", |name| intent_uri(name).map_or(name, |(kind, ..)| kind))
}

fn check_field(holder: &Value, path: &str, kind: &str, is_required: bool) -> bool {
    let (step, rest) = path.split_once('.').map_or((path, None), |(step, rest)| (step, Some(rest)));
    let check = |value: &Value| match (rest, kind) {
        (Some(rest), _) => check_field(value, rest, kind, is_required),
        (_, "text") => value.is_string(),
        (_, "number") => value.is_number(),
        (_, "flag") => value.is_boolean(),
        (_, "list") => value.is_array(),
        (_, "object") => value.is_object(),
        (_, choices) => choices.split('|').any(|choice| value == choice),
    };
    match step {
        "*" => holder.as_array().into_iter().flatten().all(check),
        name => holder.get(name).map_or(rest.is_some() || !is_required, check),
    }
}

#[derive(Deserialize)]
struct Budget {
    max_credits: f64,
    max_total: Option<f64>,
    timeout_ms: Option<u64>,
}

#[derive(Deserialize)]
struct Common {
    #[serde(rename = "@context")]
    _context: serde::de::IgnoredAny,
    #[serde(rename = "version")]
    _version: String,
    embedding: Embedding,
    budget: Budget,
}

/// Who is asked by an ApprovalRequest, and how many must agree.
#[derive(Debug, Clone)]
pub struct Approval {
    pub approvers: Vec<Did>,
    pub threshold: usize,
    /// An approval counts only with a credential about its approver.
    pub needs_credential: bool,
}

impl Approval {
    /// `None` for a lite request that names nobody, and goes just to its recipient.
    fn of(semantics: &Value) -> Result<Option<Self>, Fault> {
        let Some(named) = semantics.get("approvers") else { return Ok(None) };
        let mut approvers = Vec::<Did>::deserialize(named)
            .map_err(|error| malformed(format_args!("semantics.approvers: {error}")))?;
        approvers.sort_by(|left, right| left.as_str().cmp(right.as_str()));
        approvers.dedup();
        let count = approvers.len();
        let threshold = semantics["threshold"].as_f64().unwrap_or(count as f64);
        if count > MAX_APPROVERS || !(1.0..=count as f64).contains(&threshold) {
            return Err(malformed(format_args!(
                "there are up to {MAX_APPROVERS} different approvers, and the threshold is from 1 to their number"
            )));
        }
        let needs_credential = semantics["constraints"]["requires_attestation"] == true;
        Ok(Some(Self { approvers, threshold: threshold.ceil() as usize, needs_credential }))
    }
}

/// What an intent binds its broker and its recipient to.
#[derive(Debug, Clone)]
pub struct IntentTerms {
    pub embedding: Embedding,
    /// The most that the work may cost.
    pub budget: Amount,
    /// How long its recipient has, once it has it.
    pub timeout: Duration,
    pub evidence: Vec<String>,
    /// When every copy of it must be gone.
    pub erase_at: Option<TimestampMs>,
    pub may_queue: bool,
    pub approval: Option<Approval>,
}

impl IntentTerms {
    /// Validates an INTENT. A lite one may leave fields of `semantics` out, as the specification's does,
    /// and so may one that has them encrypted.
    pub fn of(intent: &Envelope) -> Result<Self, Fault> {
        let kind = kind_of_intent(intent);
        let payload = intent.payload();
        let semantics = &payload["semantics"];
        let Common { embedding, budget, .. } = serde_path_to_error::deserialize(payload)
            .map_err(|error| malformed(format_args!("payload: {error}")))?;
        let may_lack_fields = intent.is_lite() || payload[ENCRYPTED].is_string();
        match KINDS.iter().find(|entry| entry.0 == kind) {
            None if kind.starts_with(CORE) => {
                return Err(malformed(format_args!("{kind:.200} is none of the six intents")));
            }
            None => {}
            Some(_) if payload["@type"] != kind || !semantics.is_object() => {
                return Err(malformed(format_args!(
                    "it must have the @type {kind}, and semantics"
                )));
            }
            Some((.., fields)) => {
                for (path, wanted) in fields.split(' ').filter_map(|field| field.split_once(':')) {
                    if !check_field(
                        semantics,
                        path.trim_end_matches('?'),
                        wanted,
                        !path.ends_with('?') && !may_lack_fields,
                    ) {
                        return Err(malformed(format_args!(
                            "semantics.{} must be {wanted}",
                            path.trim_end_matches('?')
                        )));
                    }
                }
            }
        }
        let timeout_ms = budget.timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS).min(MAX_TIMEOUT_MS);
        let most = units(budget.max_total.unwrap_or(budget.max_credits));
        let policy = &semantics["retention_policy"];
        let days = policy["duration_days"].as_f64().filter(|_| policy["delete_after"] != false);
        let marks = [intent.json(), payload]
            .into_iter()
            .flat_map(|place| [&place["no_queue"], &place["metadata"]["no_queue"]]);
        Ok(Self {
            embedding,
            budget: most.ok_or_else(|| malformed("a budget is from 0 to a trillion"))?,
            timeout: Duration::from_millis(timeout_ms),
            evidence: Self::evidence_in(&semantics["constraints"])?,
            erase_at: days
                .map(|days| intent.sent_at() + Duration::from_millis((days * 86_400_000.0) as u64)),
            may_queue: !marks.into_iter().any(|mark| *mark == true) && intent.ttl >= 5000,
            approval: if kind == "ApprovalRequest" { Approval::of(semantics)? } else { None },
        })
    }

    /// The `evidence_required` of a proposal's terms or an intent's constraints.
    pub fn evidence_in(terms: &Value) -> Result<Vec<String>, Fault> {
        let names: Option<Vec<String>> =
            Deserialize::deserialize(&terms["evidence_required"]).map_err(malformed)?;
        let names = names.unwrap_or_default();
        let is_short = names.len() <= MAX_EVIDENCE && names.iter().all(|name| name.len() <= 200);
        is_short.then_some(names).ok_or_else(|| {
            malformed(format_args!("evidence_required has up to {MAX_EVIDENCE} short names"))
        })
    }
}
