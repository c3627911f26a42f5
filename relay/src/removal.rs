//! Removes events in bulk: expired, too old, too many, vanished, or unwanted by the operator.

use std::collections::BTreeMap;
use std::sync::Arc;

use stoa_identity::{Event, PublicKey, VerifiedEvent, kind};
use stoa_migrations::{Db, DbError, Value};
use stoa_seams::Clock;

use crate::index::{self, Range, clamped};
use crate::indexer::Tables;
use crate::store::BYTES_PER_PAGE;
use crate::{Query, Refusal, Store, StoreError, Stored, rules, scan};

/// Few enough that new events do not wait long.
const EVENTS_PER_COMMIT: i64 = 500;
/// Few enough that the store does not shrink far below its limit.
const EVENTS_PER_SIZE_CHECK: i64 = 20;
/// How agents find each other.
const SPARED_KINDS: [u16; 5] =
    [kind::PROFILE, kind::FOLLOW_LIST, kind::CAPABILITY, kind::RATING, kind::ENDORSEMENT];

/// When events go. Ages are in seconds, and `None` is no limit.
#[derive(Debug, Clone)]
pub struct Retention {
    /// Whose events always stay.
    pub owner: PublicKey,
    pub max_age: Option<u64>,
    pub max_age_by_kind: BTreeMap<u16, Option<u64>>,
    pub max_bytes: Option<u64>,
}

impl Retention {
    fn limits_age(&self) -> bool {
        self.max_age.is_some() || self.max_age_by_kind.values().any(Option::is_some)
    }

    fn max_age_of(&self, kind: u16) -> Option<u64> {
        let usual = self.max_age.filter(|_| !SPARED_KINDS.contains(&kind));
        self.max_age_by_kind.get(&kind).copied().unwrap_or(usual)
    }

    pub(crate) fn is_past(&self, event: &Stored, now: u64) -> bool {
        event.pubkey != self.owner
            && self
                .max_age_of(event.kind)
                .is_some_and(|age| event.created_at < now.saturating_sub(age))
    }
}

fn remove_all(
    tables: &mut Tables<'_>,
    seqs: &[i64],
    is_doomed: impl Fn(&Stored) -> bool,
) -> Result<usize, DbError> {
    let mut removed = 0;
    for seq in seqs {
        if let Some(old) = scan::load(tables.db, *seq)?.filter(|old| is_doomed(old)) {
            rules::remove(tables, &old)?;
            removed += 1;
        }
    }
    Ok(removed)
}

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
        let mut range = Range::until(last_kind, clamped(now.saturating_sub(age)) - 1);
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

/// Removes the author's events, and the gift wraps addressed to it, up to the request's time.
pub(crate) fn vanish(tables: &mut Tables<'_>, request: &Event) -> Result<usize, DbError> {
    let author = request.pubkey;
    let through = clamped(request.created_at);
    let mut doomed = tables.find(Range::until(index::author_key(&author), through))?;
    doomed.extend(tables.find(Range::until(index::tag_key("p", &author.to_string()), through))?);
    remove_all(tables, &doomed, |event| {
        event.pubkey == author
            || (event.kind == kind::GIFT_WRAP && event.event().is_addressed_to(&author))
    })
}

/// Keeps what has vanished from being stored again.
pub(crate) fn remember_vanishing(db: &mut Db, request: &Event) -> Result<(), DbError> {
    let sql = "INSERT INTO vanished VALUES (?1, ?2)
               ON CONFLICT (author) DO UPDATE SET through = max(through, ?2)";
    db.execute(sql, [rules::blob(request.pubkey.as_bytes()), clamped(request.created_at).into()])
        .map(drop)
}

impl Store {
    /// Removes what has expired or is past the retention, and says how many events that was.
    /// Expired ones stop being served whether or not this runs.
    pub async fn sweep(&self) -> Result<usize, StoreError> {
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
