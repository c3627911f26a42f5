//! The balances in memory. `posted` changes only after the disk has it.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::ledger::Release;
use crate::{Account, Amount, Balance, Hold, LedgerError};

/// SQLite's largest integer.
const MAX_TRANSFER: Amount = Amount::new(i64::MAX as u64);

#[derive(Default)]
pub(super) struct Books(Mutex<HashMap<Account, Balance>>);

impl Books {
    pub(super) fn set_limit(&self, account: Account, limit: Amount) {
        self.0.lock().entry(account).or_default().limit = limit;
    }

    pub(super) fn reserve(&self, account: &Account, amount: Amount) -> Result<(), LedgerError> {
        let mut accounts = self.0.lock();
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

    /// Takes in new balances and lets go of the holds behind them in one step, so that no money is
    /// ever counted twice or not at all.
    pub(super) fn settle<'a>(
        &self,
        posted: impl Iterator<Item = (Account, i128)>,
        holds: impl Iterator<Item = &'a mut Hold>,
    ) {
        let mut accounts = self.0.lock();
        for (account, balance) in posted {
            accounts.entry(account).or_default().posted = balance;
        }
        for hold in holds {
            hold.ledger = None;
            release(&mut accounts, &hold.account, hold.amount);
        }
    }

    pub(super) fn balance(&self, account: &Account) -> Balance {
        self.0.lock().get(account).copied().unwrap_or_default()
    }

    pub(super) fn balances(&self) -> Vec<(Account, Balance)> {
        let mut all: Vec<_> = self.0.lock().iter().map(|(a, b)| (a.clone(), *b)).collect();
        all.sort_by(|left, right| left.0.cmp(&right.0));
        all
    }
}

fn release(accounts: &mut HashMap<Account, Balance>, account: &Account, amount: Amount) {
    if let Some(balance) = accounts.get_mut(account) {
        balance.held = balance.held.excess_over(amount);
    }
}

impl Release for Books {
    fn release(&self, account: &Account, amount: Amount) {
        release(&mut self.0.lock(), account, amount);
    }
}
