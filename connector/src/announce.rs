//! Tells a connector that asks, by CCP, which addresses it can reach through this agent.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use stoa_identity::{Digest, PeerId};
use stoa_routing::Address;
use stoa_seams::Backoff;
use tokio::time::{Instant, sleep, timeout_at};

use crate::ccp::{Route, Update};
use crate::{Connector, Link, Relation};

/// The nearest. Each is announced under its name and its key address.
const MAX_ANNOUNCED_AGENTS: usize = 5000;
/// One more route of the longest kind still fits the packet.
const BYTES_PER_UPDATE: usize = 16_000;
const MAX_ROUTE_BYTES: usize = 8000;
const HEARTBEAT: Duration = Duration::from_secs(30);
const HOLD_MS: u32 = 75_000;
const PACE: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(2);

fn size_of(prefix: &str, route: &Route) -> usize {
    40 + prefix.len() + route.path.iter().map(|hop| hop.len() + 3).sum::<usize>()
}

impl Connector {
    fn routes_for(&self, listener: &PeerId, relation: Relation) -> BTreeMap<String, Route> {
        let table = self.routes();
        let own = &self.settings.address;
        let public = self.public_address();
        let mut agents: Vec<_> = table
            .agents()
            .filter_map(|(key, route)| {
                Some((
                    route.next_hops.first().filter(|hop| hop.mutual)?.hops,
                    *key,
                    route.name.as_ref(),
                ))
            })
            .collect();
        agents.sort_unstable_by_key(|(hops, key, _)| (*hops, *key));
        let agents = agents.into_iter().take(MAX_ANNOUNCED_AGENTS).flat_map(|(_, key, name)| {
            name.filter(|_| !table.has_conflict(&key))
                .cloned()
                .into_iter()
                .chain([Address::of_key(&key)])
        });
        // A parent is paid to carry this agent's packets, and is not carried for in turn.
        let may_pass = |peer: &PeerId, source: Relation| {
            peer != listener
                && (source == Relation::Child
                    || relation == Relation::Child
                    || (source, relation) == (Relation::Peer, Relation::Peer))
        };
        let peers = self.peers.read();
        let stock = peers.known.values().map(|known| &known.terms).filter(|terms| {
            terms.stock.as_ref().is_some_and(|stock| may_pass(&terms.id, stock.relation))
                && peers.link(&terms.id).is_some()
                && terms.address.moved(own, own).is_none()
        });
        let here = [own.clone(), public.clone(), Address::of_key(&self.settings.keys.public_key())];
        let near = here.into_iter().chain(agents).chain(stock.map(|terms| terms.address.clone()));
        let near: Vec<_> = near
            .map(|address| (address.to_string(), Route { path: Vec::new(), auth: [0; 32] }))
            .collect();
        drop(peers);

        let transit = self.transit.read();
        let sources = transit
            .learnt
            .iter()
            .filter(|(peer, learnt)| learnt.is_current() && may_pass(peer, learnt.relation));
        let far = sources.flat_map(|(_, learnt)| learnt.routes.clone());
        let far = far.filter(|(prefix, route)| {
            !route.path.iter().any(|hop| hop == public.as_str())
                && size_of(prefix, route) < MAX_ROUTE_BYTES
        });
        let mut routes: Vec<_> = far.chain(near).collect();
        // The shortest path to each prefix comes last, and so stays.
        routes.sort_by_key(|(_, route)| std::cmp::Reverse(route.path.len()));
        let through_here = |(prefix, Route { mut path, auth }): (String, Route)| {
            path.insert(0, own.to_string());
            (prefix, Route { path, auth: *Digest::of(&[&auth]).as_bytes() })
        };
        routes.into_iter().map(through_here).collect()
    }

    /// Each request begins a new table, so nothing has to be remembered from an earlier one.
    pub(crate) async fn announce_to(self: Arc<Self>, link: Arc<Link>, relation: Relation) {
        let mut changes = self.changes();
        let mut told = BTreeMap::new();
        let table = rand::random();
        let mut epoch = 0_u32;
        let mut due_at = Instant::now();
        loop {
            let routes = self.routes_for(link.peer(), relation);
            let mut updates = differences(&told, &routes);
            if updates.is_empty() && Instant::now() >= due_at {
                updates.push(Update::default());
            }
            for changes in updates {
                let to_epoch = epoch.wrapping_add((changes != Update::default()).into());
                let from_epoch = std::mem::replace(&mut epoch, to_epoch);
                let speaker = self.settings.address.to_string();
                let update =
                    Update { table, from_epoch, to_epoch, hold_ms: HOLD_MS, speaker, ..changes };
                let mut backoff = Backoff::steady(RETRY);
                while let Err(reject) = link.ask("route.update", update.encode()).await {
                    if !reject.code.is_temporary() {
                        return tracing::warn!(
                            "{} asked for routes and refused them: {:?}",
                            link.peer(),
                            reject.to_string()
                        );
                    }
                    backoff.wait().await;
                }
                due_at = Instant::now() + HEARTBEAT;
            }
            told = routes;
            sleep(PACE).await;
            let _ = timeout_at(due_at, changes.changed()).await;
        }
    }
}

/// What turns one table into the other, in pieces that each fit a packet.
fn differences(old: &BTreeMap<String, Route>, new: &BTreeMap<String, Route>) -> Vec<Update> {
    let withdrawn =
        old.keys().filter(|prefix| !new.contains_key(*prefix)).map(|prefix| (prefix, None));
    let added = new.iter().filter(|(prefix, route)| old.get(*prefix) != Some(*route));
    let mut updates = Vec::new();
    let mut current = Update::default();
    let mut bytes = 0;
    for (prefix, route) in withdrawn.chain(added.map(|(prefix, route)| (prefix, Some(route)))) {
        match route {
            Some(route) => current.added.push((prefix.clone(), route.clone())),
            None => current.withdrawn.push(prefix.clone()),
        }
        bytes += route.map_or(prefix.len() + 3, |route| size_of(prefix, route));
        if bytes >= BYTES_PER_UPDATE {
            updates.push(std::mem::take(&mut current));
            bytes = 0;
        }
    }
    updates.extend((bytes > 0).then_some(current));
    updates
}
