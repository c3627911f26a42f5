//! What a type declares in order to be stored, and how its rows are read by that.

use std::fmt::Display;

use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_identity::Digest;
use stoa_migrations::DbError;

use crate::LedgerError;
use crate::record_table::{IndexEntries, RecordRow};

/// Why stored bytes are not a record.
pub type DecodeError = Box<dyn std::error::Error + Send + Sync>;

/// A type that is stored as JSON, and listed with the others of its kind.
pub trait Record: Serialize + DeserializeOwned + Send + 'static {
    /// It is part of every key, so it can never change.
    const KIND: &'static str;
    /// Raise it when older code would misread the record, or when an index changes its values.
    /// Rows from the ledger's first format have version 1.
    const VERSION: u32 = 1;
    /// One that is added here is filled at the next lookup.
    const INDEXES: &'static [Index<Self>] = &[];

    /// Reads a record of an earlier version. The stored row stays as it is until it is put again.
    fn upgrade(version: u32, _json: &[u8]) -> Result<Self, DecodeError> {
        Err(format!("there is no upgrade from version {version}").into())
    }
}

/// A way to find records by a value that each gives.
pub struct Index<T> {
    pub(super) name: &'static str,
    value_of: fn(&T) -> Option<String>,
}

impl<T> Index<T> {
    /// The name is unique within the kind. A record that gives no value is left out.
    pub const fn new(name: &'static str, value_of: fn(&T) -> Option<String>) -> Self {
        Self { name, value_of }
    }
}

impl<T> Clone for Index<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Index<T> {}

/// Stored rows are found by this, so it can never change.
pub(crate) fn record_key(kind: &str, name: &[u8]) -> Digest {
    Digest::of(&[kind.as_bytes(), b"\0", name])
}

/// Changes with the version and with the indexes' names. It is never 0, which means not indexed.
pub(super) fn declaration_hash<T: Record>() -> i64 {
    let names: Vec<_> = T::INDEXES.iter().map(|index| index.name).collect();
    let hash = Digest::of(&[&T::VERSION.to_be_bytes(), names.join("\0").as_bytes()]);
    let [a, b, c, d, e, f, g, ..] = *hash.as_bytes();
    i64::from_be_bytes([1, a, b, c, d, e, f, g])
}

pub(super) fn index_entries<T: Record>(record: &T) -> IndexEntries {
    let entry = |index: &Index<T>| Some((index.name, (index.value_of)(record)?));
    IndexEntries {
        indexed_by: declaration_hash::<T>(),
        values: T::INDEXES.iter().filter_map(entry).collect(),
    }
}

pub(crate) fn check_version(
    kind: &'static str,
    row: &RecordRow,
    known: u32,
) -> Result<(), LedgerError> {
    if row.version > known {
        return Err(LedgerError::NewerRecord { kind, found: row.version, known });
    }
    Ok(())
}

pub(crate) fn damaged(kind: &str, cause: impl Display) -> LedgerError {
    DbError::Damaged(format!("a {kind} record: {cause}")).into()
}

pub(super) fn decode<T: Record>(row: &RecordRow) -> Result<T, LedgerError> {
    check_version(T::KIND, row, T::VERSION)?;
    if row.version < T::VERSION {
        return T::upgrade(row.version, &row.value).map_err(|error| damaged(T::KIND, error));
    }
    serde_json::from_slice(&row.value).map_err(|error| damaged(T::KIND, error))
}
