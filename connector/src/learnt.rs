//! The routes and addresses that this connector has learnt from ordinary ones.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use stoa_identity::PeerId;
use stoa_routing::Address;
use tokio::time::Instant;

use crate::ccp::{Route, TableId};
use crate::{Link, Relation};

/// One peer's announcements.
pub(crate) struct Learnt {
    pub(crate) link: Arc<Link>,
    pub(crate) relation: Relation,
    pub(crate) table: TableId,
    pub(crate) epoch: u32,
    pub(crate) until: Instant,
    pub(crate) routes: HashMap<String, Route>,
}

impl Learnt {
    pub(crate) fn is_current(&self) -> bool {
        Instant::now() < self.until && !self.link.is_closed()
    }
}

#[derive(Default)]
pub(crate) struct Transit {
    pub(crate) learnt: BTreeMap<PeerId, Learnt>,
    /// By each parent. It outlasts the link, so that an outage changes no address.
    pub(crate) assigned: BTreeMap<PeerId, Address>,
}

impl Transit {
    /// The peers that announce the longest matching prefix: children first, then the shortest path.
    pub(crate) fn peers_for(&self, address: &Address) -> Vec<PeerId> {
        let current = || self.learnt.iter().filter(|(_, learnt)| learnt.is_current());
        let announcing = |prefix| {
            let routes = current().filter_map(|(peer, learnt)| {
                Some((learnt.relation, learnt.routes.get(prefix)?.path.len(), peer.clone()))
            });
            Some(routes.collect::<Vec<_>>()).filter(|routes| !routes.is_empty())
        };
        let mut routes = address.prefixes().find_map(announcing).unwrap_or_default();
        routes.sort();
        routes.into_iter().map(|(.., peer)| peer).collect()
    }
}
