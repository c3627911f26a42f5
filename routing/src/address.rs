//! ILP addresses (Interledger RFC 15).

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;

const MAX_ADDRESS_BYTES: usize = 1023;
const SCHEMES: [&str; 10] =
    ["g", "private", "example", "peer", "self", "test", "test1", "test2", "test3", "local"];
const AGENT_PREFIX: &str = "g.agent";
const KEY_PREFIX: &str = "g.agent.key";

/// A valid ILP address.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String")]
pub struct Address(Arc<str>);

/// The text is not an ILP address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// Past RFC 15's limit.
    #[error("an ILP address has at most {MAX_ADDRESS_BYTES} characters")]
    TooLong,
    /// The first segment is unknown, or the only one.
    #[error("an ILP address begins with a scheme and a dot, such as `g.` or `test.`")]
    Scheme,
    /// A segment is empty or has a forbidden character.
    #[error("each segment of an ILP address is made of letters, digits, `_`, `~` and `-`")]
    Segment,
}

impl Address {
    /// `g.agent.<name>`.
    pub fn of_name(name: &str) -> Result<Self, AddressError> {
        Self(AGENT_PREFIX.into()).child(name)
    }

    /// `g.agent.key.<hex key>`, at which every agent answers.
    pub fn of_key(key: &PublicKey) -> Self {
        Self(format!("{KEY_PREFIX}.{key}").into())
    }

    /// This address with one more segment.
    pub fn child(&self, segment: &str) -> Result<Self, AddressError> {
        if segment.contains('.') {
            return Err(AddressError::Segment);
        }
        format!("{self}.{segment}").parse()
    }

    /// The address as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The part after the last dot.
    #[doc(hidden)]
    pub fn last_segment(&self) -> &str {
        self.0.rsplit('.').next().unwrap_or_default()
    }

    /// Whether an agent may take this as its name. The key addresses, and the schemes that never
    /// leave a link, are nobody's to claim.
    #[doc(hidden)]
    pub fn is_name(&self) -> bool {
        !self.covers_all_keys() && within(self.as_str(), KEY_PREFIX).is_none() && self.is_routable()
    }

    /// Whether a packet for it may leave the link that it is on.
    #[doc(hidden)]
    pub fn is_routable(&self) -> bool {
        !["peer", "self"].iter().any(|scheme| within(self.as_str(), scheme).is_some())
    }

    /// The same place under `to`, if this is `from` or lies under it.
    #[doc(hidden)]
    pub fn moved(&self, from: &Self, to: &Self) -> Option<Self> {
        match within(self.as_str(), from.as_str())? {
            "" => Some(to.clone()),
            rest => format!("{to}.{rest}").parse().ok(),
        }
    }

    pub(crate) fn covers_all_keys(&self) -> bool {
        within(KEY_PREFIX, self.as_str()).is_some()
    }

    /// The key in a key address, and the segments after it.
    pub(crate) fn split_key(&self) -> Option<(PublicKey, &str)> {
        let rest = within(self.as_str(), KEY_PREFIX)?;
        let (key, rest) = rest.split_once('.').unwrap_or((rest, ""));
        Some((key.parse().ok()?, rest))
    }

    /// This address and each shorter run of whole segments, longest first.
    #[doc(hidden)]
    pub fn prefixes(&self) -> impl Iterator<Item = &str> {
        std::iter::successors(Some(self.as_str()), |prefix| Some(prefix.rsplit_once('.')?.0))
    }
}

/// The segments of `address` after `prefix`, if it begins with those whole segments.
pub(crate) fn within<'a>(address: &'a str, prefix: &str) -> Option<&'a str> {
    let rest = address.strip_prefix(prefix)?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix('.') }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if text.len() > MAX_ADDRESS_BYTES {
            return Err(AddressError::TooLong);
        }
        let (_, rest) = text
            .split_once('.')
            .filter(|(scheme, _)| SCHEMES.contains(scheme))
            .ok_or(AddressError::Scheme)?;
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'~' | b'-');
        if !rest.split('.').all(|segment| !segment.is_empty() && segment.bytes().all(allowed)) {
            return Err(AddressError::Segment);
        }
        Ok(Self(text.into()))
    }
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl Borrow<str> for Address {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// An ILP address or a bare scheme, such as `g`, standing for every address under it.
#[derive(
    Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(try_from = "String")]
pub struct Prefix(String);

impl Prefix {
    /// Whether the address or prefix begins with these whole segments.
    pub fn covers(&self, address: &str) -> bool {
        within(address, &self.0).is_some()
    }

    /// The prefix as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Prefix {
    type Err = AddressError;

    /// A dot at the end is dropped.
    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.strip_suffix('.').unwrap_or(text);
        let is_routable = match SCHEMES.contains(&text) {
            true => format!("{text}.x").parse::<Address>()?.is_routable(),
            false => text.parse::<Address>()?.is_routable(),
        };
        is_routable.then(|| Self(text.into())).ok_or(AddressError::Scheme)
    }
}

impl TryFrom<String> for Prefix {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        text.parse()
    }
}

impl From<&Address> for Prefix {
    fn from(address: &Address) -> Self {
        Self(address.as_str().into())
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
