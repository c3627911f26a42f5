//! The 64-bit keys under which events are indexed. They are stored, so they must never change.

use stoa_identity::{Digest, Event, EventId, PublicKey, kind};

/// Where an event stands in every index. Larger comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SortKey {
    pub(crate) created_at: i64,
    pub(crate) id_key: i64,
    pub(crate) seq: i64,
}

impl SortKey {
    pub(crate) const TOP: Self = Self { created_at: i64::MAX, id_key: i64::MAX, seq: i64::MAX };

    pub(crate) fn of(event: &Event, seq: u64) -> Self {
        Self { created_at: clamped(event.created_at), id_key: id_key(&event.id), seq: clamped(seq) }
    }
}

/// SQLite has no unsigned integers.
pub(crate) fn clamped(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}

fn prefix(bytes: &[u8; 32]) -> i64 {
    i64::from_be_bytes(std::array::from_fn(|at| bytes[at]))
}

/// Falls as the id rises.
pub(crate) fn id_key(id: &EventId) -> i64 {
    prefix(id.as_bytes()) ^ i64::MAX
}

pub(crate) fn author_key(author: &PublicKey) -> i64 {
    prefix(author.as_bytes())
}

/// NIP-01 indexes the tags whose name is one letter.
pub(crate) fn is_indexed(name: &str) -> bool {
    matches!(name.as_bytes(), [letter] if letter.is_ascii_alphabetic())
}

pub(crate) fn tag_key(name: &str, value: &str) -> i64 {
    prefix(Digest::of(&[name.as_bytes(), value.as_bytes()]).as_bytes())
}

/// Sorted, without repeats.
pub(crate) fn tag_keys(event: &Event) -> Vec<i64> {
    let keys = event.tags.iter().filter_map(|tag| match tag.as_slice() {
        [name, value, ..] if is_indexed(name) => Some(tag_key(name, value)),
        _ => None,
    });
    let mut keys: Vec<i64> = keys.collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}

/// The place that only the latest event of a replaceable or addressable kind holds.
pub(crate) fn slot(kind: u16, author: &PublicKey, d_tag: &str) -> Option<Digest> {
    let name = match kind {
        _ if kind::is_replaceable(kind) => "",
        _ if kind::is_addressable(kind) => d_tag,
        _ => return None,
    };
    Some(Digest::of(&[b"slot", &kind.to_be_bytes(), author.as_bytes(), name.as_bytes()]))
}

pub(crate) fn slot_of(event: &Event) -> Option<Digest> {
    slot(event.kind, &event.pubkey, event.tag_values("d").next().unwrap_or_default())
}
