//! An event in the store. Most are found and sent on with only the head of their JSON read.

use std::sync::OnceLock;

use stoa_identity::{Event, EventId, PublicKey, Signature, VerifiedEvent};
use stoa_migrations::{DbError, Row};

/// NIP-01 indexes the tags whose name is one letter.
pub(crate) fn is_indexed(name: &str) -> bool {
    matches!(name.as_bytes(), [letter] if letter.is_ascii_alphabetic())
}

/// An event that the store has taken.
#[derive(Debug)]
pub struct Stored {
    /// Its place in the order of arrival.
    pub seq: u64,
    /// The event as compact JSON.
    pub json: Vec<u8>,
    pub id: EventId,
    pub pubkey: PublicKey,
    pub created_at: u64,
    pub kind: u16,
    pub(crate) expires_at: Option<u64>,
    event: OnceLock<VerifiedEvent>,
}

/// What follows `before`, up to the next comma or quote.
fn field<T: std::str::FromStr>(rest: &mut &[u8], before: &str) -> Option<T> {
    let value = rest.strip_prefix(before.as_bytes())?;
    let (value, after) = value.split_at(memchr::memchr2(b',', b'"', value)?);
    *rest = after;
    str::from_utf8(value).ok()?.parse().ok()
}

impl Stored {
    /// The `seq` of an event that is passed on and not kept.
    pub const EPHEMERAL: u64 = 0;

    pub(crate) fn new(event: VerifiedEvent) -> Self {
        let Event { id, pubkey, created_at, kind, .. } = *event;
        let json = event.to_json();
        let expires_at = event.expires_at();
        Self {
            seq: Self::EPHEMERAL,
            json,
            id,
            pubkey,
            created_at,
            kind,
            expires_at,
            event: event.into(),
        }
    }

    /// Reads `json, expires_at`, of which the second is 0 for never.
    pub(crate) fn from_row(seq: i64, row: &Row) -> Result<Self, DbError> {
        let json = row.blob(0)?;
        let expires_at = row.integer(1)?.unsigned_abs();
        let head = |rest: &mut &[u8]| {
            Some((
                field(rest, r#"{"id":""#)?,
                field(rest, r#"","pubkey":""#)?,
                field(rest, r#"","created_at":"#)?,
                field(rest, r#","kind":"#)?,
            ))
        };
        let (id, pubkey, created_at, kind) = head(&mut &json[..])
            .ok_or_else(|| DbError::Damaged(format!("event {seq} is unreadable")))?;
        let expires_at = Some(expires_at).filter(|at| *at > 0);
        Ok(Self {
            seq: seq.unsigned_abs(),
            json,
            id,
            pubkey,
            created_at,
            kind,
            expires_at,
            event: OnceLock::new(),
        })
    }

    /// Frees the parsed form, which can be many times the size.
    pub(crate) fn unparsed(self) -> Self {
        Self { event: OnceLock::new(), ..self }
    }

    /// The whole event. One that the disk has damaged is empty and unsigned, so no client takes it.
    pub fn event(&self) -> &VerifiedEvent {
        self.event.get_or_init(|| {
            VerifiedEvent::assume_verified(serde_json::from_slice(&self.json).unwrap_or_else(
                |error| {
                    tracing::error!("the stored event {} is damaged: {error}", self.id);
                    let Self { id, pubkey, created_at, kind, .. } = *self;
                    let sig = Signature::from_bytes([0; 64]);
                    Event {
                        id,
                        pubkey,
                        created_at,
                        kind,
                        tags: Vec::new(),
                        content: String::new(),
                        sig,
                    }
                },
            ))
        })
    }

    /// Whether a tag of this name has a first value that is wanted.
    pub(crate) fn has_tag(&self, name: &str, is_wanted: impl Fn(&str) -> bool) -> bool {
        if self.event.get().is_none() && is_indexed(name) {
            // Within a string every quote is escaped, and no letter follows one that closes.
            let opening = [b'[', b'"', name.as_bytes()[0], b'"', b',', b'"'];
            let mut values = memchr::memchr_iter(b'[', &self.json)
                .filter_map(|at| self.json[at..].strip_prefix(&opening));
            let found = values.try_fold(false, |found, value| {
                let end = memchr::memchr2(b'"', b'\\', value).filter(|end| value[*end] == b'"')?;
                Some(found || is_wanted(str::from_utf8(&value[..end]).ok()?))
            });
            if let Some(found) = found {
                return found;
            }
        }
        self.event().tag_values(name).any(is_wanted)
    }
}
