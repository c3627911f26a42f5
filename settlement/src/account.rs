//! The chart of accounts.

use std::fmt;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{PeerId, PublicKey};
use stoa_seams::Clock;

const SECONDS_PER_DAY: u64 = 86_400;

/// What an agent earns by.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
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
    /// Positive by what the peer has settled with us.
    PaidIn(PeerId),
    /// Negative by what we have settled with the peer.
    PaidOut(PeerId),
    /// Positive by what we booked as the agent's debt, and it did not.
    WriteOff(PublicKey),
    /// Negative by the write-offs that are not yet cleared. They stay in the agent's own account
    /// until then, and so go on using its credit, and are never paid out to it.
    Denied(PublicKey),
    /// Positive by the prepaid credit that the operator has given away.
    Grants,
    /// Negative by what this key has paid for work that is not yet done.
    Escrow(PublicKey),
    /// Negative by the prepaid credit that other agents have paid back.
    Refunds,
    /// Positive by payments to the agent that books restored from a backup lacked.
    Recovered(PublicKey),
    /// Positive by the tokens that have come to the wallet by x402, less those that have left it so.
    Wallet,
    /// Negative by this agent's x402 authorizations that are not known to be used or to have lapsed.
    Authorized,
}

/// Whose unit an exchange account is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Unit {
    Ours,
    Theirs,
}

/// The name under which it is stored.
impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Peer(PeerId::Agent(key)) => write!(f, "agent:{key}"),
            Self::Peer(PeerId::Stock(name)) => write!(f, "stock:{name}"),
            Self::Prepaid(key) => write!(f, "prepaid:{key}"),
            Self::Earnings(service) => write!(f, "earnings:{service}"),
            Self::Spending { day } => write!(f, "spending:{day}"),
            Self::Exchange { peer, unit: Unit::Ours } => write!(f, "exchange-ours:{peer}"),
            Self::Exchange { peer, unit: Unit::Theirs } => write!(f, "exchange-theirs:{peer}"),
            Self::PaidIn(peer) => write!(f, "paid-in:{}", Self::Peer(peer.clone())),
            Self::PaidOut(peer) => write!(f, "paid-out:{}", Self::Peer(peer.clone())),
            Self::WriteOff(key) => write!(f, "write-off:{key}"),
            Self::Denied(key) => write!(f, "denied:{key}"),
            Self::Grants => f.write_str("grants:all"),
            Self::Escrow(key) => write!(f, "escrow:{key}"),
            Self::Recovered(key) => write!(f, "recovered:{key}"),
            Self::Refunds => f.write_str("refunds:all"),
            Self::Wallet => f.write_str("wallet:x402"),
            Self::Authorized => f.write_str("authorized:x402"),
        }
    }
}

impl Account {
    /// What this agent spends on the present UTC day.
    pub fn spending_today() -> Self {
        Self::Spending { day: Clock::now().seconds() / SECONDS_PER_DAY }
    }

    /// The peer or key that it is about.
    pub fn party(&self) -> Option<PeerId> {
        match self {
            Self::Peer(peer) | Self::PaidIn(peer) | Self::PaidOut(peer) => Some(peer.clone()),
            Self::Prepaid(key)
            | Self::WriteOff(key)
            | Self::Denied(key)
            | Self::Escrow(key)
            | Self::Recovered(key) => Some(PeerId::Agent(*key)),
            Self::Exchange { peer, .. } => Some(PeerId::Stock(peer.clone())),
            Self::Earnings(_)
            | Self::Spending { .. }
            | Self::Grants
            | Self::Refunds
            | Self::Wallet
            | Self::Authorized => None,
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
            ("paid-in", peer) => Self::PaidIn(Self::from_name(peer)?.party()?),
            ("paid-out", peer) => Self::PaidOut(Self::from_name(peer)?.party()?),
            ("write-off", key) => Self::WriteOff(key.parse().ok()?),
            ("denied", key) => Self::Denied(key.parse().ok()?),
            ("recovered", key) => Self::Recovered(key.parse().ok()?),
            ("grants", "all") => Self::Grants,
            ("escrow", key) => Self::Escrow(key.parse().ok()?),
            ("refunds", "all") => Self::Refunds,
            ("wallet", "x402") => Self::Wallet,
            ("authorized", "x402") => Self::Authorized,
            _ => return None,
        })
    }
}
