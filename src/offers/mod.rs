//! Turns an offer into a handler and a published descriptor.

mod chat;
mod command;
mod descriptor;
mod input;
mod service;
mod tariff;
mod web;

use std::collections::BTreeMap;

use futures_util::FutureExt;
use serde_json::Value;
use stoa_handlers::HandlerError;
use stoa_identity::{Draft, kind};
use stoa_market::{BUILT_IN, CapabilityId, Selector};
use stoa_relay::Filter;
use stoa_runtime::config::Offer;
use stoa_runtime::{Error, ErrorKind, Result, invalid};

use self::service::{Runner, Service};
use crate::Agent;

pub(crate) use self::chat::ask_model;
pub(crate) use self::service::text_of;

/// Marks a descriptor that is to be withdrawn when its offer leaves `stoa.toml`.
const FROM_CONFIG: [&str; 2] = ["source", "config"];

impl Agent {
    /// Sells the work of the offer's command, endpoint or language model, in place of any offer with
    /// its name and major version. It is kept in `stoa.toml`. Gives the name as it is filed.
    pub async fn offer(&self, offer: Offer) -> Result<String> {
        let service = Service::new(self, offer.clone(), None).map_err(Error::invalid)?;
        let id = service.id.clone();
        command::check_program(self, &offer).map_err(Error::invalid)?;
        self.core.spending.clear_offer(&id.to_string(), &offer).await?;
        self.home().set_offer(&id, Some(&offer))?;
        self.open_for_business(service, true).await.map(|()| id.to_string())
    }

    /// Sells the work of a function, which takes and gives what the offer's schemas say. A program
    /// does this at each start. The descriptor stays published until [`Agent::withdraw_offer`].
    pub async fn offer_fn<F, Done>(&self, offer: Offer, work: F) -> Result<String>
    where
        F: Fn(Value) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Value, HandlerError>> + Send + 'static,
    {
        let runner = Runner::Function(Box::new(move |input| work(input).boxed()));
        let service = Service::new(self, offer, Some(runner)).map_err(Error::invalid)?;
        let id = service.id.to_string();
        self.open_for_business(service, false).await.map(|()| id)
    }

    async fn open_for_business(&self, service: Service, is_from_config: bool) -> Result<()> {
        let mut draft = Draft::new(kind::CAPABILITY, service.descriptor.to_string())
            .tag(["d", &service.id.to_string()])
            .tag(["cap", &service.id.name])
            .tag(["k", &service.kind().to_string()]);
        if is_from_config {
            draft = draft.tag(FROM_CONFIG);
        }
        let ware = service.ware();
        self.core.provider.add_handler(service.kind(), service.terms(), service);
        self.set_ware(&ware.id.clone(), Some(ware));
        self.say_in_market(draft).await
    }

    /// Stops selling a capability, at every major version unless the name says which, and says what
    /// was withdrawn. Jobs that were taken are still done, or refunded if the agent restarts.
    pub async fn withdraw_offer(&self, name: &str) -> Result<Vec<String>> {
        let selector = Selector::parse(name).map_err(Error::invalid)?;
        let mut ids: Vec<_> = self.published_offers().await?.into_keys().collect();
        ids.extend(self.home().config()?.named_offers().filter_map(|(_, offer)| offer.id().ok()));
        ids.retain(|id| selector.names(id));
        ids.sort();
        ids.dedup();
        if ids.is_empty() {
            return Err(invalid(format_args!("{name:.200} is not on offer"))
                .hint("`stoa offer` lists what is"));
        }
        for id in &ids {
            self.home().set_offer(id, None)?;
            self.close_offer(id).await?;
        }
        Ok(ids.iter().map(ToString::to_string).collect())
    }

    /// An empty descriptor spreads as far as the one that it replaces, and is found by nobody.
    async fn close_offer(&self, id: &CapabilityId) -> Result<()> {
        self.set_ware(id, None);
        self.core.provider.remove_handler(id);
        self.say_in_market(Draft::new(kind::CAPABILITY, "").tag(["d", &id.to_string()])).await
    }

    /// Each with whether it came from `stoa.toml`.
    pub(crate) async fn published_offers(&self) -> Result<BTreeMap<CapabilityId, bool>> {
        let own = self
            .core
            .buyer
            .local()
            .query(Filter::new().kind(kind::CAPABILITY).author(self.public_key()))
            .await?;
        let offers =
            own.events.iter().filter(|event| !event.content.is_empty()).filter_map(|event| {
                let id = CapabilityId::parse(event.tag_values("d").next()?).ok()?;
                Some((id, event.tags.iter().any(|tag| *tag == FROM_CONFIG)))
            });
        Ok(offers.collect())
    }

    /// Makes what is published agree with `stoa.toml`.
    pub(crate) async fn open_offers(&self) -> Result<()> {
        let mut services = BTreeMap::new();
        for (label, offer) in self.core.config.named_offers() {
            let fault = |cause| {
                ErrorKind::Config.because(format_args!("stoa.toml: offers.{label}: {cause}"))
            };
            let service = Service::new(self, offer, None).map_err(fault)?;
            if let Some(twin) = services.insert(service.id.clone(), service) {
                return Err(fault(format!("{} is offered twice", twin.id)));
            }
        }
        for (id, is_from_config) in self.published_offers().await? {
            if is_from_config && !services.contains_key(&id) {
                self.close_offer(&id).await?;
            }
        }
        for service in services.into_values() {
            self.open_for_business(service, true).await?;
        }
        Ok(())
    }
}

fn is_built_in(id: &CapabilityId) -> bool {
    BUILT_IN.contains(&id.name.as_str())
}

fn too_much_output(most: usize) -> HandlerError {
    HandlerError::failed(format_args!("the output is over {most} bytes"))
}
