//! Answers a query by merging the candidates of its filters. The index only proposes: the plain
//! matcher decides.

use std::collections::BinaryHeap;
use std::sync::Arc;

use stoa_migrations::{Db, DbError};
use stoa_seams::Clock;

use crate::candidates::{Candidates, IndexView, Step};
use crate::index::{SortKey, clamped};
use crate::readers::Snapshot;
use crate::{Filter, Policy, Position, Query, Stored, rows, search};

/// Most filters are served by their first condition. One that has proposed so many events in vain
/// is worth the cost of opening the others.
const MISSES_BEFORE_NARROWING: u32 = 8;
/// How many steps in the index cost as much as reading one event.
const STEPS_PER_ROW: usize = 4;

/// The most that one read looks at, so that no thread is held for long.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    rows: usize,
    bytes: usize,
}

impl Effort {
    /// About a millisecond.
    pub(crate) const SMALL: Self = Self { rows: 400, bytes: 512 * 1024 };

    /// Several milliseconds, or a few times what it takes to open the query's cursors.
    pub(crate) fn slice_for(query: &Query) -> Self {
        Self { rows: 2000 + 8 * query.size(), bytes: 4 * 1024 * 1024 }
    }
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

/// Where some of one filter's events come from.
struct Source {
    filter: usize,
    candidates: Candidates,
    /// `None` if it cannot be narrowed further.
    misses: Option<u32>,
}

impl Source {
    fn listed(filter: usize, keys: Vec<SortKey>, below: SortKey) -> Self {
        Self { filter, candidates: Candidates::among(keys, below), misses: None }
    }

    fn note_miss(&mut self, query: &Query) {
        self.misses = self.misses.map(|misses| misses + 1);
        if self.misses.take_if(|misses| *misses == MISSES_BEFORE_NARROWING).is_some() {
            self.candidates.narrow(&query.filters()[self.filter]);
        }
    }
}

fn sources(
    db: &mut Db,
    query: &Query,
    from: &Position,
    replaced: &[Arc<Stored>],
) -> Result<Vec<Source>, DbError> {
    let mut sources = Vec::new();
    for (number, (filter, left)) in query.filters().iter().zip(&from.remaining).enumerate() {
        if *left == 0 {
            continue;
        }
        for old in replaced.iter().filter(|old| filter.matches_stored(old)) {
            sources.push(Source::listed(number, vec![SortKey::of(old, old.seq)], from.below));
        }
        // Rare words are found through their own index. Common ones turn up soon enough in this one.
        if let Some(text) = filter.search.as_ref().filter(|_| filter.ids.is_none())
            && let Some(keys) = search::rare_matches(db, text)?
        {
            let below = from.below.min(SortKey::above(filter.until.map_or(i64::MAX, clamped)));
            sources.push(Source::listed(number, keys, below));
            continue;
        }
        let candidates = Candidates::of(filter, from.below, *left);
        sources.push(Source { filter: number, candidates, misses: Some(0) });
    }
    Ok(sources)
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
        let mut sources = sources(db, query, &at, replaced)?;
        let index = &mut IndexView { db, recent };
        let mut heads = BinaryHeap::with_capacity(sources.len());
        for (number, source) in sources.iter_mut().enumerate() {
            heads.extend(source.candidates.next(index)?.map(|step| (step, number)));
        }
        let now = Clock::now().seconds();
        let mut events = Vec::new();
        let mut bytes = 0;
        let mut steps = 0;
        let mut scanned_bytes = 0;
        while let Some((Step { key, is_candidate }, number)) = heads.pop() {
            let source = &mut sources[number];
            if at.remaining[source.filter] == 0 {
                continue;
            }
            // Several sources can hold one event, and then yield it one after another.
            if key != at.below {
                if steps >= effort.rows * STEPS_PER_ROW || scanned_bytes >= effort.bytes {
                    return Ok((Page { events, next: Some(at) }, true));
                }
                let found = match replaced.iter().find(|old| clamped(old.seq) == key.seq) {
                    None if is_candidate && key.seq <= clamped(at.arrival) => {
                        cache.load(index.db, key.seq, |found| is_head && at.wants(query, found))?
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
                    None => {
                        at.below = key;
                        source.note_miss(query);
                    }
                }
            }
            steps += if is_candidate { STEPS_PER_ROW } else { 1 };
            // Or a filter that has reached its limit would pay for one more read.
            if at.remaining[source.filter] > 0 {
                heads.extend(source.candidates.next(index)?.map(|step| (step, number)));
            }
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
    let effort = Effort::slice_for(query);
    for _ in 0..effort.rows {
        let Some(found) = rows::next_arrival(db, after, through)? else {
            return Ok((events, through));
        };
        after = found.seq;
        scanned_bytes += found.json.len();
        if query.admits(&found, now) && !query.hides(&found, policy) {
            bytes += found.json.len();
            events.push(Arc::new(found));
        }
        if bytes >= max_bytes || scanned_bytes >= effort.bytes {
            break;
        }
    }
    Ok((events, after))
}
