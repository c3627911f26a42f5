//! Hides part of an envelope's payload from the broker that carries it. docs/wire.md has the form.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value};
use stoa_identity::did::Did;
use stoa_identity::random_uuid;
use stoa_market::ainp::{ENCRYPTED, Envelope, Fault, malformed};

use crate::envelopes::{Envelopes, internal};

/// So that the broker cannot pass a ciphertext off in an envelope of its own, and have the answer.
fn context_of(from: &Did, id: &str) -> Vec<u8> {
    format!("stoa.ainp.v1 {from} {id}").into()
}

/// Whether it came encrypted, and has been opened.
pub(crate) fn was_encrypted(envelope: &Envelope) -> bool {
    envelope.payload()[ENCRYPTED] == true
}

/// The envelope with these fields in its payload. Its signature no longer holds, so it stays here.
pub(crate) fn with_plain(
    envelope: &Envelope,
    hidden: Map<String, Value>,
) -> Result<Envelope, Fault> {
    let mut json = envelope.json().clone();
    hidden.into_iter().for_each(|(name, value)| json["payload"][name] = value);
    json["payload"][ENCRYPTED] = true.into();
    json.try_into()
}

impl Envelopes {
    /// Adds fields that only `to` can read to the payload of an envelope that is yet to be signed.
    pub(crate) fn hide(
        &self,
        fields: &mut Value,
        to: &Did,
        hidden: &Map<String, Value>,
    ) -> Result<(), Fault> {
        let id = fields["id"].as_str().map_or_else(random_uuid, String::from);
        let context = context_of(&self.ainp_did().map_err(internal)?, &id);
        let encrypted = to.encrypt(&context, Value::from(hidden.clone()).to_string().as_bytes());
        let encrypted = encrypted.ok_or_else(|| malformed("only a did:key can be encrypted to"))?;
        fields["id"] = id.into();
        fields["payload"][ENCRYPTED] = STANDARD.encode(encrypted).into();
        Ok(())
    }

    /// One that hides nothing is given as it is.
    pub(crate) fn reveal(&self, envelope: &Envelope) -> Result<Envelope, Fault> {
        let Some(text) = envelope.payload()[ENCRYPTED].as_str() else {
            return Ok(envelope.clone());
        };
        let key = self.dids.signer(None).map_err(internal)?.key;
        let context = context_of(&envelope.from, &envelope.id);
        let plain = STANDARD.decode(text).ok().and_then(|bytes| key.decrypt(&context, &bytes));
        let hidden = plain.and_then(|plain| stoa_seams::json::parse(&plain).ok());
        with_plain(envelope, hidden.ok_or_else(|| malformed("its encrypted part does not open"))?)
    }
}
