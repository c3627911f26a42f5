//! Hands each new event to the listeners that want it. Their filters sit in an inverted index, so
//! an event meets only those that could.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use stoa_seams::Clock;
use stoa_seams::hash::HashMap;
use tokio::sync::Notify;

use crate::index::{self, Key};
use crate::stored::is_indexed;
use crate::{Filter, Query, Stored};

/// A listener further behind than this reads from the disk instead.
const MAX_QUEUED_BYTES: usize = 1024 * 1024;

fn keys(filter: &Filter) -> Vec<Key> {
    let tag = filter.tags.iter().find(|(name, _)| is_indexed(name));
    match (&filter.ids, &filter.authors, tag, &filter.kinds) {
        (Some(ids), ..) => ids.iter().map(index::id_key).collect(),
        (_, Some(authors), ..) => authors.iter().map(index::author_key).collect(),
        (.., Some((name, values)), _) => {
            values.iter().map(|value| index::tag_key(name, value)).collect()
        }
        (.., Some(kinds)) => kinds.iter().copied().map(Key::from).collect(),
        _ => vec![index::EVERYTHING],
    }
}

#[derive(Default)]
pub(crate) struct Backlog {
    pub(crate) events: Vec<Arc<Stored>>,
    /// Stored events were left out, and must be read from the disk.
    pub(crate) overflowed: bool,
    bytes: usize,
}

struct Mailbox {
    query: Arc<Query>,
    backlog: Mutex<Backlog>,
    arrived: Notify,
    /// The last round in which it was offered an event, so that it gets one copy.
    round: AtomicU64,
}

impl Mailbox {
    /// Says whether it was empty.
    fn put(&self, stored: &Arc<Stored>) -> bool {
        let mut backlog = self.backlog.lock();
        let was_empty = backlog.events.is_empty();
        if backlog.bytes < MAX_QUEUED_BYTES {
            backlog.bytes += stored.json.len();
            backlog.events.push(stored.clone());
        } else {
            backlog.overflowed = true;
        }
        was_empty
    }
}

#[derive(Default)]
struct Index {
    mailboxes: HashMap<Key, Vec<Arc<Mailbox>>>,
    round: u64,
}

pub(crate) struct Hub {
    index: Mutex<Index>,
    last_seq: AtomicU64,
}

impl Hub {
    pub(crate) fn new(last_seq: u64) -> Self {
        Self { index: Mutex::default(), last_seq: AtomicU64::new(last_seq) }
    }

    /// Everything up to here is on disk, and everything later reaches the listeners of today.
    pub(crate) fn last_seq(&self) -> u64 {
        self.last_seq.load(Ordering::Acquire)
    }

    /// Wakes each listener once, at the end, so that it sends all its events with one write.
    pub(crate) fn publish<'a>(&self, events: impl IntoIterator<Item = &'a Arc<Stored>>) {
        let mut to_wake = Vec::new();
        let now = Clock::now().seconds();
        for stored in events {
            let keys = index::keys(stored.event());
            let mut index = self.index.lock();
            self.last_seq.fetch_max(stored.seq, Ordering::AcqRel);
            index.round += 1;
            let round = index.round;
            for mailbox in keys.iter().filter_map(|key| index.mailboxes.get(key)).flatten() {
                if mailbox.round.swap(round, Ordering::Relaxed) != round
                    && mailbox.query.admits(stored, now)
                    && mailbox.put(stored)
                {
                    to_wake.push(mailbox.clone());
                }
            }
        }
        to_wake.iter().for_each(|mailbox| mailbox.arrived.notify_one());
    }

    pub(crate) fn listen(self: &Arc<Self>, query: Arc<Query>) -> Listener {
        let keys: Vec<Key> = query.filters().iter().flat_map(keys).collect();
        let mailbox = Arc::new(Mailbox {
            query,
            backlog: Mutex::default(),
            arrived: Notify::new(),
            round: 0.into(),
        });
        let mut index = self.index.lock();
        for key in &keys {
            index.mailboxes.entry(*key).or_default().push(mailbox.clone());
        }
        Listener { hub: self.clone(), keys, mailbox }
    }
}

/// Stops listening when dropped.
pub(crate) struct Listener {
    hub: Arc<Hub>,
    keys: Vec<Key>,
    mailbox: Arc<Mailbox>,
}

impl Listener {
    /// Waits for events and takes them all. Safe to cancel.
    pub(crate) async fn take(&self) -> Backlog {
        loop {
            let backlog = std::mem::take(&mut *self.mailbox.backlog.lock());
            if !backlog.events.is_empty() {
                return backlog;
            }
            self.mailbox.arrived.notified().await;
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut index = self.hub.index.lock();
        for key in &self.keys {
            if let Some(mailboxes) = index.mailboxes.get_mut(key) {
                // From the end, because most subscriptions are soon closed.
                let place =
                    mailboxes.iter().rposition(|mailbox| Arc::ptr_eq(mailbox, &self.mailbox));
                place.into_iter().for_each(|place| drop(mailboxes.swap_remove(place)));
                if mailboxes.is_empty() {
                    index.mailboxes.remove(key);
                }
            }
        }
    }
}
