//! Keys, signed Nostr events, DIDs, and the secrets that two keys share.
//!
//! Does no I/O, and knows nothing of packets or storage.

#![warn(missing_docs)]

mod cipher;
pub mod did;
mod event;
mod hex;
mod keys;
pub mod kind;
mod peer;
mod points;
pub mod seal;
mod shared;

pub use cipher::Cipher;
pub use event::{Draft, Event, EventError, MAX_EVENT_BYTES, VerifiedEvent, now_ms, unix_now};
pub use hex::{Digest, EventId, HexError, PublicKey, Signature};
pub use keys::{IdError, KeyError, Keys};
pub use peer::PeerId;
pub use shared::{PacketSecret, SharedKey, SharedKeys};

/// 128 random bits in hex.
pub fn random_nonce() -> String {
    faster_hex::hex_string(&rand::random::<[u8; 16]>())
}

/// A UUID of version 4.
pub fn random_uuid() -> String {
    uuid_text(rand::random::<u128>() & !(0xf << 76 | 0x3 << 62) | (0x4 << 76 | 0x2 << 62))
}

/// With its hyphens.
pub fn uuid_text(bits: u128) -> String {
    let hex = format!("{bits:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// Compares secrets without revealing, through timing, where they differ.
pub fn secrets_match(left: &[u8], right: &[u8]) -> bool {
    use subtle::ConstantTimeEq;
    Digest::of(&[left]).as_bytes().ct_eq(Digest::of(&[right]).as_bytes()).into()
}
