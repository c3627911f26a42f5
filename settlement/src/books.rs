//! The balances in memory, and the holds on them. `posted` changes only after the disk has it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use stoa_seams::hash::HashMap;

use crate::{Account, Amount, LedgerError};

/// The most that SQLite's integers take.
pub const MAX_TRANSFER: Amount = Amount::new(i64::MAX as u64);

/// The state of one account.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Balance {
    /// Debits less credits.
    pub posted: i128,
    /// Debits that are reserved and not yet posted.
    pub held: Amount,
    /// Credits that packets in flight may yet bring.
    pub promised: i128,
    /// How high `posted` and `held` together may rise.
    pub limit: Amount,
    /// All that trade has ever debited, as against settlements and adjustments.
    pub traded_debits: i128,
    /// All that trade has ever credited.
    pub traded_credits: i128,
}

impl Balance {
    /// The most that a new hold may take.
    pub fn available(&self) -> Amount {
        Amount::clamped(
            (i128::from(self.limit) - i128::from(self.held)).saturating_sub(self.posted),
        )
    }
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sums {
    pub(crate) balance: i128,
    pub(crate) traded_debits: i128,
    pub(crate) traded_credits: i128,
}

impl Sums {
    /// A debit is positive. No sum of SQLite's integers in SQLite's rows can pass 128 bits.
    pub(crate) fn add(&mut self, change: i128, is_trade: bool) {
        self.balance += change;
        if is_trade {
            self.traded_debits += change.max(0);
            self.traded_credits -= change.min(0);
        }
    }
}

#[derive(Default)]
pub(crate) struct Books {
    accounts: Mutex<HashMap<Account, Balance>>,
    /// The last write failed, as on a full disk.
    pub(crate) is_failing: AtomicBool,
    /// A power cut could undo the last commit.
    pub(crate) is_unflushed: AtomicBool,
}

impl Books {
    pub(crate) fn set_limit(&self, account: Account, limit: Amount) {
        self.accounts.lock().entry(account).or_default().limit = limit;
    }

    pub(crate) fn reserve(&self, account: &Account, amount: Amount) -> Result<(), LedgerError> {
        let mut accounts = self.accounts.lock();
        // No entry is made for an unknown account, or strangers could fill the map.
        let Some(balance) = accounts.get_mut(account) else {
            return Err(LedgerError::OverLimit { available: Amount::ZERO });
        };
        if amount > balance.available() {
            return Err(LedgerError::OverLimit { available: balance.available() });
        }
        if amount > MAX_TRANSFER {
            return Err(LedgerError::Overflow);
        }
        balance.held = balance.held.checked_add(amount).ok_or(LedgerError::Overflow)?;
        Ok(())
    }

    pub(crate) fn reserve_past_limit(&self, account: &Account, amount: Amount) {
        let mut accounts = self.accounts.lock();
        let balance = accounts.entry(account.clone()).or_default();
        balance.held = balance.held.saturating_add(amount);
    }

    pub(crate) fn release(&self, account: &Account, amount: Amount) {
        release(&mut self.accounts.lock(), account, amount);
    }

    pub(crate) fn promise(&self, account: &Account, change: i128) {
        let mut accounts = self.accounts.lock();
        let balance = accounts.entry(account.clone()).or_default();
        balance.promised += change;
        if *balance == Balance::default() {
            accounts.remove(account);
        }
    }

    /// Takes in new balances and lets go of the holds behind them in one step, so that no money is
    /// ever counted twice or not at all.
    pub(crate) fn settle<'a>(
        &self,
        posted: impl Iterator<Item = (Account, Sums)>,
        holds: impl Iterator<Item = &'a mut Hold>,
    ) {
        let mut accounts = self.accounts.lock();
        for (account, sums) in posted {
            let balance = accounts.entry(account).or_default();
            Sums {
                balance: balance.posted,
                traded_debits: balance.traded_debits,
                traded_credits: balance.traded_credits,
            } = sums;
        }
        for hold in holds {
            if hold.books.take().is_some() {
                release(&mut accounts, &hold.account, hold.amount);
            }
        }
    }

    pub(crate) fn balance(&self, account: &Account) -> Balance {
        self.accounts.lock().get(account).copied().unwrap_or_default()
    }

    pub(crate) fn balances(&self) -> Vec<(Account, Balance)> {
        let mut all: Vec<_> = self.accounts.lock().iter().map(|(a, b)| (a.clone(), *b)).collect();
        all.sort_by(|left, right| left.0.cmp(&right.0));
        all
    }
}

fn release(accounts: &mut HashMap<Account, Balance>, account: &Account, amount: Amount) {
    if let Some(balance) = accounts.get_mut(account) {
        balance.held = balance.held.excess_over(amount);
    }
}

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
pub struct PromisedCredit {
    pub(crate) account: Account,
    pub(crate) amount: Amount,
    pub(crate) books: Option<Arc<Books>>,
}

impl Drop for PromisedCredit {
    fn drop(&mut self) {
        if let Some(books) = self.books.take() {
            books.promise(&self.account, -i128::from(self.amount));
        }
    }
}
