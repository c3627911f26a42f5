//! Which sellers have failed lately, and so are tried last for a while.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use stoa_identity::PublicKey;
use stoa_market::Standing;
use stoa_seams::Clock;
use tokio::time::Instant;

const FIRST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(60);
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// Each failure in a row doubles a seller's rest.
#[derive(Clone, Copy)]
struct Rest {
    since: Instant,
    length: Duration,
}

impl Rest {
    fn none() -> Self {
        Self { since: Instant::now(), length: Duration::ZERO }
    }

    fn is_over(self) -> bool {
        self.since.elapsed() >= self.length
    }
}

pub(super) struct Setbacks(Mutex<LruCache<PublicKey, Rest>>);

impl Default for Setbacks {
    fn default() -> Self {
        Self(LruCache::sparse(REMEMBERED).into())
    }
}

impl Setbacks {
    /// Jobs that fail side by side count once.
    pub(super) fn note_failure(&self, seller: PublicKey) {
        let mut rests = self.0.lock();
        let rest = rests.get_or_insert_mut(seller, Rest::none);
        if rest.is_over() {
            let length = (rest.length * 2).clamp(FIRST_REST, LONGEST_REST);
            *rest = Rest { since: Instant::now(), length };
        }
    }

    pub(super) fn note_success(&self, seller: PublicKey) {
        if let Some(rest) = self.0.lock().get_mut(&seller) {
            *rest = Rest::none();
        }
    }

    /// For a seller that would have been chosen, had it not said that it is down.
    pub(super) fn note_passed_over(&self, seller: PublicKey) {
        self.0.lock().get_or_insert(seller, Rest::none);
    }

    pub(super) fn knows(&self, seller: PublicKey) -> bool {
        self.0.lock().contains(&seller)
    }

    /// A failure from before this agent started is in the seller's standing.
    pub(super) fn is_resting(&self, seller: PublicKey, standing: &Standing) -> bool {
        match self.0.lock().peek(&seller) {
            Some(rest) => !rest.is_over(),
            None => standing
                .last_job
                .is_some_and(|job| !job.succeeded && Clock::now() < job.at + LONGEST_REST),
        }
    }
}
