//! DID documents: making one, and what may be believed of another's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::error::DidError;
use super::key::{SECP256K1_CODEC, from_multibase, to_multibase};
use super::proof::is_proved_by;
use super::{Did, DidKey, Verifier};
use crate::{Digest, Keys, PublicKey, Signature};

const CONTEXT: [&str; 3] = [
    "https://www.w3.org/ns/did/v1",
    "https://w3id.org/security/data-integrity/v2",
    "https://w3id.org/security/multikey/v1",
];

/// A Nostr key and an Ed25519 key, each of which has signed that the other is its owner's.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Binding {
    pubkey: PublicKey,
    did_key: Did,
    nostr_signature: Signature,
    did_signature: String,
}

fn binding_text(pubkey: &PublicKey, did_key: &Did) -> String {
    format!("stoa.binding.v1 {pubkey} {did_key}")
}

impl Binding {
    /// Signs with both.
    pub fn new(nostr: &Keys, key: &DidKey) -> Self {
        let pubkey = nostr.public_key();
        let did_key = Did::of_key(key);
        let text = binding_text(&pubkey, &did_key);
        let nostr_signature = nostr.sign_digest(&Digest::of(&[text.as_bytes()]));
        Self {
            pubkey,
            did_key,
            nostr_signature,
            did_signature: to_multibase(&key.sign(text.as_bytes())),
        }
    }

    /// The did:key.
    pub fn into_did(self) -> Did {
        self.did_key
    }

    /// The two keys, if both signatures hold.
    pub fn keys(&self) -> Option<(PublicKey, Verifier)> {
        let text = binding_text(&self.pubkey, &self.did_key);
        let key = self.did_key.key()?;
        let holds = self.pubkey.signed(&Digest::of(&[text.as_bytes()]), &self.nostr_signature)
            && key.signed(text.as_bytes(), &from_multibase(&self.did_signature)?);
        holds.then_some((self.pubkey, key))
    }
}

/// The document of a DID, which agrees with any key that the DID is tied to.
#[derive(Debug, Clone)]
pub struct Document {
    did: Did,
    json: Value,
}

fn list<'a>(json: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    json[name].as_array().into_iter().flatten()
}

impl Document {
    /// A document of one key and nothing else, still to be added to and signed.
    pub fn draft(did: &Did, multibase: &str) -> Value {
        let id = format!("{did}#{}", did.multibase().unwrap_or("key-1"));
        let method = json!({ "id": id, "type": "Multikey", "controller": did, "publicKeyMultibase": multibase });
        json!({ "@context": CONTEXT, "id": did, "verificationMethod": [method], "authentication": [id], "assertionMethod": [id] })
    }

    /// The verification method for a key that a person holds.
    pub fn human_method(did: &Did, key: &PublicKey) -> Value {
        let multibase = to_multibase(&[&SECP256K1_CODEC[..], &[2], key.as_bytes()].concat());
        json!({ "id": format!("{did}#human"), "type": "Multikey", "controller": did, "publicKeyMultibase": multibase })
    }

    /// `None` unless it is a did:key.
    pub fn of_key(did: &Did) -> Option<Self> {
        Some(Self { did: did.clone(), json: Self::draft(did, did.multibase()?) })
    }

    /// Checks what was fetched for a DID.
    pub fn new(did: &Did, json: Value) -> Result<Self, DidError> {
        let document = Self { did: did.clone(), json };
        if document.json["id"] != did.as_str() {
            return Err(DidError::OtherDocument);
        }
        let is_tied = |key: &Verifier| key.fingerprint().as_deref() == did.fingerprint();
        let holds = match did.fingerprint() {
            None => true,
            Some(tail) if tail.starts_with("k1_") => {
                document.keys_for("authentication").any(|(_, key)| is_tied(&key))
            }
            Some(_) => document.signer_of(&document.json).as_ref().is_some_and(is_tied),
        };
        holds.then_some(document).ok_or(DidError::UnsignedDocument)
    }

    /// Whose it is.
    pub fn did(&self) -> &Did {
        &self.did
    }

    /// As it was published.
    pub fn json(&self) -> &Value {
        &self.json
    }

    /// Its keys count for nothing any more.
    pub fn is_deactivated(&self) -> bool {
        self.json["deactivated"] == true
    }

    /// The DID that took its place, if its own key says so.
    pub fn successor(&self) -> Option<Did> {
        self.signer_of(&self.json)?;
        self.json["successorDid"].as_str()?.parse().ok()
    }

    fn absolute(&self, id: &Value) -> Option<String> {
        id.as_str()
            .map(|id| if id.starts_with('#') { format!("{}{id}", self.did) } else { id.into() })
    }

    /// The keys under a relationship such as `authentication`, each with its id. The first 64 count.
    pub fn keys_for(&self, purpose: &str) -> impl Iterator<Item = (String, Verifier)> {
        list(&self.json, purpose).take(64).filter_map(|entry| {
            let id = self.absolute(entry.get("id").unwrap_or(entry))?;
            let mut methods =
                [entry].into_iter().chain(list(&self.json, "verificationMethod").take(256));
            let method =
                methods.find(|method| self.absolute(&method["id"]).as_ref() == Some(&id))?;
            Some((id, Verifier::from_method(method)?))
        })
    }

    /// The key of this document's by which an object's `proof` holds.
    pub fn signer_of(&self, object: &Value) -> Option<Verifier> {
        let id = self.absolute(&object["proof"]["verificationMethod"])?;
        let (_, key) = self.keys_for("assertionMethod").find(|(own, _)| *own == id)?;
        is_proved_by(object, &key).then_some(key)
    }

    /// The Nostr key that is bound to the key that signed this document.
    pub fn nostr_key(&self) -> Option<PublicKey> {
        let (pubkey, key) = Binding::deserialize(&self.json["nostrBinding"]).ok()?.keys()?;
        (self.signer_of(&self.json)? == key).then_some(pubkey)
    }

    /// The endpoint of its first service of a type.
    pub fn service(&self, kind: &str) -> Option<&str> {
        list(&self.json, "service").find(|service| service["type"] == kind)?["serviceEndpoint"]
            .as_str()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_can_neither_alter_a_document_nor_borrow_its_binding() {
        let nostr = Keys::generate();
        let key = DidKey::generate();
        let thief = DidKey::generate();
        let base = "https://example.com".parse().unwrap();
        let made_by = |signer: &DidKey, did: &Did| {
            let mut draft = Document::draft(did, &signer.multibase());
            draft["nostrBinding"] = json!(Binding::new(&nostr, &key));
            signer.prove(did, draft)
        };
        let wba = Did::wba(&base, &key).unwrap();
        let web = Did::web(&base).unwrap();
        let mut sound = made_by(&key, &wba);
        assert_eq!(
            Document::new(&wba, sound.clone()).unwrap().nostr_key(),
            Some(nostr.public_key())
        );
        assert!(Document::new(&web, sound.clone()).is_err());
        sound["service"] = json!([]);
        assert!(Document::new(&wba, sound).is_err());
        assert!(Document::new(&wba, made_by(&thief, &wba)).is_err());
        assert_eq!(Document::new(&web, made_by(&thief, &web)).unwrap().nostr_key(), None);
    }
}
