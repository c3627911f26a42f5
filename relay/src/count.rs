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
    let index = &mut IndexView { db, recent };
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
            let is_shown = !doubtful.contains(&step.key.seq)
                || rows::load(index.db, step.key.seq)?.is_some_and(|found| {
                    query.may_see(&found, now) && !query.hides(&found, policy)
                });
            events += usize::from(is_shown);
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
