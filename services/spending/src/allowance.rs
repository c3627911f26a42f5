//! A token's budget. Each payment is counted on disk before it leaves, and is taken off again only
//! once it has certainly been refused, so no crash lets a token spend more.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::Digest;
use stoa_runtime::{ErrorKind, Result};
use stoa_seams::Clock;
use stoa_settlement::{Amount, Posting, Record, Records};

use crate::tokens::Token;

/// As long as a result is kept.
const FILE_MEMORY: Duration = Duration::from_hours(30 * 24);

/// The right to spend within one token's budget. Cheap to clone.
#[derive(Clone)]
pub struct Allowance(pub(crate) Arc<Token>);

/// The source of an error that no other seller could mend.
#[derive(Debug, thiserror::Error)]
#[error("too little is left of the token's budget")]
pub struct BudgetSpent;

/// Says that a token has given or bought the file that this is named for.
#[derive(Serialize, Deserialize)]
struct TokensFile {}

impl Record for TokensFile {
    const KIND: &'static str = "token's file";
}

fn name_of_file(token: Digest, sha256: Digest) -> Vec<u8> {
    [*token.as_bytes(), *sha256.as_bytes()].concat()
}

impl Allowance {
    /// Marks what is this token's own. A later token with the same name has another.
    pub fn id(&self) -> Digest {
        self.0.hash
    }

    /// The budget, and what is left of it.
    pub async fn budget(&self) -> (Amount, Amount) {
        let stored = self.0.stored.lock().await;
        let budget = stored.budget.unwrap_or_default();
        (budget, budget.excess_over(stored.spent))
    }

    /// Returns once the amount counts as spent, on disk.
    pub async fn reserve(&self, amount: Amount) -> Result<()> {
        if amount.is_zero() {
            return Ok(());
        }
        let mut stored = self.0.stored.lock().await;
        if self.0.revoked.is_cancelled() {
            return Err(ErrorKind::OverLimit.because("the token has been revoked"));
        }
        let before = stored.spent;
        let left = stored.budget.unwrap_or_default().excess_over(before);
        if amount > left {
            let error = ErrorKind::OverLimit.because(format_args!(
                "that takes {amount}, and {left} is left of the budget of the token {}",
                stored.name
            ));
            return Err(error
                .hint("`stoa token new NAME --budget AMOUNT` makes another")
                .with_source(BudgetSpent));
        }
        // Before the write, because the caller may stop waiting for that.
        stored.spent = before.saturating_add(amount);
        let written = self.0.ledger.post(stored.write()).await;
        Ok(written.inspect_err(|_| stored.spent = before)?)
    }

    /// For a reserved payment that was refused. If this is not written, the next change writes it.
    pub async fn release(&self, amount: Amount) {
        if amount.is_zero() {
            return;
        }
        let mut stored = self.0.stored.lock().await;
        stored.spent = stored.spent.excess_over(amount);
        if !self.0.revoked.is_cancelled() {
            let _ = self.0.ledger.post(stored.write()).await;
        }
    }

    /// Lets the token with this id read and send a file that it has given or bought.
    pub fn with_file(posting: Posting, id: Digest, sha256: Digest) -> Posting {
        let until = Some(Clock::now() + FILE_MEMORY);
        Records::put(posting, &name_of_file(id, sha256), &TokensFile {}, until)
    }

    /// Refuses another's file, without saying whether there is one.
    pub async fn check_file(&self, sha256: Digest) -> Result<()> {
        let owned =
            self.0.ledger.records::<TokensFile>().get(&name_of_file(self.id(), sha256)).await?;
        owned.map(drop).ok_or_else(|| stoa_runtime::invalid("this token has no such file"))
    }
}

impl std::fmt::Debug for Allowance {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Allowance").finish_non_exhaustive()
    }
}
