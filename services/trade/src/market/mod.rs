//! Keeps the registry of capabilities current, and searches it. docs/market.md has the rules.

mod built_in;
mod catalogs;
mod choosing;
mod find;
mod hire;
mod hiring;
mod hub;
mod meaning;
mod opinions;
mod outside;
mod placing;
mod preparing;
mod setbacks;
mod spread;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use stoa_client::{Buyer, Requests};
use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_identity::{Draft, Keys, PublicKey};
use stoa_market::Registry;
use stoa_peering::Peering;
use stoa_relay::{Filter, Store};
use stoa_runtime::{Config, Handles, Home, Identity, LiveConfig, Mode, Result, Upward};
use stoa_seams::Tasks;
use stoa_settlement::Ledger;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub(crate) use self::built_in::{built_in_job, built_in_reply, built_in_terms, job_for};
pub use self::find::{FindRequest, Findings};
pub use self::hire::{HireRequest, Hired};
pub use self::hiring::{Hire, Hiring, media_type_of};
pub use self::hub::fetch_model;
pub use self::opinions::RateRequest;
pub use self::outside::OutsideSellers;
pub use self::preparing::ceiling_for;

const MAX_WAITING_SEARCHES: usize = 64;

/// A higher service that knows agents from outside the follow graph.
pub trait WebNames: Send + Sync {
    /// What `stoa follow` takes for a Stoa agent, and for any other its description's URL.
    fn web_name_of(&self, key: &PublicKey) -> Option<String>;
}

/// The service that knows who offers what, how far each is trusted, and whom to hire.
pub struct Market {
    home: Home,
    config: Arc<Config>,
    live: LiveConfig,
    identity: Arc<Identity>,
    keys: Keys,
    mode: Mode,
    tasks: Tasks,
    store: Store,
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    provider: Provider,
    peering: Arc<Peering>,
    buyer: Arc<Buyer>,
    requests: Requests,
    web_names: Upward<dyn WebNames>,
    web_sellers: Upward<dyn OutsideSellers>,
    ainp_sellers: Upward<dyn OutsideSellers>,
    /// The jobs that others have paid for through this agent's broker.
    brokered: Mutex<stoa_market::Experience>,
    registry: RwLock<Registry>,
    /// Cancelled once the store has been read.
    loaded: CancellationToken,
    /// Events have gone or been hidden without a trace in any feed.
    is_stale: Notify,
    /// When each claim to a name first came. The lock also gives readers of the store their turns.
    first_arrivals: Arc<tokio::sync::Mutex<catalogs::FirstArrivals>>,
    assessment: Mutex<Option<Arc<opinions::Assessment>>>,
    changes: tokio::sync::watch::Sender<u64>,
    wanted: spread::Wanted,
    setbacks: setbacks::Setbacks,
    meaning: meaning::Meaning,
    /// For strangers' searches.
    waiting_searches: tokio::sync::Semaphore,
    search_turn: tokio::sync::Mutex<()>,
}

impl Market {
    pub fn new(
        handles: &Handles,
        peering: &Arc<Peering>,
        buyer: &Arc<Buyer>,
        requests: &Requests,
    ) -> Arc<Self> {
        let market = Arc::new(Self {
            home: handles.home.clone(),
            config: handles.config.clone(),
            live: handles.live.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            store: handles.store.clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            peering: peering.clone(),
            buyer: buyer.clone(),
            requests: requests.clone(),
            web_names: Upward::default(),
            web_sellers: Upward::default(),
            ainp_sellers: Upward::default(),
            brokered: Mutex::default(),
            registry: RwLock::new(Registry::new(handles.config.market.overrides())),
            loaded: CancellationToken::new(),
            is_stale: Notify::new(),
            first_arrivals: Default::default(),
            assessment: Mutex::default(),
            changes: Default::default(),
            wanted: Default::default(),
            setbacks: Default::default(),
            meaning: Default::default(),
            waiting_searches: tokio::sync::Semaphore::new(MAX_WAITING_SEARCHES),
            search_turn: Default::default(),
        });
        peering.set_catalog_listener(market.clone());
        market
    }

    pub fn set_web_names(&self, names: Arc<dyn WebNames>) {
        self.web_names.set(names);
    }

    /// Has the store read again, after events have gone or been hidden without a trace in any feed.
    pub fn mark_stale(&self) {
        self.is_stale.notify_one();
    }

    pub fn change_count(&self) -> u64 {
        *self.changes.borrow()
    }

    pub(crate) fn note_change(&self) {
        self.changes.send_modify(|count| *count += 1);
    }

    /// Starts the tasks that follow the store and the follows, and opens for business.
    pub fn start(self: &Arc<Self>) {
        self.tasks.spawn("keep catalogs", self.clone().keep_catalogs());
        self.tasks.spawn("fetch wanted catalogs", self.clone().fetch_wanted_catalogs());
        self.tasks.spawn("keep vectors", self.clone().keep_vectors());
        if self.mode == Mode::Serving {
            self.add_built_ins();
        }
    }

    /// [`Self::say`], and has it in the index on return.
    pub(crate) async fn say_in_market(self: &Arc<Self>, draft: Draft) -> Result<()> {
        self.say(draft).await?;
        self.index_own_words().await
    }

    /// Publishes an addressable event of this agent's, unless the one that it replaces says the same.
    /// Boxed, or so deep a future would take a caller's crate past the compiler's recursion limit.
    pub(crate) fn say(&self, draft: Draft) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let slot =
                draft.tags.iter().find_map(|tag| tag.get(1).filter(|_| tag[0] == "d")).cloned();
            let own = Filter::new()
                .kind(draft.kind)
                .author(self.identity.pubkey)
                .tag("d", slot.unwrap_or_default());
            let last = self.buyer.local().query(own).await?.events.pop();
            if last
                .as_ref()
                .is_none_or(|last| (&last.content, &last.tags) != (&draft.content, &draft.tags))
            {
                let time = stoa_peering::time_after(
                    last.map_or(0, |it| it.created_at),
                    self.identity.pubkey,
                )?;
                self.buyer.local().publish(draft.at(time)).await?;
            }
            Ok(())
        })
    }

    /// It reads all of them, so do it once after saying many things.
    pub(crate) async fn index_own_words(self: &Arc<Self>) -> Result<()> {
        match self.loaded.is_cancelled() {
            true => self.read_catalog(self.identity.pubkey).await,
            false => Ok(()),
        }
    }

    async fn until_loaded(&self) -> Result<()> {
        Ok(self.tasks.unless_stopped(self.loaded.cancelled()).await?)
    }
}
