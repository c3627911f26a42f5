//! The time of day.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::{Timestamp, TimestampMs};

/// The one source of the time of day. Lengths of time are measured by `tokio::time`, which a
/// simulation moves in step with this.
///
/// Like tokio's clock, it is not passed around: signing an event needs the time, and has no handle.
///
/// ```
/// use std::time::Duration;
/// use stoa_seams::Clock;
///
/// let deadline = Clock::now() + Duration::from_secs(60);
/// assert!(Clock::now() < deadline);
/// ```
pub struct Clock;

impl Clock {
    /// In whole seconds.
    pub fn now() -> Timestamp {
        Timestamp::from_seconds(Self::since_1970().as_secs())
    }

    /// In whole milliseconds.
    pub fn now_ms() -> TimestampMs {
        TimestampMs::from_millis(Self::since_1970().as_millis().try_into().unwrap_or(u64::MAX))
    }

    /// As finely as the system tells it.
    pub fn since_1970() -> Duration {
        Self::system_time().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// In the form that a packet's expiry has.
    #[inline]
    pub fn system_time() -> SystemTime {
        #[cfg(feature = "simulation")]
        if let Some(host) = crate::simulation::current_host() {
            return host.system_time();
        }
        SystemTime::now()
    }
}
