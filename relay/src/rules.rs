//! What is kept: NIP-01's replacement, NIP-09's deletion, NIP-40's expiry and NIP-62's vanishing.

use stoa_identity::{Digest, Event, EventId, MAX_EVENT_BYTES, PublicKey, kind};
use stoa_migrations::{Db, DbError, Value};

use crate::index::{self, Range, SortKey, clamped};
use crate::indexer::Tables;
use crate::rows::blob;
use crate::tombstones::bury;
use crate::{Policy, Stored, rows};

/// A replaceable event dated further ahead would shut out its author's honest updates.
pub const MAX_FUTURE_SECONDS: u64 = 15 * 60;

/// Why an event was not taken. Each message begins with NIP-01's prefix.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("duplicate: the event is already here")]
    Duplicate,
    #[error("blocked: a newer version of the event is stored")]
    Replaced,
    #[error("blocked: the event was deleted")]
    Deleted,
    #[error("blocked: the operator has banned the event or its author")]
    Banned,
    #[error("blocked: a repost may not embed a protected event")]
    EmbedsProtected,
    #[error("blocked: the quota of free storage is used up")]
    Quota,
    #[error("blocked: a login (kind 22242) is never kept or passed on")]
    Login,
    #[error("blocked: the event is older than this relay keeps")]
    TooOld,
    #[error("invalid: the event has expired")]
    Expired,
    #[error("invalid: created_at is more than {MAX_FUTURE_SECONDS} seconds ahead")]
    Future,
    #[error("invalid: an event is at most {MAX_EVENT_BYTES} bytes of JSON")]
    TooLarge,
}

/// Whose allowance of free storage an event counts against.
#[derive(Debug, Clone, Copy)]
pub struct Sponsor {
    pub key: PublicKey,
    pub quota_bytes: u64,
}

/// The checks that need no database.
pub(crate) fn screen(stored: &Stored, policy: &Policy, now: u64) -> Result<(), Refusal> {
    match stored.event() {
        _ if stored.json.len() > MAX_EVENT_BYTES => Err(Refusal::TooLarge),
        event if event.kind == kind::AUTH => Err(Refusal::Login),
        event if event.created_at > now + MAX_FUTURE_SECONDS => Err(Refusal::Future),
        event if event.expires_at().is_some_and(|at| at <= now) => Err(Refusal::Expired),
        _ if policy.retention.is_past(stored, now) => Err(Refusal::TooOld),
        event if policy.bans(&event.id, &event.pubkey) => Err(Refusal::Banned),
        event if embeds_protected(event) => Err(Refusal::EmbedsProtected),
        _ => Ok(()),
    }
}

fn embeds_protected(event: &Event) -> bool {
    const REPOSTS: [u16; 2] = [6, 16];
    REPOSTS.contains(&event.kind)
        && stoa_seams::json::parse::<Event>(event.content.as_bytes())
            .is_ok_and(|inner| inner.is_protected())
}

/// Stores an event and gives its place in the order of arrival. A refusal changes nothing.
pub(crate) fn insert(
    tables: &mut Tables<'_>,
    new: &Stored,
    sponsor: Option<Sponsor>,
    policy: &Policy,
) -> Result<Result<u64, Refusal>, DbError> {
    let event = new.event();
    if by_id(tables, &event.id)?.is_some() {
        return Ok(Err(Refusal::Duplicate));
    }
    let slot = index::slot_of(event);
    if was_deleted(tables.db, event, slot)? {
        return Ok(Err(Refusal::Deleted));
    }
    let old = slot.map(|slot| by_slot(tables.db, &slot)).transpose()?.flatten();
    if old.as_ref().is_some_and(|old| (old.created_at, event.id) > (event.created_at, old.id)) {
        return Ok(Err(Refusal::Replaced));
    }
    if let Some(sponsor) = sponsor
        && !sponsor_pays(tables.db, sponsor, new, old.as_ref())?
    {
        return Ok(Err(Refusal::Quota));
    }
    if let Some(old) = &old {
        take_out(tables, old)?;
    }
    if event.kind == kind::DELETION {
        tables.replaced().forget(&event.pubkey);
        apply_deletion(tables, event)?;
    }
    if policy.names.are_asked_to_forget(event) {
        vanish(tables, event)?;
        remember_vanishing(tables.db, event)?;
    }
    let seq = add(tables, new, slot, sponsor)?;
    old.into_iter().for_each(|old| tables.replaced().keep(old, seq));
    Ok(Ok(seq))
}

fn add(
    tables: &mut Tables<'_>,
    new: &Stored,
    slot: Option<Digest>,
    sponsor: Option<Sponsor>,
) -> Result<u64, DbError> {
    let SortKey { created_at, id_key, seq } = tables.enter(new);
    tables.db.execute(
        "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [
            seq.into(),
            id_key.into(),
            index::author_key(&new.pubkey).into(),
            new.kind.into(),
            created_at.into(),
            new.expires_at.map_or(Value::Null, |at| clamped(at).into()),
            slot.map_or(Value::Null, |slot| blob(slot.as_bytes())),
            sponsor.map_or(Value::Null, |sponsor| blob(sponsor.key.as_bytes())),
            blob(&new.json),
        ],
    )?;
    Ok(seq.unsigned_abs())
}

pub(crate) fn remove(tables: &mut Tables<'_>, old: &Stored) -> Result<(), DbError> {
    if kind::is_replaceable(old.kind) || kind::is_addressable(old.kind) {
        tables.replaced().forget(&old.pubkey);
    }
    take_out(tables, old)
}

fn take_out(tables: &mut Tables<'_>, old: &Stored) -> Result<(), DbError> {
    tables.withdraw(old)?;
    let db = &mut *tables.db;
    let seq = clamped(old.seq);
    db.execute(
        "UPDATE sponsors SET bytes = bytes - ? WHERE sponsor = (SELECT sponsor FROM events WHERE seq = ?)",
        [old.json.len() as i64, seq].map(Value::from),
    )?;
    db.execute("DELETE FROM search WHERE rowid = ?", [seq.into()])?;
    db.execute("DELETE FROM events WHERE seq = ?", [seq.into()]).map(drop)
}

fn by_id(tables: &mut Tables<'_>, id: &EventId) -> Result<Option<Stored>, DbError> {
    for seq in tables.find(Range::all(index::id_key(id)))? {
        if let Some(found) = rows::load(tables.db, seq)?.filter(|found| found.id == *id) {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

fn by_slot(db: &mut Db, slot: &Digest) -> Result<Option<Stored>, DbError> {
    let seq =
        db.first("SELECT seq FROM events WHERE slot = ?", [blob(slot.as_bytes())], |row| {
            row.integer(0)
        })?;
    seq.map_or(Ok(None), |seq| rows::load(db, seq))
}

/// Counts the event against the quota, if it fits once the event that it replaces has gone.
fn sponsor_pays(
    db: &mut Db,
    sponsor: Sponsor,
    new: &Stored,
    old: Option<&Stored>,
) -> Result<bool, DbError> {
    let key = blob(sponsor.key.as_bytes());
    let size = new.json.len() as i64;
    let used = db.first(
        "SELECT bytes - coalesce((SELECT length(json) FROM events WHERE seq = ?2 AND sponsor = ?1), 0)
         FROM sponsors WHERE sponsor = ?1",
        [key.clone(), old.map_or(0, |old| clamped(old.seq)).into()],
        |row| row.integer(0),
    )?;
    if used.unwrap_or(0).saturating_add(size) > clamped(sponsor.quota_bytes) {
        return Ok(false);
    }
    db.execute(
        "INSERT INTO sponsors VALUES (?1, ?2) ON CONFLICT (sponsor) DO UPDATE SET bytes = bytes + ?2",
        [key, size.into()],
    )?;
    Ok(true)
}

/// A gift wrap is signed by a throwaway key, so its addressee may delete it (NIP-59).
fn may_delete(deleter: &PublicKey, event: &Event) -> bool {
    !matches!(event.kind, kind::DELETION | kind::VANISH)
        && (event.pubkey == *deleter
            || (event.kind == kind::GIFT_WRAP && event.is_addressed_to(deleter)))
}

fn was_deleted(db: &mut Db, event: &Event, slot: Option<Digest>) -> Result<bool, DbError> {
    const BURIED: &str = "SELECT 1 FROM vanished WHERE author = ?1 AND through >= ?2 UNION ALL
                          SELECT 1 FROM tombstones WHERE target = ?3 AND deleter = ?1 AND deleted_at >= ?4";
    let created_at = clamped(event.created_at);
    let mut is_buried = |deleter: &PublicKey, target: &[u8], since: i64| {
        let vanished_since = if event.kind == kind::VANISH { i64::MAX } else { created_at };
        let params = [blob(deleter.as_bytes()), vanished_since.into(), blob(target), since.into()];
        db.first(BURIED, params, |_| Ok(())).map(|found| found.is_some())
    };
    let addressees = event.tag_values("p").filter(|_| event.kind == kind::GIFT_WRAP);
    for deleter in addressees.filter_map(|key| key.parse().ok()).chain([event.pubkey]) {
        let target: &[u8] = if may_delete(&deleter, event) { event.id.as_bytes() } else { &[] };
        if is_buried(&deleter, target, 0)? {
            return Ok(true);
        }
    }
    slot.map_or(Ok(false), |slot| is_buried(&event.pubkey, slot.as_bytes(), created_at))
}

fn apply_deletion(tables: &mut Tables<'_>, deletion: &Event) -> Result<(), DbError> {
    for id in deletion.tag_values("e").filter_map(|id| id.parse::<EventId>().ok()) {
        let old = by_id(tables, &id)?.filter(|old| may_delete(&deletion.pubkey, old.event()));
        bury(tables.db, deletion, id.as_bytes(), old.is_some())?;
        old.iter().try_for_each(|old| remove(tables, old))?;
    }
    for slot in deletion.tag_values("a").filter_map(|address| own_slot(address, &deletion.pubkey)) {
        let old = by_slot(tables.db, &slot)?.filter(|old| old.created_at <= deletion.created_at);
        bury(tables.db, deletion, slot.as_bytes(), old.is_some())?;
        old.iter().try_for_each(|old| remove(tables, old))?;
    }
    Ok(())
}

/// The slot that `kind:author:d` names, if it is this author's.
fn own_slot(address: &str, author: &PublicKey) -> Option<Digest> {
    let mut parts = address.splitn(3, ':');
    let kind = parts.next()?.parse().ok()?;
    let named = parts.next()?.parse::<PublicKey>().ok()?;
    index::slot(kind, author, parts.next().unwrap_or_default()).filter(|_| named == *author)
}

pub(crate) fn remove_all(
    tables: &mut Tables<'_>,
    seqs: &[i64],
    is_doomed: impl Fn(&Stored) -> bool,
) -> Result<usize, DbError> {
    let mut removed = 0;
    for seq in seqs {
        if let Some(old) = rows::load(tables.db, *seq)?.filter(|old| is_doomed(old)) {
            remove(tables, &old)?;
            removed += 1;
        }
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
    db.execute(sql, [blob(request.pubkey.as_bytes()), clamped(request.created_at).into()]).map(drop)
}
