//! The keys that DID documents name.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use ring::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use secp256k1::{Message, SECP256K1, ecdsa};
use serde_json::Value;

use crate::Digest;

const ED25519_CODEC: [u8; 2] = [0xed, 0x01];
pub(super) const SECP256K1_CODEC: [u8; 2] = [0xe7, 0x01];
/// Decoding base58 takes time by the square of the length.
const MAX_BASE58_CHARS: usize = 128;

pub(super) fn to_multibase(bytes: &[u8]) -> String {
    format!("z{}", bs58::encode(bytes).into_string())
}

fn from_base58(text: &str) -> Option<Vec<u8>> {
    (text.len() <= MAX_BASE58_CHARS).then(|| bs58::decode(text).into_vec().ok())?
}

pub(super) fn from_multibase(text: &str) -> Option<Vec<u8>> {
    from_base58(text.strip_prefix('z')?)
}

pub(super) fn from_base64url(text: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

/// An Ed25519 secret key.
#[derive(Clone)]
pub struct DidKey(SigningKey);

impl DidKey {
    /// A new random key.
    pub fn generate() -> Self {
        Self::from_seed(&rand::random())
    }

    /// From what [`Self::reveal_seed`] gave.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The secret.
    pub fn reveal_seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    /// Signs the bytes themselves.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }

    /// The public half.
    pub fn verifier(&self) -> Verifier {
        Verifier::Ed25519(self.0.verifying_key().to_bytes())
    }

    /// The public half, as did:key and Multikey spell it.
    pub fn multibase(&self) -> String {
        to_multibase(&[&ED25519_CODEC[..], self.0.verifying_key().as_bytes()].concat())
    }
}

/// A public key. The ECDSA ones are SEC 1 points.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(missing_docs, reason = "the curves name themselves")]
pub enum Verifier {
    Ed25519([u8; 32]),
    Secp256k1(Vec<u8>),
    P256(Vec<u8>),
}

impl Verifier {
    pub(super) fn from_multibase(text: &str) -> Option<Self> {
        let bytes = from_multibase(text)?;
        match (bytes.split_first_chunk()?, bytes.len()) {
            (_, 32) => Some(Self::Ed25519(bytes[..].try_into().ok()?)),
            ((&ED25519_CODEC, key), _) => Some(Self::Ed25519(key.try_into().ok()?)),
            ((&SECP256K1_CODEC, point), _) => Some(Self::Secp256k1(point.into())),
            _ => None,
        }
    }

    /// From a verification method.
    pub(super) fn from_method(method: &Value) -> Option<Self> {
        if let Some(text) = method["publicKeyMultibase"].as_str() {
            return Self::from_multibase(text);
        }
        if let Some(text) = method["publicKeyBase58"].as_str() {
            return Some(Self::Ed25519(from_base58(text)?.try_into().ok()?));
        }
        let jwk = &method["publicKeyJwk"];
        let number = |name| from_base64url(jwk[name].as_str()?);
        let point = || Some([vec![4], number("x")?, number("y")?].concat());
        match jwk["crv"].as_str()? {
            "Ed25519" => Some(Self::Ed25519(number("x")?.try_into().ok()?)),
            "secp256k1" => point().map(Self::Secp256k1),
            "P-256" => point().map(Self::P256),
            _ => None,
        }
    }

    /// ECDSA signs the message's SHA-256, and its signature is r and then s.
    pub fn signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let check = || match self {
            Self::Ed25519(key) => {
                let signature = ed25519_dalek::Signature::from_slice(signature).ok()?;
                VerifyingKey::from_bytes(key).ok()?.verify_strict(message, &signature).ok()
            }
            Self::Secp256k1(point) => {
                let mut signature = ecdsa::Signature::from_compact(signature).ok()?;
                // Signers outside Bitcoin give either of the two forms.
                signature.normalize_s();
                let digest = Message::from_digest(*Digest::of(&[message]).as_bytes());
                SECP256K1
                    .verify_ecdsa(
                        &digest,
                        &signature,
                        &secp256k1::PublicKey::from_slice(point).ok()?,
                    )
                    .ok()
            }
            Self::P256(point) => UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point)
                .verify(message, signature)
                .ok(),
        };
        check().is_some()
    }

    /// The last segment of a did:wba that is tied to this key: a prefix and its RFC 7638 thumbprint.
    pub(super) fn fingerprint(&self) -> Option<String> {
        let text = |bytes: &[u8]| URL_SAFE_NO_PAD.encode(bytes);
        let (prefix, jwk) = match self {
            Self::Ed25519(x) => {
                ("e1", format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{}"}}"#, text(x)))
            }
            Self::Secp256k1(point) => {
                let point = secp256k1::PublicKey::from_slice(point).ok()?.serialize_uncompressed();
                let x = text(&point[1..33]);
                let y = text(&point[33..]);
                ("k1", format!(r#"{{"crv":"secp256k1","kty":"EC","x":"{x}","y":"{y}"}}"#))
            }
            Self::P256(_) => return None,
        };
        Some(format!("{prefix}_{}", text(Digest::of(&[jwk.as_bytes()]).as_bytes())))
    }
}
