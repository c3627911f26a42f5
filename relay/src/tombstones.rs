//! Remembers what has been deleted, so that it is not stored again, in a bounded room.

use stoa_identity::Event;
use stoa_migrations::{Db, DbError};

use crate::index::clamped;
use crate::rows::blob;

/// Of each table: that of deleted events, and that of keys that have vanished.
const MAX_ROWS: u64 = 1_000_000;
/// With its index, and its part of a page's slack.
const BYTES_PER_ROW: u64 = 250;
/// Under a limit on the store's size, a table takes one part in so many.
const SHARE: u64 = 20;
const ROWS_PER_COMMIT: i64 = 5000;

/// `target` is an id or a slot.
pub(crate) fn bury(
    db: &mut Db,
    deletion: &Event,
    target: &[u8],
    has_removed: bool,
) -> Result<(), DbError> {
    let sql = "INSERT INTO tombstones VALUES (?1, ?2, ?3, ?4) ON CONFLICT (target, deleter)
               DO UPDATE SET deleted_at = max(deleted_at, ?3), has_removed = max(has_removed, ?4)";
    let deleter = blob(deletion.pubkey.as_bytes());
    let row =
        [blob(target), deleter, clamped(deletion.created_at).into(), i64::from(has_removed).into()];
    db.execute(sql, row).map(drop)
}

/// Forgets some of those that are past the bound, and says how many.
pub(crate) fn trim(db: &mut Db, max_bytes: Option<u64>) -> Result<usize, DbError> {
    const TABLES: [(&str, &str); 2] = [
        (
            "SELECT count(*) FROM tombstones",
            "DELETE FROM tombstones WHERE (target, deleter) IN
             (SELECT target, deleter FROM tombstones ORDER BY has_removed, deleted_at LIMIT ?)",
        ),
        (
            "SELECT count(*) FROM vanished",
            "DELETE FROM vanished WHERE author IN (SELECT author FROM vanished ORDER BY through LIMIT ?)",
        ),
    ];
    let most = max_bytes.map_or(MAX_ROWS, |bytes| MAX_ROWS.min(bytes / SHARE / BYTES_PER_ROW));
    let mut forgotten = 0;
    for (count, delete) in TABLES {
        let excess = db.first(count, [], |row| row.integer(0))?.unwrap_or(0) - clamped(most);
        if excess > 0 {
            forgotten += db.execute(delete, [excess.min(ROWS_PER_COMMIT).into()])?;
        }
    }
    Ok(forgotten)
}
