//! Reads single events by their place in the order of arrival.

use stoa_migrations::{Db, DbError, Value};

use crate::Stored;
use crate::index::clamped;

pub(crate) fn load(db: &mut Db, seq: i64) -> Result<Option<Stored>, DbError> {
    let sql = "SELECT json, coalesce(expires_at, 0) FROM events WHERE seq = ?";
    db.first(sql, [seq.into()], |row| Stored::from_row(seq, row))
}

pub(crate) fn next_arrival(
    db: &mut Db,
    after: u64,
    through: u64,
) -> Result<Option<Stored>, DbError> {
    let sql = "SELECT json, coalesce(expires_at, 0), seq FROM events WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT 1";
    db.first(sql, [clamped(after).into(), clamped(through).into()], |row| {
        Stored::from_row(row.integer(2)?, row)
    })
}

pub(crate) fn blob(bytes: &[u8]) -> Value {
    Value::Blob(bytes.to_vec())
}
