//! Walks the index for the events that may match one filter, newest first.
//!
//! With several conditions, each skips ahead to where the others have got. So the work goes by the
//! rarest of them, whichever that is, and no statistics are needed.

use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};

use stoa_migrations::{Db, DbError};

use crate::Filter;
use crate::index::{Range, Recent, SortKey, clamped};
use crate::plan::{self, Condition};

const KEYS_PER_READ: usize = 256;

/// The index as one transaction sees it.
pub(crate) struct IndexView<'a> {
    pub(crate) db: &'a mut Db,
    pub(crate) recent: &'a Recent,
}

/// One range of the index, read a few entries at a time.
struct Cursor {
    /// `None` once it is used up.
    unread: Option<Range>,
    keys: VecDeque<SortKey>,
    /// Follows how many of the last read were of use.
    read_size: usize,
    /// It may then yield a mark that is no event's.
    may_defer: bool,
}

impl Cursor {
    fn next_below(
        &mut self,
        index: &mut IndexView<'_>,
        below: SortKey,
    ) -> Result<Option<SortKey>, DbError> {
        while self.keys.front().is_some_and(|key| *key >= below) {
            self.keys.pop_front();
        }
        if let Some(range) = self.unread.filter(|_| self.keys.is_empty()) {
            self.read(index, Range { below: below.min(range.below), ..range })?;
        }
        self.read_size += 2;
        Ok(self.keys.pop_front())
    }

    fn read(&mut self, index: &mut IndexView<'_>, range: Range) -> Result<(), DbError> {
        let count = KEYS_PER_READ.min(std::mem::replace(&mut self.read_size, 2));
        // The newest are all in memory, and often enough. The table waits until the walk gets to it.
        let table_newest = index.recent.table_newest;
        let table = SortKey::above(table_newest);
        let is_deferred = self.may_defer && range.below > table && range.since <= table_newest;
        let since = if is_deferred { table_newest + 1 } else { range.since };
        let mut keys = index.recent.read(index.db, Range { since, ..range }, count)?;
        let is_cut = keys.len() == count;
        if is_deferred && !is_cut {
            keys.push(table);
            self.read_size = count;
        }
        let last = keys.last().filter(|_| is_cut || is_deferred);
        self.unread = last.map(|below| Range { below: *below, ..range });
        self.keys = keys.into();
        Ok(())
    }
}

/// The entries under any key of one condition.
struct Union {
    cursors: Vec<Cursor>,
    /// Each cursor's next entry, and its number.
    heads: BinaryHeap<(SortKey, usize)>,
}

impl Union {
    fn of(cursors: Vec<Cursor>) -> Self {
        Self { heads: (0..cursors.len()).map(|number| (SortKey::TOP, number)).collect(), cursors }
    }

    fn first_below(
        &mut self,
        index: &mut IndexView<'_>,
        below: SortKey,
    ) -> Result<Option<SortKey>, DbError> {
        while let Some(mut head) = self.heads.peek_mut() {
            if head.0 < below {
                return Ok(Some(head.0));
            }
            match self.cursors[head.1].next_below(index, below)? {
                Some(key) => head.0 = key,
                None => drop(PeekMut::pop(head)),
            }
        }
        Ok(None)
    }
}

/// A place in the index that a walk has got to. At one key, a candidate sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Step {
    pub(crate) key: SortKey,
    /// Otherwise the event there is known not to match.
    pub(crate) is_candidate: bool,
}

pub(crate) struct Candidates {
    /// Never none.
    unions: Vec<Union>,
    below: SortKey,
}

impl Candidates {
    /// By the filter's first condition alone. `wanted` is how many matches are likely to be read.
    pub(crate) fn of(filter: &Filter, below: SortKey, wanted: u64) -> Self {
        let below = below.min(SortKey::above(filter.until.map_or(i64::MAX, clamped)));
        let first = plan::conditions(filter).next().unwrap_or_default();
        Self { unions: vec![union(filter, first, below, wanted)], below }
    }

    /// The keys must be in order, newest first.
    pub(crate) fn among(keys: Vec<SortKey>, below: SortKey) -> Self {
        let cursor = Cursor { unread: None, keys: keys.into(), read_size: 0, may_defer: false };
        Self { unions: vec![Union::of(vec![cursor])], below }
    }

    /// From now on, proposes only what meets the filter's other conditions too.
    pub(crate) fn narrow(&mut self, filter: &Filter) {
        let others = plan::conditions(filter).skip(1);
        self.unions.extend(others.map(|condition| union(filter, condition, self.below, 0)));
    }

    pub(crate) fn next(&mut self, index: &mut IndexView<'_>) -> Result<Option<Step>, DbError> {
        let Some(key) = self.unions[0].first_below(index, self.below)? else { return Ok(None) };
        self.below = key;
        for other in &mut self.unions[1..] {
            let Some(found) = other.first_below(index, key.just_above())? else { return Ok(None) };
            if found < key {
                self.below = found.just_above();
                return Ok(Some(Step { key, is_candidate: false }));
            }
        }
        Ok(Some(Step { key, is_candidate: !key.is_mark() }))
    }
}

fn union(filter: &Filter, condition: Condition, below: SortKey, wanted: u64) -> Union {
    let since = filter.since.map_or(0, clamped);
    let share = wanted.min(64) as usize / condition.len().max(1) + 2;
    let cursors = condition.into_iter().map(|key| Cursor {
        unread: Some(Range { key, below, since }),
        keys: VecDeque::new(),
        read_size: share,
        may_defer: filter.limit.is_some() && filter.ids.is_none(),
    });
    Union::of(cursors.collect())
}
