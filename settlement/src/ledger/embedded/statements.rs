//! Reads the journal: its entries, what they add up to, and whether the balances agree with that.

use std::collections::HashMap;

use stoa_migrations::{Db, DbError, Row};
use stoa_seams::Timestamp;

use super::EmbeddedLedger;
use super::journal::read_accounts;
use super::roll_up::rolled_up_through;
use crate::books::Sums;
use crate::record_table::integer;
use crate::{Account, Amount, LedgerError};

const ENTRIES_PER_READ: i64 = 2000;

/// One line of the journal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub id: i64,
    pub posted_at: Timestamp,
    pub debit: Account,
    pub credit: Account,
    pub amount: Amount,
    /// `None` for trade.
    pub reason: Option<String>,
    /// Of a daily total: how many entries it stands for.
    pub rolled_up: Option<u64>,
}

fn entry(row: &Row) -> Result<Entry, DbError> {
    let id = row.integer(0)?;
    let account = |column| {
        Account::from_name(&row.text(column)?)
            .ok_or_else(|| DbError::Damaged(format!("entry {id} names no account")))
    };
    let reason = (row.integer(5)? == 1).then(|| row.blob(6)).transpose()?;
    Ok(Entry {
        id,
        posted_at: Timestamp::from_seconds(row.integer(1)?.unsigned_abs()),
        debit: account(2)?,
        credit: account(3)?,
        amount: row.integer(4)?.unsigned_abs().into(),
        reason: reason.map(|reason| String::from_utf8_lossy(&reason).into()),
        rolled_up: Some(row.integer(7)?.unsigned_abs()).filter(|entries| *entries > 0),
    })
}

fn entries(db: &mut Db, after: i64) -> Result<Vec<Entry>, DbError> {
    let sql = "SELECT t.id, posted_at, coalesce(d.name, ''), coalesce(c.name, ''), amount, reason NOTNULL,
                      reason, coalesce(entries, 0)
               FROM transfers t LEFT JOIN accounts d ON d.id = t.debit LEFT JOIN accounts c ON c.id = t.credit
               LEFT JOIN daily_totals ON entry = t.id
               WHERE t.id > ? ORDER BY t.id LIMIT ?";
    db.rows(sql, [after.into(), ENTRIES_PER_READ.into()], entry)
}

fn audit(db: &mut Db) -> Result<Vec<String>, DbError> {
    let mut faults = db.rows("PRAGMA quick_check", [], |row| row.text(0))?;
    faults.retain(|fault| fault != "ok");
    let mut summed = HashMap::<Account, Sums>::new();
    let rolled_up_through = rolled_up_through(db)?;
    let mut last = 0;
    loop {
        let page = entries(db, last)?;
        if page.is_empty() {
            break;
        }
        for Entry { id, debit, credit, amount, reason, .. } in page {
            if id > std::mem::replace(&mut last, id).max(rolled_up_through) + 1 {
                faults.push(format!("the journal has a gap before entry {id}"));
            }
            summed.entry(debit).or_default().add(amount.into(), reason.is_none());
            summed.entry(credit).or_default().add(-i128::from(amount), reason.is_none());
        }
    }
    let accounts = read_accounts(db)?;
    for (account, row) in &accounts {
        let kept = row.sums;
        let sums = summed.remove(account).unwrap_or_default();
        if kept.balance != sums.balance {
            faults.push(format!(
                "{account} has a balance of {}, and its entries add up to {}",
                kept.balance, sums.balance
            ));
        } else if kept != sums {
            faults.push(format!("{account} has running totals that its entries do not add up to"));
        }
    }
    let total =
        accounts.iter().fold(0_i128, |total, (_, row)| total.saturating_add(row.sums.balance));
    faults.extend((total != 0).then(|| format!("the balances add up to {total}, not to zero")));
    Ok(faults)
}

impl EmbeddedLedger {
    /// The next entries after the one with this id, or none at the end.
    pub async fn entries_after(&self, id: i64) -> Result<Vec<Entry>, LedgerError> {
        self.read(move |db| entries(db, id)).await
    }

    /// An id after which lie all the entries from a time on, and few others.
    pub async fn last_entry_before(&self, time: Timestamp) -> Result<i64, LedgerError> {
        let sql = "SELECT coalesce(min(first_id) - 1, (SELECT max(id) FROM transfers), 0)
                   FROM minutes WHERE minute >= ?";
        let minute = integer(time.seconds() / 60);
        self.read(move |db| Ok(db.first(sql, [minute], |row| row.integer(0))?.unwrap_or(0))).await
    }

    /// On a connection of its own, because it is long, and packets wait for the shared one.
    pub(crate) async fn audit_journal(&self) -> Result<Vec<String>, LedgerError> {
        let path = self.path.clone();
        let auditing = stoa_seams::blocking(move || Db::reader(&path)?.read(audit));
        match auditing.await.map_err(|_| super::closed())? {
            Err(damage @ DbError::Damaged(_)) => Ok(vec![damage.to_string()]),
            faults => Ok(faults?),
        }
    }
}
