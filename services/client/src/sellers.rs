//! What providers have said of their prices, by which a request is paid without a quote.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use stoa_handlers::wire::{PriceList, feature};
use stoa_handlers::{Prices, prices};
use stoa_identity::{Digest, Event, PublicKey, kind};
use stoa_relay::{Filter, Query};
use stoa_settlement::Amount;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// About as many short events as fit one page.
const MAX_GUESSED_EVENTS: u64 = 80;

pub(crate) struct Sellers {
    price_lists: Mutex<LruCache<PublicKey, PriceList>>,
    /// What the last job of each sort cost, by [`job_sort`].
    job_prices: Mutex<LruCache<Digest, Amount>>,
}

impl Default for Sellers {
    fn default() -> Self {
        Self {
            price_lists: Mutex::new(LruCache::sparse(REMEMBERED)),
            job_prices: Mutex::new(LruCache::sparse(REMEMBERED)),
        }
    }
}

/// Names the jobs that are likely to have one price.
pub(crate) fn job_sort(
    seller: PublicKey,
    job: &Event,
    has_priority: bool,
    streams: bool,
) -> Digest {
    let capability = job.tag_values("cap").next().unwrap_or_default();
    let choices = [has_priority.into(), streams.into()];
    Digest::of(&[seller.as_bytes(), &job.kind.to_be_bytes(), &choices, capability.as_bytes()])
}

impl Sellers {
    /// Takes in the data of a quote. A released provider's names no feature.
    pub(crate) fn note_quote(&self, seller: PublicKey, data: &[u8]) {
        if let Ok(mut list) = stoa_toon::decode::<PriceList>(data) {
            list.features.retain(|name| [feature::EXACT, feature::WINDOWS].contains(&&**name));
            list.features.dedup();
            self.price_lists.lock().put(seller, list);
        }
    }

    fn read<T>(&self, seller: &PublicKey, read: impl FnOnce(&PriceList) -> T) -> Option<T> {
        self.price_lists.lock().get(seller).map(read)
    }

    pub(crate) fn has_named(&self, seller: &PublicKey, feature: &str) -> bool {
        self.read(seller, |list| list.features.iter().any(|it| it == feature)).unwrap_or(false)
    }

    /// This agent's prepaid credit there, as far as it knows.
    pub(crate) fn credit_at(&self, seller: &PublicKey) -> Amount {
        self.read(seller, |list| list.prepaid).unwrap_or_default()
    }

    pub(crate) fn change_credit(&self, seller: &PublicKey, change: impl FnOnce(Amount) -> Amount) {
        if let Some(list) = self.price_lists.lock().get_mut(seller) {
            list.prepaid = change(list.prepaid);
        }
    }

    /// `is_member` says that the event's author is in the follow graph, so that some kinds are free.
    pub(crate) fn price_of_store(
        &self,
        seller: &PublicKey,
        event: &Event,
        hops: u8,
        is_member: bool,
    ) -> Option<Amount> {
        if event.kind == kind::VANISH || (is_member && prices::is_free_kind(event.kind)) {
            return None;
        }
        let bytes = event.to_json().len();
        self.read(seller, |list| {
            let mut known = Prices::default();
            known.store = list.store;
            known.store_per_kib = list.store_per_kib;
            prices::total(prices::to_store(&known, event.kind, bytes), list.pass_on, hops.into())
        })
    }

    /// For a query that is likely to fill its limit, within one page.
    pub(crate) fn price_of_query(&self, seller: &PublicKey, query: &Query) -> Option<Amount> {
        let expected = |filter: &Filter| {
            let ids = filter.ids.as_ref().map(|ids| ids.len() as u64);
            ids.into_iter().chain(filter.limit).min()
        };
        let mut counts = query.filters().iter().map(expected);
        let events = counts.try_fold(0_u64, |sum, count| sum.checked_add(count?))?;
        if events > MAX_GUESSED_EVENTS {
            return None;
        }
        let price = self.read(seller, |it| prices::total(it.query, it.query_per_event, events))?;
        Some(prices::unless_free(query, price))
    }

    pub(crate) fn price_of_job(&self, sort: &Digest) -> Option<Amount> {
        self.job_prices.lock().get(sort).copied()
    }

    pub(crate) fn note_job_price(&self, sort: Digest, price: Amount) {
        self.job_prices.lock().put(sort, price);
    }
}
