//! The ledger on libSQL. Limits and holds live in memory, so a hold costs no disk flush and dies
//! with the process; an open payment says which to make again. Postings share one flush.

mod journal;
mod roll_up;
mod statements;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;
use stoa_identity::{Digest, PublicKey};
use stoa_migrations::{BatchWriter, Db, DbError, LEDGER};
use stoa_seams::Timestamp;
use tokio::sync::{mpsc, oneshot};

use self::journal::{Command, Journal};
pub use self::statements::Entry;
use crate::books::Books;
use crate::payments::{self, PaymentChange};
use crate::record_table::{self, RecordChange, RecordRow};
use crate::{Account, Amount, Hold, Ledger, LedgerError, OpenPayment, Posting, PromisedCredit};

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

    pub fn promise(&self, account: Account, amount: Amount) -> PromisedCredit {
        let books = (!amount.is_zero()).then(|| self.books.clone());
        books.iter().for_each(|books| books.promise(&account, amount.into()));
        PromisedCredit { account, amount, books }
    }

    /// A hold whatever the limit, for money that may already have moved.
    pub fn pin(&self, account: Account, amount: Amount) -> Hold {
        self.books.reserve_past_limit(&account, amount);
        Hold::new(account, amount, Some(self.books.clone()))
    }

    /// Returns once no power cut can undo any posting so far. Call it between reading the books and
    /// telling a peer what they say.
    pub async fn flush(&self) -> Result<(), LedgerError> {
        if self.books.is_unflushed.load(Ordering::SeqCst) {
            self.post(expired_filler(0)).await?;
        }
        Ok(())
    }

    pub async fn open_payments(&self) -> Result<Vec<OpenPayment>, LedgerError> {
        self.read(payments::all_open).await
    }

    /// The highest id that any payment has had, or 0.
    pub async fn last_payment_id(&self) -> Result<u64, LedgerError> {
        self.read(payments::last_id).await
    }

    /// For each of a peer's payments, its fulfillment if there is a receipt.
    pub async fn receipts(
        &self,
        payer: PublicKey,
        ids: Vec<u64>,
    ) -> Result<Vec<Option<Digest>>, LedgerError> {
        self.read(move |db| ids.into_iter().map(|id| payments::receipt(db, payer, id)).collect())
            .await
    }

    /// Erases the receipts of the payments that a peer says it has booked.
    pub async fn forget_receipts(&self, payer: PublicKey, below: u64) -> Result<(), LedgerError> {
        // Or a commit with nothing to write would pass for proof that the disk has room again.
        self.check().await?;
        let payments = vec![PaymentChange::ForgetReceipts { payer, below }];
        self.post(Posting { payments, ..Posting::default() }.recoverable()).await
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

    /// Replaces the entries of trade from the days that ended by `before` with daily totals.
    pub async fn roll_up(&self, before: Timestamp) -> Result<(), LedgerError> {
        loop {
            let (done, outcome) = oneshot::channel();
            self.journal.send(Command::RollUp(before, done)).await.map_err(|_| closed())?;
            if !outcome.await.map_err(|_| closed())?? {
                return Ok(());
            }
        }
    }

    /// Erases the records whose time is up. Postings do some of that too, but an agent may be idle.
    /// With none to erase, it costs one look at an index.
    pub async fn forget_expired(&self) -> Result<(), LedgerError> {
        while self.read(record_table::has_expired).await? {
            self.post(expired_filler(0)).await?;
        }
        Ok(())
    }
}

/// A posting that writes so many bytes, and has the writer erase them with other expired records.
fn expired_filler(bytes: usize) -> Posting {
    let row = RecordRow { key: Digest::of(&[]), version: 1, value: vec![0; bytes] };
    let filler = RecordChange::PutRaw { row, keep_until: Some(Timestamp::MIN) };
    Posting { records: vec![filler], ..Posting::default() }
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
        posting.check()?;
        if posting.is_empty() {
            return Ok(());
        }
        let (done, outcome) = oneshot::channel();
        self.journal.send(Command::Post(posting, done)).await.map_err(|_| closed())?;
        outcome.await.map_err(|_| closed())?
    }

    async fn check(&self) -> Result<(), LedgerError> {
        if !self.books.is_failing.load(Ordering::Relaxed) && !self.journal.is_closed() {
            return Ok(());
        }
        self.post(expired_filler(TRIAL_BYTES)).await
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
