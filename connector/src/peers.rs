//! Who is linked, and on what terms.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use stoa_identity::{PeerId, secrets_match};
use stoa_routing::{Address, Prefix};
use stoa_settlement::Amount;
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::DropGuard;
use url::Url;

use crate::http::Transport;
use crate::rate::Budgets;
use crate::{Asset, Exchange, Link, Rates};

const MAX_LINKS_PER_PEER: usize = 64;
const MAX_STRANGER_LINKS: usize = 1024;
const TURNS_PER_PEER: usize = 256;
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
    /// `None` for an agent.
    pub stock: Option<Arc<StockTerms>>,
}

/// Where a stock peer stands to this agent. The order is that of preference among routes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Relation {
    /// A client, or a connector that takes its address from this agent.
    Child,
    /// A connector on equal terms.
    Peer,
    /// Gives this agent an address, and takes the packets that have no other route.
    Parent,
}

#[derive(PartialEq, Eq)]
pub struct StockTerms {
    pub token: String,
    pub relation: Relation,
    pub asset: Asset,
    pub exchange: Option<Exchange>,
    /// What it may announce. None means everything for a parent, and nothing for the others.
    pub accepts: Vec<Prefix>,
    /// Where it is asked to send its replies, if it is reached over HTTP.
    pub callback_url: Option<Url>,
}

impl StockTerms {
    pub(crate) fn may_announce(&self) -> bool {
        self.relation == Relation::Parent || !self.accepts.is_empty()
    }
}

impl Terms {
    pub(crate) fn is_over_http(&self) -> bool {
        self.url.as_ref().is_some_and(|url| url.scheme().starts_with("http"))
    }
}

/// What all of one peer's links share.
pub(crate) struct Peer {
    pub(crate) id: PeerId,
    pub(crate) budgets: Budgets,
    pub(crate) stock: Option<Arc<StockTerms>>,
    /// No money moves to or from a parent until it has confirmed what an amount counts.
    pub(crate) is_unit_agreed: AtomicBool,
    pub(crate) missed_routes: Notify,
    /// Stops the announcing of routes when dropped.
    pub(crate) announcing: Mutex<Option<DropGuard>>,
    pub(crate) turns: Semaphore,
    is_known: AtomicBool,
    in_flight: AtomicUsize,
}

impl Peer {
    pub(crate) fn new(id: PeerId, terms: Option<&Terms>, rates: Rates) -> Arc<Self> {
        let stock = terms.and_then(|terms| terms.stock.clone());
        Arc::new(Self {
            id,
            budgets: Budgets::new(rates),
            is_unit_agreed: stock
                .as_ref()
                .is_none_or(|stock| stock.relation != Relation::Parent)
                .into(),
            stock,
            missed_routes: Notify::new(),
            announcing: Mutex::default(),
            turns: Semaphore::new(TURNS_PER_PEER),
            is_known: terms.is_some().into(),
            in_flight: 0.into(),
        })
    }

    pub(crate) fn exchange(&self) -> Option<Exchange> {
        self.stock.as_ref()?.exchange
    }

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
    pub(crate) terms: Terms,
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
    pub(crate) fn open(&mut self, id: PeerId, rates: Rates) -> Result<Arc<Link>, NotAdmitted> {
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
        let link = Arc::new(Link::new(peer, Transport::Btp));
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
            link.peer.is_known.store(is_known, Ordering::Relaxed);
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
