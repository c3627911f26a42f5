//! The ledger on libSQL. Limits and holds live in memory, so a hold costs no disk flush and dies
//! with the process. Postings share one flush.

mod books;
mod journal;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use stoa_identity::Digest;
use stoa_migrations::{Db, DbError, LEDGER};
use tokio::sync::{mpsc, oneshot};

use self::books::Books;
use self::journal::{Command, Journal};
use crate::{Account, Amount, Balance, Hold, Ledger, LedgerError, Posting};

const QUEUED_POSTINGS: usize = 8192;

/// The default ledger, in one file.
pub struct EmbeddedLedger {
    books: Arc<Books>,
    journal: mpsc::Sender<Command>,
    reader: Arc<Mutex<Option<Db>>>,
}

impl From<DbError> for LedgerError {
    fn from(error: DbError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn closed() -> LedgerError {
    LedgerError::Unavailable("it is closed".into())
}

impl EmbeddedLedger {
    /// Opens or creates the file. Blocks.
    pub fn open(path: &Path) -> Result<Self, DbError> {
        let books = Arc::new(Books::default());
        let journal = Journal::load(LEDGER.open(path)?, books.clone())?;
        let reader = Arc::new(Mutex::new(Some(Db::reader(path)?)));
        let (sender, commands) = mpsc::channel(QUEUED_POSTINGS);
        std::thread::Builder::new()
            .name("stoa-ledger".into())
            .spawn(move || journal.run(commands))
            .map_err(|error| DbError::Sql(error.to_string()))?;
        Ok(Self { books, journal: sender, reader })
    }
}

#[async_trait]
impl Ledger for EmbeddedLedger {
    async fn set_limit(&self, account: Account, limit: Amount) -> Result<(), LedgerError> {
        self.books.set_limit(account, limit);
        Ok(())
    }

    async fn hold(&self, account: Account, amount: Amount) -> Result<Hold, LedgerError> {
        if amount.is_zero() {
            return Ok(Hold { account, amount, ledger: None });
        }
        self.books.reserve(&account, amount)?;
        Ok(Hold { account, amount, ledger: Some(self.books.clone()) })
    }

    async fn post(&self, posting: Posting) -> Result<(), LedgerError> {
        if posting.is_empty() {
            return Ok(());
        }
        if !posting.is_balanced() {
            return Err(LedgerError::Unbalanced);
        }
        let (done, outcome) = oneshot::channel();
        self.journal.send(Command::Post(posting, done)).await.map_err(|_| closed())?;
        outcome.await.map_err(|_| closed())?
    }

    async fn memo(&self, key: Digest) -> Result<Option<Vec<u8>>, LedgerError> {
        let reader = self.reader.clone();
        tokio::task::spawn_blocking(move || {
            Ok(journal::read_memo(reader.lock().as_mut().ok_or_else(closed)?, &key)?)
        })
        .await
        .map_err(|_| closed())?
    }

    async fn balance(&self, account: &Account) -> Result<Balance, LedgerError> {
        Ok(self.books.balance(account))
    }

    async fn balances(&self) -> Result<Vec<(Account, Balance)>, LedgerError> {
        Ok(self.books.balances())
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
