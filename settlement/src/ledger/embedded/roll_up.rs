//! Replaces old entries of trade by one for each day and pair of accounts. The sums stay the same,
//! so the journal still adds up to the balances. An entry with a reason is never touched.

use std::collections::BTreeMap;

use stoa_migrations::{Db, DbError};
use stoa_seams::Timestamp;

use crate::record_table::integer;

/// Few enough that a packet behind them does not wait long.
const ENTRIES_PER_COMMIT: usize = 2000;
const DAY_SECONDS: i64 = 86_400;

/// A day, and the accounts that are debited and credited.
type Group = [i64; 3];

struct OldEntry {
    id: i64,
    group: Group,
    amount: i64,
    is_trade: bool,
}

/// The entry that holds a group's total.
struct Total {
    entry: i64,
    amount: i64,
    entries: i64,
}

pub(super) fn rolled_up_through(db: &mut Db) -> Result<i64, DbError> {
    Ok(db.first("SELECT through FROM rolled_up", [], |row| row.integer(0))?.unwrap_or(0))
}

/// Rolls up the next entries, as far as they are of days that ended by `before`. Says whether there
/// were any.
pub(super) fn roll_up_some(db: &mut Db, before: Timestamp) -> Result<bool, DbError> {
    let entries = next_old_entries(db, before)?;
    let (Some(first), Some(last)) = (entries.first(), entries.last()) else { return Ok(false) };
    db.write(|db| {
        let mut totals = BTreeMap::<Group, Total>::new();
        let mut full = Vec::new();
        for entry in entries.iter().filter(|entry| entry.is_trade) {
            let earlier = match totals.remove(&entry.group) {
                None => stored_total(db, entry.group)?,
                known => known,
            };
            let sum = earlier.as_ref().and_then(|total| total.amount.checked_add(entry.amount));
            let total = match (earlier, sum) {
                (Some(total), Some(amount)) => {
                    Total { amount, entries: total.entries + 1, ..total }
                }
                (too_large, _) => {
                    full.extend(too_large.map(|total| (entry.group, total)));
                    Total { entry: entry.id, amount: entry.amount, entries: 1 }
                }
            };
            totals.insert(entry.group, total);
        }
        full.into_iter().chain(totals).try_for_each(|(group, total)| save(db, group, &total))?;
        db.execute(
            "DELETE FROM transfers WHERE id BETWEEN ? AND ? AND reason IS NULL
             AND id NOT IN (SELECT entry FROM daily_totals)",
            [first.id.into(), last.id.into()],
        )?;
        db.execute("UPDATE rolled_up SET through = ?", [last.id.into()])?;
        Ok(true)
    })
}

/// Never the journal's last, whose id the next entry's follows.
fn next_old_entries(db: &mut Db, before: Timestamp) -> Result<Vec<OldEntry>, DbError> {
    let sql =
        "SELECT id, posted_at, debit, credit, amount, reason ISNULL, posted_at < ?2 / 86400 * 86400
               FROM transfers WHERE id > ?1 AND id < (SELECT max(id) FROM transfers) ORDER BY id";
    let params = [rolled_up_through(db)?.into(), integer(before.seconds())];
    let rows = db.rows_up_to(ENTRIES_PER_COMMIT, sql, params, |row| {
        let entry = OldEntry {
            id: row.integer(0)?,
            group: [row.integer(1)? / DAY_SECONDS, row.integer(2)?, row.integer(3)?],
            amount: row.integer(4)?,
            is_trade: row.integer(5)? == 1,
        };
        Ok((row.integer(6)? == 1).then_some(entry))
    })?;
    Ok(rows.into_iter().map_while(|entry| entry).collect())
}

fn stored_total(db: &mut Db, group: Group) -> Result<Option<Total>, DbError> {
    let sql = "SELECT entry, amount, entries FROM daily_totals d JOIN transfers ON id = entry
               WHERE day = ? AND d.debit = ? AND d.credit = ? ORDER BY entry DESC LIMIT 1";
    db.first(sql, group.map(Into::into), |row| {
        Ok(Total { entry: row.integer(0)?, amount: row.integer(1)?, entries: row.integer(2)? })
    })
}

fn save(db: &mut Db, [day, debit, credit]: Group, total: &Total) -> Result<(), DbError> {
    let Total { entry, amount, entries } = *total;
    db.execute("UPDATE transfers SET amount = ? WHERE id = ?", [amount, entry].map(Into::into))?;
    let row = [entry, day, debit, credit, entries].map(Into::into);
    db.execute("INSERT OR REPLACE INTO daily_totals VALUES (?, ?, ?, ?, ?)", row).map(drop)
}
