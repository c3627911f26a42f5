//! How long to wait before trying again.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Delays that double up to a longest one, and never run out.
///
/// ```
/// use std::time::Duration;
/// use stoa_seams::Backoff;
///
/// let mut backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(3));
/// assert_eq!([(); 4].map(|()| backoff.next_delay().as_secs()), [1, 2, 3, 3]);
/// backoff.reset();
/// assert_eq!(backoff.next_delay().as_secs(), 1);
/// ```
#[derive(Debug)]
pub struct Backoff {
    plan: ExponentialBuilder,
    delays: ExponentialBackoff,
}

impl Backoff {
    /// From `first` up to `longest`.
    pub fn doubling(first: Duration, longest: Duration) -> Self {
        Self::by(ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest))
    }

    /// From `first` up to `longest`, each delay `factor` times the one before.
    pub fn growing(first: Duration, factor: u8, longest: Duration) -> Self {
        let plan = ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest);
        Self::by(plan.with_factor(factor.into()))
    }

    /// The same delay each time.
    pub fn steady(delay: Duration) -> Self {
        Self::doubling(delay, delay)
    }

    /// As [`Backoff::doubling`], with up to half of each delay left out at random, so that those who
    /// failed together do not all come back together.
    pub fn jittered(first: Duration, longest: Duration) -> Self {
        // The library's jitter adds up to one whole delay.
        let halves =
            ExponentialBuilder::new().with_min_delay(first / 2).with_max_delay(longest / 2);
        Self::by(halves.with_jitter())
    }

    fn by(plan: ExponentialBuilder) -> Self {
        let plan = plan.without_max_times();
        Self { plan, delays: delays_by(plan) }
    }

    /// Moves on by one delay, and gives it.
    pub fn next_delay(&mut self) -> Duration {
        // With no limit on their number or their sum, the delays do not end.
        self.delays.next().unwrap_or_default()
    }

    /// The delay that follows so many earlier ones, for a count that is kept elsewhere.
    pub fn delay_after(&self, earlier: usize) -> Duration {
        delays_by(self.plan).nth(earlier).unwrap_or_default()
    }

    /// Sleeps for the next delay.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.next_delay()).await;
    }

    /// Starts again from the first delay, after a success.
    pub fn reset(&mut self) {
        self.delays = delays_by(self.plan);
    }
}

/// The library would seed its jitter from the time of day, and then no simulation could repeat.
fn delays_by(plan: ExponentialBuilder) -> ExponentialBackoff {
    plan.with_jitter_seed(crate::hash::random_seed()).build()
}
