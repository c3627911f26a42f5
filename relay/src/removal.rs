//! Removes events in bulk: expired, too old, too many, vanished, or unwanted by the operator.

use std::collections::BTreeMap;
use std::sync::Arc;

use stoa_identity::{Event, PublicKey, VerifiedEvent, kind, unix_now};
use stoa_migrations::{Db, DbError, Value};

use crate::index::{self, clamped};
use crate::store::BYTES_PER_PAGE;
use crate::{Query, Refusal, Store, StoreError, rules, scan};

/// Few enough that new events do not wait long.
const EVENTS_PER_COMMIT: i64 = 500;
/// Few enough that the store does not shrink far below its limit.
const EVENTS_PER_SIZE_CHECK: i64 = 20;
/// How agents find each other.
const SPARED_KINDS: [u16; 3] = [kind::PROFILE, kind::FOLLOW_LIST, kind::CAPABILITY];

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
    fn max_age_of(&self, kind: u16) -> Option<u64> {
        let usual = self.max_age.filter(|_| !SPARED_KINDS.contains(&kind));
        self.max_age_by_kind.get(&kind).copied().unwrap_or(usual)
    }

    pub(crate) fn is_past(&self, event: &Event, now: u64) -> bool {
        event.pubkey != self.owner
            && self
                .max_age_of(event.kind)
                .is_some_and(|age| event.created_at < now.saturating_sub(age))
    }
}

fn remove_all(
    db: &mut Db,
    seqs: &[i64],
    is_doomed: impl Fn(&Event) -> bool,
) -> Result<usize, DbError> {
    let mut removed = 0;
    for seq in seqs {
        if let Some(old) = scan::load(db, *seq)?.filter(|old| is_doomed(&old.event)) {
            rules::remove(db, &old)?;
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

fn remove_expired(db: &mut Db, now: u64) -> Result<usize, DbError> {
    let sql = "SELECT seq FROM events WHERE expires_at <= ? LIMIT ?";
    let expired = seqs(db, sql, [clamped(now), EVENTS_PER_COMMIT])?;
    remove_all(db, &expired, |_| true)
}

fn remove_old(db: &mut Db, retention: &Retention, now: u64) -> Result<usize, DbError> {
    const NEXT_KIND: &str = "SELECT kind FROM events WHERE kind > ? ORDER BY kind LIMIT 1";
    const OLD: &str = "SELECT seq FROM events INDEXED BY events_by_kind
                       WHERE kind = ? AND created_at < ? AND author_key != ? LIMIT ?";
    let (mut last_kind, mut old, owner) = (-1, Vec::new(), index::author_key(&retention.owner));
    while let Some(number) = seqs(db, NEXT_KIND, [last_kind])?.pop() {
        let (kind, room) = (number as u16, EVENTS_PER_COMMIT - old.len() as i64);
        if let Some(age) = retention.max_age_of(kind) {
            old.extend(seqs(db, OLD, [number, clamped(now.saturating_sub(age)), owner, room])?);
        }
        last_kind = number;
    }
    remove_all(db, &old, |_| true)
}

/// `after` is how far the earliest arrivals are known to be spared.
fn remove_excess(db: &mut Db, retention: &Retention, after: &mut i64) -> Result<usize, DbError> {
    const USED: &str = "SELECT (page_count - freelist_count) * page_size
                        FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    const EARLIEST: &str = "SELECT seq FROM events WHERE seq > ? AND author_key != ?
                            AND kind NOT IN (?, ?, ?) ORDER BY seq LIMIT ?";
    let Some(most) = retention.max_bytes.map(clamped) else { return Ok(0) };
    let ([a, b, c], owner) = (SPARED_KINDS.map(i64::from), index::author_key(&retention.owner));
    let mut removed = 0;
    while removed < EVENTS_PER_COMMIT as usize && seqs(db, USED, [])?.pop() > Some(most) {
        let earliest = seqs(db, EARLIEST, [*after, owner, a, b, c, EVENTS_PER_SIZE_CHECK])?;
        let Some(last) = earliest.last() else { break };
        *after = *last;
        removed += remove_all(db, &earliest, |_| true)?;
    }
    Ok(removed)
}

/// Removes the author's events, and the gift wraps addressed to it, up to the request's time.
pub(crate) fn vanish(db: &mut Db, request: &Event) -> Result<usize, DbError> {
    let (author, through) = (request.pubkey, clamped(request.created_at));
    let sql = "SELECT seq FROM events WHERE author_key = ? AND created_at <= ?";
    let mut doomed = seqs(db, sql, [index::author_key(&author), through])?;
    let sql = "SELECT seq FROM tags CROSS JOIN events USING (seq)
               WHERE tag_key = ? AND tags.created_at <= ? AND kind = ?";
    doomed.extend(seqs(
        db,
        sql,
        [index::tag_key("p", &author.to_string()), through, kind::GIFT_WRAP.into()],
    )?);
    remove_all(db, &doomed, |event| {
        event.pubkey == author || (event.kind == kind::GIFT_WRAP && event.is_addressed_to(&author))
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
        let (mut total, mut spared_through) = (0, 0);
        loop {
            let (policy, now) = (self.policy(), unix_now());
            let round = move |db: &mut Db| {
                let removed = remove_expired(db, now)? + remove_old(db, &policy.retention, now)?;
                // Size decides only when nothing is left that goes anyway.
                match removed {
                    0 => Ok((
                        remove_excess(db, &policy.retention, &mut spared_through)?,
                        spared_through,
                    )),
                    _ => Ok((removed, spared_through)),
                }
            };
            match self.on_writer(move |db| db.write(round)).await? {
                (0, _) => return Ok(total),
                (removed, through) => (total, spared_through) = (total + removed, through),
            }
        }
    }

    /// Obeys a request to vanish without keeping it, so that it can be free. A key that has nothing
    /// here takes no room at all.
    pub async fn vanish(&self, request: VerifiedEvent) -> Result<(), StoreError> {
        if request.created_at > unix_now() + rules::MAX_FUTURE_SECONDS {
            return Err(Refusal::Future.into());
        }
        self.on_writer(move |db| {
            db.write(|db| match vanish(db, &request)? {
                0 => Ok(()),
                _ => remember_vanishing(db, &request),
            })
        })
        .await
    }

    /// Removes the events that match, and says how many. They can be stored again.
    pub async fn delete(&self, query: &Arc<Query>) -> Result<usize, StoreError> {
        let (mut next, mut total) = (Some(self.start(query)), 0);
        while let Some(from) = next {
            let page = self.page(query, from, BYTES_PER_PAGE / 4).await?;
            let seqs: Vec<_> = page.events.iter().map(|stored| clamped(stored.seq)).collect();
            total +=
                self.on_writer(move |db| db.write(|db| remove_all(db, &seqs, |_| true))).await?;
            next = page.next;
        }
        Ok(total)
    }
}
