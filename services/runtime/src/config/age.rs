//! A length of time, as people write it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::{Error, invalid};

const UNITS: [(char, u64); 5] = [('w', 604_800), ('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)];

/// A length of time, written as `90s`, `15m`, `12h`, `30d`, `2w` or `forever`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(with = "String")]
#[serde(try_from = "String", into = "String")]
pub struct Age(Option<u64>);

impl Age {
    /// No limit.
    pub const FOREVER: Self = Self(None);

    /// So many seconds.
    pub const fn from_seconds(seconds: u64) -> Self {
        Self(Some(seconds))
    }

    pub(super) const fn hours(hours: u64) -> Self {
        Self::from_seconds(hours * 3600)
    }

    /// `None` for ever.
    #[doc(hidden)]
    pub fn duration(self) -> Option<Duration> {
        self.0.map(Duration::from_secs)
    }

    /// `None` for ever.
    pub fn seconds(self) -> Option<u64> {
        self.0
    }
}

impl FromStr for Age {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let in_unit = |(unit, seconds): &(char, u64)| {
            text.strip_suffix(*unit)?.trim().parse::<u64>().ok()?.checked_mul(*seconds)
        };
        match UNITS.iter().find_map(in_unit) {
            None if text != "forever" => Err(invalid("write 90s, 15m, 12h, 30d, 2w or forever")),
            seconds => Ok(Self(seconds)),
        }
    }
}

impl fmt::Display for Age {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(total) = self.0 else { return f.write_str("forever") };
        let largest = UNITS[1..].iter().find(|(_, seconds)| total.is_multiple_of(*seconds));
        let (unit, seconds) = largest.unwrap_or(&('s', 1));
        write!(f, "{}{unit}", total / seconds)
    }
}

impl TryFrom<String> for Age {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Age> for String {
    fn from(age: Age) -> Self {
        age.to_string()
    }
}
