//! Which peers are known, and which are linked.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use stoa_identity::{PeerId, secrets_match};
use tokio_util::sync::DropGuard;

use crate::endpoint::Transport;
use crate::peer::Peer;
use crate::{Link, PeerTerms, Rates, Relation, StockTerms};

const MAX_LINKS_PER_PEER: usize = 64;
const MAX_STRANGER_LINKS: usize = 1024;

/// Why a peer that has logged in gets no link.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NotAdmitted {
    #[error("the agent is stopping")]
    Stopping,
    #[error("the token was withdrawn")]
    TokenWithdrawn,
    #[error("too many strangers are linked")]
    TooManyStrangers,
}

/// A peer that the operator follows, or gave a token.
pub(crate) struct Known {
    pub(crate) terms: PeerTerms,
    pub(crate) dial_error: Option<String>,
    /// For a stock peer's packets over HTTP, which has no connection to stand for.
    pub(crate) http_link: Option<Arc<Link>>,
    /// Stops the dialling when dropped.
    pub(crate) _dialling: DropGuard,
}

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) known: HashMap<PeerId, Known>,
    pub(crate) parents: BTreeSet<PeerId>,
    /// Oldest first, and never empty.
    links: HashMap<PeerId, Vec<Arc<Link>>>,
}

impl Peers {
    pub(crate) fn open(
        &mut self,
        id: PeerId,
        rates: Rates,
        keeps_receipts: bool,
    ) -> Result<Arc<Link>, NotAdmitted> {
        let is_known = self.known.contains_key(&id);
        if !is_known {
            if id.key().is_none() {
                return Err(NotAdmitted::TokenWithdrawn);
            }
            let strangers = self.all_links().filter(|link| !link.peer.is_known());
            if strangers.count() >= MAX_STRANGER_LINKS {
                return Err(NotAdmitted::TooManyStrangers);
            }
        }
        let known = self.known.get(&id);
        let links = self.links.entry(id.clone()).or_default();
        let shared = known.and_then(|known| known.http_link.as_ref()).or(links.first());
        let peer = shared.map_or_else(
            || Peer::new(id, known.map(|known| &known.terms), rates),
            |link| link.peer.clone(),
        );
        // The oldest is the likeliest to be dead without our knowing.
        if links.len() >= MAX_LINKS_PER_PEER {
            links.remove(0).close();
        }
        let link = Arc::new(Link::new(peer, Transport::Btp, keeps_receipts));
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

    /// The newest link to a peer that has not gone quiet, or else the newest.
    pub(crate) fn link(&self, id: &PeerId) -> Option<Arc<Link>> {
        let open = self.links.get(id)?.iter().rev().filter(|link| !link.is_closed());
        open.min_by_key(|link| link.is_quiet()).cloned()
    }

    pub(crate) fn linked(&self) -> impl Iterator<Item = &PeerId> {
        self.links.keys()
    }

    pub(crate) fn all_links(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.links.values().flatten()
    }

    pub(crate) fn learn(&mut self, known: Known) {
        self.mark(&known.terms.id, true);
        let id = &known.terms.id;
        if known.terms.stock.as_ref().is_some_and(|stock| stock.relation == Relation::Parent) {
            self.parents.insert(id.clone());
        }
        if let Some(link) = known.http_link.as_ref().filter(|_| known.terms.is_over_http()) {
            self.links.entry(id.clone()).or_default().push(link.clone());
        }
        self.known.insert(known.terms.id.clone(), known);
    }

    /// An agent that dialled in stays, as a stranger. A stock peer has no standing without its token.
    pub(crate) fn forget(&mut self, id: &PeerId) {
        let http_link = self.known.remove(id).and_then(|known| known.http_link);
        self.parents.remove(id);
        self.mark(id, false);
        if id.key().is_none() {
            self.links
                .remove(id)
                .into_iter()
                .flatten()
                .chain(http_link)
                .for_each(|link| link.close());
        }
    }

    fn mark(&self, id: &PeerId, is_known: bool) {
        if let Some(link) = self.links.get(id).and_then(|links| links.first()) {
            link.peer.set_known(is_known);
        }
    }

    /// Tokens are unique, so the user name adds nothing.
    pub(crate) fn holder_of(&self, token: &[u8]) -> Option<&Known> {
        let holds = |stock: &Arc<StockTerms>| secrets_match(stock.token.as_bytes(), token);
        self.known.values().find(|known| known.terms.stock.as_ref().is_some_and(holds))
    }

    pub(crate) fn http_link(&self, token: &[u8]) -> Option<Arc<Link>> {
        self.holder_of(token)?.http_link.clone()
    }
}
