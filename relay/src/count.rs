//! Counts a query's events from the index, and reads only those that may be hidden.

use std::collections::BinaryHeap;
use std::sync::Arc;

use stoa_identity::{EventId, PublicKey, kind};
use stoa_migrations::{Db, DbError};
use stoa_seams::Clock;
use stoa_seams::hash::HashSet;

use crate::candidates::{Candidates, IndexView};
use crate::index::{self, Key, Range, Recent, SortKey, clamped};
use crate::readers::Lane;
use crate::{Filter, List, Policy, Query, Store, StoreError, plan, rows};

/// A count gives up after so many steps in the index, which is about a second.
const MAX_STEPS: usize = 4_000_000;
/// So many entries are read at once, in 8 MB. More are walked through.
const MAX_LISTED: usize = 1_000_000;

/// How many stored events match.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Count {
    pub events: usize,
    /// Otherwise the count was given up, and there may be more.
    pub is_whole: bool,
}

impl Store {
    /// Gives up at about `most`.
    pub async fn count(&self, query: &Arc<Query>, most: usize) -> Result<Count, StoreError> {
        let is_plain =
            |filter: &Filter| filter.limit.is_none() && plan::is_decided_by_index(filter);
        if query.filters().iter().all(is_plain) {
            let query = query.clone();
            let policy = self.policy.load_full();
            let counting = self.readers.read_in(Lane::Long, move |db, snapshot| {
                in_index(db, &snapshot.recent, &query, &policy, most)
            });
            return counting.await;
        }
        let mut events = 0;
        let add = |page: Vec<_>| {
            events += page.len();
            events < most
        };
        let is_whole = self.each_page(query, add).await?;
        Ok(Count { events, is_whole })
    }
}

fn in_index(
    db: &mut Db,
    recent: &Recent,
    query: &Query,
    policy: &Policy,
    most: usize,
) -> Result<Count, DbError> {
    let now = Clock::now().seconds();
    let doubtful = perhaps_hidden(db, recent, query, policy, now)?;
    let is_shown = |db: &mut Db, seq: i64| {
        let may_show = |found| query.may_see(&found, now) && !query.hides(&found, policy);
        Ok(!doubtful.contains(&seq) || rows::load(db, seq)?.is_some_and(may_show))
    };
    let Some(listed) = list(db, recent, query)? else {
        return walk(&mut IndexView { db, recent }, query, most, is_shown);
    };
    let mut events = 0;
    for seq in listed {
        events += usize::from(is_shown(db, seq)?);
    }
    Ok(Count { events: events.min(most), is_whole: events < most })
}

/// The events that match, which are quicker to read in bulk than in order. `None` if they are too
/// many, or if a filter has two conditions, of which a walk can skip the commoner.
fn list(db: &mut Db, recent: &Recent, query: &Query) -> Result<Option<Vec<i64>>, DbError> {
    if query.filters().iter().any(|filter| plan::conditions(filter).count() > 1) {
        return Ok(None);
    }
    let mut listed = Vec::new();
    for filter in query.filters() {
        let since = filter.since.map_or(0, clamped);
        let until = filter.until.map_or(i64::MAX, clamped);
        for key in plan::conditions(filter).flatten() {
            listed.extend(recent.seqs(db, key, since..=until, MAX_LISTED - listed.len())?);
            if listed.len() >= MAX_LISTED {
                return Ok(None);
            }
        }
    }
    listed.sort_unstable();
    listed.dedup();
    Ok(Some(listed))
}

fn walk(
    index: &mut IndexView<'_>,
    query: &Query,
    most: usize,
    is_shown: impl Fn(&mut Db, i64) -> Result<bool, DbError>,
) -> Result<Count, DbError> {
    let mut sources = Vec::new();
    let mut heads = BinaryHeap::new();
    for (number, filter) in query.filters().iter().enumerate() {
        let mut candidates = Candidates::of(filter, SortKey::TOP, u64::MAX);
        candidates.narrow(filter);
        heads.extend(candidates.next(index)?.map(|step| (step, number)));
        sources.push(candidates);
    }

    let mut events = 0;
    let mut last = SortKey::TOP;
    for _ in 0..MAX_STEPS {
        let Some((step, number)) = heads.pop().filter(|_| events < most) else { break };
        if step.is_candidate && std::mem::replace(&mut last, step.key) != step.key {
            events += usize::from(is_shown(index.db, step.key.seq)?);
        }
        heads.extend(sources[number].next(index)?.map(|step| (step, number)));
    }
    Ok(Count { events, is_whole: heads.is_empty() && events < most })
}

/// The events that have entries, and are removed, expired, banned or private.
fn perhaps_hidden(
    db: &mut Db,
    recent: &Recent,
    query: &Query,
    policy: &Policy,
    now: u64,
) -> Result<HashSet<i64>, DbError> {
    let mut found: HashSet<i64> = recent.removed.read().iter().copied().collect();
    let expired = "SELECT seq FROM events WHERE expires_at <= ?";
    found.extend(db.rows(expired, [clamped(now).into()], |row| row.integer(0))?);

    let is_asked_for = |kind: &u16| {
        let mut kinds = query.filters().iter().map(|filter| filter.kinds.as_ref());
        kinds.any(|kinds| kinds.is_none_or(|kinds| kinds.contains(kind)))
    };
    let private = kind::PRIVATE.into_iter().filter(is_asked_for).map(Key::from);
    let authors = policy.list(List::BannedKeys).keys();
    let authors = authors.map(|key| index::author_key(&PublicKey::from_bytes(*key)));
    let ids = policy.list(List::BannedEvents).keys();
    let ids = ids.map(|id| index::id_key(&EventId::from_bytes(*id)));
    for key in private.chain(authors).chain(ids) {
        found.extend(recent.read(db, Range::all(key), usize::MAX)?.iter().map(|at| at.seq));
    }
    Ok(found)
}
