//! Envelopes, full and lite: reading, signing and checking them.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::did::{Did, DidKey, Document, canonical};
use stoa_identity::{Digest, random_uuid};
use stoa_seams::TimestampMs;
use stoa_settlement::Amount;

use super::{ErrorCode, Fault, cbor, malformed, units};

const VERSION: &str = "0.1.0";
/// A payload of 1 MiB, and room around it.
pub const MAX_ENVELOPE_BYTES: usize = MAX_PAYLOAD_BYTES + 64 * 1024;
const MAX_PAYLOAD_BYTES: usize = 1024 * 1024;
const SKEW: Duration = Duration::from_millis(60_000);
const DEFAULT_TTL_MS: u64 = 60_000;
const MAX_TTL_MS: u64 = 30 * 86_400_000;
const MAX_ID_BYTES: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum MessageType {
    Advertise,
    Discover,
    DiscoverResult,
    Negotiate,
    Intent,
    Result,
    Error,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Qos {
    pub urgency: f64,
    pub importance: f64,
    pub novelty: f64,
    pub ethical_weight: f64,
    /// In credits.
    pub bid: f64,
}

impl Default for Qos {
    fn default() -> Self {
        Self { urgency: 0.5, importance: 0.5, novelty: 0.5, ethical_weight: 0.5, bid: 0.0 }
    }
}

impl Qos {
    fn marks(&self) -> [f64; 4] {
        [self.urgency, self.importance, self.novelty, self.ethical_weight]
    }

    /// The specification's priority in thousandths, with weights in percent.
    pub fn rank(&self, weights: [u8; 4], bid_scale: Amount) -> u16 {
        let weighted: f64 = self
            .marks()
            .iter()
            .zip(weights)
            .map(|(mark, weight)| mark * f64::from(weight) / 100.0)
            .sum();
        ((weighted + 0.5 * (self.bid / super::credits(bid_scale)).tanh()) * 1000.0).round() as u16
    }
}

#[derive(Deserialize)]
struct Head {
    version: String,
    msg_type: MessageType,
    id: String,
    timestamp: u64,
    ttl: Option<u64>,
    from_did: Did,
    to_did: Option<Did>,
    qos: Option<Qos>,
}

/// A well-formed envelope. Its signature is checked apart, as that may need a DID's document.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Envelope {
    pub kind: MessageType,
    pub id: String,
    pub timestamp: u64,
    pub ttl: u64,
    pub from: Did,
    pub to: Option<Did>,
    pub qos: Qos,
    pub bid: Amount,
    json: Value,
}

fn digest_of(json: &Value) -> Digest {
    let fields = json.as_object().into_iter().flatten().filter(|(name, _)| *name != "sig");
    Digest::of(&[&canonical(&fields.collect::<std::collections::BTreeMap<_, _>>())])
}

impl TryFrom<Value> for Envelope {
    type Error = Fault;

    fn try_from(json: Value) -> Result<Self, Fault> {
        if !json.is_object() {
            return Err(malformed("an envelope is an object"));
        }
        let head: Head = serde_path_to_error::deserialize(&json).map_err(malformed)?;
        let qos = head.qos.unwrap_or_default();
        let ttl = head.ttl.unwrap_or(DEFAULT_TTL_MS);
        let rules = [
            (head.version.starts_with("0."), format!("the version is {VERSION}")),
            (
                (1..=MAX_ID_BYTES).contains(&head.id.len()),
                format!("an id has from 1 to {MAX_ID_BYTES} characters"),
            ),
            (ttl <= MAX_TTL_MS, "a ttl is at most 30 days".into()),
            (
                qos.marks().iter().all(|mark| (0.0..=1.0).contains(mark)),
                "each mark of qos is from 0 to 1".into(),
            ),
            (
                json["payload"].is_object() || json["payload"].is_null(),
                "a payload is an object".into(),
            ),
            (
                json["payload"].to_string().len() <= MAX_PAYLOAD_BYTES
                    && json.to_string().len() <= MAX_ENVELOPE_BYTES,
                format!("a payload is at most {MAX_PAYLOAD_BYTES} bytes"),
            ),
        ];
        if let Some((_, rule)) = rules.into_iter().find(|(holds, _)| !holds) {
            return Err(malformed(rule));
        }
        let bid = units(qos.bid).ok_or_else(|| malformed("a bid is from 0 to a trillion"))?;
        Ok(Self {
            kind: head.msg_type,
            id: head.id,
            timestamp: head.timestamp,
            ttl,
            from: head.from_did,
            to: head.to_did,
            qos,
            bid,
            json,
        })
    }
}

impl From<Envelope> for Value {
    fn from(envelope: Envelope) -> Self {
        envelope.json
    }
}

impl Envelope {
    /// `fields` are added to the usual ones, or replace them. One that is null is left out.
    pub fn sign(
        key: &DidKey,
        kind: MessageType,
        now: TimestampMs,
        fields: Value,
    ) -> Result<Self, Fault> {
        let schema = match kind {
            MessageType::Result => "results".into(),
            other => json!(other).as_str().unwrap_or_default().to_lowercase().replace('_', "-"),
        };
        let mut json = json!({
            "version": VERSION, "msg_type": kind, "id": random_uuid(), "timestamp": now, "ttl": DEFAULT_TTL_MS, "trace_id": random_uuid(),
            "from_did": Did::of_key(key), "schema": format!("https://ainp.dev/schemas/{schema}/v1"), "qos": Qos::default(),
        });
        for (name, value) in
            fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
        {
            json[name] = value.clone();
        }
        json["sig"] = STANDARD.encode(key.sign(digest_of(&json).as_bytes())).into();
        json.try_into()
    }

    pub fn from_json(text: &str) -> Result<Self, Fault> {
        stoa_seams::json::parse::<Value>(text.as_bytes()).map_err(malformed)?.try_into()
    }

    pub fn from_cbor(bytes: &[u8]) -> Result<Self, Fault> {
        cbor::decode(bytes).map_err(malformed)?.try_into()
    }

    pub fn to_cbor(&self) -> Vec<u8> {
        cbor::encode(&self.json)
    }

    pub fn json(&self) -> &Value {
        &self.json
    }

    pub fn payload(&self) -> &Value {
        &self.json["payload"]
    }

    /// A field of a RESULT or an ERROR, which the specification puts in the payload or beside it.
    pub fn field(&self, name: &str) -> &Value {
        self.payload().get(name).unwrap_or(&self.json[name])
    }

    pub(super) fn is_lite(&self) -> bool {
        ["ttl", "qos", "trace_id"].iter().all(|name| self.json.get(name).is_none())
    }

    /// Names it among all envelopes.
    pub fn name(&self) -> Digest {
        Digest::of(&[format!("ainp {} {}", self.from, self.id).as_bytes()])
    }

    pub fn sent_at(&self) -> TimestampMs {
        TimestampMs::from_millis(self.timestamp)
    }

    pub fn expires_at(&self) -> TimestampMs {
        self.sent_at() + Duration::from_millis(self.ttl)
    }

    /// After this it is refused for its age, and so need not be remembered.
    pub fn stale_at(&self) -> TimestampMs {
        self.expires_at() + SKEW
    }

    pub fn check_time(&self, now: TimestampMs) -> Result<(), Fault> {
        match (self.sent_at() > now + SKEW, now > self.stale_at()) {
            (true, _) => Err(ErrorCode::Timeout.because("its timestamp is over a minute ahead")),
            (_, true) => Err(ErrorCode::Timeout.because("its ttl has passed")),
            _ => Ok(()),
        }
    }

    pub fn check_signature(&self, document: &Document) -> Result<(), Fault> {
        let signature = self.json["sig"].as_str().and_then(|text| STANDARD.decode(text).ok());
        let digest = digest_of(&self.json);
        let mut keys = document
            .keys_for("authentication")
            .map(|(_, key)| key)
            .filter(|key| matches!(key, stoa_identity::did::Verifier::Ed25519(_)));
        let holds = !document.is_deactivated()
            && signature
                .is_some_and(|signature| keys.any(|key| key.signed(digest.as_bytes(), &signature)));
        holds.then_some(()).ok_or_else(|| {
            ErrorCode::InvalidSignature.because("no Ed25519 key of from_did signed this")
        })
    }
}
