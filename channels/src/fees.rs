//! What to offer for gas (EIP-1559).

use crate::ChainError;
use crate::outstanding::Fees;

impl Fees {
    /// Enough for the base fee to double, as far as the ceiling allows.
    pub(crate) fn at_market(base_fee: u128, tip: u128, ceiling: u128) -> Result<Self, ChainError> {
        if base_fee > ceiling {
            return Err(ChainError::OverFeeCeiling { base_fee });
        }
        let most = base_fee.saturating_mul(2).saturating_add(tip).min(ceiling);
        Ok(Self { most, tip: tip.min(most) })
    }

    /// What a node takes in place of these, or `None` if the ceiling leaves no room for that.
    pub(crate) fn bumped(self, market: Self, ceiling: u128) -> Option<Self> {
        let raised = |price: u128| price.saturating_add(price / 4 + 1);
        let most = raised(self.most).max(market.most).min(ceiling);
        let tip = raised(self.tip).max(market.tip).min(most);
        // Nodes want both a tenth higher.
        let is_enough = |new: u128, old: u128| new > old.saturating_add(old / 10);
        (is_enough(most, self.most) && is_enough(tip, self.tip)).then_some(Self { most, tip })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn bumps_end_under_the_ceiling_and_each_is_a_tenth_higher(
            base_fee in 0..2000_u128, tip in 0..2000_u128, ceiling in 0..100_000_u128,
        ) {
            let Ok(market) = Fees::at_market(base_fee, tip, ceiling) else {
                prop_assert!(base_fee > ceiling);
                return Ok(());
            };
            let all: Vec<_> =
                std::iter::successors(Some(market), |fees| fees.bumped(market, ceiling)).collect();
            prop_assert!(all.iter().all(|it| it.tip <= it.most && (base_fee..=ceiling).contains(&it.most)));
            for pair in all.windows(2) {
                prop_assert!(10 * pair[1].most >= 11 * pair[0].most && 10 * pair[1].tip >= 11 * pair[0].tip);
            }
            prop_assert!(all.len() > 1 || 2 * market.most + 1 > ceiling);
        }
    }
}
