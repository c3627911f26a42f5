//! What every ledger does.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use stoa_identity::Digest;

use crate::{Account, Amount};

/// Why the books were not changed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    #[error("only {available} is available")]
    OverLimit { available: Amount },
    #[error("a posting must credit exactly what it holds")]
    Unbalanced,
    #[error("the amount is too large for the ledger")]
    Overflow,
    #[error("the ledger is unavailable: {0}")]
    Unavailable(String),
}

/// The state of one account.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Balance {
    /// Debits less credits.
    pub posted: i128,
    /// Debits that are reserved and not yet posted.
    pub held: Amount,
    /// How high `posted` and `held` together may rise.
    pub limit: Amount,
}

impl Balance {
    /// The most that a new hold may take.
    pub fn available(&self) -> Amount {
        let room = (i128::from(self.limit) - i128::from(self.held)).saturating_sub(self.posted);
        Amount::new(u64::try_from(room.max(0)).unwrap_or(u64::MAX))
    }
}

pub(crate) trait Release: Send + Sync {
    fn release(&self, account: &Account, amount: Amount);
}

/// A reserved debit. Dropping it voids it, so no path through the code leaves one stuck.
#[must_use = "a hold is voided when it is dropped"]
pub struct Hold {
    pub(crate) account: Account,
    pub(crate) amount: Amount,
    pub(crate) ledger: Option<Arc<dyn Release>>,
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(ledger) = self.ledger.take() {
            ledger.release(&self.account, self.amount);
        }
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Hold({} on {:?})", self.amount, self.account)
    }
}

/// A record of what a posting paid for. It replaces any earlier one with its key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Memo {
    pub key: Digest,
    pub value: Vec<u8>,
    /// Seconds since 1970, or `None` for ever.
    pub keep_until: Option<u64>,
}

/// Holds, and where their money goes. All of it is written, or none.
#[derive(Debug, Default)]
#[must_use = "a posting's holds are voided when it is dropped"]
pub struct Posting {
    pub(crate) holds: Vec<Hold>,
    pub(crate) credits: Vec<(Account, Amount)>,
    pub(crate) memos: Vec<Memo>,
}

/// One line of the journal.
pub(crate) struct Transfer<'a> {
    pub(crate) debit: &'a Account,
    pub(crate) credit: &'a Account,
    pub(crate) amount: Amount,
}

impl Posting {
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

    /// Moves a whole hold to one account, apart from the rest, which may be in another unit.
    pub fn transfer(mut self, hold: Hold, to: Account) -> Self {
        if !hold.amount.is_zero() {
            self.credits.insert(0, (to, hold.amount));
            self.holds.insert(0, hold);
        }
        self
    }

    pub fn memo(mut self, memo: Memo) -> Self {
        self.memos.push(memo);
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.holds.is_empty() && self.credits.is_empty() && self.memos.is_empty()
    }

    pub(crate) fn is_balanced(&self) -> bool {
        let debits: i128 = self.holds.iter().map(|hold| i128::from(hold.amount)).sum();
        debits == self.credits.iter().map(|(_, amount)| i128::from(*amount)).sum::<i128>()
    }

    /// Pours the holds into the credits, in order.
    pub(crate) fn transfers(&self) -> impl Iterator<Item = Transfer<'_>> {
        let mut debits = self.holds.iter().map(|hold| (&hold.account, hold.amount));
        let mut credits = self.credits.iter().map(|(account, amount)| (account, *amount));
        let (mut source, mut sink) = (debits.next(), credits.next());
        std::iter::from_fn(move || {
            let ((debit, offered), (credit, wanted)) = (source?, sink?);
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

/// A double-entry ledger.
#[async_trait]
pub trait Ledger: Send + Sync {
    /// Sets how high an account's balance may rise. Every limit is zero when the ledger opens.
    async fn set_limit(&self, account: Account, limit: Amount) -> Result<(), LedgerError>;

    /// Reserves a debit within the account's limit. No hold outlives the process.
    async fn hold(&self, account: Account, amount: Amount) -> Result<Hold, LedgerError>;

    /// Returns once the posting is on disk. On an error its holds are voided.
    async fn post(&self, posting: Posting) -> Result<(), LedgerError>;

    /// The value of a posted memo.
    async fn memo(&self, key: Digest) -> Result<Option<Vec<u8>>, LedgerError>;

    async fn balance(&self, account: &Account) -> Result<Balance, LedgerError>;

    /// Every account that has postings, holds or a limit, in order.
    async fn balances(&self) -> Result<Vec<(Account, Balance)>, LedgerError>;

    /// Finishes the postings under way, and refuses later ones.
    async fn close(&self);
}
