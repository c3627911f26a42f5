//! What an agent says of itself: who it is, its links, its routes and its books.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use stoa_connector::Relation;
use stoa_identity::{Keys, PeerId, PublicKey, unix_now};
use stoa_routing::{Address, Prefix};
use stoa_runtime::{Config, Identity, Result, config, invalid};
use stoa_settlement::{Account, Amount, Service};

use super::Agent;

/// How a running agent is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Who it is.
    #[serde(flatten)]
    pub identity: Identity,
    /// The version of Stoa.
    pub version: String,
    /// Its follows, then its stock peers.
    pub peers: Vec<PeerStatus>,
    /// Other agents in its follow graph.
    pub agents: usize,
    /// Subscriptions that it is serving over ILP.
    pub subscriptions: usize,
}

/// A follow or a stock peer.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its petname.
    pub name: String,
    /// Its key. A stock peer has none.
    pub pubkey: Option<PublicKey>,
    /// Its address, or a stock peer's prefix.
    pub address: Address,
    /// Where it is dialled.
    pub url: Option<String>,
    /// How much it may owe.
    pub credit_limit: Amount,
    /// Whether a link is up.
    pub linked: bool,
    /// Whether it follows this agent too.
    pub follows_back: bool,
    /// Where a stock peer stands to this agent.
    pub relation: Option<Relation>,
    /// The address that it gave this agent, if it is a parent.
    pub assigned_address: Option<Address>,
    /// Why the last attempt to dial it failed.
    pub error: Option<String>,
}

/// The best way to an agent, or to a prefix that is fixed or announced.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Route {
    /// The name that it goes by, or else its key address, or the prefix.
    pub address: Prefix,
    /// The agent's key.
    pub pubkey: Option<PublicKey>,
    /// The peer that gets the packet. `None` while every path is down.
    pub via: Option<String>,
    /// Links on the way.
    pub hops: Option<u8>,
    /// What the agents between say that they take.
    pub fee: Amount,
    /// Every follow on the way is returned, so a paid packet can cross.
    pub mutual: bool,
    /// Another agent has an equal or overlapping name, so only the key leads here.
    pub conflict: bool,
}

/// An agent's books.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Books {
    /// What peers owe and are owed.
    pub peers: Vec<PeerBalance>,
    /// What each key has paid in advance and not yet used.
    pub prepaid: BTreeMap<PublicKey, Amount>,
    /// What each key has paid for work that is not yet done.
    pub escrow: BTreeMap<PublicKey, Amount>,
    /// What other agents have paid back of this one's prepaid credit.
    pub refunded: Amount,
    /// What each service has earned.
    pub earned: BTreeMap<Service, Amount>,
    /// What this agent has paid for its own requests.
    pub spent: Amount,
    /// The part of that paid on this UTC day.
    pub spent_today: Amount,
}

/// One peer's account.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerBalance {
    /// Its petname, or else its address or key.
    pub peer: String,
    /// Its key. A stock peer has none.
    pub pubkey: Option<PublicKey>,
    /// Positive when the peer owes us.
    #[serde(with = "decimal")]
    pub balance: i128,
    /// Reserved for its packets in flight.
    pub held: Amount,
    /// How much it may owe.
    pub credit_limit: Amount,
    /// What we booked as its debt and it did not. That uses its credit until it is cleared.
    pub written_off: Amount,
    /// The part of its payments that an agent has not yet confirmed.
    pub unconfirmed: Amount,
    /// It went back on a total that it had confirmed, and has no credit until that is cleared.
    pub flagged: bool,
    /// What these amounts count, if not this agent's units.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
}

pub(crate) mod decimal {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(value: &i128, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(value)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<i128, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}

fn magnitude(balance: i128) -> Amount {
    u64::try_from(balance.unsigned_abs()).map_or(Amount::MAX, Amount::new)
}

impl Agent {
    /// Its links, and the size of its graph.
    pub fn status(&self) -> Status {
        let core = &self.core;
        let routes = self.core.connector.routes();
        let peers = core.contacts.load().terms(&core.config, self.url()).into_iter().map(|terms| {
            PeerStatus {
                name: self.peer_name(&terms.id),
                pubkey: terms.id.key(),
                linked: core.connector.link(&terms.id).is_some(),
                follows_back: terms.id.key().is_some_and(|key| routes.is_mutual_follow(&key)),
                error: core.connector.dial_error(&terms.id),
                relation: terms.stock.as_ref().map(|stock| stock.relation),
                assigned_address: core.connector.assigned_by(&terms.id),
                address: terms.address,
                url: terms.url.map(String::from),
                credit_limit: terms.credit,
            }
        });
        Status {
            identity: Identity::clone(&core.identity),
            version: env!("CARGO_PKG_VERSION").into(),
            peers: peers.collect(),
            agents: routes.agents().len(),
            subscriptions: core.provider.open_subscriptions(),
        }
    }

    /// The balance as the peer has it too: without what is written off.
    pub(crate) fn agreed_balance(&self, peer: &PeerId) -> i128 {
        self.core.ledger.balance(&Account::Peer(peer.clone())).posted
            - i128::from(self.written_off(peer))
    }

    fn written_off(&self, peer: &PeerId) -> Amount {
        Amount::clamped(
            peer.key().map_or(0, |key| -self.core.ledger.balance(&Account::Denied(key)).posted),
        )
    }

    pub(crate) fn peer_name(&self, id: &PeerId) -> String {
        id.key().map_or_else(|| id.to_string(), |key| self.name_of(&key))
    }

    /// Where packets go, nearest first.
    pub fn routes(&self) -> Vec<Route> {
        let connector = &self.core.connector;
        let table = self.core.connector.routes();
        let is_usable = |id: PeerId| {
            self.core.mode == stoa_runtime::Mode::Offline || connector.link(&id).is_some()
        };
        let agents = table.agents().map(|(key, route)| {
            let best = route.next_hops.iter().find(|hop| is_usable(PeerId::Agent(hop.via)));
            Route {
                address: (&route.name.clone().unwrap_or_else(|| Address::of_key(key))).into(),
                pubkey: Some(*key),
                via: best.map(|hop| self.name_of(&hop.via)),
                hops: best.map(|hop| hop.hops),
                fee: best.map_or(0, |hop| hop.fee).into(),
                mutual: best.is_some_and(|hop| hop.mutual),
                conflict: table.has_conflict(key),
            }
        });
        let fixed = self.core.contacts.load().fixed_routes(&self.core.config);
        let learnt = connector.learnt_routes().into_iter();
        let learnt =
            learnt.filter_map(|(prefix, peer, hops)| Some((prefix.parse().ok()?, peer, hops)));
        let stock = fixed.into_iter().map(|(prefix, peer)| (prefix, peer, 1)).chain(learnt).map(
            |(address, peer, hops)| {
                let is_up = is_usable(peer.clone());
                Route {
                    address,
                    pubkey: None,
                    via: is_up.then(|| self.peer_name(&peer)),
                    hops: is_up.then_some(hops.clamp(1, 255) as u8),
                    fee: Amount::ZERO,
                    mutual: is_up,
                    conflict: false,
                }
            },
        );
        let mut routes: Vec<_> = agents.chain(stock).collect();
        routes.sort_by_cached_key(|r| (r.hops.unwrap_or(u8::MAX), r.address.clone(), r.pubkey));
        routes
    }

    /// Debts, prepaid credit, earnings and spending.
    pub fn books(&self) -> Books {
        let mut books = Books::default();
        let contacts = self.core.contacts.load_full();
        let mut spent = 0_i128;
        let today = unix_now() / 86_400;
        for (account, balance) in self.core.ledger.balances() {
            let amount = magnitude(balance.posted);
            match account {
                Account::Peer(id) if balance.posted != 0 || contacts.knows(&id) => {
                    books.peers.push(PeerBalance {
                        peer: self.peer_name(&id),
                        pubkey: id.key(),
                        balance: balance.posted - i128::from(self.written_off(&id)),
                        written_off: self.written_off(&id),
                        unconfirmed: Amount::clamped(
                            id.key().map_or(0, |key| self.unconfirmed(key)),
                        ),
                        flagged: self.core.treasury.is_flagged(&id),
                        held: balance.held,
                        credit_limit: balance.limit,
                        unit: contacts
                            .unit_of(&id)
                            .filter(|unit| **unit != self.core.config.own_asset())
                            .map(ToString::to_string),
                    });
                }
                Account::Prepaid(key) if !amount.is_zero() => _ = books.prepaid.insert(key, amount),
                Account::Escrow(key) if !amount.is_zero() => _ = books.escrow.insert(key, amount),
                Account::Refunds => books.refunded = amount,
                Account::Earnings(service) => _ = books.earned.insert(service, amount),
                Account::Spending { day } => {
                    spent = spent.saturating_add(balance.posted);
                    books.spent_today = if day == today { amount } else { books.spent_today };
                }
                _ => {}
            }
        }
        books.spent = magnitude(spent);
        books.peers.sort_by(|left, right| left.peer.cmp(&right.peer));
        books
    }
}
