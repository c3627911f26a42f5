//! The chart of accounts.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_identity::{PeerId, PublicKey};

/// What an agent earns by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Service {
    /// Storing events.
    Store,
    /// Answering queries.
    Query,
    /// Opening subscriptions and delivering their events.
    Subscribe,
    /// Running handlers.
    Work,
    /// Forwarding packets and passing events on.
    Forward,
    /// Plain payments from wallets and other agents.
    Payment,
}

impl Service {
    const ALL: [Self; 6] =
        [Self::Store, Self::Query, Self::Subscribe, Self::Work, Self::Forward, Self::Payment];

    fn name(self) -> &'static str {
        match self {
            Self::Store => "store",
            Self::Query => "query",
            Self::Subscribe => "subscribe",
            Self::Work => "work",
            Self::Forward => "forward",
            Self::Payment => "payment",
        }
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An account. Its balance is its debits less its credits, so all balances sum to zero.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Account {
    /// Positive when the peer owes us.
    Peer(PeerId),
    /// Negative by what this key has paid in advance.
    Prepaid(PublicKey),
    /// Negative by what the service has earned.
    Earnings(Service),
    /// Positive by what this agent spent on one UTC day, counted from 1970. One account a day
    /// makes the daily cap an ordinary limit.
    Spending { day: u64 },
    /// One side of the conversions for a stock peer that counts in another unit.
    Exchange { peer: Arc<str>, unit: Unit },
}

/// Whose unit an exchange account is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unit {
    Ours,
    Theirs,
}

impl Account {
    /// The name under which it is stored.
    pub(crate) fn to_name(&self) -> String {
        match self {
            Self::Peer(PeerId::Agent(key)) => format!("agent:{key}"),
            Self::Peer(PeerId::Stock(name)) => format!("stock:{name}"),
            Self::Prepaid(key) => format!("prepaid:{key}"),
            Self::Earnings(service) => format!("earnings:{service}"),
            Self::Spending { day } => format!("spending:{day}"),
            Self::Exchange { peer, unit: Unit::Ours } => format!("exchange-ours:{peer}"),
            Self::Exchange { peer, unit: Unit::Theirs } => format!("exchange-theirs:{peer}"),
        }
    }

    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Some(match name.split_once(':')? {
            ("agent", key) => Self::Peer(PeerId::Agent(key.parse().ok()?)),
            ("stock", name) => Self::Peer(PeerId::Stock(name.into())),
            ("prepaid", key) => Self::Prepaid(key.parse().ok()?),
            ("earnings", name) => {
                Self::Earnings(Service::ALL.into_iter().find(|s| s.name() == name)?)
            }
            ("spending", day) => Self::Spending { day: day.parse().ok()? },
            ("exchange-ours", peer) => Self::Exchange { peer: peer.into(), unit: Unit::Ours },
            ("exchange-theirs", peer) => Self::Exchange { peer: peer.into(), unit: Unit::Theirs },
            _ => return None,
        })
    }
}
