//! Events, keys and filters.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Deref;
use std::str::FromStr;

use serde::Serialize;
use stoa::{
    Draft, Event, EventError, EventId, Filter, HexError, KeyError, Keys, PublicKey, Result,
    Signature, VerifiedEvent,
};

use crate::macros::{AllAuto, Serde};

implements!(Draft: AllAuto + Clone + Debug + Eq + Serde);
fields!(Draft { kind: u16, tags: Vec<Vec<String>>, content: String, created_at: Option<u64> });
methods!(Draft {
    fn new(kind: u16, content: impl Into<String>) -> Draft;
    fn note(content: impl Into<String>) -> Draft;
    fn tag[S: Into<String>](this: Draft, tag: impl IntoIterator<Item = S>) -> Draft;
    fn at(this: Draft, created_at: u64) -> Draft;
});

implements!(Event: AllAuto + Clone + Debug + Eq + Serde);
all_fields!(Event {
    id: EventId,
    pubkey: PublicKey,
    created_at: u64,
    kind: u16,
    tags: Vec<Vec<String>>,
    content: String,
    sig: Signature,
});
methods!(Event {
    fn to_json(this: &Event) -> Vec<u8>;
    fn verify(this: Event) -> Result<VerifiedEvent, EventError>;
    fn tag_values['a](this: &'a Event, name: &'a str) -> impl Iterator<Item = &'a str> + Send;
    fn is_addressed_to(this: &Event, key: &PublicKey) -> bool;
    fn is_visible_to(this: &Event, reader: Option<&PublicKey>) -> bool;
    fn is_protected(this: &Event) -> bool;
    fn expires_at(this: &Event) -> Option<u64>;
});

implements!(EventError: AllAuto + Clone + Eq + std::error::Error);
variants!(EventError { Id, Signature });

implements!(EventId: AllAuto + Copy + Debug + Display + Hash + Ord + Serde);
implements!(EventId: FromStr<Err = HexError>);
methods!(EventId {
    const fn from_bytes(bytes: [u8; 32]) -> EventId;
    const fn as_bytes(this: &EventId) -> &[u8; 32];
    fn with_hex[T](this: &EventId, visit: impl FnOnce(&str) -> T) -> T;
});

implements!(HexError: AllAuto + Clone + Eq + std::error::Error);

implements!(KeyError: AllAuto + Clone + Eq + std::error::Error);
variants!(KeyError { Secret, Public, NotOnCurve, Passphrase });

implements!(Keys: AllAuto + Clone + Debug + FromStr<Err = KeyError>);
methods!(Keys {
    fn generate() -> Keys;
    fn public_key(this: &Keys) -> PublicKey;
    fn reveal_secret_hex(this: &Keys) -> String;
    fn encrypt(this: &Keys, passphrase: &str) -> Result<String, KeyError>;
    fn decrypt(ncryptsec: &str, passphrase: &str) -> Result<Keys, KeyError>;
    fn encrypt_nip04(this: &Keys, to: &PublicKey, text: &str) -> Option<String>;
    fn decrypt_nip04(this: &Keys, from: &PublicKey, content: &str) -> Option<String>;
    fn sign(this: &Keys, draft: Draft) -> VerifiedEvent;
});

implements!(PublicKey: AllAuto + Copy + Debug + Display + Hash + Ord + Serde);
implements!(PublicKey: FromStr<Err = HexError>);
methods!(PublicKey {
    const fn from_bytes(bytes: [u8; 32]) -> PublicKey;
    const fn as_bytes(this: &PublicKey) -> &[u8; 32];
    fn with_hex[T](this: &PublicKey, visit: impl FnOnce(&str) -> T) -> T;
    fn parse_lenient(text: &str) -> Result<PublicKey, KeyError>;
    fn nobodys(name: &str) -> PublicKey;
    fn to_npub(this: &PublicKey) -> String;
});

/// `stoa` does not export the digest's type, so a user can only have it inferred.
fn signs_a_digest(keys: &Keys, hex: &str) -> bool {
    let Ok(digest) = serde_json::from_value(hex.into()) else { return false };
    let signature: Signature = keys.sign_digest(&digest);
    keys.public_key().signed(&digest, &signature)
}

implements!(Signature: AllAuto + Copy + Debug + Display + Hash + Ord + Serde);
implements!(Signature: FromStr<Err = HexError>);
methods!(Signature {
    const fn from_bytes(bytes: [u8; 64]) -> Signature;
    const fn as_bytes(this: &Signature) -> &[u8; 64];
    fn with_hex[T](this: &Signature, visit: impl FnOnce(&str) -> T) -> T;
});

implements!(VerifiedEvent: AllAuto + Clone + Debug + Eq + Serialize + Deref<Target = Event>);
methods!(VerifiedEvent {
    fn assume_verified(event: Event) -> VerifiedEvent;
    fn into_event(this: VerifiedEvent) -> Event;
});

implements!(Filter: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(Filter {
    ids: Option<BTreeSet<EventId>>,
    authors: Option<BTreeSet<PublicKey>>,
    kinds: Option<BTreeSet<u16>>,
    tags: BTreeMap<String, BTreeSet<String>>,
    since: Option<u64>,
    until: Option<u64>,
    limit: Option<u64>,
    search: Option<String>,
});
methods!(Filter {
    fn new() -> Filter;
    fn id(this: Filter, id: EventId) -> Filter;
    fn author(this: Filter, author: PublicKey) -> Filter;
    fn kind(this: Filter, kind: u16) -> Filter;
    fn tag(this: Filter, name: impl Into<String>, value: impl Into<String>) -> Filter;
    fn limit(this: Filter, limit: u64) -> Filter;
    fn matches(this: &Filter, event: &Event) -> bool;
    fn ignored_search_term(this: &Filter) -> Option<&str>;
    fn is_unconditional(this: &Filter) -> bool;
});
