//! Records that are found by their key alone.

use std::marker::PhantomData;
use std::sync::Arc;

use stoa_identity::Digest;
use stoa_seams::Timestamp;

use super::DecodeError;
use super::declaration::{check_version, damaged};
use crate::record_table::{self, RecordChange, RecordRow};
use crate::{Ledger, LedgerError, Posting};

/// A type that is stored in bytes of its own, under a key of its own making. Its kind is not
/// stored, so it cannot be listed or indexed, and costs less to write than a [`super::Record`].
pub trait RawRecord: Sized {
    /// What one record is known by.
    type Name: ?Sized;
    /// For error messages.
    const KIND: &'static str;
    /// As [`super::Record::VERSION`].
    const VERSION: u32 = 1;

    /// All kinds share one space of keys, so the hash should take in a label. It can never change.
    fn key(name: &Self::Name) -> Digest;

    fn encode(&self) -> Vec<u8>;

    /// Reads a record of this version or an earlier one.
    fn decode(version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError>;
}

/// Says only that something with this hash has happened, such as a request that must not be
/// served twice.
#[derive(Debug, PartialEq, Eq)]
pub struct Mark;

impl RawRecord for Mark {
    type Name = Digest;
    const KIND: &'static str = "mark";

    fn key(name: &Digest) -> Digest {
        *name
    }

    fn encode(&self) -> Vec<u8> {
        Vec::new()
    }

    fn decode(_version: u32, _bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self)
    }
}

/// The raw records of one kind. Cheap to clone.
pub struct RawRecords<T> {
    ledger: Arc<dyn Ledger>,
    kind: PhantomData<fn() -> T>,
}

impl<T> Clone for RawRecords<T> {
    fn clone(&self) -> Self {
        Self { ledger: self.ledger.clone(), kind: PhantomData }
    }
}

impl<T: RawRecord> RawRecords<T> {
    pub fn new(ledger: Arc<dyn Ledger>) -> Self {
        Self { ledger, kind: PhantomData }
    }

    /// Adds a record to a posting, in place of any with its name. It is kept through the second
    /// `keep_until`, or for ever.
    pub fn put(
        mut posting: Posting,
        name: &T::Name,
        record: &T,
        keep_until: Option<Timestamp>,
    ) -> Posting {
        let row = RecordRow { key: T::key(name), version: T::VERSION, value: record.encode() };
        posting.records.push(RecordChange::PutRaw { row, keep_until });
        posting
    }

    /// Adds the erasure of a record to a posting.
    pub fn erase(mut posting: Posting, name: &T::Name) -> Posting {
        posting.records.push(RecordChange::Erase(T::key(name)));
        posting
    }

    pub async fn get(&self, name: &T::Name) -> Result<Option<T>, LedgerError> {
        let key = T::key(name);
        let row = self.ledger.journal().read(move |db| record_table::get(db, &key)).await?;
        let Some(row) = row else { return Ok(None) };
        check_version(T::KIND, &row, T::VERSION)?;
        T::decode(row.version, row.value).map(Some).map_err(|error| damaged(T::KIND, error))
    }
}
