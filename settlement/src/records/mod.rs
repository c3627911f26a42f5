//! Typed, versioned records, which commit with the money that they are about.

mod declaration;
mod raw;

use std::marker::PhantomData;
use std::sync::Arc;

use stoa_seams::Timestamp;

use self::declaration::{declaration_hash, decode, index_entries, record_key};
use crate::record_table::{self, IndexRange, RecordChange, RecordRow};
use crate::{Ledger, LedgerError, Posting};

pub use self::declaration::{DecodeError, Index, Record};
pub use self::raw::{Mark, RawRecord, RawRecords};

/// Few enough that postings do not wait long.
const INDEXED_PER_COMMIT: usize = 500;

/// The records of one kind. Each has a name, which is unique within the kind. Lists are newest
/// first, where the newest is the one that was written last. Cheap to clone.
///
/// ```
/// use std::sync::Arc;
/// use stoa_settlement::{EmbeddedLedger, Index, Ledger, Posting, Record, Records};
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Order {
///     id: String,
///     is_open: bool,
/// }
///
/// const BY_ID: Index<Order> = Index::new("id", |order| Some(order.id.clone()));
/// const OPEN: Index<Order> = Index::new("open", |order| order.is_open.then(String::new));
///
/// impl Record for Order {
///     const KIND: &'static str = "order";
///     const INDEXES: &'static [Index<Self>] = &[BY_ID, OPEN];
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// let ledger = Arc::new(EmbeddedLedger::open(&folder.path().join("ledger.db"))?);
/// let order = Order { id: "c0ffee".into(), is_open: true };
/// ledger.post(Records::put(Posting::default(), b"first", &order, None)).await?;
///
/// let orders = Records::<Order>::new(ledger);
/// assert!(orders.get(b"first").await?.is_some());
/// assert_eq!(orders.find_by_prefix(BY_ID, "c0f", 2).await?.len(), 1);
/// assert_eq!(orders.all_in(OPEN).await?.len(), 1);
/// # Ok(()) }
/// ```
pub struct Records<T> {
    ledger: Arc<dyn Ledger>,
    kind: PhantomData<fn() -> T>,
}

impl<T> Clone for Records<T> {
    fn clone(&self) -> Self {
        Self { ledger: self.ledger.clone(), kind: PhantomData }
    }
}

impl dyn Ledger {
    /// The records of one kind.
    pub fn records<T: Record>(self: &Arc<Self>) -> Records<T> {
        Records::new(self.clone())
    }

    /// The raw records of one kind.
    pub fn raw_records<T: RawRecord>(self: &Arc<Self>) -> RawRecords<T> {
        RawRecords::new(self.clone())
    }
}

/// What one read for a lookup gives.
enum Lookup {
    Found(Vec<RecordRow>),
    /// The index is not whole until these rows are in it, and perhaps more.
    Unindexed(Vec<RecordRow>),
}

impl<T: Record> Records<T> {
    pub fn new(ledger: Arc<dyn Ledger>) -> Self {
        Self { ledger, kind: PhantomData }
    }

    /// Adds a record to a posting, in place of any with its name. It is kept through the second
    /// `keep_until`, or for ever. One that has no JSON form makes the whole posting fail.
    pub fn put(
        mut posting: Posting,
        name: &[u8],
        record: &T,
        keep_until: Option<Timestamp>,
    ) -> Posting {
        match serde_json::to_vec(record) {
            Ok(value) => posting.records.push(RecordChange::Put {
                kind: T::KIND,
                row: RecordRow { key: record_key(T::KIND, name), version: T::VERSION, value },
                keep_until,
                entries: index_entries(record),
            }),
            Err(error) => {
                tracing::error!("a {} record cannot be written: {error}", T::KIND);
                posting.has_unwritable_record = true;
            }
        }
        posting
    }

    /// Adds the erasure of a record to a posting.
    pub fn erase(mut posting: Posting, name: &[u8]) -> Posting {
        posting.records.push(RecordChange::Erase(record_key(T::KIND, name)));
        posting
    }

    pub async fn get(&self, name: &[u8]) -> Result<Option<T>, LedgerError> {
        let key = record_key(T::KIND, name);
        let row = self.ledger.journal().read(move |db| record_table::get(db, &key)).await?;
        row.as_ref().map(decode).transpose()
    }

    pub async fn all(&self) -> Result<Vec<T>, LedgerError> {
        self.newest(usize::MAX).await
    }

    pub async fn newest(&self, most: usize) -> Result<Vec<T>, LedgerError> {
        let rows =
            self.ledger.journal().read(move |db| record_table::newest(db, T::KIND, most)).await?;
        rows.iter().map(decode).collect()
    }

    /// Every record that has a value in the index.
    pub async fn all_in(&self, index: Index<T>) -> Result<Vec<T>, LedgerError> {
        self.find_by_prefix(index, "", usize::MAX).await
    }

    /// The newest records that have this value in the index.
    pub async fn find(
        &self,
        index: Index<T>,
        value: &str,
        most: usize,
    ) -> Result<Vec<T>, LedgerError> {
        // Nothing sorts between a value and that value with a zero after it.
        self.look_up(index, value, 0x00, most).await
    }

    /// The newest records whose value in the index begins with `prefix`.
    pub async fn find_by_prefix(
        &self,
        index: Index<T>,
        prefix: &str,
        most: usize,
    ) -> Result<Vec<T>, LedgerError> {
        // Every byte of UTF-8 is under this one.
        self.look_up(index, prefix, 0xff, most).await
    }

    /// Finds the values from `text` up to `text` with `end` after it. Rows that were migrated, or
    /// written under another declaration, are indexed first.
    async fn look_up(
        &self,
        index: Index<T>,
        text: &str,
        end: u8,
        most: usize,
    ) -> Result<Vec<T>, LedgerError> {
        if !T::INDEXES.iter().any(|declared| declared.name == index.name) {
            return Err(LedgerError::UndeclaredIndex { kind: T::KIND, index: index.name });
        }
        loop {
            let below = [text.as_bytes(), &[end]].concat();
            let range = IndexRange { index: index.name, from: text.into(), below };
            match self.read_range(range, most).await? {
                Lookup::Found(rows) => return rows.iter().map(decode).collect(),
                Lookup::Unindexed(rows) => self.add_to_indexes(rows).await?,
            }
        }
    }

    async fn read_range(&self, range: IndexRange, most: usize) -> Result<Lookup, LedgerError> {
        let hash = declaration_hash::<T>();
        let reading = self.ledger.journal().read(move |db| {
            db.read(|db| {
                let unindexed = record_table::unindexed(db, T::KIND, hash, INDEXED_PER_COMMIT)?;
                if !unindexed.is_empty() {
                    return Ok(Lookup::Unindexed(unindexed));
                }
                record_table::in_range(db, T::KIND, range, most).map(Lookup::Found)
            })
        });
        reading.await
    }

    async fn add_to_indexes(&self, rows: Vec<RecordRow>) -> Result<(), LedgerError> {
        let mut posting = Posting::default();
        for row in rows {
            let entries = index_entries(&decode::<T>(&row)?);
            posting.records.push(RecordChange::Index { kind: T::KIND, row, entries });
        }
        self.ledger.post(posting).await
    }
}
