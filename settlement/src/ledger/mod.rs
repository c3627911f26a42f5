//! What every ledger does.

mod embedded;

use async_trait::async_trait;

pub use self::embedded::{EmbeddedLedger, Entry};
use crate::{Account, Amount, Balance, Hold, LedgerError, Posting};

/// A double-entry ledger.
///
/// ```
/// use stoa_settlement::{Account, Amount, EmbeddedLedger, Ledger, Posting, Service};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// let ledger = EmbeddedLedger::open(&folder.path().join("ledger.db"))?;
/// ledger.set_limit(Account::Grants, Amount::new(10));
/// let hold = ledger.hold(Account::Grants, Amount::new(7)).await?;
/// ledger.post(Posting::default().transfer(hold, Account::Earnings(Service::Work))).await?;
/// assert_eq!(ledger.balance(&Account::Grants).available(), Amount::new(3));
/// # Ok(()) }
/// ```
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
