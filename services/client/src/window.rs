//! How many requests of one call go side by side.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use stoa_handlers::Rejected;
use stoa_runtime::Result;
use stoa_settlement::Amount;

use crate::payment::{Budget, Order};

/// The parts of a MiB. A peer that does not know this agent takes 64 requests at once.
const FREE_PARTS_AT_ONCE: usize = 40;

/// Begins wide open. After a round in which any request failed, it shrinks to those that passed, and
/// at one request the ordinary way of paying takes over.
pub(crate) struct Window {
    size: usize,
    most: usize,
}

impl Window {
    pub(crate) fn new(most: usize) -> Self {
        Self { size: most, most }
    }

    pub(crate) fn note_round(&mut self, sent: usize, passed: usize) {
        self.size = if passed == sent { self.most.min(2 * self.size) } else { passed.max(1) };
    }

    /// A budget for each of the first prices, as far as they can be paid now without asking anybody.
    pub(crate) fn shares(
        &self,
        budget: &Budget,
        prices: impl Iterator<Item = Amount>,
    ) -> Vec<Budget> {
        let fee = budget.expected_fee();
        let mut total = Amount::ZERO;
        let share = |price: Amount| {
            let outlay = price.saturating_add(fee);
            total = total.saturating_add(outlay);
            let is_allowed =
                total <= budget.left() && budget.clearance.covers(&budget.buyer, total);
            is_allowed.then(|| budget.share(outlay))
        };
        prices.take(self.size).map_while(share).collect()
    }
}

impl Budget {
    /// Sends free requests side by side, and gives their answers in order.
    pub(crate) async fn fetch_all(
        &self,
        orders: Vec<Order>,
    ) -> Result<Result<Vec<Bytes>, Rejected>> {
        let mut fetching = Vec::new();
        for order in orders {
            let mut budget = self.clone();
            fetching.push(async move { budget.send(order).await });
        }
        let mut replies = stream::iter(fetching).buffered(FREE_PARTS_AT_ONCE);
        let mut parts = Vec::new();
        while let Some(reply) = replies.next().await {
            match reply? {
                Ok(data) => parts.push(data),
                Err(rejected) => return Ok(Err(rejected)),
            }
        }
        Ok(Ok(parts))
    }
}
