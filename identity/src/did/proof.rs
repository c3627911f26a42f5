//! Data Integrity proofs on JSON, by the suite eddsa-jcs-2022.

use serde::Serialize;
use serde_json::{Value, json};
use stoa_seams::Clock;

use super::key::{from_base64url, from_multibase, to_multibase};
use super::{Did, DidKey, Verifier};
use crate::Digest;

/// RFC 8785.
pub fn canonical(value: &impl Serialize) -> Vec<u8> {
    serde_json_canonicalizer::to_vec(value).unwrap_or_default()
}

/// Seconds since 1970, as an RFC 3339 time in UTC.
pub fn timestamp(seconds: u64) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|seconds| chrono::DateTime::from_timestamp(seconds, 0));
    time.map_or(seconds.to_string(), |time| format!("{time:?}"))
}

fn without(value: &Value, field: &str) -> Value {
    let mut value = value.clone();
    value.as_object_mut().map(|fields| fields.remove(field));
    value
}

fn signing_input(options: &Value, document: &Value) -> Vec<u8> {
    [options, &without(document, "proof")]
        .map(|part| *Digest::of(&[&canonical(part)]).as_bytes())
        .concat()
}

impl DidKey {
    /// Its verification method in the document of `did`.
    pub fn method_id(&self, did: &Did) -> String {
        format!("{did}#{}", did.multibase().unwrap_or("key-1"))
    }

    /// Adds a `proof` to an object.
    pub fn prove(&self, did: &Did, mut document: Value) -> Value {
        let mut proof = json!({
            "type": "DataIntegrityProof",
            "cryptosuite": "eddsa-jcs-2022",
            "created": timestamp(Clock::now().seconds()),
            "verificationMethod": self.method_id(did),
            "proofPurpose": "assertionMethod",
        });
        if let Some(context) = document.get("@context") {
            proof["@context"] = context.clone();
        }
        proof["proofValue"] = to_multibase(&self.sign(&signing_input(&proof, &document))).into();
        document.as_object_mut().map(|fields| fields.insert("proof".into(), proof));
        document
    }
}

/// ANP's SDK writes the signature in base64url, and leaves the context out of what it signs.
pub(super) fn is_proved_by(document: &Value, key: &Verifier) -> bool {
    let Some(text) = document["proof"]["proofValue"].as_str() else { return false };
    let mut options = without(&document["proof"], "proofValue");
    let holds = |options: &Value, signature: Option<Vec<u8>>| {
        signature.is_some_and(|it| key.signed(&signing_input(options, document), &it))
    };
    holds(&options, from_base64url(text)) || {
        if let Some(context) = document.get("@context") {
            options["@context"] = context.clone();
        }
        holds(&options, from_multibase(text))
    }
}
