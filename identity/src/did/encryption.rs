//! Encrypts one message to a did:key: Noise N, to the X25519 form of its Ed25519 key, which is the key
//! that did:key gives for key agreement. docs/wire.md has the bytes.

use ed25519_dalek::{SigningKey, VerifyingKey};
use snow::Builder;

use super::{Did, DidKey, Verifier};

const PATTERN: &str = "Noise_N_25519_ChaChaPoly_SHA256";
/// An ephemeral key, and the tag of an empty payload.
const HANDSHAKE_BYTES: usize = 48;
const MESSAGE_BYTES: usize = 65_535;
const TAG_BYTES: usize = 16;

fn builder(context: &[u8]) -> Option<Builder<'_>> {
    Builder::new(PATTERN.parse().ok()?).prologue(context).ok()
}

impl Did {
    /// `None` unless this is an Ed25519 did:key. The message opens only with the same `context`. It does
    /// not say who made it, and could be cut short, so it must travel under a signature.
    pub fn encrypt(&self, context: &[u8], plain: &[u8]) -> Option<Vec<u8>> {
        let Verifier::Ed25519(key) = self.key()? else { return None };
        let key = VerifyingKey::from_bytes(&key).ok().filter(|key| !key.is_weak())?.to_montgomery();
        let builder = builder(context)?.remote_public_key(key.as_bytes()).ok()?;
        let mut handshake = builder.build_initiator().ok()?;
        let mut buffer = vec![0; MESSAGE_BYTES];
        let length = handshake.write_message(&[], &mut buffer).ok()?;
        let mut encrypted = buffer[..length].to_vec();
        let mut transport = handshake.into_transport_mode().ok()?;
        for piece in plain.chunks(MESSAGE_BYTES - TAG_BYTES) {
            let length = transport.write_message(piece, &mut buffer).ok()?;
            encrypted.extend(&buffer[..length]);
        }
        Some(encrypted)
    }
}

impl DidKey {
    /// Opens what [`Did::encrypt`] has made for this key.
    pub fn decrypt(&self, context: &[u8], encrypted: &[u8]) -> Option<Vec<u8>> {
        let secret = SigningKey::from_bytes(&self.reveal_seed()).to_scalar_bytes();
        let builder = builder(context)?.local_private_key(&secret).ok()?;
        let mut handshake = builder.build_responder().ok()?;
        let (first, pieces) = encrypted.split_at_checked(HANDSHAKE_BYTES)?;
        let mut buffer = vec![0; MESSAGE_BYTES];
        handshake.read_message(first, &mut buffer).ok()?;
        let mut transport = handshake.into_transport_mode().ok()?;
        let mut plain = Vec::new();
        for piece in pieces.chunks(MESSAGE_BYTES) {
            let length = transport.read_message(piece, &mut buffer).ok()?;
            plain.extend(&buffer[..length]);
        }
        Some(plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_recipient_opens_a_message_and_only_in_its_context() {
        let key = DidKey::generate();
        for length in [0, 1, MESSAGE_BYTES - TAG_BYTES, 200_000] {
            let plain = vec![7; length];
            let encrypted = Did::of_key(&key).encrypt(b"one", &plain).unwrap();
            assert_eq!(key.decrypt(b"one", &encrypted), Some(plain));
            assert_eq!(key.decrypt(b"two", &encrypted), None);
            assert_eq!(DidKey::generate().decrypt(b"one", &encrypted), None);
        }
    }
}
