//! Holds, and the postings that they go into.

use std::fmt;
use std::sync::Arc;

use crate::embedded::Books;
use crate::embedded::record_table::RecordChange;
use crate::{Account, Amount};

/// The most that SQLite's integers take.
pub const MAX_TRANSFER: Amount = Amount::new(i64::MAX as u64);

/// A reserved debit. Dropping it voids it, so no path through the code leaves one stuck.
#[must_use = "a hold is voided when it is dropped"]
pub struct Hold {
    pub(crate) account: Account,
    pub(crate) amount: Amount,
    pub(crate) books: Option<Arc<Books>>,
    #[cfg(feature = "tigerbeetle")]
    pub(crate) pending: Option<crate::tigerbeetle::Pending>,
}

impl Hold {
    /// One that reserves nothing, unless it is given `books`.
    pub(crate) fn new(account: Account, amount: Amount, books: Option<Arc<Books>>) -> Self {
        Self {
            account,
            amount,
            books,
            #[cfg(feature = "tigerbeetle")]
            pending: None,
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(books) = self.books.take() {
            books.release(&self.account, self.amount);
        }
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Hold({} on {})", self.amount, self.account)
    }
}

/// A credit that a packet in flight may bring. It counts as promised until it is posted or dropped,
/// so that a peer can tell a FULFILL that is on its way from one that was lost.
#[must_use = "a promise ends when it is dropped"]
pub struct Promise {
    pub(crate) account: Account,
    pub(crate) amount: Amount,
    pub(crate) books: Option<Arc<Books>>,
}

impl Drop for Promise {
    fn drop(&mut self) {
        if let Some(books) = self.books.take() {
            books.promise(&self.account, -i128::from(self.amount));
        }
    }
}

/// Is told its row in the outbox, once that is on disk.
pub(crate) type OnCommit = Box<dyn FnOnce(i64) + Send>;
/// Makes one row of the outbox from all the postings of a commit.
pub(crate) type Outbox = Arc<dyn Fn(&mut [Posting]) -> (Vec<u8>, OnCommit) + Send + Sync>;

/// Holds, and where their money goes. All of it is written, or none.
#[derive(Default)]
#[must_use = "a posting's holds are voided when it is dropped"]
pub struct Posting {
    pub(crate) holds: Vec<Hold>,
    pub(crate) credits: Vec<(Account, Amount)>,
    pub(crate) promises: Vec<Promise>,
    pub(crate) records: Vec<RecordChange>,
    pub(crate) has_unwritable_record: bool,
    /// `None` for trade.
    pub(crate) reason: Option<String>,
    pub(crate) outbox: Option<Outbox>,
}

/// One line of the journal.
pub(crate) struct Transfer<'a> {
    pub(crate) debit: &'a Account,
    pub(crate) credit: &'a Account,
    pub(crate) amount: Amount,
}

impl Posting {
    /// A posting that is not trade: a settlement or an adjustment.
    pub fn because(reason: impl Into<String>) -> Self {
        Self { reason: Some(reason.into()), ..Self::default() }
    }

    pub fn debit(mut self, hold: Hold) -> Self {
        if !hold.amount.is_zero() {
            self.holds.push(hold);
        }
        self
    }

    pub fn credit(mut self, account: Account, amount: Amount) -> Self {
        if !amount.is_zero() {
            self.credits.push((account, amount));
        }
        self
    }

    /// Keeps a promise until this posting is on disk. The credit itself is added apart.
    pub fn keeping(mut self, promise: Promise) -> Self {
        self.promises.extend(promise.books.is_some().then_some(promise));
        self
    }

    /// Moves a whole hold to one account, apart from the rest, which may be in another unit.
    pub fn transfer(mut self, hold: Hold, to: Account) -> Self {
        if !hold.amount.is_zero() {
            self.credits.insert(0, (to, hold.amount));
            self.holds.insert(0, hold);
        }
        self
    }

    /// Moves an amount whatever the limit, for money that has already moved elsewhere.
    pub fn force(self, debit: Account, credit: Account, amount: Amount) -> Self {
        self.transfer(Hold::new(debit, amount, None), credit)
    }

    /// Both as one, with this one's reason.
    pub fn and(mut self, mut other: Self) -> Self {
        self.holds.append(&mut other.holds);
        self.credits.append(&mut other.credits);
        self.promises.append(&mut other.promises);
        self.records.append(&mut other.records);
        self.has_unwritable_record |= other.has_unwritable_record;
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.holds.is_empty() && self.credits.is_empty() && self.records.is_empty()
    }

    pub(crate) fn check(&self) -> Result<(), crate::LedgerError> {
        if self.has_unwritable_record {
            return Err(crate::LedgerError::UnwritableRecord);
        }
        let debits: i128 = self.holds.iter().map(|hold| i128::from(hold.amount)).sum();
        if debits != self.credits.iter().map(|(_, amount)| i128::from(*amount)).sum::<i128>() {
            return Err(crate::LedgerError::Unbalanced);
        }
        match self.holds.iter().any(|hold| hold.amount > MAX_TRANSFER) {
            true => Err(crate::LedgerError::Overflow),
            false => Ok(()),
        }
    }

    /// Pours the holds into the credits, in order.
    pub(crate) fn transfers(&self) -> impl Iterator<Item = Transfer<'_>> {
        let mut debits = self.holds.iter().map(|hold| (&hold.account, hold.amount));
        let mut credits = self.credits.iter().map(|(account, amount)| (account, *amount));
        let mut source = debits.next();
        let mut sink = credits.next();
        std::iter::from_fn(move || {
            let (debit, offered) = source?;
            let (credit, wanted) = sink?;
            let amount = offered.min(wanted);
            source = if offered > amount {
                Some((debit, offered.excess_over(amount)))
            } else {
                debits.next()
            };
            sink = if wanted > amount {
                Some((credit, wanted.excess_over(amount)))
            } else {
                credits.next()
            };
            Some(Transfer { debit, credit, amount })
        })
    }
}
