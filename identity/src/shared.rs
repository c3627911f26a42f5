//! What two keys can both compute and nobody between them can: fulfillments and proofs.

use std::num::NonZeroUsize;

use hmac::{Hmac, KeyInit, Mac};
use lru::LruCache;
use nostr::nips::nip44::v2::{self as nip44, ConversationKey};
use parking_lot::Mutex;
use sha2::Sha256;

use crate::{Digest, KeyError, Keys, PublicKey};

const CACHED_KEYS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// A symmetric key, such as the NIP-44 v2 conversation key of two agents.
#[derive(Clone)]
pub struct SharedKey([u8; 32]);

impl SharedKey {
    /// The conversation key of `ours` and `theirs`.
    pub fn derive(ours: &Keys, theirs: &PublicKey) -> Result<Self, KeyError> {
        let secret = nostr::key::SecretKey::from_slice(&ours.secret_bytes())
            .map_err(|_| KeyError::Secret)?;
        let public = nostr::key::PublicKey::from_byte_array(*theirs.as_bytes());
        let key = ConversationKey::derive(&secret, &public).map_err(|_| KeyError::NotOnCurve)?;
        key.as_bytes().try_into().map(Self).map_err(|_| KeyError::NotOnCurve)
    }

    /// The secret behind one packet.
    pub fn packet(&self, destination: &str, data: &[u8]) -> PacketSecret {
        PacketSecret {
            key: self.clone(),
            digest: Digest::of(&[destination.as_bytes(), &[0], data]),
        }
    }

    /// A secret of the two keys, always the same for one label and subject.
    pub fn secret(&self, label: &str, subject: &[u8]) -> Digest {
        hmac(&self.0, label, subject)
    }

    /// NIP-44 v2 encryption, without the base64. `None` if there is nothing to encrypt.
    pub fn encrypt(&self, plaintext: &[u8]) -> Option<Vec<u8>> {
        nip44::encrypt_to_bytes_with_nonce(&ConversationKey::new(self.0), plaintext, rand::random())
            .ok()
    }

    /// Undoes [`Self::encrypt`]. `None` if the key is wrong or the payload was changed.
    pub fn decrypt(&self, payload: &[u8]) -> Option<Vec<u8>> {
        nip44::decrypt_to_bytes(&ConversationKey::new(self.0), payload).ok()
    }
}

impl From<Digest> for SharedKey {
    fn from(digest: Digest) -> Self {
        Self(*digest.as_bytes())
    }
}

fn hmac(key: &[u8; 32], label: &str, message: &[u8]) -> Digest {
    // HMAC pads a short key with zeros to the block size; doing so here needs no error path.
    let mut block = [0; 64];
    block[..32].copy_from_slice(key);
    let mac = Hmac::<Sha256>::new(&block.into()).chain_update(label).chain_update(message);
    Digest::from_bytes(mac.finalize().into_bytes().into())
}

/// The values that payer and recipient both derive from one packet.
#[derive(Clone)]
pub struct PacketSecret {
    key: SharedKey,
    digest: Digest,
}

impl PacketSecret {
    /// Releases the payment.
    pub fn fulfillment(&self) -> Digest {
        hmac(&self.key.0, "asp/fulfill/v1", self.digest.as_bytes())
    }

    /// Goes in the PREPARE.
    pub fn condition(&self) -> Digest {
        Digest::of(&[self.fulfillment().as_bytes()])
    }

    /// Shows that a `duplicate:` refusal came from the recipient.
    pub fn duplicate_proof(&self) -> Digest {
        hmac(&self.key.0, "asp/duplicate/v1", self.digest.as_bytes())
    }
}

/// An agent's keys, with the conversation keys that it used lately: each costs a curve
/// multiplication.
pub struct SharedKeys {
    keys: Keys,
    cache: Mutex<LruCache<PublicKey, SharedKey>>,
}

impl SharedKeys {
    /// Starts with an empty cache.
    pub fn new(keys: Keys) -> Self {
        Self { keys, cache: Mutex::new(LruCache::new(CACHED_KEYS)) }
    }

    /// The agent's own keys.
    pub fn own(&self) -> &Keys {
        &self.keys
    }

    /// The conversation key with `other`.
    pub fn with(&self, other: &PublicKey) -> Result<SharedKey, KeyError> {
        if let Some(key) = self.cache.lock().get(other) {
            return Ok(key.clone());
        }
        let key = SharedKey::derive(&self.keys, other)?;
        self.cache.lock().put(*other, key.clone());
        Ok(key)
    }

    /// A secret that only this agent can compute, always the same for one label and subject.
    pub fn private_secret(&self, label: &str, subject: &[u8]) -> Digest {
        hmac(&self.keys.secret_bytes(), label, subject)
    }
}

impl SharedKeys {
    /// A key that signs in the name of somebody who has none. Only this agent can make it.
    pub fn stand_in_for(&self, name: &[u8]) -> Keys {
        let mut secret = self.private_secret("stoa/stand-in/v1", name);
        loop {
            match Keys::from_secret(secret.as_bytes()) {
                Ok(keys) => return keys,
                Err(_) => secret = Digest::of(&[secret.as_bytes()]),
            }
        }
    }
}
