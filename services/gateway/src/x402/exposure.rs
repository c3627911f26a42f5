//! Bounds the work that is done before it is paid for.
//!
//! A wallet costs nothing to make, and its payer can empty it or hang up while its job runs. Past a bound
//! nobody is turned away: the payment is settled first, and the work is done after.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stoa_channels::{EvmAddress, U256};
use stoa_settlement::Amount;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::Instant;

const MAX_JOBS_EACH: usize = 64;
const MAX_JOBS_ALL: usize = 1024;
/// For how long work that was never paid for counts.
const LOSS_MEMORY: Duration = Duration::from_hours(1);

struct Entry {
    wallet: EvmAddress,
    /// What the payment will take from the wallet. Zero once it is given up.
    tokens: U256,
    /// `None` if the payment comes first.
    work: Option<Amount>,
    lost_at: Option<Instant>,
}

#[derive(Default)]
struct Entries {
    next_id: u64,
    by_id: HashMap<u64, Entry>,
}

pub(super) struct Exposure {
    most_each: Amount,
    most_all: Amount,
    entries: Mutex<Entries>,
    changed: Notify,
}

/// One payment's place. Dropping it unreleased counts any work as lost.
pub(crate) struct Slot {
    exposure: Arc<Exposure>,
    id: u64,
    pub(crate) may_work_first: bool,
}

fn has_room<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    more: Amount,
    most: Amount,
    jobs: usize,
) -> bool {
    let works = Vec::from_iter(entries.filter_map(|entry| entry.work));
    works.len() < jobs && works.into_iter().fold(more, Amount::saturating_add) <= most
}

impl Exposure {
    pub(super) fn new(most_each: Amount, most_all: Amount) -> Arc<Self> {
        Arc::new(Self { most_each, most_all, entries: Mutex::default(), changed: Notify::new() })
    }

    /// Ends when any payment gives up its place.
    pub(super) fn change(&self) -> Notified<'_> {
        self.changed.notified()
    }

    /// `None` if the wallet's `funds` do not cover this payment beside its others.
    pub(super) fn enter(
        self: &Arc<Self>,
        wallet: EvmAddress,
        funds: U256,
        tokens: U256,
        worth: Amount,
    ) -> Option<Slot> {
        let mut entries = self.entries.lock();
        entries.by_id.retain(|_, entry| entry.lost_at.is_none_or(|at| at.elapsed() < LOSS_MEMORY));
        let own = || entries.by_id.values().filter(|entry| entry.wallet == wallet);
        if own().fold(tokens, |sum, entry| sum.saturating_add(entry.tokens)) > funds {
            return None;
        }
        let may_work_first = has_room(own(), worth, self.most_each, MAX_JOBS_EACH)
            && has_room(entries.by_id.values(), worth, self.most_all, MAX_JOBS_ALL);
        let id = entries.next_id;
        entries.next_id += 1;
        let work = may_work_first.then_some(worth);
        entries.by_id.insert(id, Entry { wallet, tokens, work, lost_at: None });
        Some(Slot { exposure: self.clone(), id, may_work_first })
    }
}

impl Slot {
    /// For a payment that has arrived, or work that failed by no doing of its payer's.
    pub(crate) fn release(self) {
        self.exposure.entries.lock().by_id.remove(&self.id);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut entries = self.exposure.entries.lock();
        if let Some(entry) = entries.by_id.remove(&self.id).filter(|entry| entry.work.is_some()) {
            let lost = Entry { tokens: U256::ZERO, lost_at: Some(Instant::now()), ..entry };
            entries.by_id.insert(self.id, lost);
        }
        self.exposure.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn enter(exposure: &Arc<Exposure>, wallet: u8) -> Slot {
        exposure
            .enter(EvmAddress::repeat_byte(wallet), U256::MAX, U256::from(10), 10.into())
            .unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn lost_work_makes_its_wallet_and_then_all_pay_first_for_an_hour() {
        let exposure = Exposure::new(20.into(), 30.into());
        for _ in 0..5 {
            let paid = enter(&exposure, 1);
            assert!(paid.may_work_first);
            paid.release();
        }
        let works_first = |wallet| enter(&exposure, wallet).may_work_first;
        assert_eq!([1, 1, 1, 2, 3].map(works_first), [true, true, false, true, false]);
        tokio::time::advance(LOSS_MEMORY).await;
        assert!(works_first(1));
    }

    #[tokio::test]
    async fn the_same_tokens_do_not_vouch_for_two_jobs() {
        let exposure = Exposure::new(Amount::MAX, Amount::MAX);
        let enter = || exposure.enter(EvmAddress::ZERO, U256::from(15), U256::from(10), 10.into());
        let first = enter().unwrap();
        assert!(enter().is_none());
        drop(first);
        assert!(enter().is_some());
    }
}
