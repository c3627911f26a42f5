//! What lets a payment outlast a crash: its payer's open row, and its payee's receipt.

use stoa_identity::{Digest, PublicKey};
use stoa_migrations::{Db, DbError, Row, Value};

use crate::record_table::integer;
use crate::{Account, Amount};

/// The highest id that a payment can have.
pub const MAX_PAYMENT_ID: u64 = i64::MAX as u64;

/// A paid packet whose outcome its sender has not yet booked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OpenPayment {
    /// Higher than that of any earlier payment by this agent.
    pub id: u64,
    pub payee: PublicKey,
    pub amount: Amount,
    pub condition: Digest,
    pub funding: Funding,
}

/// Where a payment's money comes from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Funding {
    pub account: Account,
    /// The payment's amount, and a hop's fee.
    pub outlay: Amount,
    /// For a packet that is forwarded: its id at the peer whose account pays.
    pub upstream_id: Option<u64>,
    /// For a packet of the agent's own: what it buys, in the buyer's terms.
    pub purpose: Option<Digest>,
}

/// What a posting does to the open payments or the receipts.
pub(crate) enum PaymentChange {
    Open(Box<OpenPayment>),
    Close { id: u64 },
    Receipt { payer: PublicKey, id: u64, fulfillment: Digest },
    ForgetReceipts { payer: PublicKey, below: u64 },
}

fn blob(bytes: &[u8]) -> Value {
    bytes.to_vec().into()
}

/// Every paid packet makes these changes, so the rows of a whole commit share statements.
pub(crate) fn apply<'a>(
    db: &mut Db,
    changes: impl Iterator<Item = &'a PaymentChange>,
) -> Result<(), DbError> {
    let mut opened = Vec::new();
    let mut closed = Vec::new();
    let mut receipts = Vec::new();
    for change in changes {
        match change {
            PaymentChange::Open(payment) => opened.push(to_row(payment)),
            PaymentChange::Close { id } => closed.push(*id),
            PaymentChange::Receipt { payer, id, fulfillment } => {
                receipts.push([blob(payer.as_bytes()), integer(*id), blob(fulfillment.as_bytes())]);
            }
            PaymentChange::ForgetReceipts { payer, below } => {
                let sql = "DELETE FROM receipts WHERE payer = ? AND id < ?";
                db.execute(sql, [blob(payer.as_bytes()), integer(*below)])?;
            }
        }
    }
    db.insert_all("INSERT OR FAIL INTO open_payments VALUES", opened)?;
    // A payer that uses an id twice gets one receipt.
    db.insert_all("INSERT OR IGNORE INTO receipts VALUES", receipts)?;
    closed.sort_unstable();
    for run in closed.chunk_by(|id, next| id + 1 == *next) {
        let ends = [run[0], run[run.len() - 1]].map(integer);
        db.execute("DELETE FROM open_payments WHERE id BETWEEN ? AND ?", ends)?;
    }
    Ok(())
}

fn to_row(payment: &OpenPayment) -> [Value; 8] {
    let Funding { account, outlay, upstream_id, purpose } = &payment.funding;
    [
        integer(payment.id),
        blob(payment.payee.as_bytes()),
        integer(payment.amount.units()),
        blob(payment.condition.as_bytes()),
        account.to_string().into(),
        integer(outlay.units()),
        integer(upstream_id.unwrap_or(0)),
        blob(purpose.as_ref().map_or(&[], |purpose| purpose.as_bytes())),
    ]
}

fn damaged() -> DbError {
    DbError::Damaged("a payment or its receipt is unreadable".into())
}

fn hash(row: &Row, column: i32) -> Result<[u8; 32], DbError> {
    row.blob(column)?.try_into().map_err(|_| damaged())
}

fn from_row(row: &Row) -> Result<OpenPayment, DbError> {
    let number = |column| u64::try_from(row.integer(column)?).map_err(|_| damaged());
    Ok(OpenPayment {
        id: number(0)?,
        payee: PublicKey::from_bytes(hash(row, 1)?),
        amount: number(2)?.into(),
        condition: Digest::from_bytes(hash(row, 3)?),
        funding: Funding {
            account: Account::from_name(&row.text(4)?).ok_or_else(damaged)?,
            outlay: number(5)?.into(),
            upstream_id: Some(number(6)?).filter(|id| *id > 0),
            purpose: row.blob(7)?.try_into().ok().map(Digest::from_bytes),
        },
    })
}

pub(crate) fn all_open(db: &mut Db) -> Result<Vec<OpenPayment>, DbError> {
    db.rows("SELECT * FROM open_payments", [], from_row)
}

pub(crate) fn last_id(db: &mut Db) -> Result<u64, DbError> {
    let sql = "SELECT seq FROM sqlite_sequence WHERE name = 'open_payments'";
    Ok(db.first(sql, [], |row| row.integer(0))?.map_or(0, i64::unsigned_abs))
}

pub(crate) fn receipt(db: &mut Db, payer: PublicKey, id: u64) -> Result<Option<Digest>, DbError> {
    let sql = "SELECT fulfillment FROM receipts WHERE payer = ? AND id = ?";
    db.first(sql, [blob(payer.as_bytes()), integer(id)], |row| hash(row, 0).map(Digest::from_bytes))
}
