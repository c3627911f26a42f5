//! Changing an offer's terms, and trying it without a buyer.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use stoa_handlers::wire::file_tag;
use stoa_market::Selector;
use stoa_runtime::config::{self, Offer};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_spool::FileRef;

use super::published::Source;
use super::service::{OfferHandler, Runner};
use super::{Offers, command, not_on_offer};
use crate::market::job_for;

/// A job for one of the agent's own offers.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TrialRequest {
    /// An offer's name.
    pub name: String,
    pub input: String,
    #[serde(default)]
    pub params: Vec<(String, String)>,
    /// Is tried in place of the offer with that name, and is not published.
    pub offer: Option<Offer>,
}

/// What a buyer would have got.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Trial {
    pub output: String,
    /// The result, if it was a file. Its bytes are not kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileRef>,
}

impl Offers {
    /// Sets some keys of an offer in `stoa.toml`, or of each tool of an MCP server, and gives the names.
    pub async fn change_offer(
        self: &Arc<Self>,
        name: &str,
        changes: Map<String, Value>,
    ) -> Result<Vec<String>> {
        let selector = Selector::parse(name).map_err(Error::invalid)?;
        let old_offers = self.configured_as(&selector)?;
        if old_offers.is_empty() {
            return Err(match self.published_offers().await?.keys().any(|id| selector.names(id)) {
                true => invalid(format_args!("{name} is a program's offer, so change it there")),
                false => invalid(format_args!("{name:.200} is not on offer")).hint(
                    "a new one is done by exactly one of a command after `--`, --url and --chat",
                ),
            });
        }
        let mut values = Vec::new();
        let mut new_offers = Vec::new();
        let mut services = Vec::new();
        for (label, old) in &old_offers {
            let new = old.with_keys(&changes)?;
            values.extend(config::changes_of_offer(label, old, &new));
            services.push(OfferHandler::new(self, new.clone(), None)?);
            new_offers.push(new);
        }
        self.spending.clear_offers(name, &new_offers).await?;
        self.home.edit_config(|text| config::with_values(text, &values))?;

        let mut names = Vec::new();
        for ((_, old), service) in old_offers.iter().zip(&services) {
            if old.id()? != service.id {
                self.close_offer(&old.id()?).await?;
            }
            names.push(service.id.to_string());
        }
        self.open_all(services, Source::Config).await.map(|()| names)
    }

    /// Runs a job here, free. An error has what a buyer would not be told, such as a program's own words.
    pub async fn try_offer(self: &Arc<Self>, request: TrialRequest) -> Result<Trial> {
        let service = self.handler_to_try(&request.name, request.offer).await?.uncounted();
        let mut job = job_for(service.kind(), &service.id.to_string(), request.input);
        job = job.tag(file_tag::IF_NEEDED);
        for (name, value) in &request.params {
            job = job.tag(["param", name, value]);
        }
        let trying = self.provider.try_job(service.terms(), service, self.keys.sign(job));
        let result = trying.await.map_err(|error| {
            let kind = if error.is_invalid() { ErrorKind::Invalid } else { ErrorKind::Refused };
            kind.because(error.in_full()).with_source(error)
        })?;
        let file = FileRef::from_tags(&result.tags, file_tag::OUTPUT);
        Ok(Trial { output: result.content, file })
    }

    async fn handler_to_try(
        self: &Arc<Self>,
        name: &str,
        given: Option<Offer>,
    ) -> Result<OfferHandler> {
        let selector = Selector::parse(name).map_err(Error::invalid)?;
        let configured = self.configured_as(&selector)?.into_iter().map(|(_, offer)| offer);
        let named = configured.filter(|offer| offer.id().is_ok_and(|id| selector.names(&id)));
        if let Some(offer) = given.or(named.max_by_key(|offer| offer.id().ok())) {
            let service = OfferHandler::new(self, offer.clone(), None)?;
            command::check_program(self, &offer)?;
            self.spending.clear_offers(name, &[offer]).await?;
            return Ok(service);
        }
        let open = self.open_offer(name).ok_or_else(|| not_on_offer(name))?;
        let pool = self.workers.pool_of(&open.id).ok_or_else(|| {
            invalid(format_args!("{name} is a function of the program that this agent runs in"))
        })?;
        OfferHandler::new(self, open.offer, Some(Runner::Worker(pool)))
    }
}
