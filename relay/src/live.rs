//! Hands each new event to the listeners that want it. Their filters sit in an inverted index, so
//! an event meets only those that could.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use stoa_identity::unix_now;
use tokio::sync::Notify;

use crate::{Filter, Query, Stored, index};

/// A listener further behind than this reads from the disk instead.
const MAX_QUEUED_BYTES: usize = 1024 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key {
    Id(i64),
    Author(i64),
    Tag(i64),
    Kind(u16),
    Any,
}

fn keys(filter: &Filter) -> Vec<Key> {
    let tag = filter.tags.iter().find(|(name, _)| index::is_indexed(name));
    match (&filter.ids, &filter.authors, tag, &filter.kinds) {
        (Some(ids), ..) => ids.iter().map(|id| Key::Id(index::id_key(id))).collect(),
        (_, Some(authors), ..) => {
            authors.iter().map(|key| Key::Author(index::author_key(key))).collect()
        }
        (.., Some((name, values)), _) => {
            values.iter().map(|value| Key::Tag(index::tag_key(name, value))).collect()
        }
        (.., Some(kinds)) => kinds.iter().copied().map(Key::Kind).collect(),
        _ => vec![Key::Any],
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
    fn put(&self, stored: &Arc<Stored>) {
        let mut backlog = self.backlog.lock();
        if backlog.bytes < MAX_QUEUED_BYTES {
            backlog.bytes += stored.json.len();
            backlog.events.push(stored.clone());
        } else {
            backlog.overflowed = true;
        }
        self.arrived.notify_one();
    }
}

#[derive(Default)]
struct Index {
    mailboxes: HashMap<Key, HashMap<u64, Arc<Mailbox>>>,
    /// Numbers both listeners and rounds.
    counter: u64,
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

    pub(crate) fn publish(&self, stored: &Arc<Stored>) {
        let mut index = self.index.lock();
        self.last_seq.fetch_max(stored.seq, Ordering::AcqRel);
        index.counter += 1;
        let (event, round, now) = (&*stored.event, index.counter, unix_now());
        let fixed = [
            Key::Id(index::id_key(&event.id)),
            Key::Author(index::author_key(&event.pubkey)),
            Key::Kind(event.kind),
            Key::Any,
        ];
        let keys = fixed.into_iter().chain(index::tag_keys(event).into_iter().map(Key::Tag));
        for mailbox in keys.filter_map(|key| index.mailboxes.get(&key)).flat_map(HashMap::values) {
            if mailbox.round.swap(round, Ordering::Relaxed) != round
                && mailbox.query.admits(event, now)
            {
                mailbox.put(stored);
            }
        }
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
        index.counter += 1;
        let number = index.counter;
        for key in &keys {
            index.mailboxes.entry(*key).or_default().insert(number, mailbox.clone());
        }
        Listener { hub: self.clone(), number, keys, mailbox }
    }
}

/// Stops listening when dropped.
pub(crate) struct Listener {
    hub: Arc<Hub>,
    number: u64,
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
                mailboxes.remove(&self.number);
                if mailboxes.is_empty() {
                    index.mailboxes.remove(key);
                }
            }
        }
    }
}
