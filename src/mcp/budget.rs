//! What the model may spend.

use clap::Args;
use parking_lot::Mutex;
use stoa_runtime::{ErrorKind, Result};
use stoa_settlement::Amount;
use tokio::sync::{RwLock, RwLockReadGuard};

#[derive(Args)]
pub(crate) struct Allowance {
    /// The most for one call, fees included
    #[arg(long, value_name = "N", default_value_t = 1000.into())]
    pub(super) max: Amount,
    /// The most for all calls, until this command ends
    #[arg(long, value_name = "N", default_value_t = 10_000.into())]
    pub(super) budget: Amount,
    /// How much each agent that the model follows may owe; it counts as spent
    #[arg(long, value_name = "N", default_value_t = Amount::ZERO)]
    pub(super) credit: Amount,
    /// The kinds that it may publish. Some others move money, give credit or delete.
    #[arg(long, value_name = "KIND", value_delimiter = ',', default_values_t = [1, 6, 7, 1111, 30023])]
    pub(super) kinds: Vec<u16>,
}

pub(super) struct Budget {
    per_call: Amount,
    left: Mutex<Amount>,
    /// Each share reads this, so to write is to wait for them all.
    shares: RwLock<()>,
}

/// A call's limit, set aside so that calls side by side cannot pass the budget. It is all spent unless
/// the cost becomes known.
pub(super) struct Share<'a> {
    budget: &'a Budget,
    pub(super) max: Amount,
    _open: RwLockReadGuard<'a, ()>,
}

impl Budget {
    pub(super) fn new(allowance: &Allowance) -> Self {
        Self { per_call: allowance.max, left: allowance.budget.into(), shares: RwLock::default() }
    }

    pub(super) fn left(&self) -> Amount {
        *self.left.lock()
    }

    /// By default as much as one call may have.
    pub(super) async fn share(&self, asked: Option<u64>) -> Result<Share<'_>> {
        match asked.map(Amount::new) {
            Some(asked) if asked > self.per_call => Err(ErrorKind::OverLimit.because(
                format_args!("the operator allows at most {} for one call", self.per_call),
            )),
            asked => Ok(self.up_to(asked.unwrap_or(self.per_call)).await),
        }
    }

    /// Gives less than is wanted only when no other call may yet give some back.
    pub(super) async fn up_to(&self, wanted: Amount) -> Share<'_> {
        let open = self.shares.read().await;
        if let Some(max) = self.set_aside(wanted, wanted) {
            return Share { budget: self, max, _open: open };
        }
        drop(open);
        let alone = self.shares.write().await;
        let max = self.set_aside(Amount::ZERO, wanted).unwrap_or_default();
        Share { budget: self, max, _open: alone.downgrade() }
    }

    /// For what was set aside, and has turned out not to be spent.
    pub(super) fn give_back(&self, amount: Amount) {
        let mut left = self.left.lock();
        *left = left.checked_add(amount).unwrap_or(*left);
    }

    fn set_aside(&self, least: Amount, most: Amount) -> Option<Amount> {
        let mut left = self.left.lock();
        let taken = Some(most.min(*left)).filter(|taken| *taken >= least)?;
        *left = left.excess_over(taken);
        Some(taken)
    }
}

impl Share<'_> {
    pub(super) fn spend(self, cost: Amount) {
        self.budget.give_back(self.max.excess_over(cost));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_share_waits_for_what_others_give_back_and_an_unknown_cost_is_the_whole_share() {
        let budget =
            Budget { per_call: 60.into(), left: Mutex::new(100.into()), shares: RwLock::default() };
        assert!(budget.share(Some(61)).await.is_err());
        let first = budget.share(None).await.unwrap();
        assert!(budget.share(None).now_or_never().is_none());
        first.spend(7.into());
        for expected in [60, 33, 0] {
            assert_eq!(budget.share(None).await.unwrap().max.units(), expected);
        }
    }
}
