//! Exact rates.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A number above zero, in lowest terms. It is written as `1.08` or `27/25`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Ratio {
    above: u128,
    below: u128,
}

/// The text is not a rate.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a rate is above zero, and is written as 1.08 or 27/25")]
#[non_exhaustive]
pub struct RatioError;

impl Ratio {
    /// `None` if either is zero.
    pub fn new(above: u128, below: u128) -> Option<Self> {
        let mut divisor = above;
        let mut rest = below;
        while rest > 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
        (above > 0 && below > 0).then(|| Self { above: above / divisor, below: below / divisor })
    }

    /// The numerator and the denominator.
    pub fn parts(self) -> (u128, u128) {
        (self.above, self.below)
    }
}

impl FromStr for Ratio {
    type Err = RatioError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let decimal = |text: &str| {
            let (whole, part) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
            let digits =
                Some([whole, part].concat()).filter(|d| d.bytes().all(|c| c.is_ascii_digit()))?;
            Some((digits.parse::<u128>().ok()?, 10_u128.checked_pow(part.len().try_into().ok()?)?))
        };
        let read = || {
            let (above, below) = text.split_once('/').unwrap_or((text, "1"));
            let above = decimal(above)?;
            let below = decimal(below)?;
            Self::new(above.0.checked_mul(below.1)?, above.1.checked_mul(below.0)?)
        };
        read().ok_or(RatioError)
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.below {
            1 => write!(f, "{}", self.above),
            below => write!(f, "{}/{below}", self.above),
        }
    }
}

impl TryFrom<String> for Ratio {
    type Error = RatioError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Ratio> for String {
    fn from(ratio: Ratio) -> Self {
        ratio.to_string()
    }
}
