//! Answers a query by merging one index cursor for each value asked for. The indexes only propose:
//! the plain matcher decides.

use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use stoa_migrations::{Db, DbError};
use stoa_seams::Clock;

use crate::index::{self, Key, Range, Recent, SortKey, clamped};
use crate::readers::Snapshot;
use crate::stored::is_indexed;
use crate::{Filter, Policy, Position, Query, Stored, rows, search};

const MAX_AUTHOR_KIND_PAIRS: usize = 1000;
const KEYS_PER_READ: usize = 256;

/// The most that one page looks at, so that no thread is held for long.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    rows: usize,
    bytes: usize,
}

impl Effort {
    /// About a millisecond.
    pub(crate) const SMALL: Self = Self { rows: 400, bytes: 512 * 1024 };
    pub(crate) const FULL: Self = Self { rows: 50_000, bytes: 64 * 1024 * 1024 };
}

/// Whether a page is likely to take no more than [`Effort::SMALL`].
pub(crate) fn is_small(query: &Query, from: &Position, max_bytes: usize) -> bool {
    const USUAL_EVENT_BYTES: usize = 500;
    let most =
        |(filter, left): (&Filter, &u64)| filter.ids.as_ref().map_or(*left, |ids| ids.len() as u64);
    let wanted = query.filters().iter().zip(&from.remaining).map(most).fold(0, u64::saturating_add);
    let rows = wanted.min((max_bytes / USUAL_EVENT_BYTES) as u64) as usize + query.size();
    // Most filters with no limit ask for a few events, such as a profile.
    let is_worth_a_try =
        wanted == u64::MAX && from.below == SortKey::TOP && query.size() < Effort::SMALL.rows;
    !query.has_search() && (rows < Effort::SMALL.rows || is_worth_a_try)
}

/// Part of an answer.
#[derive(Debug)]
pub struct Page {
    pub events: Vec<Arc<Stored>>,
    /// Where to go on from, unless the answer is complete.
    pub next: Option<Position>,
}

/// The keys under which every match lies.
fn plan(filter: &Filter) -> Vec<Key> {
    // Tags that name an event or a key are rare. Others, such as `t` and `d`, lose to an author.
    let usable =
        |name: &str| is_indexed(name) && (filter.authors.is_none() || "aepq".contains(name));
    let tag =
        filter.tags.iter().filter(|(name, _)| usable(name)).min_by_key(|(_, values)| values.len());
    match (&filter.ids, tag, &filter.authors, &filter.kinds) {
        (Some(ids), ..) => ids.iter().map(index::id_key).collect(),
        (_, Some((name, values)), ..) => {
            values.iter().map(|value| index::tag_key(name, value)).collect()
        }
        (.., Some(authors), Some(kinds))
            if kinds.len() == 1 || authors.len() * kinds.len() <= MAX_AUTHOR_KIND_PAIRS =>
        {
            authors
                .iter()
                .flat_map(|author| kinds.iter().map(|kind| index::author_kind_key(author, *kind)))
                .collect()
        }
        (.., Some(authors), _) => authors.iter().map(index::author_key).collect(),
        (.., Some(kinds)) => kinds.iter().copied().map(Key::from).collect(),
        _ => vec![index::EVERYTHING],
    }
}

/// One range of the index, read a few entries at a time.
struct Cursor {
    filter: usize,
    /// `None` once it is used up.
    unread: Option<Range>,
    keys: VecDeque<SortKey>,
    read_size: usize,
    /// It may then yield a mark that is no event's.
    may_defer: bool,
}

impl Cursor {
    fn of(filter: usize, keys: Vec<SortKey>) -> Self {
        Self { filter, unread: None, keys: keys.into(), read_size: 0, may_defer: false }
    }

    fn next(&mut self, db: &mut Db, recent: &Recent) -> Result<Option<SortKey>, DbError> {
        if let Some(range) = self.unread.filter(|_| self.keys.is_empty()) {
            // The newest are all in memory, and often enough. The table waits until the merge gets to it.
            let table = SortKey::above(recent.table_newest);
            let is_deferred =
                self.may_defer && range.below > table && range.since <= recent.table_newest;
            let since = if is_deferred { recent.table_newest + 1 } else { range.since };
            let mut keys = recent.read(db, Range { since, ..range }, self.read_size)?;
            let is_cut = keys.len() == self.read_size;
            keys.extend((is_deferred && !is_cut).then_some(table));
            self.unread = keys
                .last()
                .filter(|_| is_cut || is_deferred)
                .map(|below| Range { below: *below, ..range });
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
        let below = from.below.min(SortKey::above(filter.until.map_or(i64::MAX, clamped)));
        // Rare words are found through their own index. Common ones turn up soon enough in this one.
        if let Some(text) = filter.search.as_ref().filter(|_| filter.ids.is_none())
            && let Some(mut keys) = search::rare_matches(db, text)?
        {
            keys.retain(|key| *key < below);
            cursors.push(Cursor::of(number, keys));
            continue;
        }
        let keys = plan(filter);
        let since = filter.since.map_or(0, clamped);
        let share = (*left).min(64) as usize / keys.len().max(1) + 2;
        cursors.extend(keys.into_iter().map(|key| Cursor {
            filter: number,
            unread: Some(Range { key, below, since }),
            keys: VecDeque::new(),
            read_size: share,
            may_defer: filter.limit.is_some() && filter.ids.is_none(),
        }));
    }
    Ok(cursors)
}

#[derive(Clone, Copy)]
pub(crate) struct Scan<'a> {
    pub(crate) query: &'a Query,
    pub(crate) policy: &'a Policy,
    pub(crate) max_bytes: usize,
    pub(crate) effort: Effort,
}

impl Scan<'_> {
    /// The next stored events, newest first, until they pass `max_bytes` of JSON. Says whether the
    /// effort ran out first.
    pub(crate) fn newest_first(
        &self,
        db: &mut Db,
        snapshot: &Snapshot<'_>,
        from: Position,
    ) -> Result<(Page, bool), DbError> {
        let replaced = || {
            let mut events = snapshot.replaced.as_of(from.arrival);
            events.retain(|old| {
                SortKey::of(old, old.seq) < from.below && from.wants(self.query, old)
            });
            events
        };
        let before = replaced();
        let page = self.merge(db, snapshot, from.clone(), &before)?;
        // The transaction began at some time in between, and now it stands still.
        match replaced() {
            after if after.iter().all(|old| before.iter().any(|own| own.seq == old.seq)) => {
                Ok(page)
            }
            after => self.merge(db, snapshot, from, &after),
        }
    }

    fn merge(
        &self,
        db: &mut Db,
        snapshot: &Snapshot<'_>,
        mut at: Position,
        replaced: &[Arc<Stored>],
    ) -> Result<(Page, bool), DbError> {
        let Self { query, policy, max_bytes, effort } = *self;
        let Snapshot { recent, cache, .. } = snapshot;
        // The head of a list is what others will ask for too.
        let is_head = at.below == SortKey::TOP
            && query.filters().iter().all(|f| f.until.is_none() && f.ids.is_none());
        let mut cursors = cursors(db, query, &at)?;
        for old in replaced {
            let wanting =
                query.filters().iter().enumerate().filter(|(_, filter)| filter.matches_stored(old));
            cursors.extend(
                wanting.map(|(filter, _)| Cursor::of(filter, vec![SortKey::of(old, old.seq)])),
            );
        }
        let mut heads = BinaryHeap::with_capacity(cursors.len());
        for (number, cursor) in cursors.iter_mut().enumerate() {
            heads.extend(cursor.next(db, recent)?.map(|key| (key, number)));
        }
        let now = Clock::now().seconds();
        let mut events = Vec::new();
        let mut bytes = 0;
        let mut scanned_rows = 0;
        let mut scanned_bytes = 0;
        while let Some((key, number)) = heads.pop() {
            if at.remaining[cursors[number].filter] == 0 {
                continue;
            }
            // Several ranges can hold one event, and then yield it one after another.
            if key != at.below {
                if scanned_rows >= effort.rows || scanned_bytes >= effort.bytes {
                    return Ok((Page { events, next: Some(at) }, true));
                }
                let found = match replaced.iter().find(|old| clamped(old.seq) == key.seq) {
                    None if key.seq <= clamped(at.arrival) => {
                        cache.load(db, key.seq, |found| is_head && at.wants(query, found))?
                    }
                    old => old.cloned(),
                };
                scanned_bytes += found.as_ref().map_or(0, |found| found.json.len());
                let found =
                    found.filter(|found| at.wants(query, found) && query.may_see(found, now));
                match found.filter(|found| !query.hides(found, policy)) {
                    Some(_) if bytes >= max_bytes => {
                        return Ok((Page { events, next: Some(at) }, false));
                    }
                    Some(found) => {
                        bytes += found.json.len();
                        at.pass(query, &found);
                        events.push(found);
                    }
                    None => at.below = key,
                }
            }
            scanned_rows += usize::from(key.seq != i64::MAX);
            heads.extend(cursors[number].next(db, recent)?.map(|key| (key, number)));
        }
        Ok((Page { events, next: None }, false))
    }
}

pub(crate) fn by_arrival(
    db: &mut Db,
    query: &Query,
    policy: &Policy,
    mut after: u64,
    through: u64,
    max_bytes: usize,
) -> Result<(Vec<Arc<Stored>>, u64), DbError> {
    let now = Clock::now().seconds();
    let mut events = Vec::new();
    let mut bytes = 0;
    let mut scanned_bytes = 0;
    for _ in 0..Effort::FULL.rows {
        let Some(found) = rows::next_arrival(db, after, through)? else {
            return Ok((events, through));
        };
        after = found.seq;
        scanned_bytes += found.json.len();
        if query.admits(&found, now) && !query.hides(&found, policy) {
            bytes += found.json.len();
            events.push(Arc::new(found));
        }
        if bytes >= max_bytes || scanned_bytes >= Effort::FULL.bytes {
            break;
        }
    }
    Ok((events, after))
}
