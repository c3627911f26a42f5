//! What every ledger does.

use async_trait::async_trait;

use crate::{Account, Amount, EmbeddedLedger, Hold, Posting};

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
    #[error(
        "a {kind} record has version {found}, and this version of Stoa reads up to {known}: upgrade Stoa"
    )]
    NewerRecord { kind: &'static str, found: u32, known: u32 },
    #[error("a {kind} record has no index named {index}")]
    UndeclaredIndex { kind: &'static str, index: &'static str },
    #[error("a record of the posting has no JSON form")]
    UnwritableRecord,
}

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

/// A double-entry ledger.
#[async_trait]
pub trait Ledger: Send + Sync {
    /// The journal on this agent's own disk, which every ledger keeps, and which answers all reads.
    fn journal(&self) -> &EmbeddedLedger;

    /// Sets how high an account's balance may rise. Every limit is zero when the ledger opens.
    fn set_limit(&self, account: Account, limit: Amount);

    /// Reserves a debit within the account's limit. No hold outlives the process.
    async fn hold(&self, account: Account, amount: Amount) -> Result<Hold, LedgerError>;

    /// Returns once the posting is on disk. On an error its holds are voided.
    async fn post(&self, posting: Posting) -> Result<(), LedgerError>;

    /// Whether a packet could be booked now.
    async fn check(&self) -> Result<(), LedgerError>;

    /// Checks the books, and describes each mismatch.
    async fn audit(&self) -> Result<Vec<String>, LedgerError>;

    /// Finishes the postings under way, and refuses later ones.
    async fn close(&self);

    fn balance(&self, account: &Account) -> Balance {
        self.journal().books.balance(account)
    }

    /// Every account that has postings, holds or a limit, in order.
    fn balances(&self) -> Vec<(Account, Balance)> {
        self.journal().books.balances()
    }
}
