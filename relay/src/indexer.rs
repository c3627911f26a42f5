//! Keeps the index. Written as they come, an event's entries would each dirty a page of their own.
//! So they gather in memory, and go to the table many at a time, in order. The events are on disk
//! meanwhile, and after a crash their entries are made again.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use stoa_migrations::{Db, DbError, Value};

use crate::cache::Cache;
use crate::index::{self, Entry, Range, Recent, Run, SortKey, clamped};
use crate::replaced::Replaced;
use crate::{Stored, rows};

/// These bound the memory, and the work at the start after a crash.
const MAX_GATHERED_ENTRIES: usize = 500_000;
const MAX_GATHERED_BYTES: usize = 64 * 1024 * 1024;
/// Few enough that a new event does not wait long.
const ENTRIES_PER_COMMIT: usize = 2048;

/// A run on its way to the table.
struct Flush {
    run: Arc<Run>,
    written: usize,
    /// It has every entry that the table lacks, of the events up to here.
    through: u64,
}

/// What one transaction has done.
#[derive(Default)]
struct Staged {
    added: BTreeSet<Entry>,
    removed: Vec<i64>,
    count: u64,
    bytes: usize,
}

pub(crate) struct Indexer {
    shared: Arc<ArcSwap<Recent>>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) replaced: Arc<Replaced>,
    /// Each is over eight times as long as the next, so there are few.
    gathered: Vec<Arc<Run>>,
    gathered_bytes: usize,
    flush: Option<Flush>,
    /// Entries that have come since the flush last moved, which it must outrun.
    arrears: usize,
    /// Events that have gone, and still have entries in memory.
    removed: Arc<RwLock<HashSet<i64>>>,
    flushed_through: u64,
    table_newest: i64,
    last_seq: u64,
    staged: Staged,
}

impl Indexer {
    pub(crate) fn load(db: &mut Db) -> Result<Self, DbError> {
        let sql = "SELECT last_seq, indexed_through FROM progress";
        let marks = db.first(sql, [], |row| {
            Ok((row.integer(0)?.unsigned_abs(), row.integer(1)?.unsigned_abs()))
        })?;
        let (last_seq, flushed_through) = marks.unwrap_or_default();
        let mut run = Vec::new();
        let mut gathered_bytes = 0;
        let mut after = flushed_through;
        while let Some(stored) = rows::next_arrival(db, after, last_seq)? {
            run.extend(entries(&stored, stored.seq));
            after = stored.seq;
            gathered_bytes += stored.json.len();
        }
        run.sort_unstable();
        let indexer = Self {
            shared: Arc::default(),
            cache: Arc::new(Cache::new()),
            replaced: Arc::default(),
            gathered: vec![Run::new(run)],
            gathered_bytes,
            flush: None,
            arrears: 0,
            removed: Arc::default(),
            flushed_through,
            table_newest: newest_in_table(db)?,
            last_seq,
            staged: Staged::default(),
        };
        indexer.share();
        Ok(indexer)
    }

    pub(crate) fn shared(&self) -> &Arc<ArcSwap<Recent>> {
        &self.shared
    }

    pub(crate) fn last_seq(&self) -> u64 {
        self.last_seq
    }

    fn share(&self) {
        let runs = self.flush.iter().map(|flush| &flush.run).chain(&self.gathered);
        self.shared.store(Arc::new(Recent {
            runs: runs.cloned().collect(),
            table_newest: self.table_newest,
            removed: self.removed.clone(),
        }));
    }

    /// Runs `work` in one transaction, whose entries count only if it commits.
    pub(crate) fn write<T>(
        &mut self,
        db: &mut Db,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T, DbError>,
    ) -> Result<T, DbError> {
        let outcome = db.write(|db| {
            let value = work(&mut Tables { db, recent: self.shared.load_full(), indexer: self })?;
            if self.staged.count > 0 {
                db.execute(
                    "UPDATE progress SET last_seq = ?",
                    [clamped(self.last_seq + self.staged.count).into()],
                )?;
            }
            Ok(value)
        });
        let Staged { added, removed, count, bytes } = std::mem::take(&mut self.staged);
        let value = outcome?;
        self.cache.forget(&removed);
        let in_memory = removed.into_iter().filter(|seq| *seq > clamped(self.flushed_through));
        self.removed.write().extend(in_memory);
        if count > 0 {
            self.last_seq += count;
            self.gathered_bytes += bytes;
            self.arrears += added.len();
            self.gathered.push(Run::new(added.into_iter().collect()));
            while matches!(&self.gathered[..], [.., older, newer] if older.len() <= 8 * newer.len())
            {
                self.merge_last_two();
            }
            self.share();
        }
        Ok(value)
    }

    fn merge_last_two(&mut self) {
        let newer = self.gathered.pop().unwrap_or_default();
        let older = self.gathered.pop().unwrap_or_default();
        let mut merged = Vec::with_capacity(older.len() + newer.len());
        let mut older = older.entries.iter().peekable();
        for entry in &newer.entries {
            merged.extend(std::iter::from_fn(|| older.next_if(|old| *old < entry)));
            merged.push(*entry);
        }
        merged.extend(older);
        let removed = self.removed.read();
        if !removed.is_empty() {
            merged.retain(|(_, at)| !removed.contains(&at.seq));
        }
        self.gathered.push(Run::new(merged));
    }

    pub(crate) fn is_flush_due(&self) -> bool {
        self.flush.is_some()
            || self.gathered_bytes >= MAX_GATHERED_BYTES
            || self.gathered.iter().map(|run| run.len()).sum::<usize>() >= MAX_GATHERED_ENTRIES
    }

    /// Moves some entries to the table.
    pub(crate) fn flush_some(&mut self, db: &mut Db) -> Result<(), DbError> {
        if self.flush.is_none() {
            while self.gathered.len() > 1 {
                self.merge_last_two();
            }
            self.gathered_bytes = 0;
            self.arrears = 0;
        }
        let flush = self.flush.get_or_insert_with(|| Flush {
            run: self.gathered.pop().unwrap_or_default(),
            written: 0,
            through: self.last_seq,
        });
        let end = flush.run.len().min(flush.written + ENTRIES_PER_COMMIT + 4 * self.arrears);
        let table_newest = db.write(|db| {
            let removed = self.removed.read();
            let kept = flush.run.entries[flush.written..end]
                .iter()
                .filter(|(_, at)| !removed.contains(&at.seq));
            let rows =
                kept.map(|(key, at)| [*key, at.created_at, at.id_key, at.seq].map(Value::from));
            db.insert_all("INSERT OR IGNORE INTO entries VALUES", rows.collect())?;
            if end == flush.run.len() {
                db.execute(
                    "UPDATE progress SET indexed_through = ?",
                    [clamped(flush.through).into()],
                )?;
            }
            newest_in_table(db)
        })?;
        flush.written = end;
        self.arrears = 0;
        if let Some(Flush { through, .. }) =
            self.flush.take_if(|flush| flush.written == flush.run.len())
        {
            self.flushed_through = through;
            self.table_newest = table_newest;
            // A new set, because readers that have the old runs still need the old one.
            let mut removed = self.removed.read().clone();
            removed.retain(|seq| *seq > clamped(through));
            self.removed = Arc::new(removed.into());
            self.share();
        }
        Ok(())
    }

    /// So that the next start has nothing to make again.
    pub(crate) fn flush_all(&mut self, db: &mut Db) -> Result<(), DbError> {
        while self.flushed_through < self.last_seq {
            self.arrears = MAX_GATHERED_ENTRIES / 16;
            self.flush_some(db)?;
        }
        Ok(())
    }
}

fn newest_in_table(db: &mut Db) -> Result<i64, DbError> {
    let sql = "SELECT created_at FROM entries WHERE key = ? ORDER BY created_at DESC LIMIT 1";
    Ok(db.first(sql, [index::EVERYTHING.into()], |row| row.integer(0))?.unwrap_or(-1))
}

fn entries(stored: &Stored, seq: u64) -> impl Iterator<Item = Entry> + use<> {
    let at = SortKey::of(stored, seq);
    index::keys(stored.event()).into_iter().map(move |key| (key, at))
}

/// The events and their index, within one transaction.
pub(crate) struct Tables<'a> {
    pub(crate) db: &'a mut Db,
    /// As it was when the transaction began.
    pub(crate) recent: Arc<Recent>,
    indexer: &'a mut Indexer,
}

impl Tables<'_> {
    /// Indexes a new event, and gives its place in the order of arrival.
    pub(crate) fn enter(&mut self, new: &Stored) -> SortKey {
        let Indexer { staged, last_seq, .. } = &mut *self.indexer;
        staged.count += 1;
        staged.bytes += new.json.len();
        staged.added.extend(entries(new, *last_seq + staged.count));
        SortKey::of(new, *last_seq + staged.count)
    }

    pub(crate) fn replaced(&self) -> &Replaced {
        &self.indexer.replaced
    }

    pub(crate) fn withdraw(&mut self, old: &Stored) -> Result<(), DbError> {
        self.indexer.staged.removed.push(clamped(old.seq));
        // A flush, or one that a crash cut off, may have written some of a recent event's too.
        entries(old, old.seq).try_for_each(|(key, at)| {
            let sql =
                "DELETE FROM entries WHERE key = ? AND created_at = ? AND id_key = ? AND seq = ?";
            self.db.execute(sql, [key, at.created_at, at.id_key, at.seq].map(Value::from)).map(drop)
        })
    }

    /// The `seq` of every event in a range, those of this transaction too.
    pub(crate) fn find(&mut self, range: Range) -> Result<Vec<i64>, DbError> {
        let staged = self.indexer.staged.added.range(..(range.key, range.below)).rev();
        let staged =
            staged.take_while(|(key, at)| *key == range.key && at.created_at >= range.since);
        let earlier = self.recent.read(self.db, range, i64::MAX as usize)?;
        Ok(staged.map(|(_, at)| at).chain(&earlier).map(|at| at.seq).collect())
    }
}
