//! The connector's state, and how the rest of the agent sets and reads it.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::RwLock;
use stoa_identity::{Keys, PeerId};
use stoa_routing::{Address, RouteTable};
use stoa_seams::hash::HashMap;
use stoa_seams::{Net, Tasks};
use stoa_settlement::{Account, Amount, Ledger, Unit};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::durable::{Arrivals, Departures};
use crate::endpoint::{Endpoint, Transport};
use crate::exchange::exchange_account;
use crate::learnt::Transit;
use crate::login::LoggedIn;
use crate::loops::Loops;
use crate::peer::Peer;
use crate::peers::{Known, NotAdmitted, Peers};
use crate::pings::Pings;
use crate::symptoms::CreditRefusals;
use crate::traffic::Traffic;
use crate::{Asset, Link, PeerTerms, Rates, Receiver, Settler};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
const HANG_UP_TIMEOUT: Duration = Duration::from_secs(1);

/// What a connector is given at its start, and keeps unchanged.
pub struct Settings {
    pub keys: Keys,
    pub address: Address,
    pub asset: Asset,
    /// Those that it starts with. [`Connector::terms`] has them as they are now.
    pub first_terms: Terms,
    pub allows_private_urls: bool,
    /// Where its links and HTTP requests go out.
    pub net: Net,
}

/// A connector's fee and limits, which may change while it runs.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    /// Kept from each paid packet that is forwarded.
    pub fee: Amount,
    pub max_packet_amount: Amount,
    pub spend_per_day: Amount,
    /// An agent with which this much is pending gets no more paid packets.
    pub max_pending: Amount,
    pub rates: Rates,
}

/// Keeps the links to peers, and moves packets and their money between them.
pub struct Connector {
    pub(crate) settings: Settings,
    terms: Arc<ArcSwap<Terms>>,
    pub(crate) ledger: Arc<dyn Ledger>,
    pub(crate) routes: ArcSwap<RouteTable>,
    pub(crate) peers: RwLock<Peers>,
    pub(crate) transit: RwLock<Transit>,
    pub(crate) arrivals: Arrivals,
    pub(crate) departures: Departures,
    pub(crate) loops: Loops,
    pub(crate) pings: Pings,
    pub(crate) traffic: Traffic,
    pub(crate) credit_refusals: CreditRefusals,
    pub(crate) receiver: OnceLock<Weak<dyn Receiver>>,
    pub(crate) settler: OnceLock<Weak<dyn Settler>>,
    pub(crate) awaited_refunds: parking_lot::Mutex<Vec<Weak<str>>>,
    pub(crate) changed: watch::Sender<()>,
    linked: watch::Sender<()>,
    /// Told to stop when the agent begins to.
    pub(crate) tasks: Tasks,
    /// The packets in flight, which a stopping agent waits for.
    pub(crate) packets: Tasks,
    pub(crate) connections: TaskTracker,
    /// Cancelled once the packets have drained, to close the links.
    pub(crate) hanging_up: CancellationToken,
}

impl Connector {
    pub fn new(settings: Settings, ledger: Arc<dyn Ledger>, routes: RouteTable) -> Arc<Self> {
        let tasks = Tasks::new();
        let terms = Arc::new(ArcSwap::from_pointee(settings.first_terms));
        Arc::new(Self {
            credit_refusals: CreditRefusals::default(),
            traffic: Traffic::new(settings.address.clone()),
            arrivals: Arrivals::default(),
            departures: Departures::new(ledger.clone(), terms.clone()),
            terms,
            settings,
            ledger,
            routes: ArcSwap::from_pointee(routes),
            peers: RwLock::default(),
            transit: RwLock::default(),
            loops: Loops::new(),
            pings: Pings::default(),
            receiver: OnceLock::new(),
            settler: OnceLock::new(),
            awaited_refunds: Default::default(),
            changed: watch::Sender::new(()),
            linked: watch::Sender::new(()),
            packets: tasks.unawaited(),
            tasks,
            connections: TaskTracker::new(),
            hanging_up: CancellationToken::new(),
        })
    }

    /// Names, once, what takes the packets addressed to this agent. It is held weakly, because it
    /// sends through the connector too.
    pub fn deliver_to(&self, receiver: Weak<dyn Receiver>) {
        let _ = self.receiver.set(receiver);
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn terms(&self) -> Terms {
        **self.terms.load()
    }

    /// Holds for every packet from now on, on the links that are up too.
    pub fn set_terms(&self, terms: Terms) {
        self.terms.store(Arc::new(terms));
        let peers = self.peers.read();
        let over_http = peers.known.values().filter_map(|known| known.http_link.as_ref());
        peers
            .all_links()
            .chain(over_http)
            .for_each(|link| link.peer.budgets.set_rates(terms.rates));
        self.changed.send_replace(());
    }

    pub fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub fn routes(&self) -> Arc<RouteTable> {
        self.routes.load_full()
    }

    pub fn set_routes(&self, routes: RouteTable) {
        self.routes.store(Arc::new(routes));
        self.changed.send_replace(());
    }

    /// Signals each change of a link or of the routes.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Signals each new link. Far rarer than [`Self::changes`] while many peers are out of reach.
    pub fn new_links(&self) -> watch::Receiver<()> {
        self.linked.subscribe()
    }

    /// The group for work that ends when the agent begins to stop.
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    /// Makes these the known peers: sets their credit, dials them, and drops the others.
    pub fn set_peers(self: &Arc<Self>, all: &[PeerTerms]) {
        let before: Vec<PeerTerms> =
            self.peers.read().known.values().map(|known| known.terms.clone()).collect();
        // A change of credit or address alone cuts no link.
        let wanted: HashMap<_, _> =
            all.iter().map(|new| (&new.id, (&new.url, &new.stock))).collect();
        for old in before.iter().filter(|old| wanted.get(&old.id) != Some(&(&old.url, &old.stock)))
        {
            self.ledger.set_limit(Account::Peer(old.id.clone()), Amount::ZERO);
            self.peers.write().forget(&old.id);
            self.transit.write().assigned.remove(&old.id);
        }
        for terms in all {
            self.ledger.set_limit(Account::Peer(terms.id.clone()), terms.credit);
            if terms.stock.as_ref().is_some_and(|stock| stock.exchange.is_some()) {
                for unit in [Unit::Ours, Unit::Theirs] {
                    self.ledger.set_limit(exchange_account(&terms.id, unit), Amount::MAX);
                }
            }
            self.add_peer(terms);
        }
        self.changed.send_replace(());
    }

    fn add_peer(self: &Arc<Self>, terms: &PeerTerms) {
        let mut peers = self.peers.write();
        if let Some(known) = peers.known.get_mut(&terms.id) {
            known.terms = terms.clone();
            return;
        }
        let http_link = terms.stock.as_ref().map(|stock| {
            let url = terms.url.clone().filter(|_| terms.is_over_http());
            let endpoint = url.map(|url| {
                Endpoint::new(
                    &self.settings.net,
                    url,
                    stock.token.clone(),
                    stock.callback_url.clone(),
                )
            });
            let peer = Peer::new(terms.id.clone(), Some(terms), self.terms().rates);
            Arc::new(Link::new(peer, Transport::Http(endpoint.map(Box::new)), false))
        });
        let dialling = self.tasks.child();
        match (&terms.url, &http_link) {
            (_, Some(link)) if terms.is_over_http() => self.greet(link),
            (Some(url), _) => {
                let work = self.clone().keep_dialling(terms.clone(), url.clone(), dialling.clone());
                dialling.spawn_to_finish("dial a peer", work);
            }
            (None, _) => {}
        }
        peers.learn(Known {
            terms: terms.clone(),
            dial_error: None,
            http_link,
            _dialling: dialling.stop_on_drop(),
        });
    }

    fn greet(self: &Arc<Self>, link: &Arc<Link>) {
        if let Some(stock) = &link.peer.stock {
            let work = self.clone().listen_to(link.clone(), stock.clone());
            self.tasks.spawn_to_finish("learn from a stock peer", work);
        }
    }

    /// `greeting` is the first frame to go out on it.
    pub(crate) fn open_link(
        self: &Arc<Self>,
        LoggedIn { id, keeps_receipts }: LoggedIn,
        greeting: Option<Bytes>,
    ) -> Result<Arc<Link>, NotAdmitted> {
        if self.tasks.is_stopping() {
            return Err(NotAdmitted::Stopping);
        }
        let mut peers = self.peers.write();
        let link = peers.open(id, self.terms().rates, keeps_receipts)?;
        if let Some(greeting) = greeting {
            link.send(greeting);
        }
        self.greet(&link);
        self.linked.send_replace(());
        self.changed.send_replace(());
        Ok(link)
    }

    /// The newest link to a peer that has not gone quiet, or else the newest.
    pub fn link(&self, id: &PeerId) -> Option<Arc<Link>> {
        self.peers.read().link(id)
    }

    pub fn linked_peers(&self) -> Vec<PeerId> {
        self.peers.read().linked().cloned().collect()
    }

    /// Why the last attempt to dial a peer failed.
    pub fn dial_error(&self, id: &PeerId) -> Option<String> {
        self.peers.read().known.get(id)?.dial_error.clone()
    }

    /// Refuses new packets, lets those in flight finish, and closes every link.
    pub async fn stop(&self) {
        self.tasks.stop();
        if timeout(DRAIN_TIMEOUT, self.packets.finished()).await.is_err() {
            tracing::warn!("stopping with {} packets still in flight", self.packets.running());
        }
        self.hanging_up.cancel();
        self.connections.close();
        let _ = timeout(HANG_UP_TIMEOUT, self.connections.wait()).await;
        self.peers.read().all_links().for_each(|link| link.close());
    }
}
