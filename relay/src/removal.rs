//! Removes events in bulk: expired, too old, too many, vanished, or unwanted by the operator.

use std::sync::Arc;

use stoa_identity::VerifiedEvent;
use stoa_migrations::{Db, DbError, Value};
use stoa_seams::Clock;

use crate::index::{self, Range, clamped};
use crate::indexer::Tables;
use crate::retention::SPARED_KINDS;
use crate::rules::{self, remember_vanishing, remove_all, vanish};
use crate::store::BYTES_PER_PAGE;
use crate::{Query, Refusal, Retention, Store, StoreError, tombstones};

/// Few enough that new events do not wait long.
const EVENTS_PER_COMMIT: i64 = 500;
/// Few enough that the store does not shrink far below its limit.
const EVENTS_PER_SIZE_CHECK: i64 = 20;
fn seqs<const N: usize>(
    db: &mut Db,
    sql: &'static str,
    params: [i64; N],
) -> Result<Vec<i64>, DbError> {
    db.rows(sql, params.map(Value::from), |row| row.integer(0))
}

fn remove_expired(tables: &mut Tables<'_>, now: u64) -> Result<usize, DbError> {
    let sql = "SELECT seq FROM events WHERE expires_at <= ? LIMIT ?";
    let expired = seqs(tables.db, sql, [clamped(now), EVENTS_PER_COMMIT])?;
    remove_all(tables, &expired, |_| true)
}

fn remove_old(tables: &mut Tables<'_>, retention: &Retention, now: u64) -> Result<usize, DbError> {
    const PAGE: usize = EVENTS_PER_COMMIT as usize;
    if !retention.limits_age() {
        return Ok(0);
    }
    let mut last_kind = index::EVERYTHING;
    let mut removed = 0;
    while let Some(kind) = tables.recent.next_kind(tables.db, last_kind)? {
        last_kind = kind.into();
        let Some(age) = retention.max_age_of(kind) else { continue };
        let mut range = Range::until(last_kind, clamped(now.saturating_sub(age.as_secs())) - 1);
        while let old @ [.., last] = &tables.recent.read(tables.db, range, PAGE)?[..] {
            let seqs: Vec<_> = old.iter().map(|at| at.seq).collect();
            removed += remove_all(tables, &seqs, |event| retention.is_past(event, now))?;
            if removed >= PAGE {
                return Ok(removed);
            }
            range.below = *last;
        }
    }
    Ok(removed)
}

/// `after` is how far the earliest arrivals are known to be spared.
fn remove_excess(
    tables: &mut Tables<'_>,
    retention: &Retention,
    after: &mut i64,
) -> Result<usize, DbError> {
    const USED: &str = "SELECT (page_count - freelist_count) * page_size
                        FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    const EARLIEST: &str = "SELECT seq FROM events WHERE seq > ? AND author_key != ?
                            AND kind NOT IN (?, ?, ?, ?, ?) ORDER BY seq LIMIT ?";
    let Some(most) = retention.max_bytes.map(clamped) else { return Ok(0) };
    let [a, b, c, d, e] = SPARED_KINDS.map(i64::from);
    let owner = index::author_key(&retention.owner);
    let mut removed = 0;
    while removed < EVENTS_PER_COMMIT as usize && seqs(tables.db, USED, [])?.pop() > Some(most) {
        let earliest =
            seqs(tables.db, EARLIEST, [*after, owner, a, b, c, d, e, EVENTS_PER_SIZE_CHECK])?;
        let Some(last) = earliest.last() else { break };
        *after = *last;
        removed += remove_all(tables, &earliest, |_| true)?;
    }
    Ok(removed)
}

impl Store {
    /// Removes what has expired or is past the retention, and says how many events that was.
    /// Expired ones stop being served whether or not this runs.
    pub async fn sweep(&self) -> Result<usize, StoreError> {
        // First, so that no event goes to make room for them.
        let max_bytes = self.policy().retention.max_bytes;
        let trim = move |db: &mut Db| tombstones::trim(db, max_bytes);
        while self.on_writer(move |writer| writer.db.write(trim)).await? > 0 {}

        let mut total = 0;
        let mut spared_through = 0;
        loop {
            let policy = self.policy();
            let now = Clock::now().seconds();
            let round = move |tables: &mut Tables<'_>| {
                let removed =
                    remove_expired(tables, now)? + remove_old(tables, &policy.retention, now)?;
                // Size decides only when nothing is left that goes anyway.
                match removed {
                    0 => Ok((
                        remove_excess(tables, &policy.retention, &mut spared_through)?,
                        spared_through,
                    )),
                    _ => Ok((removed, spared_through)),
                }
            };
            match self.on_writer(move |writer| writer.write(round)).await? {
                (0, _) => return Ok(total),
                (removed, through) => (total, spared_through) = (total + removed, through),
            }
        }
    }

    /// Obeys a request to vanish without keeping it, so that it can be free. A key that has nothing
    /// here takes no room at all.
    pub async fn vanish(&self, request: VerifiedEvent) -> Result<(), StoreError> {
        if request.created_at > Clock::now().seconds() + rules::MAX_FUTURE_SECONDS {
            return Err(Refusal::Future.into());
        }
        self.on_writer(move |writer| {
            writer.write(|tables| match vanish(tables, &request)? {
                0 => Ok(()),
                _ => remember_vanishing(tables.db, &request),
            })
        })
        .await
    }

    /// Removes the events that match, and says how many. They can be stored again.
    pub async fn delete(&self, query: &Arc<Query>) -> Result<usize, StoreError> {
        let mut next = Some(self.start(query));
        let mut total = 0;
        while let Some(from) = next {
            let page = self.page(query, from, BYTES_PER_PAGE / 4).await?;
            let seqs: Vec<_> = page.events.iter().map(|stored| clamped(stored.seq)).collect();
            total += self
                .on_writer(move |writer| writer.write(|tables| remove_all(tables, &seqs, |_| true)))
                .await?;
            next = page.next;
        }
        Ok(total)
    }
}
