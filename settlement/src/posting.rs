//! Postings: what is written to the ledger in one step.

use std::sync::Arc;

use stoa_identity::{Digest, PublicKey};

use crate::payments::PaymentChange;
use crate::record_table::RecordChange;
use crate::{Account, Amount, Hold, LedgerError, MAX_TRANSFER, OpenPayment, PromisedCredit};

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
    pub(crate) promises: Vec<PromisedCredit>,
    pub(crate) records: Vec<RecordChange>,
    pub(crate) has_unwritable_record: bool,
    pub(crate) payments: Vec<PaymentChange>,
    /// If a power cut undid it, it would be made again, or not be missed.
    pub(crate) is_recoverable: bool,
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

    /// A debit whatever the limit, for money that has already moved elsewhere.
    pub fn debit_anyway(self, account: Account, amount: Amount) -> Self {
        self.debit(Hold::new(account, amount, None))
    }

    pub fn credit(mut self, account: Account, amount: Amount) -> Self {
        if !amount.is_zero() {
            self.credits.push((account, amount));
        }
        self
    }

    /// Keeps a promise until this posting is on disk. The credit itself is added apart.
    pub fn keeping(mut self, promise: PromisedCredit) -> Self {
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

    /// Notes a payment before its packet leaves.
    pub fn opening(mut self, payment: OpenPayment) -> Self {
        self.payments.push(PaymentChange::Open(Box::new(payment)));
        self
    }

    /// Ends an open payment, whatever its outcome.
    pub fn closing(mut self, id: u64) -> Self {
        self.payments.push(PaymentChange::Close { id });
        self
    }

    /// Keeps the proof that a peer's payment was fulfilled, in case the peer never hears.
    pub fn with_receipt(mut self, payer: PublicKey, id: u64, fulfillment: Digest) -> Self {
        self.payments.push(PaymentChange::Receipt { payer, id, fulfillment });
        self
    }

    /// Lets it be acknowledged once it is written, and flushed with whatever comes next. That is for
    /// a posting that would be made again after a power cut. See [`crate::EmbeddedLedger::flush`].
    pub fn recoverable(self) -> Self {
        Self { is_recoverable: true, ..self }
    }

    /// Both as one, with this one's reason.
    pub fn and(mut self, mut other: Self) -> Self {
        self.holds.append(&mut other.holds);
        self.credits.append(&mut other.credits);
        self.promises.append(&mut other.promises);
        self.records.append(&mut other.records);
        self.has_unwritable_record |= other.has_unwritable_record;
        self.payments.append(&mut other.payments);
        self.is_recoverable &= other.is_recoverable;
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.holds.is_empty()
            && self.credits.is_empty()
            && self.records.is_empty()
            && self.payments.is_empty()
    }

    /// What goes on to another ledger must never be undone here.
    pub(crate) fn needs_flush(&self) -> bool {
        !self.is_recoverable || self.outbox.is_some()
    }

    pub(crate) fn check(&self) -> Result<(), LedgerError> {
        if self.has_unwritable_record {
            return Err(LedgerError::UnwritableRecord);
        }
        let debits: i128 = self.holds.iter().map(|hold| i128::from(hold.amount)).sum();
        if debits != self.credits.iter().map(|(_, amount)| i128::from(*amount)).sum::<i128>() {
            return Err(LedgerError::Unbalanced);
        }
        match self.holds.iter().any(|hold| hold.amount > MAX_TRANSFER) {
            true => Err(LedgerError::Overflow),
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
