//! Untyped access to records. What is written here has version 1, and is indexed at the next lookup.

use std::pin::Pin;

use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_identity::Digest;
use stoa_seams::Timestamp;

use crate::record_table::{self, IndexEntries, RecordChange, RecordRow};
use crate::records::{check_version, damaged, record_key};
use crate::{EmbeddedLedger, Ledger, LedgerError, Posting};

const VERSION: u32 = 1;

type MemoRead<'a> = Pin<Box<dyn Future<Output = Result<Option<Vec<u8>>, LedgerError>> + Send + 'a>>;

/// A record of what a posting paid for. It replaces any earlier one with its key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Memo {
    pub key: Digest,
    pub value: Vec<u8>,
    /// Seconds since 1970, or `None` for ever.
    pub keep_until: Option<u64>,
}

impl Posting {
    pub fn memo(mut self, Memo { key, value, keep_until }: Memo) -> Self {
        self.records.push(RecordChange::PutRaw {
            row: RecordRow { key, version: VERSION, value },
            keep_until: keep_until.map(Timestamp::from_seconds),
        });
        self
    }

    /// A memo that is kept for ever, and read with the others of its topic. An empty one is removed.
    pub fn record(self, topic: &'static str, name: &[u8], value: Vec<u8>) -> Self {
        let keep_until = value.is_empty().then_some(0);
        self.record_until(topic, name, value, keep_until)
    }

    /// A record in JSON, which is kept for ever unless a time is given.
    pub fn record_json(
        self,
        topic: &'static str,
        name: &[u8],
        value: &impl Serialize,
        keep_until: Option<u64>,
    ) -> Self {
        self.record_until(topic, name, serde_json::to_vec(value).unwrap_or_default(), keep_until)
    }

    fn record_until(
        mut self,
        topic: &'static str,
        name: &[u8],
        value: Vec<u8>,
        keep_until: Option<u64>,
    ) -> Self {
        self.records.push(RecordChange::Put {
            kind: topic,
            row: RecordRow { key: record_key(topic, name), version: VERSION, value },
            keep_until: keep_until.map(Timestamp::from_seconds),
            entries: IndexEntries::default(),
        });
        self
    }
}

impl dyn Ledger + '_ {
    /// The value of a posted memo.
    pub fn memo(&self, key: Digest) -> MemoRead<'_> {
        let journal = self.journal();
        Box::pin(async move {
            let row = journal.read(move |db| record_table::get(db, &key)).await?;
            let Some(row) = row else { return Ok(None) };
            check_version("raw", &row, VERSION)?;
            Ok(Some(row.value))
        })
    }
}

impl EmbeddedLedger {
    /// The records of a topic that were written last, latest first.
    pub async fn latest_json<T: DeserializeOwned>(
        &self,
        topic: &'static str,
        most: usize,
    ) -> Result<Vec<T>, LedgerError> {
        let rows = self.read(move |db| record_table::newest(db, topic, most)).await?;
        rows.iter().map(|row| parse(topic, row)).collect()
    }

    pub async fn record_json<T: DeserializeOwned>(
        &self,
        topic: &'static str,
        name: &[u8],
    ) -> Result<Option<T>, LedgerError> {
        let key = record_key(topic, name);
        let row = self.read(move |db| record_table::get(db, &key)).await?;
        row.map(|row| parse(topic, &row)).transpose()
    }
}

fn parse<T: DeserializeOwned>(topic: &'static str, row: &RecordRow) -> Result<T, LedgerError> {
    check_version(topic, row, VERSION)?;
    serde_json::from_slice(&row.value).map_err(|error| damaged(topic, error))
}
