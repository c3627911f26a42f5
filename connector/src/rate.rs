//! Rate limits.

use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{MAX_DATA_BYTES, Prepare};

/// A peer may save up this many seconds of its rate.
const BURST_SECONDS: u64 = 2;
const MICROS: u64 = 1_000_000;

/// Requests a second for each peer. Zero is no limit.
#[derive(Debug, Clone, Copy)]
pub struct Rates {
    /// Everything but pushes and the parts of files.
    pub all: u32,
    /// Zero-amount packets, those aside.
    pub free: u32,
    pub push: u32,
    /// Bytes, of which each part of a file counts as a whole packet's.
    pub file_bytes: u64,
}

/// A token bucket, which starts full: it holds two seconds' worth of requests.
///
/// ```
/// let bucket = stoa_connector::Bucket::new(1);
/// let now = tokio::time::Instant::now();
/// assert_eq!([(); 3].map(|()| bucket.take(now)), [true, true, false]);
/// ```
#[derive(Debug)]
pub struct Bucket {
    per_second: AtomicU32,
    /// Millionths of a request, and when they were counted.
    level: Mutex<(u64, Instant)>,
}

impl Bucket {
    /// Zero is no limit.
    pub fn new(per_second: u32) -> Self {
        Self { per_second: per_second.into(), level: Mutex::new((u64::MAX, Instant::now())) }
    }

    /// Says whether one more request is allowed, and counts it if so.
    pub fn take(&self, now: Instant) -> bool {
        let per_second = u64::from(self.per_second.load(Ordering::Relaxed));
        if per_second == 0 {
            return true;
        }
        let (level, counted_at) = &mut *self.level.lock();
        let elapsed = now.saturating_duration_since(*counted_at).as_nanos();
        let gained = u64::try_from(elapsed * u128::from(per_second) / 1000).unwrap_or(u64::MAX);
        *level = level.saturating_add(gained).min(per_second * BURST_SECONDS * MICROS);
        *counted_at = now.max(*counted_at);
        let Some(left) = level.checked_sub(MICROS) else { return false };
        *level = left;
        true
    }
}

#[derive(Debug)]
pub(crate) struct Budgets {
    all: Bucket,
    free: Bucket,
    push: Bucket,
    file: Bucket,
}

impl Budgets {
    pub(crate) fn new(rates: Rates) -> Self {
        let [all, free, push, file] = [0; 4].map(Bucket::new);
        let budgets = Self { all, free, push, file };
        budgets.set_rates(rates);
        budgets
    }

    pub(crate) fn set_rates(&self, rates: Rates) {
        let file_parts = rates.file_bytes.div_ceil(MAX_DATA_BYTES as u64);
        self.file.per_second.store(file_parts.try_into().unwrap_or(u32::MAX), Ordering::Relaxed);
        self.all.per_second.store(rates.all, Ordering::Relaxed);
        self.free.per_second.store(rates.free, Ordering::Relaxed);
        self.push.per_second.store(rates.push, Ordering::Relaxed);
    }

    pub(crate) fn allow(&self, prepare: &Prepare, now: Instant) -> bool {
        match (prepare.amount.is_zero(), prepare.destination.last_segment()) {
            (true, "push") => self.push.take(now),
            (true, "file") => self.file.take(now),
            (true, _) => self.allow_free(now),
            (false, _) => self.all.take(now),
        }
    }

    pub(crate) fn allow_free(&self, now: Instant) -> bool {
        self.free.take(now) && self.all.take(now)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_bucket_allows_its_burst_and_then_its_rate() {
        let bucket = Bucket::new(10);
        let start = Instant::now();
        let allowed =
            |ms| (0..100).filter(|_| bucket.take(start + Duration::from_millis(ms))).count();
        assert_eq!([allowed(0), allowed(50), allowed(500), allowed(60_000)], [20, 0, 5, 20]);
        assert!((0..100_000).all(|_| Bucket::new(0).take(start)));
    }
}
