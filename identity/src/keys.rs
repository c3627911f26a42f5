//! Key pairs, and the NIP-19 spellings of keys and ids.

use std::fmt;
use std::str::FromStr;

use nostr::nips::nip04;
use nostr::nips::nip19::{FromBech32, Nip19, ToBech32};
use nostr::nips::nip49::{EncryptedSecretKey, KeySecurity};
use secp256k1::{Keypair, SECP256K1, XOnlyPublicKey, schnorr};
use stoa_seams::Clock;

use crate::{Digest, Draft, Event, EventId, PublicKey, Signature, VerifiedEvent, points};

/// 64 MiB of scrypt.
const PASSPHRASE_COST: u8 = 16;

/// A key that cannot be used. The message never repeats the key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// Not a secret key.
    #[error("a secret key is 64 hex digits or an nsec")]
    Secret,
    /// Not a public key.
    #[error("a public key is 64 hex digits or an npub")]
    Public,
    /// 32 bytes that no secret key belongs to.
    #[error("the public key is not a point on secp256k1")]
    NotOnCurve,
    /// An encrypted key did not open.
    #[error("the passphrase is wrong (spaces count), or this is no ncryptsec")]
    Passphrase,
}

/// Text that names no event.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an event id is 64 hex digits, a note or an nevent")]
#[non_exhaustive]
pub struct IdError;

/// A secret key and its public key.
///
/// ```
/// use stoa_identity::{Draft, EventError, Keys};
///
/// let keys = Keys::generate();
/// let mut event = keys.sign(Draft::note("hello")).into_event();
/// assert!(event.clone().verify().is_ok());
/// event.content.push('!');
/// assert_eq!(event.verify(), Err(EventError::Id));
/// ```
#[derive(Clone)]
pub struct Keys {
    pair: Keypair,
    public: PublicKey,
}

impl Keys {
    /// A new random key.
    pub fn generate() -> Self {
        loop {
            if let Ok(keys) = Self::from_secret(&rand::random::<[u8; 32]>()) {
                return keys;
            }
        }
    }

    pub(crate) fn from_secret(secret: &[u8]) -> Result<Self, KeyError> {
        let pair = Keypair::from_seckey_slice(SECP256K1, secret).map_err(|_| KeyError::Secret)?;
        Ok(Self { pair, public: PublicKey::from_bytes(pair.x_only_public_key().0.serialize()) })
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        self.public
    }

    /// The secret half in hex, for the key file.
    pub fn reveal_secret_hex(&self) -> String {
        faster_hex::hex_string(&self.secret_bytes())
    }

    /// The secret half under a passphrase, as an ncryptsec (NIP-49).
    pub fn encrypt(&self, passphrase: &str) -> Result<String, KeyError> {
        let secret = nostr::key::SecretKey::from_slice(&self.secret_bytes())
            .map_err(|_| KeyError::Secret)?;
        let encrypted =
            EncryptedSecretKey::new(&secret, passphrase, PASSPHRASE_COST, KeySecurity::Unknown);
        encrypted.ok().and_then(|key| key.to_bech32().ok()).ok_or(KeyError::Secret)
    }

    /// Opens an ncryptsec.
    pub fn decrypt(ncryptsec: &str, passphrase: &str) -> Result<Self, KeyError> {
        let secret = EncryptedSecretKey::from_bech32(ncryptsec.trim())
            .ok()
            .and_then(|key| key.decrypt(passphrase).ok());
        Self::from_secret(secret.ok_or(KeyError::Passphrase)?.as_secret_bytes())
    }

    pub(crate) fn secret_bytes(&self) -> [u8; 32] {
        self.pair.secret_bytes()
    }

    /// Signs a hash. Its preimage must begin with a label, so that it is never an event id.
    #[doc(hidden)]
    pub fn sign_digest(&self, digest: &Digest) -> Signature {
        let signature =
            SECP256K1.sign_schnorr_with_aux_rand(digest.as_bytes(), &self.pair, &rand::random());
        Signature::from_bytes(signature.to_byte_array())
    }

    fn nip04_keys(
        &self,
        other: &PublicKey,
    ) -> Option<(nostr::key::SecretKey, nostr::key::PublicKey)> {
        let secret = nostr::key::SecretKey::from_slice(&self.secret_bytes()).ok()?;
        Some((secret, nostr::key::PublicKey::from_byte_array(*other.as_bytes())))
    }

    /// NIP-04, which NIP-90 asks for. It proves nothing by itself: the event's signature does.
    #[doc(hidden)]
    pub fn encrypt_nip04(&self, to: &PublicKey, text: &str) -> Option<String> {
        self.nip04_keys(to).and_then(|(ours, theirs)| nip04::encrypt(&ours, &theirs, text).ok())
    }

    #[doc(hidden)]
    pub fn decrypt_nip04(&self, from: &PublicKey, content: &str) -> Option<String> {
        self.nip04_keys(from)
            .and_then(|(ours, theirs)| nip04::decrypt(&ours, &theirs, content).ok())
    }

    /// Signs an event.
    pub fn sign(&self, draft: Draft) -> VerifiedEvent {
        let mut event = Event {
            id: EventId::from_bytes([0; 32]),
            pubkey: self.public,
            created_at: draft.created_at.unwrap_or_else(|| Clock::now().seconds()),
            kind: draft.kind,
            tags: draft.tags,
            content: draft.content,
            sig: Signature::from_bytes([0; 64]),
        };
        let digest = event.digest();
        event.id = EventId::from_bytes(*digest.as_bytes());
        event.sig = self.sign_digest(&digest);
        VerifiedEvent::assume_verified(event)
    }
}

impl FromStr for Keys {
    type Err = KeyError;

    /// Reads hex or an nsec.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        let secret = nostr::key::SecretKey::parse(text.trim()).map_err(|_| KeyError::Secret)?;
        Self::from_secret(secret.as_secret_bytes())
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("public", &self.public).finish_non_exhaustive()
    }
}

/// With an address, it fills a key.
const WALLET_MARK: &[u8; 12] = b"stoa/wallet/";

impl EventId {
    /// Reads an id as people write it: hex in either case, a `note1…` or an `nevent1…`.
    pub fn parse_lenient(text: &str) -> Result<Self, IdError> {
        let text = text.trim().to_ascii_lowercase();
        match Nip19::from_bech32(text.strip_prefix("nostr:").unwrap_or(&text)) {
            Ok(Nip19::EventId(id)) => Ok(Self::from_bytes(id.to_bytes())),
            Ok(Nip19::Event(event)) => Ok(Self::from_bytes(event.event_id.to_bytes())),
            _ => text.parse().map_err(|_| IdError),
        }
    }
}

impl PublicKey {
    /// Reads a key as people write it: hex in either case, or an npub.
    pub fn parse_lenient(text: &str) -> Result<Self, KeyError> {
        let key = nostr::key::PublicKey::parse(text.trim()).map_err(|_| KeyError::Public)?;
        Ok(Self::from_bytes(key.to_bytes()))
    }

    /// A key that stands for a name, and whose secret nobody has.
    #[doc(hidden)]
    pub fn nobodys(name: &str) -> Self {
        let mut digest = Digest::of(&[b"stoa/nobody/v1 ", name.as_bytes()]);
        while XOnlyPublicKey::from_byte_array(digest.as_bytes()).is_err() {
            digest = Digest::of(&[digest.as_bytes()]);
        }
        Self::from_bytes(*digest.as_bytes())
    }

    /// The key that an EVM wallet has in the books. Nobody can find a secret that gives it.
    #[doc(hidden)]
    pub fn of_wallet(address: [u8; 20]) -> Self {
        let mut bytes = [0; 32];
        bytes[..WALLET_MARK.len()].copy_from_slice(WALLET_MARK);
        bytes[WALLET_MARK.len()..].copy_from_slice(&address);
        Self::from_bytes(bytes)
    }

    /// The address of the wallet that it stands for, if any, in hex after `0x`.
    #[doc(hidden)]
    pub fn wallet(&self) -> Option<String> {
        let address = self.as_bytes().strip_prefix(WALLET_MARK)?;
        Some(format!("0x{}", faster_hex::hex_string(address)))
    }

    /// The NIP-19 spelling.
    pub fn to_npub(&self) -> String {
        nostr::key::PublicKey::from_byte_array(*self.as_bytes()).to_bech32().unwrap_or_default()
    }

    /// Whether this key made `signature` over `digest`.
    #[doc(hidden)]
    pub fn signed(&self, digest: &Digest, signature: &Signature) -> bool {
        let signature = schnorr::Signature::from_byte_array(*signature.as_bytes());
        points::of(self).is_some_and(|key| {
            SECP256K1.verify_schnorr(&signature, digest.as_bytes(), &key).is_ok()
        })
    }
}
