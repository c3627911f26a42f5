//! The balances in memory. `posted` changes only after the disk has it.

use std::sync::atomic::AtomicBool;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::journal::Sums;
use crate::posting::MAX_TRANSFER;
use crate::{Account, Amount, Balance, Hold, LedgerError};

#[derive(Default)]
pub(crate) struct Books {
    accounts: Mutex<HashMap<Account, Balance>>,
    /// The last write failed, as on a full disk.
    pub(super) is_failing: AtomicBool,
}

impl Books {
    pub(super) fn set_limit(&self, account: Account, limit: Amount) {
        self.accounts.lock().entry(account).or_default().limit = limit;
    }

    pub(super) fn reserve(&self, account: &Account, amount: Amount) -> Result<(), LedgerError> {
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
    pub(super) fn settle<'a>(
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
