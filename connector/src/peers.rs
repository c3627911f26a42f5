//! Who is linked, and on what terms.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use stoa_identity::{PeerId, secrets_match};
use stoa_routing::Address;
use stoa_settlement::Amount;
use tokio_util::sync::DropGuard;
use url::Url;

use crate::rate::Budgets;
use crate::{Link, Rates};

const MAX_LINKS_PER_PEER: usize = 64;
const MAX_STRANGER_LINKS: usize = 1024;
const MIB: usize = 1024 * 1024;

/// What the operator has agreed with a peer. Not `Debug`, because of the token.
#[derive(Clone, PartialEq, Eq)]
pub struct Terms {
    pub id: PeerId,
    pub address: Address,
    /// How much it may owe.
    pub credit: Amount,
    /// Where to dial it. A user name in the URL becomes `auth_username`.
    pub url: Option<Url>,
    /// The operator did not choose the URL, so it may lead to no private address.
    pub must_be_public: bool,
    /// A stock peer's token.
    pub token: Option<String>,
}

/// What all of one peer's links share.
pub(crate) struct Peer {
    pub(crate) id: PeerId,
    pub(crate) budgets: Budgets,
    is_known: AtomicBool,
    in_flight: AtomicUsize,
}

impl Peer {
    pub(crate) fn is_known(&self) -> bool {
        self.is_known.load(Ordering::Relaxed)
    }

    pub(crate) fn max_unwritten_bytes(&self) -> usize {
        if self.is_known() { 64 * MIB } else { 4 * MIB }
    }

    /// One of the peer's places for a packet in flight.
    pub(crate) fn admit(self: &Arc<Self>) -> Option<InFlight> {
        let most = if self.is_known() { 4096 } else { 64 };
        let place = InFlight(self.clone());
        (self.in_flight.fetch_add(1, Ordering::Relaxed) < most).then_some(place)
    }
}

pub(crate) struct InFlight(Arc<Peer>);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Ordering::Relaxed);
    }
}

pub(crate) struct Known {
    pub(crate) terms: Terms,
    pub(crate) dial_error: Option<String>,
    /// Stops the dialling when dropped.
    pub(crate) _dialling: DropGuard,
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) known: HashMap<PeerId, Known>,
    /// Oldest first, and never empty.
    links: HashMap<PeerId, Vec<Arc<Link>>>,
}

impl Peers {
    pub(crate) fn open(&mut self, id: PeerId, rates: Rates) -> Result<Arc<Link>, &'static str> {
        let is_known = self.known.contains_key(&id);
        if !is_known {
            if id.key().is_none() {
                return Err("the token was withdrawn");
            }
            let strangers = self.all_links().filter(|link| !link.peer.is_known());
            if strangers.count() >= MAX_STRANGER_LINKS {
                return Err("too many strangers are linked");
            }
        }
        let links = self.links.entry(id.clone()).or_default();
        let peer = links.first().map_or_else(
            || {
                Arc::new(Peer {
                    id,
                    budgets: Budgets::new(rates),
                    is_known: is_known.into(),
                    in_flight: 0.into(),
                })
            },
            |link| link.peer.clone(),
        );
        // The oldest is the likeliest to be dead without our knowing.
        if links.len() >= MAX_LINKS_PER_PEER {
            links.remove(0).close();
        }
        let link = Arc::new(Link::new(peer));
        links.push(link.clone());
        Ok(link)
    }

    pub(crate) fn remove(&mut self, link: &Arc<Link>) {
        if let Some(links) = self.links.get_mut(link.peer()) {
            links.retain(|other| !Arc::ptr_eq(other, link));
            if links.is_empty() {
                self.links.remove(link.peer());
            }
        }
    }

    /// The newest link to a peer.
    pub(crate) fn link(&self, id: &PeerId) -> Option<Arc<Link>> {
        self.links.get(id)?.iter().rev().find(|link| !link.is_closed()).cloned()
    }

    pub(crate) fn linked(&self) -> impl Iterator<Item = &PeerId> {
        self.links.keys()
    }

    pub(crate) fn all_links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.links.values().flatten()
    }

    pub(crate) fn learn(&mut self, known: Known) {
        self.mark(&known.terms.id, true);
        self.known.insert(known.terms.id.clone(), known);
    }

    /// An agent that dialled in stays, as a stranger. A stock peer has no standing without its token.
    pub(crate) fn forget(&mut self, id: &PeerId) {
        self.known.remove(id);
        self.mark(id, false);
        if id.key().is_none() {
            self.links.get(id).into_iter().flatten().for_each(|link| link.close());
        }
    }

    fn mark(&self, id: &PeerId, is_known: bool) {
        if let Some(link) = self.links.get(id).and_then(|links| links.first()) {
            link.peer.is_known.store(is_known, Ordering::Relaxed);
        }
    }

    /// Tokens are unique, so the user name adds nothing.
    pub(crate) fn holder_of(&self, token: &[u8]) -> Option<PeerId> {
        let holds = |terms: &&Terms| {
            terms.token.as_ref().is_some_and(|own| secrets_match(own.as_bytes(), token))
        };
        self.known.values().map(|known| &known.terms).find(holds).map(|terms| terms.id.clone())
    }
}
