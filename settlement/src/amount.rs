//! Money.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A whole number of an agent's units. Written as a decimal string, because JSON numbers lose
/// digits past 2^53; read from a string or an integer.
///
/// ```
/// # use stoa_settlement::Amount;
/// let price = Amount::new(25);
/// assert_eq!(price.checked_mul(4), Some(Amount::new(100)));
/// assert_eq!(price.checked_add(u64::MAX.into()), None);
/// assert_eq!(serde_json::to_string(&price)?, r#""25""#);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(u64);

/// The text is not an amount.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("an amount is a whole number of units, from 0 to {}", u64::MAX)]
#[non_exhaustive]
pub struct AmountError;

impl Amount {
    /// Nothing.
    pub const ZERO: Self = Self(0);
    /// The most that a packet can carry.
    pub const MAX: Self = Self(u64::MAX);

    /// So many units.
    pub const fn new(units: u64) -> Self {
        Self(units)
    }

    /// The nearest amount to a sum: zero for a negative one.
    #[doc(hidden)]
    pub fn clamped(sum: i128) -> Self {
        Self(u64::try_from(sum.max(0)).unwrap_or(u64::MAX))
    }

    /// The number of units.
    pub const fn units(self) -> u64 {
        self.0
    }

    /// Whether it is nothing.
    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// The sum, unless it overflows.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }

    /// The sum, or [`Amount::MAX`], which nobody can pay. For prices and limits, and not for balances.
    #[must_use]
    pub fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// The product, unless it overflows.
    pub fn checked_mul(self, count: u64) -> Option<Self> {
        self.0.checked_mul(count).map(Self)
    }

    /// By how much this exceeds `other`; zero if it does not.
    pub fn excess_over(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl From<u64> for Amount {
    fn from(units: u64) -> Self {
        Self(units)
    }
}

impl From<Amount> for i128 {
    fn from(amount: Amount) -> Self {
        amount.0.into()
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for Amount {
    type Err = AmountError;

    fn from_str(text: &str) -> Result<Self, AmountError> {
        text.parse().map(Self).map_err(|_| AmountError)
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Units;
        impl de::Visitor<'_> for Units {
            type Value = Amount;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number of units")
            }

            fn visit_u64<E>(self, units: u64) -> Result<Amount, E> {
                Ok(Amount(units))
            }

            fn visit_i64<E: de::Error>(self, units: i64) -> Result<Amount, E> {
                u64::try_from(units).map(Amount).map_err(|_| E::custom(AmountError))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Amount, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_any(Units)
    }
}

impl JsonSchema for Amount {
    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        if generator.contract().is_serialize() {
            return json_schema!({ "description": "Whole units", "type": "string", "pattern": "^[0-9]+$" });
        }
        json_schema!({
            "description": "Whole units",
            "type": ["string", "integer"],
            "pattern": "^[0-9]+$",
            "minimum": 0,
        })
    }
}
