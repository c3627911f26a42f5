//! What each service costs.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use stoa_identity::kind;
use stoa_relay::Query;
use stoa_settlement::Amount;

const INCLUDED_KIB: u64 = 32;

/// Prices in whole units: the `[prices]` table of `stoa.toml`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Prices {
    /// Storing an event of up to 32 KiB.
    pub store: Amount,
    /// Each further KiB, or part of one.
    pub store_per_kib: Amount,
    /// Each page of a query.
    pub query: Amount,
    /// Each event that a query returns.
    pub query_per_event: Amount,
    /// Opening a subscription.
    pub subscribe: Amount,
    /// Each event that a subscription delivers.
    pub subscribe_per_event: Amount,
    /// A place at the front of the work queue.
    pub priority: Amount,
    /// Forwarding a paid packet, or one hop of passing an event on.
    pub forward: Amount,
    /// For events of some kinds, by the kind's number, in place of the prices above.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub kinds: BTreeMap<String, KindPrices>,
}

/// The prices of one kind of event, where they differ from the usual: `[prices.kinds.30023]`.
#[derive(Debug, Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct KindPrices {
    /// Storing one of up to 32 KiB.
    pub store: Option<Amount>,
    /// Each that a query returns.
    pub query_per_event: Option<Amount>,
    /// Each that a subscription delivers.
    pub subscribe_per_event: Option<Amount>,
}

impl Default for Prices {
    fn default() -> Self {
        Self {
            store: 10.into(),
            store_per_kib: 1.into(),
            query: 5.into(),
            query_per_event: 2.into(),
            subscribe: 5.into(),
            subscribe_per_event: 2.into(),
            priority: 100.into(),
            forward: 1.into(),
            kinds: BTreeMap::new(),
        }
    }
}

/// `None` unless that kind has a price of its own.
fn own_price(prices: &Prices, kind: u16, of: fn(&KindPrices) -> Option<Amount>) -> Option<Amount> {
    if prices.kinds.is_empty() { None } else { prices.kinds.get(&kind.to_string()).and_then(of) }
}

/// Of one event in a query's answer.
pub fn to_return(prices: &Prices, kind: u16) -> Amount {
    let usual = if is_free_kind(kind) { Amount::ZERO } else { prices.query_per_event };
    own_price(prices, kind, |it| it.query_per_event).unwrap_or(usual)
}

/// Of one event of a subscription.
pub fn to_deliver(prices: &Prices, kind: u16) -> Amount {
    let usual = if is_free_kind(kind) { Amount::ZERO } else { prices.subscribe_per_event };
    own_price(prices, kind, |it| it.subscribe_per_event).unwrap_or(usual)
}

pub fn to_store(prices: &Prices, kind: u16, json_bytes: usize) -> Amount {
    let further_kib = (json_bytes as u64).div_ceil(1024).saturating_sub(INCLUDED_KIB);
    let base = own_price(prices, kind, |it| it.store).unwrap_or(prices.store);
    total(base, prices.store_per_kib, further_kib)
}

/// A price that overflows is one that no packet can pay.
pub fn total(base: Amount, each: Amount, count: u64) -> Amount {
    each.checked_mul(count).and_then(|rest| base.checked_add(rest)).unwrap_or(Amount::MAX)
}

/// Profiles, follow lists, capabilities, handlers, ratings and agreements are how agents are found.
pub fn is_free_kind(kind: u16) -> bool {
    matches!(kind, kind::PROFILE | kind::FOLLOW_LIST | kind::HANDLER | kind::AGREEMENT)
        || kind::MARKET.contains(&kind)
}

/// `price`, unless the query can match only free kinds.
pub fn unless_free(query: &Query, price: Amount) -> Amount {
    let mut kinds = query.filters().iter().map(|filter| filter.kinds.as_ref());
    let is_free = kinds.all(|kinds| {
        kinds.is_some_and(|kinds| !kinds.is_empty() && kinds.iter().copied().all(is_free_kind))
    });
    if is_free { Amount::ZERO } else { price }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_started_kib_past_32_costs_one_more() {
        let prices = [1, 32_768, 32_769, 33_792, 2 << 20]
            .map(|bytes| to_store(&Prices::default(), 1, bytes).units());
        assert_eq!(prices, [10, 10, 11, 11, 2026]);
        assert_eq!(total(1.into(), Amount::MAX, 1), Amount::MAX);
    }
}
