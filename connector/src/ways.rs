//! Which links lead towards an address.

use std::sync::Arc;

use stoa_identity::{PeerId, PublicKey};
use stoa_routing::{Address, Destination, RouteTable};
use stoa_settlement::Amount;

use crate::{Code, Connector, Link, Reject};

/// A link on which a packet can start.
#[derive(Debug, Clone)]
pub struct Way {
    pub link: Arc<Link>,
    /// What the agents between say that they take.
    pub fee: Amount,
}

impl From<Arc<Link>> for Way {
    fn from(link: Arc<Link>) -> Self {
        Self { link, fee: Amount::ZERO }
    }
}

impl Connector {
    /// The ways for a packet of this agent's own, best first and never none.
    pub fn ways(&self, destination: &Address, is_paid: bool) -> Result<Vec<Way>, Reject> {
        let routes = self.routes.load();
        let local = self.local_form(&routes, destination);
        self.ways_from(None, &routes, local.as_ref().unwrap_or(destination), is_paid)
    }

    /// An address under one that a parent gave, as it would be under this agent's own. No parent
    /// can take an agent's name this way.
    pub(crate) fn local_form(&self, routes: &RouteTable, address: &Address) -> Option<Address> {
        let own = &self.settings.address;
        let local =
            self.transit.read().assigned.values().find_map(|given| address.moved(given, own))?;
        (!matches!(routes.lookup(address), Destination::Here(_) | Destination::Agent(_)))
            .then_some(local)
    }

    pub(crate) fn ways_from(
        &self,
        from: Option<&PeerId>,
        routes: &RouteTable,
        destination: &Address,
        is_paid: bool,
    ) -> Result<Vec<Way>, Reject> {
        let free = |peers: Vec<PeerId>| peers.into_iter().map(|peer| (peer, 0)).collect();
        let (candidates, is_known): (Vec<_>, _) = match routes.lookup(destination) {
            Destination::Agent(key) if routes.is_member(&key) => {
                (towards(routes, key, is_paid), true)
            }
            Destination::Agent(key) => {
                let gateways = self.gateways(routes, destination);
                let is_known = gateways.iter().any(|peer| Some(peer) != from);
                (free([vec![PeerId::Agent(key)], gateways].concat()), is_known)
            }
            Destination::Peer(peer) => (free(vec![peer.clone()]), true),
            Destination::Disputed => {
                return Err(Reject::new(
                    Code::UNREACHABLE,
                    format!("more than one agent claims {destination}: use a key address"),
                ));
            }
            Destination::Unknown => (free(self.gateways(routes, destination)), true),
            Destination::Here(_) => (Vec::new(), false),
        };
        let peers = self.peers.read();
        let onward = || candidates.iter().filter(|(peer, _)| Some(peer) != from);
        let mut ways: Vec<Way> = onward()
            .filter_map(|(peer, fee)| Some(Way { link: peers.link(peer)?, fee: (*fee).into() }))
            .collect();
        ways.sort_by_key(|way| way.link.is_quiet());
        // A hop says so at once, because the sender may have a way that is up.
        ways.retain(|way| from.is_none() || !way.link.is_quiet() || way.link.relation().is_some());
        match ways.is_empty() {
            false => Ok(ways),
            true if is_known && onward().next().is_some() => Err(Reject::new(
                Code::PEER_UNREACHABLE,
                format!("every path to {destination} is down"),
            )),
            true => Err(Reject::new(Code::UNREACHABLE, format!("no route to {destination}"))),
        }
    }

    /// For an address outside the follow graph: announced routes, then default ones, then parents.
    fn gateways(&self, routes: &RouteTable, destination: &Address) -> Vec<PeerId> {
        if !destination.is_routable() {
            return Vec::new();
        }
        let mut gateways = self.transit.read().peers_for(destination);
        for peer in routes.defaults_for(destination).chain(&self.peers.read().parents) {
            if !gateways.contains(peer) {
                gateways.push(peer.clone());
            }
        }
        gateways
    }
}

/// A link straight to the agent may give no credit, so money prefers the routes. Nothing else does.
fn towards(routes: &RouteTable, key: PublicKey, is_paid: bool) -> Vec<(PeerId, u64)> {
    let next_hops = routes.agent(&key).map_or(&[][..], |route| &route.next_hops);
    let mut candidates: Vec<_> =
        next_hops.iter().map(|hop| (PeerId::Agent(hop.via), hop.fee)).collect();
    if next_hops.iter().all(|hop| hop.via != key) {
        candidates.push((PeerId::Agent(key), 0));
    }
    if !is_paid {
        candidates.sort_by_key(|(peer, _)| peer.key() != Some(key));
    }
    candidates
}
