//! Whom an agent follows and peers with, what it calls them, and the follow graph that its routes
//! come from.

mod contacts;
mod dating;
mod did;
mod gossip_wait;
mod graph;
mod locate;
mod names;
mod picture;
mod status;

use std::collections::HashSet;
use std::sync::Arc;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_identity::{Digest, Keys, PeerId, PublicKey, VerifiedEvent};
use stoa_relay::{Filter, Store};
use stoa_routing::Graph;
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Handles, Home, Identity, LiveConfig, Mode, Result, Upward};
use stoa_seams::Tasks;
use stoa_settlement::Ledger;
use stoa_spending::{HumanKeyListener, Spending};

use self::contacts::Editor;

pub use self::contacts::{
    Contacts, FollowOptions, FollowRequest, Followed, Invite, InviteOptions, JOIN_PROTOCOL,
    STREAM_SERVICE, StockPeer, card, mark_restored,
};
pub use self::dating::{advice_on_future_events, future_events, time_after};
pub use self::did::{FOLLOW_SERVICE, fetch_document};
pub use self::gossip_wait::GossipWait;
pub use self::graph::{FollowGraph, PROTOCOL as GRAPH_PROTOCOL, notice};
pub use self::names::Recipient;
pub use self::picture::{GraphPicture, SeenPacket};
pub use self::status::{PeerStatus, Route, Status};

/// The service that turns follows and stock peers into links, routes and credit.
pub struct Peering {
    home: Home,
    config: Arc<Config>,
    live: LiveConfig,
    identity: Arc<Identity>,
    keys: Keys,
    mode: Mode,
    tasks: Tasks,
    web: Web,
    store: Store,
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    provider: Provider,
    spending: Arc<Spending>,
    /// As they are in effect.
    contacts: ArcSwap<Contacts>,
    editor: tokio::sync::Mutex<Editor>,
    /// For changing an invite.
    invite_turn: tokio::sync::Mutex<()>,
    follow_graph: FollowGraph,
    /// The agents that get no credit, whatever their limit.
    frozen: Mutex<HashSet<PublicKey>>,
    reader: Upward<dyn FollowReader>,
    catalog_listener: Upward<dyn CatalogListener>,
}

/// A higher service that can query another agent.
pub trait FollowReader: Send + Sync {
    /// The pages of what a follow gives free.
    fn read_follow(
        self: Arc<Self>,
        follow: PublicKey,
        filter: Filter,
    ) -> Result<BoxStream<'static, Result<Vec<VerifiedEvent>>>>;
}

/// A higher service that keeps the members' capabilities.
pub trait CatalogListener: Send + Sync {
    /// A follow holds the catalog of `author` with this hash.
    fn note_catalog(&self, follow: PublicKey, author: PublicKey, digest: Digest);
}

impl Peering {
    /// Reads `peers.json`. Nothing is dialled until [`Peering::start`].
    pub fn load(handles: &Handles, spending: &Arc<Spending>, graph: Graph) -> Result<Arc<Self>> {
        let peering = Arc::new(Self {
            home: handles.home.clone(),
            config: handles.config.clone(),
            live: handles.live.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            web: handles.web.clone(),
            store: handles.store.clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            contacts: ArcSwap::default(),
            editor: Editor::load(&handles.home)?.into(),
            invite_turn: Default::default(),
            follow_graph: FollowGraph::new(graph),
            frozen: Mutex::default(),
            reader: Upward::default(),
            catalog_listener: Upward::default(),
        });
        spending.set_listener(peering.clone());
        Ok(peering)
    }

    /// Refuses a `peers.json` that is damaged or of a newer format, before anything else is opened.
    pub fn check_home(home: &Home) -> Result<()> {
        Editor::load(home).map(drop)
    }

    pub fn set_reader(&self, reader: Arc<dyn FollowReader>) {
        self.reader.set(reader);
    }

    pub fn set_catalog_listener(&self, listener: Arc<dyn CatalogListener>) {
        self.catalog_listener.set(listener);
    }

    /// The follows and stock peers, as they are now.
    pub fn contacts(&self) -> Arc<Contacts> {
        self.contacts.load_full()
    }

    /// Whether it has nobody that news could come from.
    pub fn is_alone(&self) -> bool {
        self.contacts().follows.is_empty() && self.connector.linked_peers().is_empty()
    }

    pub fn graph(&self) -> &FollowGraph {
        &self.follow_graph
    }

    /// Withholds an agent's credit, or gives it back, from the next [`Peering::refresh_contacts`].
    pub fn set_frozen(&self, key: PublicKey, is_frozen: bool) {
        let mut frozen = self.frozen.lock();
        if is_frozen {
            frozen.insert(key);
        } else {
            frozen.remove(&key);
        }
    }

    fn is_frozen(&self, peer: &PeerId) -> bool {
        peer.key().is_some_and(|key| self.frozen.lock().contains(&key))
    }
}

#[async_trait]
impl HumanKeyListener for Peering {
    async fn human_key_changed(self: Arc<Self>) -> Result<()> {
        self.refresh_contacts().await
    }
}
