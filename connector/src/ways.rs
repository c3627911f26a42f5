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
        self.ways_from(None, &self.routes.load(), destination, is_paid)
    }

    pub(crate) fn ways_from(
        &self,
        from: Option<&PeerId>,
        routes: &RouteTable,
        destination: &Address,
        is_paid: bool,
    ) -> Result<Vec<Way>, Reject> {
        let stock = |name: &Arc<str>| (PeerId::Stock(name.clone()), 0);
        let (candidates, is_known) = match routes.lookup(destination) {
            Destination::Agent(key) if routes.is_member(&key) => {
                (towards(routes, key, is_paid), true)
            }
            Destination::Agent(key) => {
                let gateway = routes.stock_peer_for(destination).map(stock);
                let is_known = gateway.is_some();
                ([(PeerId::Agent(key), 0)].into_iter().chain(gateway).collect(), is_known)
            }
            Destination::Stock(name) => (vec![stock(name)], true),
            Destination::Disputed => {
                return Err(Reject::new(
                    Code::UNREACHABLE,
                    format!("more than one agent claims {destination}: use a key address"),
                ));
            }
            Destination::Here(_) | Destination::Unknown => (Vec::new(), false),
        };
        let leads_only_back =
            !candidates.is_empty() && candidates.iter().all(|(peer, _)| Some(peer) == from);
        let peers = self.peers.read();
        let onward = candidates.iter().filter(|(peer, _)| Some(peer) != from);
        let ways: Vec<Way> = onward
            .filter_map(|(peer, fee)| Some(Way { link: peers.link(peer)?, fee: (*fee).into() }))
            .collect();
        match ways.is_empty() {
            false => Ok(ways),
            true if is_known && !leads_only_back => Err(Reject::new(
                Code::PEER_UNREACHABLE,
                format!("every path to {destination} is down"),
            )),
            true => Err(Reject::new(Code::UNREACHABLE, format!("no route to {destination}"))),
        }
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
