//! A list of events, filled up to a size.

use stoa_identity::Event;

use crate::writer::write_item;

/// Events encoded once each, so that a packet can be filled exactly.
///
/// ```
/// use stoa_identity::{Draft, Event, Keys};
///
/// let event = Keys::generate().sign(Draft::note("hello")).into_event();
/// let mut batch = stoa_toon::Batch::default();
/// assert!(batch.push_within(&event, 500));
/// assert!(!batch.push_within(&event, 500));
/// assert_eq!(stoa_toon::decode::<Vec<Event>>(batch.to_array().as_bytes())?, [event]);
/// # Ok::<(), stoa_toon::ToonError>(())
/// ```
#[derive(Debug, Default, Clone)]
pub struct Batch {
    items: String,
    count: usize,
}

impl Batch {
    /// Adds `event` unless the items would then pass `max_bytes`. Says whether it did.
    pub fn push_within(&mut self, event: &Event, max_bytes: usize) -> bool {
        if event.content.len() > max_bytes {
            return false;
        }
        let before = self.items.len();
        write_item(&mut self.items, event);
        if self.items.len() > max_bytes {
            self.items.truncate(before);
            return false;
        }
        self.count += 1;
        true
    }

    /// A batch of one event, whatever its size.
    pub fn of(event: &Event) -> Self {
        let mut batch = Self::default();
        batch.push_within(event, usize::MAX);
        batch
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
