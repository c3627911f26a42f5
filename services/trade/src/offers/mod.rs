//! Turns an offer into a handler and a published descriptor.

mod chat;
mod chat_stream;
mod command;
mod descriptor;
mod input;
mod output;
mod service;
mod tariff;
mod web;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use serde_json::Value;
use stoa_client::Buyer;
use stoa_handlers::{HandlerError, Job, Provider};
use stoa_identity::{Draft, Keys, kind};
use stoa_market::{BUILT_IN, CapabilityId, Selector};
use stoa_relay::Filter;
use stoa_runtime::config::Offer;
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Error, ErrorKind, Handles, Home, Identity, Result, invalid};
use stoa_settlement::Amount;
use stoa_spending::Spending;
use tokio::sync::watch;

use self::service::{OfferHandler, Runner};
use crate::market::Market;

pub(crate) use self::chat::ask_model;
pub use self::service::text_of;

/// Marks a descriptor that is to be withdrawn when its offer leaves `stoa.toml`.
const FROM_CONFIG: [&str; 2] = ["source", "config"];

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
    web: Web,
    provider: Provider,
    spending: Arc<Spending>,
    buyer: Arc<Buyer>,
    market: Arc<Market>,
    open: watch::Sender<BTreeMap<CapabilityId, OpenOffer>>,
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
            web: handles.web.clone(),
            provider: handles.provider.clone(),
            spending: spending.clone(),
            buyer: buyer.clone(),
            market: market.clone(),
            open: watch::Sender::default(),
        })
    }

    /// Opens the offers in `stoa.toml`, and goes on with the jobs that were taken before a restart.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        self.open_offers(&self.config).await?;
        let published = self.published_offers().await?;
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
        let service = OfferHandler::new(self, offer.clone(), None)?;
        let id = service.id.clone();
        command::check_program(self, &offer)?;
        self.spending.clear_offer(&id.to_string(), &offer).await?;
        self.home.set_offer(&id, Some(&offer))?;
        self.open_for_business(service, true).await.map(|()| id.to_string())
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
        self.open_for_business(service, false).await.map(|()| id)
    }

    async fn open_for_business(&self, service: OfferHandler, is_from_config: bool) -> Result<()> {
        let mut draft = Draft::new(kind::CAPABILITY, service.descriptor.to_string())
            .tag(["d", &service.id.to_string()])
            .tag(["cap", &service.id.name])
            .tag(["k", &service.kind().to_string()]);
        if is_from_config {
            draft = draft.tag(FROM_CONFIG);
        }
        let open = service.open();
        self.provider.add_handler(service.kind(), service.terms(), service);
        self.open.send_modify(|all| _ = all.insert(open.id.clone(), open));
        self.market.say_in_market(draft).await
    }

    /// Stops selling a capability, at every major version unless the name says which, and says what
    /// was withdrawn. Jobs that were taken are still done, or refunded if the agent restarts.
    pub async fn withdraw_offer(&self, name: &str) -> Result<Vec<String>> {
        let selector = Selector::parse(name).map_err(Error::invalid)?;
        let mut ids: Vec<_> = self.published_offers().await?.into_keys().collect();
        ids.extend(self.home.config()?.named_offers().filter_map(|(_, offer)| offer.id().ok()));
        ids.retain(|id| selector.names(id));
        ids.sort();
        ids.dedup();
        if ids.is_empty() {
            return Err(invalid(format_args!("{name:.200} is not on offer"))
                .hint("`stoa offer` lists what is"));
        }
        for id in &ids {
            self.home.set_offer(id, None)?;
            self.close_offer(id).await?;
        }
        Ok(ids.iter().map(ToString::to_string).collect())
    }

    /// An empty descriptor spreads as far as the one that it replaces, and is found by nobody.
    async fn close_offer(&self, id: &CapabilityId) -> Result<()> {
        self.open.send_modify(|all| _ = all.remove(id));
        self.provider.remove_handler(id);
        self.market
            .say_in_market(Draft::new(kind::CAPABILITY, "").tag(["d", &id.to_string()]))
            .await
    }

    /// Each with whether it came from `stoa.toml`.
    pub(crate) async fn published_offers(&self) -> Result<BTreeMap<CapabilityId, bool>> {
        let own = self
            .buyer
            .local()
            .query(Filter::new().kind(kind::CAPABILITY).author(self.identity.pubkey))
            .await?;
        let offers =
            own.events.iter().filter(|event| !event.content.is_empty()).filter_map(|event| {
                let id = CapabilityId::parse(event.tag_values("d").next()?).ok()?;
                Some((id, event.tags.iter().any(|tag| *tag == FROM_CONFIG)))
            });
        Ok(offers.collect())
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
        for (id, is_from_config) in self.published_offers().await? {
            if is_from_config && !services.contains_key(&id) {
                self.close_offer(&id).await?;
            }
        }
        // One that is unchanged keeps its handler, and so its queue.
        services.retain(|id, new| {
            self.open.borrow().get(id).is_none_or(|it| it.offer != new.open().offer)
        });
        for service in services.into_values() {
            self.open_for_business(service, true).await?;
        }
        Ok(())
    }
}

fn is_built_in(id: &CapabilityId) -> bool {
    BUILT_IN.contains(&id.name.as_str())
}
