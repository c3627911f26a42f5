//! Makes a hire's request into a job for one seller, by what that seller offers.

use std::sync::Arc;

use stoa_client::{Client, Listed};
use stoa_handlers::wire::file_tag;
use stoa_identity::{Draft, PublicKey};
use stoa_market::{BUILT_IN, Found, Search, Selector};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;

use super::built_in::{built_in_job, job_for};
use super::hire::HireRequest;
use crate::market::Market;

/// What priority and unannounced fees may add to a listed price.
const EXTRAS: u64 = 200;

/// A job that is ready to be given to the agent that was chosen for it.
pub(super) struct Prepared {
    pub(super) client: Client,
    pub(super) draft: Draft,
    /// `None` for what every agent has.
    pub(super) offer: Option<Found>,
}

/// The most to pay where a price was listed. It leaves room for a change that is still on its way here.
pub fn ceiling_for(price: Amount) -> Amount {
    price.saturating_add(price).saturating_add(EXTRAS.into())
}

/// A provider that does not say so would run a job without its file.
pub(super) fn takes_files(offer: &Found) -> bool {
    offer.metadata["constraints"]["takes_files"] == true
}

impl Market {
    /// The seller's offer is looked up, unless it is given.
    pub(super) async fn prepare(
        self: &Arc<Self>,
        request: &HireRequest,
        seller: Client,
        offer: Option<Found>,
    ) -> Result<Prepared> {
        // What a person is asked to approve.
        let input =
            request.file.as_ref().map_or(request.input.clone(), |it| it.to_tag("file").join(" "));
        let Prepared { client, mut draft, offer } =
            self.for_capability(seller, offer, &request.capability, &input).await?;
        if let Some(file) = &request.file {
            if !request.input.is_empty() {
                return Err(invalid("a job has an input or a file, not both"));
            }
            if !offer.as_ref().is_some_and(takes_files) {
                let seller = self.peering.name_of(&client.provider());
                let cause = format!("{seller} takes no file for {}", request.capability);
                return Err(ErrorKind::Refused.because(cause));
            }
            draft.content.clear();
            draft = draft.tag(file.to_tag(file_tag::INPUT));
        }
        let gives_files = offer.as_ref().is_some_and(|it| it.metadata["output_type"].is_string());
        if request.as_file {
            draft = draft.tag(file_tag::ALWAYS);
        } else if request.takes_file || request.file.is_some() || gives_files {
            draft = draft.tag(file_tag::IF_NEEDED);
        }
        if request.confidential {
            draft = draft.tag(["confidential"]);
        }
        for (name, value) in &request.params {
            draft = draft.tag(["param", name, value]);
        }
        Ok(Prepared { client, draft, offer })
    }

    /// The other agent's offer, as this agent knows it, or else as the other one tells it.
    pub async fn offer_of(self: &Arc<Self>, client: &Client, capability: &str) -> Result<Found> {
        let found =
            match self.look_for_offer(&self.buyer.local(), client.provider(), capability).await? {
                Some(known) => Some(known),
                None => self.ask_offer(client, capability).await?,
            };
        found.ok_or_else(|| {
            ErrorKind::Refused.because(format_args!(
                "{} does not offer {capability}",
                self.peering.name_of(&client.provider())
            ))
        })
    }

    /// The other agent's offer, as it tells it now.
    pub(crate) async fn ask_offer(
        self: &Arc<Self>,
        client: &Client,
        capability: &str,
    ) -> Result<Option<Found>> {
        self.look_for_offer(client, client.provider(), capability).await
    }

    async fn look_for_offer(
        self: &Arc<Self>,
        index: &Client,
        provider: PublicKey,
        capability: &str,
    ) -> Result<Option<Found>> {
        let selector = Selector::parse(capability).map_err(Error::invalid)?;
        let mut search = Search::named(capability);
        search.provider = Some(provider);
        search.include_conflicts = true;
        let results = self.search_at(index, search).await?.results;
        Ok(results.into_iter().find(|found| found.name == selector.prefix))
    }

    pub(super) async fn for_capability(
        self: &Arc<Self>,
        client: Client,
        offer: Option<Found>,
        capability: &str,
        input: &str,
    ) -> Result<Prepared> {
        let selector = Selector::parse(capability).map_err(Error::invalid)?;
        if BUILT_IN.contains(&selector.prefix.as_str()) {
            return Ok(Prepared { client, draft: built_in_job(capability, input), offer: None });
        }
        let found = match offer {
            Some(found) => found,
            None => self.offer_of(&client, capability).await?,
        };
        let kind = found.metadata["kind"].as_u64().and_then(|kind| kind.try_into().ok());
        let kind = kind.filter(|kind| stoa_runtime::config::is_for_work(*kind));
        let kind = kind.ok_or_else(|| {
            ErrorKind::Refused
                .because(format_args!("{capability} names no kind of event that work is asked by"))
        })?;
        let draft =
            job_for(kind, &found.capability(), input).tag(["p", &client.provider().to_string()]);
        let listed = Listed {
            price: found.price,
            latency_ms: found.metadata["constraints"]["p95_latency_ms"].as_u64(),
        };
        let most = found.price.map_or(Amount::MAX, ceiling_for).saturating_add(client.path_fee());
        let client = client.within(most).as_one_purchase(found.capability(), input);
        Ok(Prepared { client: client.expecting(listed), draft, offer: Some(found) })
    }
}
