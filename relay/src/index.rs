//! The one index. Each event has an entry under each of its keys: its id, its author, its kind, the
//! two together, each tag, and everything.
//!
//! Keys are stored, so they must never change. They only find candidates: each is checked against
//! its event.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::RwLock;
use stoa_identity::{Digest, Event, EventId, PublicKey, kind};
use stoa_migrations::{Db, DbError, Row, Value};

use crate::stored::{Stored, is_indexed};

/// Where an event stands under every key. Larger comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SortKey {
    pub(crate) created_at: i64,
    /// Falls as the id rises, so one backward scan gives newest first, lowest id first.
    pub(crate) id_key: i64,
    pub(crate) seq: i64,
}

impl SortKey {
    pub(crate) const TOP: Self = Self::above(i64::MAX);

    /// Just above every event of that second.
    pub(crate) const fn above(created_at: i64) -> Self {
        Self { created_at, id_key: i64::MAX, seq: i64::MAX }
    }

    /// The least key that is greater, so that this one is the first below it.
    pub(crate) fn just_above(self) -> Self {
        Self { seq: self.seq.saturating_add(1), ..self }
    }

    /// Whether it was made by [`Self::above`], and so is no event's.
    pub(crate) fn is_mark(self) -> bool {
        self.seq == i64::MAX
    }

    pub(crate) fn of(stored: &Stored, seq: u64) -> Self {
        let id_key = word(stored.id.as_bytes(), 0) ^ i64::MAX;
        Self { created_at: clamped(stored.created_at), id_key, seq: clamped(seq) }
    }

    /// Reads `created_at, id_key, seq`.
    pub(crate) fn from_row(row: &Row) -> Result<Self, DbError> {
        Ok(Self { created_at: row.integer(0)?, id_key: row.integer(1)?, seq: row.integer(2)? })
    }
}

/// SQLite has no unsigned integers.
pub(crate) fn clamped(value: u64) -> i64 {
    i64::try_from(value).unwrap_or(i64::MAX)
}

fn word(bytes: &[u8; 32], number: usize) -> i64 {
    i64::from_be_bytes(std::array::from_fn(|at| bytes[8 * number + at]))
}

/// A kind is its own key, and those made from hashes lie far above.
pub(crate) type Key = i64;
pub(crate) type Entry = (Key, SortKey);

pub(crate) const EVERYTHING: Key = -1;

/// From the end, because people mine ids and keys for their beginnings.
fn hashed(bytes: &[u8; 32]) -> Key {
    word(bytes, 3) & i64::MAX | 1 << 62
}

pub(crate) fn id_key(id: &EventId) -> Key {
    hashed(id.as_bytes())
}

pub(crate) fn author_key(author: &PublicKey) -> Key {
    hashed(author.as_bytes())
}

/// Beside the author's own key, so that the two share pages.
pub(crate) fn author_kind_key(author: &PublicKey, kind: u16) -> Key {
    author_key(author) ^ (i64::from(kind) + 1)
}

pub(crate) fn tag_key(name: &str, value: &str) -> Key {
    hashed(Digest::of(&[name.as_bytes(), value.as_bytes()]).as_bytes())
}

/// Sorted, without repeats.
pub(crate) fn keys(event: &Event) -> Vec<Key> {
    let tags = event.tags.iter().filter_map(|tag| match tag.as_slice() {
        [name, value, ..] if is_indexed(name) => Some(tag_key(name, value)),
        _ => None,
    });
    let author = &event.pubkey;
    let kind = event.kind;
    let fixed = [
        EVERYTHING,
        kind.into(),
        id_key(&event.id),
        author_key(author),
        author_kind_key(author, kind),
    ];
    let mut keys = Vec::with_capacity(fixed.len() + event.tags.len());
    keys.extend(fixed.into_iter().chain(tags));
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

/// Part of what lies under one key.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Range {
    pub(crate) key: Key,
    pub(crate) below: SortKey,
    pub(crate) since: i64,
}

impl Range {
    pub(crate) fn all(key: Key) -> Self {
        Self { key, below: SortKey::TOP, since: 0 }
    }

    pub(crate) fn until(key: Key, created_at: i64) -> Self {
        Self { below: SortKey::above(created_at), ..Self::all(key) }
    }
}

/// Sorted entries.
#[derive(Default)]
pub(crate) struct Run {
    pub(crate) entries: Vec<Entry>,
    /// The last key of each block. These stay in the processor's cache, where the entries do not.
    fences: Vec<Key>,
}

impl Run {
    const BLOCK: usize = 16;

    pub(crate) fn new(entries: Vec<Entry>) -> Arc<Self> {
        let fences =
            entries.chunks_exact(Self::BLOCK).map(|block| block[Self::BLOCK - 1].0).collect();
        Arc::new(Self { entries, fences })
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many entries lie below this.
    fn place_of(&self, entry: Entry) -> usize {
        let first = self.fences.partition_point(|key| *key < entry.0);
        let last = match self.fences.get(first) {
            Some(key) if *key == entry.0 => self.fences.partition_point(|key| *key <= entry.0),
            _ => first,
        };
        let blocks = &self.entries[first * Self::BLOCK..self.len().min((last + 1) * Self::BLOCK)];
        first * Self::BLOCK + blocks.partition_point(|own| *own < entry)
    }
}

/// The entries that may not be in the table yet, as sorted runs. A reader must take this before it
/// begins its transaction, or entries could move between the two unseen.
#[derive(Default, Clone)]
pub(crate) struct Recent {
    pub(crate) runs: Vec<Arc<Run>>,
    /// Every entry with a later `created_at` is in the runs.
    pub(crate) table_newest: i64,
    /// The events that have gone, and still have entries in the runs.
    pub(crate) removed: Arc<RwLock<HashSet<i64>>>,
}

impl Recent {
    /// The first `count` of a range, from memory and the table together. Some may be of events
    /// that have since been removed.
    pub(crate) fn read(
        &self,
        db: &mut Db,
        range: Range,
        count: usize,
    ) -> Result<Vec<SortKey>, DbError> {
        const SQL: &str = "SELECT created_at, id_key, seq FROM entries
                           WHERE key = ? AND (created_at, id_key, seq) < (?, ?, ?) AND created_at >= ?
                           ORDER BY created_at DESC, id_key DESC, seq DESC";
        let Range { key, below, mut since } = range;
        let mut found = Vec::new();
        for run in self.runs.iter().rev() {
            let earlier = run.entries[..run.place_of((key, below))].iter().rev();
            let within = earlier.take_while(|(own, at)| *own == key && at.created_at >= since);
            let before = found.len();
            found.extend(within.take(count).map(|(_, at)| *at));
            if let Some(last) = found.last().filter(|_| found.len() - before == count) {
                since = last.created_at;
            }
        }
        let params = [key, below.created_at, below.id_key, below.seq, since];
        if since <= self.table_newest {
            found.extend(db.rows_up_to(count, SQL, params.map(Value::from), SortKey::from_row)?);
        }
        found.sort_by(|left, right| right.cmp(left));
        found.dedup();
        found.truncate(count);
        Ok(found)
    }

    /// The events under a key within those times, in no order, and some perhaps twice. It takes at
    /// most `count` from the table.
    pub(crate) fn seqs(
        &self,
        db: &mut Db,
        key: Key,
        times: RangeInclusive<i64>,
        count: usize,
    ) -> Result<Vec<i64>, DbError> {
        // In one row, because libSQL takes longer over handing out a row than SQLite over finding it.
        const SQL: &str = "SELECT coalesce(group_concat(seq), '') FROM (SELECT seq FROM entries
                           WHERE key = ? AND created_at BETWEEN ? AND ? LIMIT ?)";
        let (since, until) = times.into_inner();
        let params = [key, since, until, clamped(count as u64)].map(Value::from);
        let stored = db.first(SQL, params, |row| row.text(0))?.unwrap_or_default();
        let mut found: Vec<i64> = stored.split(',').filter_map(|seq| seq.parse().ok()).collect();
        for run in &self.runs {
            let earlier = run.entries[..run.place_of((key, SortKey::above(until)))].iter().rev();
            let within = earlier.take_while(|(own, at)| *own == key && at.created_at >= since);
            found.extend(within.map(|(_, at)| at.seq));
        }
        Ok(found)
    }

    /// The least kind above this that has entries.
    pub(crate) fn next_kind(&self, db: &mut Db, after: Key) -> Result<Option<u16>, DbError> {
        let sql = "SELECT key FROM entries WHERE key > ? ORDER BY key LIMIT 1";
        let stored = db.first(sql, [after.into()], |row| row.integer(0))?;
        let recent =
            self.runs.iter().filter_map(|run| run.entries.get(run.place_of((after, SortKey::TOP))));
        Ok(recent.map(|(key, _)| *key).chain(stored).min().and_then(|key| key.try_into().ok()))
    }
}
