//! Answers a query by merging one index cursor for each value asked for. The indexes only propose:
//! the plain matcher decides.

use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use stoa_identity::unix_now;
use stoa_migrations::{Db, DbError, Row, Value};

use crate::index::{self, SortKey, clamped};
use crate::{Filter, Policy, Position, Query, Stored, search};

/// One page looks at no more than this, so a reader thread is never held for long.
const MAX_SCANNED_ROWS: usize = 50_000;
const MAX_SCANNED_BYTES: usize = 64 * 1024 * 1024;
const MAX_AUTHOR_KIND_PAIRS: usize = 1000;
const KEYS_PER_READ: usize = 256;

/// Part of an answer.
#[derive(Debug)]
pub struct Page {
    pub events: Vec<Arc<Stored>>,
    /// Where to go on from, unless the answer is complete.
    pub next: Option<Position>,
}

macro_rules! keys_sql {
    ($source:literal, $condition:literal) => {
        concat!(
            "SELECT created_at, id_key, seq FROM ",
            $source,
            " WHERE ",
            $condition,
            " (created_at, id_key, seq) < (?, ?, ?) AND created_at >= ?",
            " ORDER BY created_at DESC, id_key DESC, seq DESC LIMIT ?"
        )
    };
}

const BY_ID: &str = keys_sql!("events INDEXED BY events_by_id", "id_key = ? AND");
const BY_TAG: &str = keys_sql!("tags", "tag_key = ? AND");
const BY_AUTHOR_KIND: &str =
    keys_sql!("events INDEXED BY events_by_author_kind", "author_key = ? AND kind = ? AND");
const BY_AUTHOR: &str = keys_sql!("events INDEXED BY events_by_author", "author_key = ? AND");
const BY_KIND: &str = keys_sql!("events INDEXED BY events_by_kind", "kind = ? AND");
const BY_TIME: &str = keys_sql!("events INDEXED BY events_by_time", "");

/// The index to use, and the leading columns of each range in it.
fn plan(filter: &Filter) -> (&'static str, Vec<Vec<i64>>) {
    // Tags that name an event or a key are rare. Others, such as `t` and `d`, lose to an author.
    let usable =
        |name: &str| index::is_indexed(name) && (filter.authors.is_none() || "aepq".contains(name));
    let tag =
        filter.tags.iter().filter(|(name, _)| usable(name)).min_by_key(|(_, values)| values.len());
    match (&filter.ids, tag, &filter.authors, &filter.kinds) {
        (Some(ids), ..) => (BY_ID, ids.iter().map(|id| vec![index::id_key(id)]).collect()),
        (_, Some((name, values)), ..) => {
            (BY_TAG, values.iter().map(|v| vec![index::tag_key(name, v)]).collect())
        }
        (.., Some(authors), Some(kinds))
            if kinds.len() == 1 || authors.len() * kinds.len() <= MAX_AUTHOR_KIND_PAIRS =>
        {
            let pairs = authors
                .iter()
                .flat_map(|a| kinds.iter().map(|k| vec![index::author_key(a), (*k).into()]));
            (BY_AUTHOR_KIND, pairs.collect())
        }
        (.., Some(authors), _) => {
            (BY_AUTHOR, authors.iter().map(|a| vec![index::author_key(a)]).collect())
        }
        (.., Some(kinds)) => (BY_KIND, kinds.iter().map(|kind| vec![(*kind).into()]).collect()),
        _ => (BY_TIME, vec![Vec::new()]),
    }
}

/// One range of one index, read a few keys at a time.
struct Cursor {
    filter: usize,
    sql: &'static str,
    columns: Vec<i64>,
    since: i64,
    /// `None` once the range is used up.
    below: Option<SortKey>,
    keys: VecDeque<SortKey>,
    read_size: usize,
}

impl Cursor {
    fn next(&mut self, db: &mut Db) -> Result<Option<SortKey>, DbError> {
        if let Some(below) = self.below.filter(|_| self.keys.is_empty()) {
            let bounds =
                [below.created_at, below.id_key, below.seq, self.since, self.read_size as i64];
            let params: Vec<Value> =
                self.columns.iter().chain(&bounds).map(|n| (*n).into()).collect();
            let keys = db.rows(self.sql, params, sort_key)?;
            self.below = keys.last().copied().filter(|_| keys.len() == self.read_size);
            self.read_size = KEYS_PER_READ.min(self.read_size * 2);
            self.keys = keys.into();
        }
        Ok(self.keys.pop_front())
    }
}

fn cursors(db: &mut Db, query: &Query, from: &Position) -> Result<Vec<Cursor>, DbError> {
    let mut cursors = Vec::new();
    for (number, (filter, left)) in query.filters().iter().zip(&from.remaining).enumerate() {
        if *left == 0 {
            continue;
        }
        let (sql, ranges) = plan(filter);
        let until = SortKey { created_at: filter.until.map_or(i64::MAX, clamped), ..SortKey::TOP };
        // Rare words are found through their index. Common ones turn up soon enough in any other.
        if let Some(text) = filter.search.as_ref().filter(|_| sql != BY_ID)
            && let Some(mut keys) = search::rare_matches(db, text)?
        {
            keys.retain(|key| *key < from.below.min(until));
            let (columns, keys) = (Vec::new(), keys.into());
            cursors.push(Cursor {
                filter: number,
                sql,
                columns,
                since: 0,
                below: None,
                keys,
                read_size: 0,
            });
            continue;
        }
        let share = (*left).min(64) as usize / ranges.len().max(1) + 2;
        cursors.extend(ranges.into_iter().map(|columns| Cursor {
            filter: number,
            sql,
            columns,
            since: filter.since.map_or(0, clamped),
            below: Some(from.below.min(until)),
            keys: VecDeque::new(),
            read_size: share,
        }));
    }
    Ok(cursors)
}

/// Reads `created_at, id_key, seq`.
pub(crate) fn sort_key(row: &Row) -> Result<SortKey, DbError> {
    Ok(SortKey { created_at: row.integer(0)?, id_key: row.integer(1)?, seq: row.integer(2)? })
}

/// Reads `seq, json`.
pub(crate) fn stored(row: &Row) -> Result<Stored, DbError> {
    Stored::from_row(row.integer(0)?, row.blob(1)?)
}

pub(crate) fn load(db: &mut Db, seq: i64) -> Result<Option<Stored>, DbError> {
    db.first("SELECT seq, json FROM events WHERE seq = ?", [seq.into()], stored)
}

/// The next stored events, newest first, until they pass `max_bytes` of JSON.
pub(crate) fn newest_first(
    db: &mut Db,
    query: &Query,
    policy: &Policy,
    mut at: Position,
    max_bytes: usize,
) -> Result<Page, DbError> {
    let mut cursors = cursors(db, query, &at)?;
    let mut heads = BinaryHeap::with_capacity(cursors.len());
    for (number, cursor) in cursors.iter_mut().enumerate() {
        heads.extend(cursor.next(db)?.map(|key| (key, number)));
    }
    let (now, mut events) = (unix_now(), Vec::new());
    let (mut bytes, mut scanned_rows, mut scanned_bytes) = (0, 0, 0);
    while let Some((key, number)) = heads.pop() {
        if at.remaining[cursors[number].filter] == 0 {
            continue;
        }
        // Several ranges can hold one event, and then yield it one after another.
        if key != at.below {
            if scanned_rows >= MAX_SCANNED_ROWS || scanned_bytes >= MAX_SCANNED_BYTES {
                return Ok(Page { events, next: Some(at) });
            }
            let found = if key.seq <= clamped(at.arrival) { load(db, key.seq)? } else { None };
            scanned_bytes += found.as_ref().map_or(0, |found| found.json.len());
            let found =
                found.filter(|found| at.wants(query, found) && query.may_see(&found.event, now));
            match found.filter(|found| !query.hides(&found.event, policy)) {
                Some(_) if bytes >= max_bytes => return Ok(Page { events, next: Some(at) }),
                Some(found) => {
                    bytes += found.json.len();
                    at.pass(query, &found);
                    events.push(Arc::new(found));
                }
                None => at.below = key,
            }
        }
        scanned_rows += 1;
        heads.extend(cursors[number].next(db)?.map(|key| (key, number)));
    }
    Ok(Page { events, next: None })
}

pub(crate) fn by_arrival(
    db: &mut Db,
    query: &Query,
    policy: &Policy,
    mut after: u64,
    through: u64,
    max_bytes: usize,
) -> Result<(Vec<Arc<Stored>>, u64), DbError> {
    const NEXT: &str =
        "SELECT seq, json FROM events WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT 1";
    let (now, mut events) = (unix_now(), Vec::new());
    let (mut bytes, mut scanned_bytes) = (0, 0);
    for _ in 0..MAX_SCANNED_ROWS {
        let Some(found) =
            db.first(NEXT, [clamped(after).into(), clamped(through).into()], stored)?
        else {
            return Ok((events, through));
        };
        after = found.seq;
        scanned_bytes += found.json.len();
        if query.admits(&found.event, now) && !query.hides(&found.event, policy) {
            bytes += found.json.len();
            events.push(Arc::new(found));
        }
        if bytes >= max_bytes || scanned_bytes >= MAX_SCANNED_BYTES {
            break;
        }
    }
    Ok((events, after))
}
