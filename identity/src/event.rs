//! Nostr events (NIP-01).

use std::ops::Deref;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_seams::Clock;

use crate::{Digest, EventId, PublicKey, Signature, kind};

/// The largest event, measured as compact JSON.
pub const MAX_EVENT_BYTES: usize = 2 * 1024 * 1024;

/// Seconds since 1970.
pub fn unix_now() -> u64 {
    Clock::now().seconds()
}

/// Milliseconds since 1970.
pub fn now_ms() -> u64 {
    Clock::now_ms().millis()
}

/// An event as it was read, with its id and signature not yet checked.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// The hash of the other fields, `sig` aside.
    pub id: EventId,
    /// The author.
    pub pubkey: PublicKey,
    /// Seconds since 1970, by the author's word.
    pub created_at: u64,
    /// What the event means.
    pub kind: u16,
    /// Each is a name followed by values.
    pub tags: Vec<Vec<String>>,
    /// Any text.
    pub content: String,
    /// The author's signature of `id`.
    pub sig: Signature,
}

/// Why an event is not authentic.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EventError {
    /// The fields were changed after signing, or hashed wrongly.
    #[error("the id is not the hash of the event")]
    Id,
    /// Someone other than `pubkey` signed it.
    #[error("the signature is not the author's")]
    Signature,
}

impl Event {
    pub(crate) fn digest(&self) -> Digest {
        let fields = (0, &self.pubkey, self.created_at, self.kind, &self.tags, &self.content);
        Digest::of(&[&self.serialized(&fields)])
    }

    /// Compact JSON.
    pub fn to_json(&self) -> Vec<u8> {
        self.serialized(self)
    }

    fn serialized(&self, value: &impl Serialize) -> Vec<u8> {
        let mut json = Vec::with_capacity(self.content.len() + self.tags.len() * 80 + 400);
        // Strings and integers always serialize, and a Vec takes every write.
        let _ = serde_json::to_writer(&mut json, value);
        json
    }

    /// Checks the id and the signature.
    pub fn verify(self) -> Result<VerifiedEvent, EventError> {
        let digest = self.digest();
        if digest.as_bytes() != self.id.as_bytes() {
            return Err(EventError::Id);
        }
        if !self.pubkey.signed(&digest, &self.sig) {
            return Err(EventError::Signature);
        }
        Ok(VerifiedEvent(self))
    }

    /// The first value of each tag with this name.
    pub fn tag_values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.tags.iter().filter_map(move |tag| match tag.as_slice() {
            [tag_name, value, ..] if tag_name == name => Some(value.as_str()),
            _ => None,
        })
    }

    /// Whether a `p` tag names this key.
    pub fn is_addressed_to(&self, key: &PublicKey) -> bool {
        self.tag_values("p").any(|value| value.parse() == Ok(*key))
    }

    /// Whether `reader` may see it. A private kind is for its author and addressees alone.
    pub fn is_visible_to(&self, reader: Option<&PublicKey>) -> bool {
        !kind::is_private(self.kind)
            || reader.is_some_and(|key| self.pubkey == *key || self.is_addressed_to(key))
    }

    /// Whether only its author may publish it (NIP-70).
    pub fn is_protected(&self) -> bool {
        self.tags.iter().any(|tag| tag.first().is_some_and(|name| name == "-"))
    }

    /// When it stops being served (NIP-40).
    pub fn expires_at(&self) -> Option<u64> {
        self.tag_values("expiration").next()?.parse().ok()
    }
}

/// An event whose id and signature are right.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(transparent)]
pub struct VerifiedEvent(Event);

impl VerifiedEvent {
    /// Skips the check, for an event read back from a store that takes only verified ones.
    #[doc(hidden)]
    pub fn assume_verified(event: Event) -> Self {
        Self(event)
    }

    /// The plain event.
    pub fn into_event(self) -> Event {
        self.0
    }
}

impl Deref for VerifiedEvent {
    type Target = Event;

    fn deref(&self) -> &Event {
        &self.0
    }
}

/// An event before it is signed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Draft {
    /// What the event means.
    pub kind: u16,
    /// Each is a name followed by values.
    #[serde(default)]
    pub tags: Vec<Vec<String>>,
    /// Any text.
    #[serde(default)]
    pub content: String,
    /// Seconds since 1970. By default, the time of signing.
    #[serde(default)]
    pub created_at: Option<u64>,
}

impl Draft {
    /// A draft with no tags.
    pub fn new(kind: u16, content: impl Into<String>) -> Self {
        Self { kind, tags: Vec::new(), content: content.into(), created_at: None }
    }

    /// A text note (kind 1).
    pub fn note(content: impl Into<String>) -> Self {
        Self::new(kind::NOTE, content)
    }

    /// Adds a tag: its name, then its values.
    #[must_use]
    pub fn tag<S: Into<String>>(mut self, tag: impl IntoIterator<Item = S>) -> Self {
        self.tags.push(tag.into_iter().map(Into::into).collect());
        self
    }

    /// Sets `created_at`.
    #[must_use]
    pub fn at(mut self, created_at: u64) -> Self {
        self.created_at = Some(created_at);
        self
    }
}
