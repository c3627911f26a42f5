//! The ledger's one writer. It commits whatever has queued up while the last commit was flushing,
//! so a lone posting waits for no timer and a crowd shares one flush.

use std::collections::HashMap;
use std::sync::Arc;

use stoa_identity::{Digest, unix_now};
use stoa_migrations::{Db, DbError, Value};
use tokio::sync::{mpsc, oneshot};

use super::books::Books;
use crate::{Account, LedgerError, Memo, Posting};

const POSTINGS_PER_COMMIT: usize = 4096;

type Done = oneshot::Sender<Result<(), LedgerError>>;

pub(super) enum Command {
    Post(Posting, Done),
    Close(oneshot::Sender<()>),
}

#[derive(Clone, Copy)]
struct AccountRow {
    id: i64,
    balance: i128,
}

pub(super) struct Journal {
    db: Db,
    books: Arc<Books>,
    accounts: HashMap<Account, AccountRow>,
}

impl Journal {
    pub(super) fn load(mut db: Db, books: Arc<Books>) -> Result<Self, DbError> {
        let accounts = db.rows("SELECT id, name, balance FROM accounts", [], |row| {
            let name = row.text(1)?;
            let damaged = || DbError::Damaged(format!("the account {name:?} is unreadable"));
            let balance = row.text(2)?.parse().map_err(|_| damaged())?;
            let account = Account::from_name(&name).ok_or_else(damaged)?;
            Ok((account, AccountRow { id: row.integer(0)?, balance }))
        })?;
        books.settle(accounts.iter().map(|(a, row)| (a.clone(), row.balance)), [].iter_mut());
        Ok(Self { db, books, accounts: accounts.into_iter().collect() })
    }

    pub(super) fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let (mut taken, mut closers) = (Vec::new(), Vec::new());
        while commands.blocking_recv_many(&mut taken, POSTINGS_PER_COMMIT) > 0 {
            let (mut postings, mut waiters) = (Vec::new(), Vec::new());
            for command in taken.drain(..) {
                match command {
                    Command::Post(posting, done) => {
                        postings.push(posting);
                        waiters.push(done);
                    }
                    Command::Close(done) => {
                        commands.close();
                        closers.push(done);
                    }
                }
            }
            let outcome = self.commit(postings).map_err(LedgerError::from);
            if let Err(error) = &outcome {
                tracing::error!("{} postings were refused: {error}", waiters.len());
            }
            for done in waiters {
                let _ = done.send(outcome.clone());
            }
        }
        drop(self);
        drop(closers);
    }

    fn commit(&mut self, mut postings: Vec<Posting>) -> Result<(), DbError> {
        let changed = self.db.write(|db| {
            let mut batch = Batch { db, known: &self.accounts, changed: HashMap::new() };
            let now = seconds(unix_now());
            postings.iter().try_for_each(|posting| batch.add(posting, &now))?;
            if postings.iter().any(|posting| !posting.memos.is_empty()) {
                batch.forget_old_memos(now, postings.len())?;
            }
            batch.finish()
        })?;
        self.books.settle(
            changed.iter().map(|(account, row)| (account.clone(), row.balance)),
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
}

impl Batch<'_> {
    fn add(&mut self, posting: &Posting, now: &Value) -> Result<(), DbError> {
        for transfer in posting.transfers() {
            let amount = i64::try_from(transfer.amount.units()).map_err(|_| overflow())?;
            let debit = self.adjust(transfer.debit, amount.into())?;
            let credit = self.adjust(transfer.credit, -i128::from(amount))?;
            self.db.execute(
                "INSERT INTO transfers (posted_at, debit, credit, amount) VALUES (?, ?, ?, ?)",
                [now.clone(), debit.into(), credit.into(), amount.into()],
            )?;
        }
        for Memo { key, value, keep_until } in &posting.memos {
            self.db.execute(
                "INSERT OR REPLACE INTO memos (key, value, keep_until) VALUES (?, ?, ?)",
                [
                    key.as_bytes().to_vec().into(),
                    value.clone().into(),
                    keep_until.map_or(Value::Null, seconds),
                ],
            )?;
        }
        Ok(())
    }

    /// Changes a balance, and gives the account's row id.
    fn adjust(&mut self, account: &Account, change: i128) -> Result<i64, DbError> {
        let mut row = match self.changed.get(account).or_else(|| self.known.get(account)) {
            Some(row) => *row,
            None => {
                let name = account.to_name().into();
                self.db.execute("INSERT INTO accounts (name, balance) VALUES (?, '0')", [name])?;
                AccountRow { id: self.db.last_row_id(), balance: 0 }
            }
        };
        row.balance = row.balance.checked_add(change).ok_or_else(overflow)?;
        self.changed.insert(account.clone(), row);
        Ok(row.id)
    }

    /// Removes more than a batch can add, so old memos never pile up.
    fn forget_old_memos(&mut self, now: Value, postings: usize) -> Result<usize, DbError> {
        self.db.execute(
            "DELETE FROM memos WHERE rowid IN (SELECT rowid FROM memos WHERE keep_until < ? LIMIT ?)",
            [now, (4 * postings as i64).into()],
        )
    }

    fn finish(self) -> Result<HashMap<Account, AccountRow>, DbError> {
        for row in self.changed.values() {
            self.db.execute(
                "UPDATE accounts SET balance = ? WHERE id = ?",
                [row.balance.to_string().into(), row.id.into()],
            )?;
        }
        Ok(self.changed)
    }
}

pub(super) fn read_memo(db: &mut Db, key: &Digest) -> Result<Option<Vec<u8>>, DbError> {
    db.first(
        "SELECT value FROM memos WHERE key = ? AND (keep_until IS NULL OR keep_until >= ?)",
        [key.as_bytes().to_vec().into(), seconds(unix_now())],
        |row| row.blob(0),
    )
}

fn seconds(time: u64) -> Value {
    i64::try_from(time).unwrap_or(i64::MAX).into()
}

fn overflow() -> DbError {
    DbError::Sql(LedgerError::Overflow.to_string())
}
