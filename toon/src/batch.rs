//! A list of events, filled up to a size.

use stoa_identity::Event;

use crate::{ToonError, encode};

/// Events encoded once each, so that a packet can be filled exactly.
#[derive(Debug, Default, Clone)]
pub struct Batch {
    items: String,
    count: usize,
}

impl Batch {
    /// Adds `event` unless the items would then pass `max_bytes`. Says whether it did.
    pub fn push_within(&mut self, event: &Event, max_bytes: usize) -> Result<bool, ToonError> {
        if event.content.len() > max_bytes {
            return Ok(false);
        }
        // A list item is the same text in a root array and in a top-level field.
        let list = encode(&[event])?;
        let item = list.strip_prefix("[1]:").ok_or(ToonError::Shape("not a list".into()))?;
        if self.items.len() + item.len() > max_bytes {
            return Ok(false);
        }
        self.items.push_str(item);
        self.count += 1;
        Ok(true)
    }

    /// A batch of one event, whatever its size.
    pub fn of(event: &Event) -> Result<Self, ToonError> {
        let mut batch = Self::default();
        batch.push_within(event, usize::MAX)?;
        Ok(batch)
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The events as a whole document.
    pub fn to_array(&self) -> String {
        if self.is_empty() { "[]".into() } else { format!("[{}]:{}", self.count, self.items) }
    }

    /// The events as the field `events` of an object.
    pub fn to_field(&self) -> String {
        if self.is_empty() { "events: []".into() } else { format!("events{}", self.to_array()) }
    }
}
