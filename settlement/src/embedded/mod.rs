//! The ledger on libSQL. Limits and holds live in memory, so a hold costs no disk flush and dies
//! with the process. Postings share one flush.

mod books;
mod journal;
mod statements;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use stoa_identity::Digest;
use stoa_migrations::{BatchWriter, Db, DbError, LEDGER};
use stoa_seams::Clock;
use tokio::sync::{mpsc, oneshot};

pub(crate) use self::books::Books;
use self::journal::{Command, Journal};
pub use self::statements::Entry;
use crate::posting::record_key;
use crate::{Account, Amount, Hold, Ledger, LedgerError, Memo, Posting, Promise};

/// More than a commit of postings needs.
const TRIAL_BYTES: usize = 64 * 1024;

/// The default ledger, in one file.
pub struct EmbeddedLedger {
    pub(crate) books: Arc<Books>,
    /// The last row of the outbox that has reached its destination.
    #[cfg_attr(
        not(feature = "tigerbeetle"),
        expect(dead_code, reason = "only that fills the outbox")
    )]
    pub(crate) delivered: Arc<AtomicI64>,
    journal: mpsc::Sender<Command>,
    reader: Arc<Mutex<Option<Db>>>,
    path: PathBuf,
}

impl From<DbError> for LedgerError {
    fn from(error: DbError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

pub(crate) fn closed() -> LedgerError {
    LedgerError::Unavailable("it is closed".into())
}

impl EmbeddedLedger {
    /// Opens or creates the file. Blocks.
    pub fn open(path: &Path) -> Result<Self, DbError> {
        let books = Arc::<Books>::default();
        let delivered = Arc::<AtomicI64>::default();
        let journal = Journal::load(LEDGER.open(path)?, books.clone(), delivered.clone())?;
        let reader = Arc::new(Mutex::new(Some(Db::reader(path)?)));
        Ok(Self { books, delivered, journal: journal.start()?, reader, path: path.into() })
    }

    pub fn promise(&self, account: Account, amount: Amount) -> Promise {
        let books = (!amount.is_zero()).then(|| self.books.clone());
        books.iter().for_each(|books| books.promise(&account, amount.into()));
        Promise { account, amount, books }
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Db) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, LedgerError> {
        let reader = self.reader.clone();
        let reading =
            stoa_seams::blocking(move || Ok(work(reader.lock().as_mut().ok_or_else(closed)?)?));
        reading.await.map_err(|_| closed())?
    }

    pub(crate) async fn read_memo(&self, key: Digest) -> Result<Option<Vec<u8>>, LedgerError> {
        let sql =
            "SELECT value FROM memos WHERE key = ? AND (keep_until IS NULL OR keep_until >= ?)";
        let params = [key.as_bytes().to_vec().into(), journal::integer(Clock::now().seconds())];
        self.read(move |db| db.first(sql, params, |row| row.blob(0))).await
    }

    /// The records of a topic that were written last, latest first.
    pub async fn latest_json<T: DeserializeOwned>(
        &self,
        topic: &'static str,
        most: usize,
    ) -> Result<Vec<T>, LedgerError> {
        let sql =
            "SELECT value FROM memos WHERE topic = ? AND (keep_until IS NULL OR keep_until >= ?)
                   ORDER BY rowid DESC LIMIT ?";
        let params =
            [topic.into(), journal::integer(Clock::now().seconds()), journal::integer(most as u64)];
        let values = self.read(move |db| db.rows(sql, params, |row| row.blob(0))).await?;
        values.iter().map(|json| parsed(topic, json)).collect()
    }

    pub async fn record_json<T: DeserializeOwned>(
        &self,
        topic: &str,
        name: &[u8],
    ) -> Result<Option<T>, LedgerError> {
        self.read_memo(record_key(topic, name)).await?.map(|json| parsed(topic, &json)).transpose()
    }

    /// Erases the memos whose time is up. Postings do some of that too, but an agent may be idle.
    pub async fn forget_expired(&self) -> Result<(), LedgerError> {
        let sql = "SELECT 1 FROM memos WHERE keep_until < ? LIMIT 1";
        while self
            .read(|db| db.first(sql, [journal::integer(Clock::now().seconds())], |_| Ok(())))
            .await?
            .is_some()
        {
            let nudge = Memo { key: Digest::of(&[]), value: Vec::new(), keep_until: Some(0) };
            self.post(Posting::default().memo(nudge)).await?;
        }
        Ok(())
    }
}

fn parsed<T: DeserializeOwned>(topic: &str, json: &[u8]) -> Result<T, LedgerError> {
    Ok(serde_json::from_slice(json)
        .map_err(|error| DbError::Damaged(format!("a {topic} record: {error}")))?)
}

#[async_trait]
impl Ledger for EmbeddedLedger {
    fn journal(&self) -> &Self {
        self
    }

    fn set_limit(&self, account: Account, limit: Amount) {
        self.books.set_limit(account, limit);
    }

    async fn hold(&self, account: Account, amount: Amount) -> Result<Hold, LedgerError> {
        if amount.is_zero() {
            return Ok(Hold::new(account, amount, None));
        }
        // A packet that went on now could make a debt that cannot be booked.
        if self.books.is_failing.load(Ordering::Relaxed) {
            self.check().await?;
        }
        self.books.reserve(&account, amount)?;
        Ok(Hold::new(account, amount, Some(self.books.clone())))
    }

    async fn post(&self, posting: Posting) -> Result<(), LedgerError> {
        if posting.is_empty() {
            return Ok(());
        }
        posting.check()?;
        let (done, outcome) = oneshot::channel();
        self.journal.send(Command::Post(posting, done)).await.map_err(|_| closed())?;
        outcome.await.map_err(|_| closed())?
    }

    async fn check(&self) -> Result<(), LedgerError> {
        if !self.books.is_failing.load(Ordering::Relaxed) && !self.journal.is_closed() {
            return Ok(());
        }
        let trial = Memo { key: Digest::of(&[]), value: vec![0; TRIAL_BYTES], keep_until: Some(0) };
        self.post(Posting::default().memo(trial)).await
    }

    async fn audit(&self) -> Result<Vec<String>, LedgerError> {
        self.audit_journal().await
    }

    async fn close(&self) {
        // The last connection to close folds the log into the file, and that must be the writer.
        self.reader.lock().take();
        let (done, finished) = oneshot::channel();
        if self.journal.send(Command::Close(done)).await.is_ok() {
            let _ = finished.await;
        }
    }
}
