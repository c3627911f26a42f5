//! The SQL of records and their indexes. Knows nothing of their types.

use stoa_identity::Digest;
use stoa_migrations::{Db, DbError, Row, Value};
use stoa_seams::{Clock, Timestamp};

/// A record as it is stored.
pub(crate) struct RecordRow {
    pub(crate) key: Digest,
    pub(crate) version: u32,
    pub(crate) value: Vec<u8>,
}

/// Where one record is found in the indexes of its kind.
#[derive(Default)]
pub(crate) struct IndexEntries {
    /// The hash of the declaration that made them, or 0 if the record is yet to be indexed.
    pub(crate) indexed_by: i64,
    /// Each index's name, and the record's value in it.
    pub(crate) values: Vec<(&'static str, String)>,
}

/// What a posting does to one record.
pub(crate) enum RecordChange {
    Put {
        kind: &'static str,
        row: RecordRow,
        keep_until: Option<Timestamp>,
        entries: IndexEntries,
    },
    PutRaw {
        row: RecordRow,
        keep_until: Option<Timestamp>,
    },
    Erase(Digest),
    /// Indexes a row, unless it has changed since it was read. It keeps its place in the order.
    Index {
        kind: &'static str,
        row: RecordRow,
        entries: IndexEntries,
    },
}

/// The records whose value in an index is at least `from`, and under `below`.
pub(crate) struct IndexRange {
    pub(crate) index: &'static str,
    pub(crate) from: Vec<u8>,
    pub(crate) below: Vec<u8>,
}

/// SQLite has no unsigned integers.
pub(crate) fn integer(number: u64) -> Value {
    i64::try_from(number).unwrap_or(i64::MAX).into()
}

fn now() -> Value {
    integer(Clock::now().seconds())
}

fn blob(key: &Digest) -> Value {
    key.as_bytes().to_vec().into()
}

impl RecordChange {
    pub(crate) fn apply(&self, db: &mut Db) -> Result<(), DbError> {
        match self {
            Self::Put { kind, row, keep_until, entries } => {
                insert(db, (*kind).into(), row, *keep_until, entries.indexed_by)?;
                replace_entries(db, kind, &row.key, entries)
            }
            Self::PutRaw { row, keep_until } => insert(db, Value::Null, row, *keep_until, 0),
            Self::Erase(key) => {
                db.execute("DELETE FROM records WHERE key = ?", [blob(key)]).map(drop)
            }
            Self::Index { kind, row, entries } => {
                let sql =
                    "UPDATE records SET indexed_by = ? WHERE key = ? AND version = ? AND value = ?";
                let params = [
                    entries.indexed_by.into(),
                    blob(&row.key),
                    integer(row.version.into()),
                    row.value.clone().into(),
                ];
                match db.execute(sql, params)? {
                    0 => Ok(()),
                    _ => replace_entries(db, kind, &row.key, entries),
                }
            }
        }
    }
}

/// The row gets a new rowid, and so is the newest.
fn insert(
    db: &mut Db,
    kind: Value,
    row: &RecordRow,
    keep_until: Option<Timestamp>,
    indexed_by: i64,
) -> Result<(), DbError> {
    let sql = "INSERT OR REPLACE INTO records (key, value, keep_until, kind, version, indexed_by)
               VALUES (?, ?, ?, ?, ?, ?)";
    let keep_until = keep_until.map_or(Value::Null, |time| integer(time.seconds()));
    let version = integer(row.version.into());
    db.execute(
        sql,
        [blob(&row.key), row.value.clone().into(), keep_until, kind, version, indexed_by.into()],
    )
    .map(drop)
}

fn replace_entries(
    db: &mut Db,
    kind: &str,
    key: &Digest,
    entries: &IndexEntries,
) -> Result<(), DbError> {
    db.execute("DELETE FROM record_index WHERE key = ?", [blob(key)])?;
    for (name, value) in &entries.values {
        db.execute(
            "INSERT OR REPLACE INTO record_index (key, name, kind, value) VALUES (?, ?, ?, ?)",
            [blob(key), (*name).into(), kind.into(), value.as_bytes().to_vec().into()],
        )?;
    }
    Ok(())
}

/// A bare `LIMIT ?` would be compiled again at each use.
pub(crate) fn erase_expired(db: &mut Db, most: usize) -> Result<(), DbError> {
    let sql = "DELETE FROM records
               WHERE rowid IN (SELECT rowid FROM records WHERE keep_until < ? LIMIT ? + 0)";
    db.execute(sql, [now(), integer(most as u64)]).map(drop)
}

pub(crate) fn has_expired(db: &mut Db) -> Result<bool, DbError> {
    let sql = "SELECT 1 FROM records WHERE keep_until < ? LIMIT 1";
    Ok(db.first(sql, [now()], |_| Ok(()))?.is_some())
}

fn read_row(row: &Row) -> Result<RecordRow, DbError> {
    let damaged = |part| DbError::Damaged(format!("a record's {part} is unreadable"));
    Ok(RecordRow {
        key: Digest::from_bytes(row.blob(0)?.try_into().map_err(|_| damaged("key"))?),
        version: row.integer(1)?.try_into().map_err(|_| damaged("version"))?,
        value: row.blob(2)?,
    })
}

pub(crate) fn get(db: &mut Db, key: &Digest) -> Result<Option<RecordRow>, DbError> {
    let sql = "SELECT key, version, value FROM records
               WHERE key = ? AND (keep_until IS NULL OR keep_until >= ?)";
    db.first(sql, [blob(key), now()], read_row)
}

pub(crate) fn newest(db: &mut Db, kind: &str, most: usize) -> Result<Vec<RecordRow>, DbError> {
    let sql = "SELECT key, version, value FROM records INDEXED BY records_by_kind
               WHERE kind = ? AND (keep_until IS NULL OR keep_until >= ?) ORDER BY rowid DESC";
    db.rows_up_to(most, sql, [kind.into(), now()], read_row)
}

/// Rows that have not been indexed by this declaration. Two ranges, because `!=` would read them all.
pub(crate) fn unindexed(
    db: &mut Db,
    kind: &str,
    indexed_by: i64,
    most: usize,
) -> Result<Vec<RecordRow>, DbError> {
    let sql = "SELECT key, version, value FROM records INDEXED BY records_by_indexing
               WHERE kind = ?1 AND indexed_by < ?2 AND (keep_until IS NULL OR keep_until >= ?3)
               UNION ALL
               SELECT key, version, value FROM records INDEXED BY records_by_indexing
               WHERE kind = ?1 AND indexed_by > ?2 AND (keep_until IS NULL OR keep_until >= ?3)";
    db.rows_up_to(most, sql, [kind.into(), indexed_by.into(), now()], read_row)
}

/// Newest first. `CROSS JOIN` makes SQLite begin with the index.
pub(crate) fn in_range(
    db: &mut Db,
    kind: &str,
    range: IndexRange,
    most: usize,
) -> Result<Vec<RecordRow>, DbError> {
    let sql = "SELECT r.key, r.version, r.value
               FROM record_index i CROSS JOIN records r ON r.key = i.key AND r.kind = i.kind
               WHERE i.kind = ? AND i.name = ? AND i.value >= ? AND i.value < ?
                 AND (r.keep_until IS NULL OR r.keep_until >= ?)
               ORDER BY r.rowid DESC LIMIT ? + 0";
    let IndexRange { index, from, below } = range;
    db.rows(
        sql,
        [kind.into(), index.into(), from.into(), below.into(), now(), integer(most as u64)],
        read_row,
    )
}
