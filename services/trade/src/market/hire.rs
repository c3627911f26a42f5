//! Hiring by a capability's name.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::{Attempt, Client, Contact, DEFAULT_MAX, Listed, Outcome, Watcher};
use stoa_handlers::wire::file_tag;
use stoa_identity::{Draft, Event, EventId, PublicKey, VerifiedEvent};
use stoa_market::{BUILT_IN, Flag, Found, Search, Selector};
use stoa_peering::{GossipWait, Recipient};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Clock;
use stoa_settlement::Amount;
use stoa_spending::Allowance;
use stoa_spool::FileRef;

use super::built_in::{built_in_job, job_for};
use crate::market::Market;

/// What priority and unannounced fees may add to a listed price.
const EXTRAS: u64 = 200;

/// A job, with all that a buyer can choose about it.
#[derive(Default, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HireRequest {
    pub capability: String,
    pub input: String,
    pub params: Vec<(String, String)>,
    pub agent: Option<String>,
    pub max: Option<Amount>,
    pub priority: bool,
    pub no_wait: bool,
    pub confidential: bool,
    /// Any text. The same request with it again gives the first outcome, and is charged once.
    pub request_id: Option<String>,
    /// In place of `input`: a file whose bytes the agent has been given.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<FileRef>,
    /// Asks for the result as a file. With `file` it is one anyway, unless it is short text.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub as_file: bool,
    /// The result may come as a file, unless it is short text.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub takes_file: bool,
    /// The budget of the token that asks.
    #[serde(skip)]
    pub allowance: Option<Allowance>,
}

/// A job that was paid for.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Hired {
    /// The request's id.
    pub id: EventId,
    pub provider: String,
    /// `None` while the job goes on.
    pub result: Option<Event>,
    pub paid: Amount,
    pub change: Amount,
    /// While the job goes on: when the provider may erase a result that has not been collected, in
    /// seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collect_by: Option<u64>,
    /// The result, if it is a file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileRef>,
}

/// A job that is ready to be given to the agent that was chosen for it.
struct Prepared {
    client: Client,
    draft: Draft,
    /// A provider that does not say so would run a job without its file.
    takes_files: bool,
}

/// What makes the same signed job again from the same request, which its provider will not run twice.
#[derive(Serialize, Deserialize)]
struct Plan {
    id: EventId,
    provider: Contact,
    /// Without the input.
    draft: Draft,
}

/// A job that was given.
pub(super) struct Placed {
    id: EventId,
    provider: PublicKey,
    /// `None` while it goes on.
    pub(super) outcome: Option<Outcome>,
}

impl Market {
    /// Has a capability's work done by its most trusted provider that asks at most `max` with the
    /// path's fee. The input is text, or JSON where the capability's schema wants that.
    pub async fn hire(
        self: &Arc<Self>,
        capability: &str,
        input: &str,
        max: u64,
        request_id: Option<&str>,
    ) -> Result<Outcome> {
        let request = HireRequest {
            capability: capability.into(),
            input: input.into(),
            max: Some(max.into()),
            request_id: request_id.map(String::from),
            ..HireRequest::default()
        };
        self.place(request, Watcher::default()).await?.outcome.ok_or_else(Error::stopped)
    }

    /// Hires as the request says. With `no_wait`, a job that outlasts its packet has no result yet.
    pub async fn hire_as_asked(
        self: &Arc<Self>,
        request: HireRequest,
        watcher: Watcher,
    ) -> Result<Hired> {
        let Placed { id, provider, outcome } = self.place(request, watcher).await?;
        let file = outcome.as_ref().and_then(Outcome::file);
        let provider = self.peering.name_of(&provider);
        Ok(match outcome {
            Some(Outcome { result, paid, change, .. }) => Hired {
                id,
                provider,
                result: Some(result.into_event()),
                paid,
                change,
                collect_by: None,
                file,
            },
            None => {
                let stoa_client::JobStatus { paid, collect_by, .. } =
                    self.buyer.job(&id.to_string()).await?;
                Hired { id, provider, result: None, paid, change: Amount::ZERO, collect_by, file }
            }
        })
    }

    pub(super) async fn place(
        self: &Arc<Self>,
        request: HireRequest,
        watcher: Watcher,
    ) -> Result<Placed> {
        let Some(request_id) = &request.request_id else {
            let Prepared { client, draft, .. } = self.prepare(&request, None, watcher).await?;
            return self.run_job(client, self.keys.sign(draft), !request.no_wait, None).await;
        };
        // Whether the caller waits is no part of what is bought.
        let max = request.max.or(Some(DEFAULT_MAX.into()));
        let asked = HireRequest { no_wait: false, max, ..request.clone() };
        let mut attempt = self
            .requests
            .of(request.allowance.as_ref())
            .attempt(request_id, "hire", &asked)
            .await?;
        if let Some(plan) = attempt.progress()? {
            return self.resume(&request, plan, attempt, watcher).await;
        }

        let Prepared { client, draft, .. } = self.prepare(&request, None, watcher).await?;
        let mut draft = draft.at(Clock::now().seconds());
        let job = self.keys.sign(draft.clone());
        draft.content.clear();
        attempt.save(&Plan { id: job.id, provider: client.contact(), draft }).await?;
        self.run_job(client, job, !request.no_wait, Some(attempt)).await
    }

    async fn resume(
        self: &Arc<Self>,
        request: &HireRequest,
        plan: Plan,
        attempt: Attempt,
        watcher: Watcher,
    ) -> Result<Placed> {
        let Plan { id, provider, mut draft } = plan;
        let seller = self.buyer.client_at(&provider);
        if let Some(outcome) = seller.earlier_outcome(&attempt, id).await? {
            watcher.give_output(&outcome.result.content).await;
            return Ok(Placed { id, provider: provider.key, outcome: Some(outcome) });
        }
        let client = self.prepare(request, Some(seller), watcher).await?.client;
        draft.content.clone_from(&request.input);
        self.run_job(client, self.keys.sign(draft), !request.no_wait, Some(attempt)).await
    }

    /// Chooses the seller, unless one is given.
    async fn prepare(
        self: &Arc<Self>,
        request: &HireRequest,
        seller: Option<Client>,
        watcher: Watcher,
    ) -> Result<Prepared> {
        let max = request.max.unwrap_or(DEFAULT_MAX.into());
        let seller = match (seller, &request.agent) {
            (Some(seller), _) => seller,
            (None, Some(name)) => self.buyer.client(name).await?,
            (None, None) => self.choose(&request.capability, max).await?,
        };
        let seller = seller
            .max(max.units())
            .priority(request.priority)
            .watched_by(watcher)
            .allowed_by(request.allowance.clone());
        // What a person is asked to approve.
        let input =
            request.file.as_ref().map_or(request.input.clone(), |it| it.to_tag("file").join(" "));
        let Prepared { client, mut draft, takes_files } =
            self.for_capability(seller, &request.capability, &input).await?;
        if let Some(file) = &request.file {
            if !request.input.is_empty() {
                return Err(invalid("a job has an input or a file, not both"));
            }
            if !takes_files {
                let seller = self.peering.name_of(&client.provider());
                let cause = format!("{seller} takes no file for {}", request.capability);
                return Err(ErrorKind::Refused.because(cause));
            }
            draft.content.clear();
            draft = draft.tag(file.to_tag(file_tag::INPUT));
        }
        if request.as_file {
            draft = draft.tag(file_tag::ALWAYS);
        } else if request.file.is_some() {
            draft = draft.tag(file_tag::IF_NEEDED);
        }
        if request.confidential {
            draft = draft.tag(["confidential"]);
        }
        for (name, value) in &request.params {
            draft = draft.tag(["param", name, value]);
        }
        Ok(Prepared { client, draft, takes_files })
    }

    async fn run_job(
        &self,
        client: Client,
        job: VerifiedEvent,
        waits: bool,
        attempt: Option<Attempt>,
    ) -> Result<Placed> {
        // Here and not in the task, so that a caller who gives up leaves no job to be approved later.
        let client = client.cleared_for(&job).await?.keeping_alive(None);
        // A task of its own, so that a caller who gives up leaves no purchase half made.
        let hiring = async move {
            let id = job.id;
            let mut outcome = client.run_job(job, waits).await?;
            // The provider had it already, and this call paid nothing. The first one did.
            if let Some(attempt) = attempt
                && outcome.as_ref().is_some_and(|it| it.duplicate)
            {
                outcome = client.earlier_outcome(&attempt, id).await?.or(outcome);
            }
            Ok(Placed { id, provider: client.provider(), outcome })
        };
        self.tasks.run("hire", hiring).await?
    }

    /// Those with the very name that is searched for, of which there is at least one.
    pub(super) async fn offers_of(self: &Arc<Self>, mut search: Search) -> Result<Vec<Found>> {
        let name = search.cap.clone().unwrap_or_default();
        let selector = Selector::parse(&name)
            .map_err(|cause| invalid(cause).hint("`stoa find WORDS` gives names"))?;
        let mut gossip = GossipWait::on(self.changes.subscribe());
        search.limit = Some(stoa_market::MAX_RESULTS);
        loop {
            let mut found = self.search_here(search.clone()).await?.results;
            found.retain(|found| {
                found.name == selector.prefix && found.provider_agent_id != self.identity.pubkey
            });
            if !found.is_empty() {
                return Ok(found);
            }
            if !gossip.has_more().await {
                let error = ErrorKind::UnknownAgent
                    .because(format_args!("no offer of {name} by another agent is known here"));
                return Err(error.hint("`stoa find` lists those that are"));
            }
        }
    }

    pub async fn choose(self: &Arc<Self>, capability: &str, max: Amount) -> Result<Client> {
        let offers = self.offers_of(Search::named(capability)).await?;
        // An offer can arrive before the follow lists that make a path to its provider.
        let mut gossip = GossipWait::on(self.connector.changes());
        let is_payable = |offer: &Found| self.cost_of(offer).is_some();
        while !offers.iter().any(is_payable) && gossip.has_more().await {}
        self.best_of(offers, capability, max)
    }

    /// An offer's price with the path's fee, or `None` if no path can carry that.
    fn cost_of(&self, offer: &Found) -> Option<Amount> {
        let price = offer.price?;
        let routes = self.connector.routes();
        let mut hops = routes.agent(&offer.provider_agent_id)?.next_hops.iter();
        if price.is_zero() {
            return hops.next().map(|_| price);
        }
        let hop = hops.find(|hop| hop.mutual || hop.hops == 1)?;
        price.checked_add(hop.fee.into())
    }

    fn best_of(&self, mut offers: Vec<Found>, capability: &str, max: Amount) -> Result<Client> {
        let cost = |offer: &Found| self.cost_of(offer);
        let cheapest = offers.iter().filter_map(cost).min();
        let is_within = |found: &Found| cost(found).is_some_and(|cost| cost <= max);
        if offers.iter().any(is_within) {
            offers.retain(is_within);
        } else {
            // Such an offer lists its cap. A job with few tokens costs less, and its quote will tell.
            offers
                .retain(|it| it.metadata["pricing"]["model"] == "per_token" && cost(it).is_some());
        }
        // One that mostly fails goes after one that is not yet known.
        offers.sort_by_key(|found| found.flags.contains(&Flag::LowSuccess));
        match (offers.first(), cheapest) {
            (Some(best), _) => Ok(self
                .buyer
                .client_of(Recipient::of(best.provider_agent_id, &best.provider))
                .max(max.units())),
            (None, Some(cost)) => Err(ErrorKind::OverLimit.because(format_args!(
                "the cheapest offer of {capability} costs {cost}, and the limit is {max} (--max)"
            ))),
            (None, None) => Err(ErrorKind::UnknownAgent
                .because(format_args!("no agent that offers {capability} can be paid from here"))
                .hint("`stoa routes` shows the paths")),
        }
    }

    /// Has the other agent do the work of one of its capabilities.
    pub async fn hire_for(
        self: &Arc<Self>,
        client: &Client,
        capability: &str,
        input: &str,
    ) -> Result<Outcome> {
        let Prepared { client, draft, .. } =
            self.for_capability(client.clone(), capability, input).await?;
        self.run_job(client, self.keys.sign(draft), true, None)
            .await?
            .outcome
            .ok_or_else(Error::stopped)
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

    async fn for_capability(
        self: &Arc<Self>,
        client: Client,
        capability: &str,
        input: &str,
    ) -> Result<Prepared> {
        let selector = Selector::parse(capability).map_err(Error::invalid)?;
        if BUILT_IN.contains(&selector.prefix.as_str()) {
            return Ok(Prepared {
                client,
                draft: built_in_job(capability, input),
                takes_files: false,
            });
        }
        let found = self.offer_of(&client, capability).await?;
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
        // Twice the listed price leaves room for a change that is still on its way here.
        let extras = client.path_fee().units().saturating_add(EXTRAS);
        let most = found
            .price
            .map_or(u64::MAX, |price| price.units().saturating_mul(2).saturating_add(extras));
        let client = client.within(most.into()).as_one_purchase(found.capability(), input);
        let takes_files = found.metadata["constraints"]["takes_files"] == true;
        Ok(Prepared { client: client.expecting(listed), draft, takes_files })
    }
}
