//! What the model may spend.

use clap::Args;
use parking_lot::Mutex;
use stoa_settlement::Amount;

use crate::error::{ErrorKind, Result};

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
}

/// A call's limit, set aside so that calls side by side cannot pass the budget. It is all spent unless
/// the cost becomes known.
pub(super) struct Share<'a> {
    budget: &'a Budget,
    pub(super) max: Amount,
}

impl Budget {
    pub(super) fn new(allowance: &Allowance) -> Self {
        Self { per_call: allowance.max, left: allowance.budget.into() }
    }

    pub(super) fn left(&self) -> Amount {
        *self.left.lock()
    }

    /// By default as much as one call may have.
    pub(super) fn share(&self, asked: Option<u64>) -> Result<Share<'_>> {
        match asked.map(Amount::new) {
            Some(asked) if asked > self.per_call => Err(ErrorKind::OverLimit.because(
                format_args!("the operator allows at most {} for one call", self.per_call),
            )),
            asked => Ok(self.up_to(asked.unwrap_or(self.per_call))),
        }
    }

    pub(super) fn up_to(&self, wanted: Amount) -> Share<'_> {
        let mut left = self.left.lock();
        let max = wanted.min(*left);
        *left = left.excess_over(max);
        Share { budget: self, max }
    }
}

impl Share<'_> {
    pub(super) fn spend(self, cost: Amount) {
        let mut left = self.budget.left.lock();
        *left = left.checked_add(self.max.excess_over(cost)).unwrap_or(*left);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_side_by_side_stay_within_the_budget_and_an_unknown_cost_is_the_whole_share() {
        let budget = Budget { per_call: 60.into(), left: Mutex::new(100.into()) };
        assert!(budget.share(Some(61)).is_err());
        let [first, second, third] = [(); 3].map(|()| budget.share(None).unwrap());
        assert_eq!([first.max, second.max, third.max], [60, 40, 0].map(Amount::new));
        first.spend(7.into());
        assert_eq!(budget.left().units(), 53);
    }
}
