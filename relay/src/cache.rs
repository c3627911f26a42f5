//! The events that were read lately. The newest are asked for again and again, and SQLite's own
//! cache is dropped at every write.

use std::sync::Arc;

use parking_lot::RwLock;
use quick_cache::Weighter;
use stoa_migrations::{Db, DbError};

use crate::{Stored, rows};

const MAX_BYTES: u64 = 48 * 1024 * 1024;
const MAX_EVENT_BYTES: usize = 4096;

#[derive(Clone)]
struct Size;

impl Weighter<i64, Arc<Stored>> for Size {
    /// Its JSON, and what that takes once it is parsed.
    fn weight(&self, _: &i64, stored: &Arc<Stored>) -> u64 {
        let pieces = memchr::memchr2_iter(b',', b'[', &stored.json).count();
        (size_of::<Stored>() + 2 * stored.json.len() + 48 * pieces.saturating_sub(12)) as u64
    }
}

pub(crate) struct Cache {
    events: quick_cache::sync::Cache<i64, Arc<Stored>, Size, foldhash::quality::RandomState>,
    /// Counts the commits that removed events.
    removals: RwLock<u64>,
}

impl Cache {
    pub(crate) fn new() -> Self {
        let events = quick_cache::sync::Cache::with(
            30_000,
            MAX_BYTES,
            Size,
            Default::default(),
            Default::default(),
        );
        Self { events, removals: RwLock::new(0) }
    }

    /// A reader must take this before it begins its transaction.
    pub(crate) fn view(&self) -> View<'_> {
        View { cache: self, removals: *self.removals.read() }
    }

    /// After the commit that removed them, and before anyone is told of it.
    pub(crate) fn forget(&self, seqs: &[i64]) {
        if !seqs.is_empty() {
            let mut removals = self.removals.write();
            *removals += 1;
            seqs.iter().for_each(|seq| drop(self.events.remove(seq)));
        }
    }
}

pub(crate) struct View<'a> {
    cache: &'a Cache,
    removals: u64,
}

impl View<'_> {
    pub(crate) fn load(
        &self,
        db: &mut Db,
        seq: i64,
        is_worth_keeping: impl Fn(&Stored) -> bool,
    ) -> Result<Option<Arc<Stored>>, DbError> {
        if let Some(found) = self.cache.events.get(&seq) {
            return Ok(Some(found));
        }
        let found = rows::load(db, seq)?.map(Arc::new);
        if let Some(found) = found
            .as_ref()
            .filter(|found| found.json.len() <= MAX_EVENT_BYTES && is_worth_keeping(found))
        {
            // An older snapshot may still have an event that has gone.
            let removals = self.cache.removals.read();
            if *removals == self.removals {
                self.cache.events.insert(seq, found.clone());
            }
        }
        Ok(found)
    }
}
