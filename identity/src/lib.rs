//! Keys, signed Nostr events, DIDs, and the secrets that two keys share.
//!
//! Does no I/O, and knows nothing of packets or storage.

#![warn(missing_docs)]

pub mod did;
mod event;
mod hex;
mod keys;
pub mod kind;
mod peer;
pub mod seal;
mod shared;

pub use event::{Draft, Event, EventError, MAX_EVENT_BYTES, VerifiedEvent, unix_now};
pub use hex::{Digest, EventId, HexError, PublicKey, Signature};
pub use keys::{KeyError, Keys};
pub use peer::PeerId;
pub use shared::{PacketSecret, SharedKey, SharedKeys};

/// 128 random bits in hex.
pub fn random_nonce() -> String {
    faster_hex::hex_string(&rand::random::<[u8; 16]>())
}

/// Compares secrets without revealing, through timing, where they differ.
pub fn secrets_match(left: &[u8], right: &[u8]) -> bool {
    use subtle::ConstantTimeEq;
    Digest::of(&[left]).as_bytes().ct_eq(Digest::of(&[right]).as_bytes()).into()
}
