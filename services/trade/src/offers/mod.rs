//! Turns an offer into a handler and a published descriptor.

mod chat;
mod chat_input;
mod chat_outcome;
mod chat_stream;
mod chat_whole;
mod command;
mod descriptor;
mod editing;
mod exact_json;
mod family;
mod input;
mod mcp;
mod mcp_offers;
mod output;
mod published;
mod sales;
mod sandbox;
mod service;
mod tariff;
mod web;
mod web_request;
mod worker_pool;
mod workers;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use serde_json::Value;
use stoa_client::Buyer;
use stoa_handlers::{HandlerError, Job, Provider};
use stoa_identity::Keys;
use stoa_market::{BUILT_IN, CapabilityId, Selector};
use stoa_relay::Store;
use stoa_runtime::config::Offer;
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Error, ErrorKind, Handles, Home, Identity, Mode, Result, invalid};
use stoa_seams::Tasks;
use stoa_settlement::{Amount, Ledger};
use stoa_spending::Spending;
use tokio::sync::watch;

use self::published::Source;
use self::sales::Sales;
use self::service::{OfferHandler, Runner};
use crate::market::Market;

pub(crate) use self::chat::ask_model;
pub use self::chat_whole::OPENAI_PARAM;
pub use self::editing::{Trial, TrialRequest};
pub use self::mcp_offers::{McpOffers, McpRequest};
pub use self::sales::OfferStatus;
pub use self::sandbox::is_available as has_sandbox;
pub use self::service::text_of;
pub use self::worker_pool::WorkLine;
pub use self::workers::{Emitted, Finished};

/// An offer, as intents and negotiations see it.
#[derive(Clone)]
pub struct OpenOffer {
    pub id: CapabilityId,
    pub kind: u16,
    pub price: Amount,
    pub floor: Amount,
    pub offer: stoa_runtime::config::Offer,
}

/// The service that sells this agent's offers.
pub struct Offers {
    home: Home,
    config: Arc<Config>,
    identity: Arc<Identity>,
    keys: Keys,
    mode: Mode,
    tasks: Tasks,
    store: Store,
    ledger: Arc<dyn Ledger>,
    web: Web,
    provider: Provider,
    spending: Arc<Spending>,
    buyer: Arc<Buyer>,
    market: Arc<Market>,
    open: watch::Sender<BTreeMap<CapabilityId, OpenOffer>>,
    sales: Arc<Sales>,
    workers: workers::Workers,
    mcp_servers: mcp::Servers,
}

impl Offers {
    pub fn new(
        handles: &Handles,
        spending: &Arc<Spending>,
        buyer: &Arc<Buyer>,
        market: &Arc<Market>,
    ) -> Arc<Self> {
        Arc::new(Self {
            home: handles.home.clone(),
            config: handles.config.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            store: handles.store.clone(),
            ledger: handles.ledger.clone(),
            web: handles.web.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            buyer: buyer.clone(),
            market: market.clone(),
            open: watch::Sender::default(),
            sales: Sales::new(&handles.ledger),
            workers: Default::default(),
            mcp_servers: Default::default(),
        })
    }

    /// Opens the offers in `stoa.toml`, and goes on with the jobs that were taken before a restart.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        self.tasks.spawn("keep sales", self.sales.clone().keep_on_disk());
        self.open_offers(&self.config).await?;
        let published = self.published_offers().await?;
        // Their workers have yet to come back.
        for offer in published.values().filter(|offer| offer.source == Source::Worker) {
            self.publish_as_down(offer).await?;
        }
        let is_on_offer = |name: &str| published.keys().any(|id| id.to_string() == name);
        Ok(self.provider.resume_jobs(is_on_offer).await?)
    }

    /// The offers that have a handler in this run.
    pub fn watch_open(&self) -> watch::Receiver<BTreeMap<CapabilityId, OpenOffer>> {
        self.open.subscribe()
    }

    /// At its highest major, unless the name says which.
    pub fn open_offer(&self, name: &str) -> Option<OpenOffer> {
        let selector = Selector::parse(name).ok()?;
        self.open.borrow().values().rfind(|offer| selector.names(&offer.id)).cloned()
    }

    /// Sells the work of the offer's command, endpoint or language model, in place of any offer with
    /// its name and major version. It is kept in `stoa.toml`. Gives the name as it is filed.
    pub async fn offer(self: &Arc<Self>, offer: Offer) -> Result<String> {
        let service = OfferHandler::new(self, offer.clone(), None).map_err(|error| match offer
            .id()
            .is_ok_and(|id| self.open.borrow().contains_key(&id))
        {
            true => error.hint("this replaces the whole offer, so give all its terms again"),
            false => error,
        })?;
        let id = service.id.clone();
        command::check_program(self, &offer)?;
        self.spending.clear_offers(&id.to_string(), std::slice::from_ref(&offer)).await?;
        self.home.set_offers(&[(id.clone(), Some(offer))])?;
        self.open_for_business(service, Source::Config).await.map(|()| id.to_string())
    }

    /// Sells the work of a function, which takes and gives what the offer's schemas say. A program
    /// does this at each start. The descriptor stays published until `withdraw_offer`.
    pub async fn offer_fn<F, Done>(self: &Arc<Self>, offer: Offer, work: F) -> Result<String>
    where
        F: Fn(Value) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Value, HandlerError>> + Send + 'static,
    {
        self.offer_by(offer, Runner::Function(Box::new(move |input, _| work(input).boxed()))).await
    }

    /// [`Self::offer_fn`] for a function that is given the job too, for its file and its stream.
    pub async fn offer_job_fn<F, Done>(self: &Arc<Self>, offer: Offer, work: F) -> Result<String>
    where
        F: Fn(Value, Job) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Value, HandlerError>> + Send + 'static,
    {
        let runner = Runner::JobFunction(Box::new(move |input, job| work(input, job).boxed()));
        self.offer_by(offer, runner).await
    }

    async fn offer_by(self: &Arc<Self>, offer: Offer, runner: Runner) -> Result<String> {
        let service = OfferHandler::new(self, offer, Some(runner))?;
        let id = service.id.to_string();
        self.open_for_business(service, Source::Function).await.map(|()| id)
    }

    async fn open_for_business(&self, service: OfferHandler, source: Source) -> Result<()> {
        self.open_all([service], source).await
    }

    async fn open_all(
        &self,
        services: impl IntoIterator<Item = OfferHandler>,
        source: Source,
    ) -> Result<()> {
        for service in services {
            self.open_one(service, source).await?;
        }
        self.market.index_own_words().await
    }

    async fn open_one(&self, service: OfferHandler, source: Source) -> Result<()> {
        if source != Source::Worker {
            self.workers.dismiss(&service.id, "another offer has taken its place");
        }
        if self.mode == Mode::Serving {
            service.warm_up(&self.tasks);
        }
        let descriptor = service.descriptor.clone();
        let open = service.open();
        let id = open.id.clone();
        self.provider.add_handler(service.kind(), service.terms(), service);
        self.open.send_modify(|all| _ = all.insert(id.clone(), open));
        self.publish(&id, &descriptor, source).await
    }

    /// Stops selling a capability, at every major version unless the name says which, and says what
    /// was withdrawn. Jobs that were taken are still done, or refunded if the agent restarts.
    pub async fn withdraw_offer(&self, name: &str) -> Result<Vec<String>> {
        let selector = Selector::parse(name).map_err(Error::invalid)?;
        let mut ids: Vec<_> = self.published_offers().await?.into_keys().collect();
        ids.retain(|id| selector.names(id));
        for (_, offer) in self.configured_as(&selector)? {
            let id = offer.id()?;
            if offer.mcp_tool.is_some() && selector.names(&id) {
                self.withhold_tool(&id).await?;
            }
            ids.push(id);
        }
        ids.sort();
        ids.dedup();
        if ids.is_empty() {
            return Err(not_on_offer(name));
        }
        self.home.set_offers(&Vec::from_iter(ids.iter().map(|id| (id.clone(), None))))?;
        for id in &ids {
            self.close_offer(id).await?;
        }
        Ok(ids.iter().map(ToString::to_string).collect())
    }

    /// The offers of `stoa.toml` with this name, or the tools of an MCP server with this prefix. Each
    /// comes with its label.
    fn configured_as(&self, selector: &Selector) -> Result<Vec<(String, Offer)>> {
        let is_meant = |offer: &Offer| {
            let is_tool = offer.mcp_tool.is_some();
            offer.id().is_ok_and(|id| selector.names(&id) || (is_tool && selector.covers(&id)))
        };
        let config = self.home.config()?;
        let meant = config.named_offers().filter(|(_, offer)| is_meant(offer));
        Ok(meant.map(|(label, offer)| (label.clone(), offer)).collect())
    }

    async fn close_offer(&self, id: &CapabilityId) -> Result<()> {
        self.workers.dismiss(id, "it was withdrawn");
        self.open.send_modify(|all| _ = all.remove(id));
        self.provider.remove_handler(id);
        self.unpublish(id).await
    }

    /// Makes what is for sale agree with the config. If one of its offers is wrong, nothing changes.
    pub async fn open_offers(self: &Arc<Self>, config: &Config) -> Result<()> {
        let mut services = BTreeMap::new();
        for (label, offer) in config.named_offers() {
            let fault = |cause: Error| {
                ErrorKind::Config.about(format_args!("stoa.toml: offers.{label}"), cause)
            };
            let service = OfferHandler::new(self, offer, None).map_err(fault)?;
            if let Some(twin) = services.insert(service.id.clone(), service) {
                return Err(fault(invalid(format_args!("{} is offered twice", twin.id))));
            }
        }
        for (id, published) in self.published_offers().await? {
            if published.source == Source::Config && !services.contains_key(&id) {
                self.close_offer(&id).await?;
            }
        }
        // One that is unchanged keeps its handler, and so its queue.
        services.retain(|id, new| {
            self.open.borrow().get(id).is_none_or(|it| it.offer != new.open().offer)
        });
        self.open_all(Vec::from_iter(services.into_values()), Source::Config).await
    }
}

fn is_built_in(id: &CapabilityId) -> bool {
    BUILT_IN.contains(&id.name.as_str())
}

fn not_on_offer(name: &str) -> Error {
    invalid(format_args!("{name:.200} is not on offer")).hint("`stoa offer` lists what is")
}
