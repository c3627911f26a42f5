//! The events that newer versions have just replaced. An answer holds what was stored when it
//! began, so without these one that began a moment before would have neither version.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_identity::PublicKey;

use crate::Stored;

const MAX_EVENTS: usize = 1024;
const MAX_BYTES: usize = 4 * 1024 * 1024;

/// Oldest first, each with the `seq` of what replaced it.
type Events = VecDeque<(u64, Arc<Stored>)>;

/// With the size of them all.
#[derive(Default)]
pub(crate) struct Replaced(Mutex<(Events, usize)>);

impl Replaced {
    /// Before the commit that removes it.
    pub(crate) fn keep(&self, old: Stored, successor: u64) {
        let (events, bytes) = &mut *self.0.lock();
        *bytes += old.json.len();
        events.push_back((successor, Arc::new(old.unparsed())));
        while events.len() > MAX_EVENTS || *bytes > MAX_BYTES {
            *bytes -= events.pop_front().map_or(*bytes, |(_, old)| old.json.len());
        }
    }

    /// What an author or the operator deletes must be gone at once.
    pub(crate) fn forget(&self, author: &PublicKey) {
        let (events, bytes) = &mut *self.0.lock();
        events.retain(|(_, old)| old.pubkey != *author);
        *bytes = events.iter().map(|(_, old)| old.json.len()).sum();
    }

    /// Those that were still the latest at that arrival.
    pub(crate) fn as_of(&self, arrival: u64) -> Vec<Arc<Stored>> {
        let events = &self.0.lock().0;
        let since = events.iter().rev().take_while(|(successor, _)| *successor > arrival);
        since.filter(|(_, old)| old.seq <= arrival).map(|(_, old)| old.clone()).collect()
    }
}
