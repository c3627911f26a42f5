//! What an agent says of its links and its routes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::Relation;
use stoa_identity::{PeerId, PublicKey};
use stoa_routing::{Address, Prefix};
use stoa_runtime::Identity;
use stoa_settlement::Amount;

use crate::Peering;

/// How a running agent is doing.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// Who it is.
    #[serde(flatten)]
    pub identity: Identity,
    /// The version of Stoa.
    pub version: String,
    /// Its follows, then its stock peers.
    pub peers: Vec<PeerStatus>,
    /// The agents that have a link to it and are not followed. `follow` takes such a key.
    #[serde(default)]
    pub dialled_in: Vec<PublicKey>,
    /// Other agents in its follow graph.
    pub agents: usize,
    /// Subscriptions that it is serving over ILP.
    pub subscriptions: usize,
}

/// A follow or a stock peer.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Peer")]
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
    /// How many seconds its clock is ahead of this agent's, if they differ by 20 or more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock_ahead: Option<i64>,
}

/// The best way to an agent, or to a prefix that is fixed or announced.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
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

impl Peering {
    /// Its links, and the size of its graph.
    pub fn status(&self) -> Status {
        let routes = self.connector.routes();
        let peers =
            self.contacts.load().terms(&self.live.load(), &self.identity.url).into_iter().map(
                |terms| PeerStatus {
                    name: self.peer_name(&terms.id),
                    pubkey: terms.id.key(),
                    linked: self.connector.link(&terms.id).is_some(),
                    follows_back: terms.id.key().is_some_and(|key| routes.is_mutual_follow(&key)),
                    error: self.connector.dial_error(&terms.id),
                    clock_ahead: self.connector.clock_ahead(&terms.id),
                    relation: terms.stock.as_ref().map(|stock| stock.relation),
                    assigned_address: self.connector.assigned_by(&terms.id),
                    address: terms.address,
                    url: terms.url.map(String::from),
                    credit_limit: terms.credit,
                },
            );
        Status {
            identity: Identity::clone(&self.identity),
            version: env!("CARGO_PKG_VERSION").into(),
            peers: peers.collect(),
            dialled_in: self.dialled_in(),
            agents: routes.agents().len(),
            subscriptions: self.provider.open_subscriptions(),
        }
    }

    /// Where packets go, nearest first.
    pub fn routes(&self) -> Vec<Route> {
        let connector = &self.connector;
        let table = self.connector.routes();
        let is_usable =
            |id: PeerId| self.mode == stoa_runtime::Mode::Offline || connector.link(&id).is_some();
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
        let fixed = self.contacts.load().fixed_routes(&self.config);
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
}
