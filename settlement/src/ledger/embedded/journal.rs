//! The ledger's one writer. It commits whatever has queued up while the last commit was flushing,
//! so a lone posting waits for no timer and a crowd shares one flush.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use stoa_migrations::{BatchWriter, Db, DbError, Value};
use stoa_seams::hash::HashMap;
use stoa_seams::{Clock, Timestamp};
use tokio::sync::{mpsc, oneshot};

use super::roll_up;
use crate::books::{Books, Sums};
use crate::record_table::{self, integer};
use crate::{Account, LedgerError, Posting, payments};

type Done = oneshot::Sender<Result<(), LedgerError>>;

pub(super) enum Command {
    Post(Posting, Done),
    /// Some of the entries from before a time. The answer says whether there were any.
    RollUp(Timestamp, oneshot::Sender<Result<bool, DbError>>),
    Close(oneshot::Sender<()>),
}

#[derive(Clone, Copy)]
pub(super) struct AccountRow {
    pub(super) id: i64,
    pub(super) sums: Sums,
}

pub(super) fn read_accounts(db: &mut Db) -> Result<Vec<(Account, AccountRow)>, DbError> {
    db.rows("SELECT id, name, balance, traded_debits, traded_credits FROM accounts", [], |row| {
        let name = row.text(1)?;
        let damaged = || DbError::Damaged(format!("the account {name:?} is unreadable"));
        let sum = |column| {
            row.text(column)?
                .parse::<i128>()
                .ok()
                .filter(|sum| sum.unsigned_abs() < 1 << 120)
                .ok_or_else(damaged)
        };
        let sums = Sums { balance: sum(2)?, traded_debits: sum(3)?, traded_credits: sum(4)? };
        Ok((
            Account::from_name(&name).ok_or_else(damaged)?,
            AccountRow { id: row.integer(0)?, sums },
        ))
    })
}

pub(super) struct Journal {
    db: Db,
    books: Arc<Books>,
    accounts: HashMap<Account, AccountRow>,
    /// The outbox rows up to here are no longer needed.
    delivered: Arc<AtomicI64>,
    /// A minute that the table of minutes is known to have.
    noted_minute: Option<u64>,
    /// Those who wait for the file to be closed. They are told by being dropped.
    closers: Vec<oneshot::Sender<()>>,
}

impl BatchWriter for Journal {
    type Command = Command;
    const NAME: &'static str = "stoa-ledger";
    const BATCH: usize = 4096;

    fn write_batch(
        &mut self,
        batch: impl Iterator<Item = Command>,
        queue: &mut mpsc::Receiver<Command>,
    ) {
        let mut postings = Vec::new();
        let mut waiters = Vec::new();
        for command in batch {
            match command {
                Command::Post(posting, done) => {
                    postings.push(posting);
                    waiters.push(done);
                }
                Command::RollUp(before, done) => {
                    let _ = done.send(roll_up::roll_up_some(&mut self.db, before));
                }
                Command::Close(done) => {
                    queue.close();
                    self.closers.push(done);
                }
            }
        }
        if postings.is_empty() {
            return;
        }
        let outcome = self.commit(postings).map_err(LedgerError::from);
        let was_failing = self.books.is_failing.swap(outcome.is_err(), Ordering::Relaxed);
        if let (Err(error), false) = (&outcome, was_failing) {
            tracing::error!("postings are being refused: {error}");
        }
        for done in waiters {
            let _ = done.send(outcome.clone());
        }
    }

    fn finish(self) {
        drop(self.db);
        drop(self.closers);
    }
}

impl Journal {
    pub(super) fn load(
        mut db: Db,
        books: Arc<Books>,
        delivered: Arc<AtomicI64>,
    ) -> Result<Self, DbError> {
        // A result that may be kept no longer must not linger in a free page.
        db.rows("PRAGMA secure_delete = ON", [], |_| Ok(()))?;
        let accounts = read_accounts(&mut db)?;
        books.settle(accounts.iter().map(|(a, row)| (a.clone(), row.sums)), [].iter_mut());
        Ok(Self {
            db,
            books,
            accounts: accounts.into_iter().collect(),
            delivered,
            noted_minute: None,
            closers: Vec::new(),
        })
    }

    fn commit(&mut self, mut postings: Vec<Posting>) -> Result<(), DbError> {
        let needs_flush = postings.iter().any(Posting::needs_flush);
        self.db.set_flushing(needs_flush)?;
        let outbox = postings.iter().find_map(|posting| posting.outbox.clone());
        let (transfers, on_commit) = outbox.map(|plan| plan(&mut postings)).unzip();
        let changes_before = self.db.total_changes();
        let now = Clock::now();
        let minute = now.seconds() / 60;
        let begins_minute = self.noted_minute != Some(minute)
            && postings.iter().any(|posting| posting.transfers().next().is_some());
        let (changed, outbox_row) = self.db.write(|db| {
            if begins_minute {
                let sql = "INSERT OR IGNORE INTO minutes SELECT ?, coalesce(max(id), 0) + 1 FROM transfers";
                db.execute(sql, [integer(minute)])?;
            }
            let mut batch = Batch {
                db,
                known: &self.accounts,
                changed: HashMap::default(),
                transfers: Vec::new(),
            };
            let now = integer(now.seconds());
            postings.iter().try_for_each(|posting| batch.add(posting, &now))?;
            payments::apply(batch.db, postings.iter().flat_map(|posting| &posting.payments))?;
            if postings.iter().any(|posting| !posting.records.is_empty()) {
                // More than a batch adds, so that expired records never pile up.
                record_table::erase_expired(batch.db, 64 + 4 * postings.len())?;
            }
            if let through @ 1.. = self.delivered.swap(0, Ordering::Relaxed) {
                batch.db.execute("DELETE FROM outbox WHERE id <= ?", [through.into()])?;
            }
            if let Some(transfers) = transfers {
                batch
                    .db
                    .execute("INSERT INTO outbox (transfers) VALUES (?)", [transfers.into()])?;
            }
            let outbox_row = batch.db.last_row_id();
            Ok((batch.finish()?, outbox_row))
        })?;
        if begins_minute {
            self.noted_minute = Some(minute);
        }
        // A commit that changes nothing flushes nothing.
        if self.db.total_changes() != changes_before {
            self.books.is_unflushed.store(!needs_flush, Ordering::SeqCst);
        }
        on_commit.into_iter().for_each(|on_commit| on_commit(outbox_row));
        self.books.settle(
            changed.iter().map(|(account, row)| (account.clone(), row.sums)),
            postings.iter_mut().flat_map(|posting| &mut posting.holds),
        );
        self.accounts.extend(changed);
        Ok(())
    }
}

/// One transaction. Each account that it touches is written once, at the end.
struct Batch<'a> {
    db: &'a mut Db,
    known: &'a HashMap<Account, AccountRow>,
    changed: HashMap<Account, AccountRow>,
    transfers: Vec<[Value; 5]>,
}

impl Batch<'_> {
    fn add(&mut self, posting: &Posting, now: &Value) -> Result<(), DbError> {
        let is_trade = posting.reason.is_none();
        for transfer in posting.transfers() {
            let amount = i128::from(transfer.amount);
            let debit = self.adjust(transfer.debit, amount, is_trade)?;
            let credit = self.adjust(transfer.credit, -amount, is_trade)?;
            let reason =
                posting.reason.clone().map_or(Value::Null, |reason| Value::Blob(reason.into()));
            self.transfers.push([
                now.clone(),
                debit.into(),
                credit.into(),
                integer(transfer.amount.units()),
                reason,
            ]);
        }
        posting.records.iter().try_for_each(|change| change.apply(self.db))
    }

    /// Changes a balance, and gives the account's row id.
    fn adjust(&mut self, account: &Account, change: i128, is_trade: bool) -> Result<i64, DbError> {
        if let Some(row) = self.changed.get_mut(account) {
            row.sums.add(change, is_trade);
            return Ok(row.id);
        }
        let row = match self.known.get(account) {
            Some(row) => *row,
            None => {
                self.db.execute(
                    "INSERT INTO accounts VALUES (NULL, ?, '0', '0', '0')",
                    [account.to_string().into()],
                )?;
                AccountRow { id: self.db.last_row_id(), sums: Sums::default() }
            }
        };
        self.changed.insert(account.clone(), row);
        self.adjust(account, change, is_trade)
    }

    fn finish(self) -> Result<HashMap<Account, AccountRow>, DbError> {
        let sql = "INSERT OR FAIL INTO transfers (posted_at, debit, credit, amount, reason) VALUES";
        self.db.insert_all(sql, self.transfers)?;
        for AccountRow { id, sums } in self.changed.values() {
            let [balance, debits, credits] =
                [sums.balance, sums.traded_debits, sums.traded_credits]
                    .map(|sum| sum.to_string().into());
            self.db.execute(
                "UPDATE accounts SET balance = ?, traded_debits = ?, traded_credits = ? WHERE id = ?",
                [balance, debits, credits, (*id).into()],
            )?;
        }
        Ok(self.changed)
    }
}
