//! Moments, with their unit in their type. Each is a bare number in JSON.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

macro_rules! timestamp {
    ($(#[$doc:meta])* $name:ident, $from:ident, $count:ident, $to_duration:path, $of_duration:path) => {
        $(#[$doc])*
        ///
        /// Arithmetic saturates, so a time that a stranger gives cannot overflow.
        #[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(u64);

        impl JsonSchema for $name {
            fn inline_schema() -> bool {
                true
            }

            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                u64::json_schema(generator)
            }
        }

        impl $name {
            /// The start of 1970, which is before anything.
            pub const MIN: Self = Self(0);
            /// Never.
            pub const MAX: Self = Self(u64::MAX);

            /// So long after the start of 1970.
            pub const fn $from(count: u64) -> Self {
                Self(count)
            }

            /// Since the start of 1970.
            pub const fn $count(self) -> u64 {
                self.0
            }

            /// Zero if `earlier` is not earlier.
            pub fn since(self, earlier: Self) -> Duration {
                $to_duration(self.0.saturating_sub(earlier.0))
            }

            fn count_in(length: Duration) -> u64 {
                u128::from($of_duration(&length)).try_into().unwrap_or(u64::MAX)
            }
        }

        impl Add<Duration> for $name {
            type Output = Self;

            fn add(self, length: Duration) -> Self {
                Self(self.0.saturating_add(Self::count_in(length)))
            }
        }

        impl Sub<Duration> for $name {
            type Output = Self;

            fn sub(self, length: Duration) -> Self {
                Self(self.0.saturating_sub(Self::count_in(length)))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

timestamp! {
    /// A moment in whole seconds, as Nostr and the ledger count.
    Timestamp, from_seconds, seconds, Duration::from_secs, Duration::as_secs
}

timestamp! {
    /// A moment in whole milliseconds, as AINP counts.
    TimestampMs, from_millis, millis, Duration::from_millis, Duration::as_millis
}

impl TimestampMs {
    /// The second that it lies in.
    pub const fn whole_seconds(self) -> Timestamp {
        Timestamp(self.0 / 1000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_keeps_the_unit_and_saturates() {
        let length = Duration::from_millis(2500);
        assert_eq!((Timestamp::from_seconds(10) + length).seconds(), 12);
        assert_eq!((TimestampMs::from_millis(10) + length).millis(), 2510);
        assert_eq!(TimestampMs::from_millis(10) + Duration::MAX, TimestampMs::MAX);
        assert_eq!(Timestamp::from_seconds(1) - length, Timestamp::MIN);
        assert_eq!(Timestamp::MIN.since(Timestamp::MAX), Duration::ZERO);
    }
}
