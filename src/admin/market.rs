//! The admin API's routes for offering, finding, hiring and rating.

use std::time::Duration;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use stoa_client::DEFAULT_MAX;
use stoa_identity::{Event, EventId};
use stoa_runtime::Error;
use stoa_settlement::Amount;
use stoa_trade::{Findings, Hiring};

use super::AgentName;
use super::server::{Reply, client, reply};
use crate::{Agent, Marks, Search, Trust};

/// Word of an offer or a follow that was made a moment ago may still be on its way.
const FIND_RETRIES: [u64; 3] = [200, 400, 900];
const NEAREST_SHOWN: usize = 3;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FindRequest {
    /// `None` searches what this agent knows.
    pub(crate) agent: Option<String>,
    /// As an AGENT.
    pub(crate) provider: Option<String>,
    #[serde(default)]
    pub(crate) search: Search,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HireRequest {
    pub(crate) capability: String,
    pub(crate) input: String,
    pub(crate) params: Vec<(String, String)>,
    pub(crate) agent: Option<String>,
    pub(crate) max: Option<Amount>,
    pub(crate) priority: bool,
    pub(crate) no_wait: bool,
    pub(crate) confidential: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Hired {
    pub(crate) id: EventId,
    pub(crate) provider: String,
    /// `None` while the job goes on.
    pub(crate) result: Option<Event>,
    pub(crate) paid: Amount,
    pub(crate) change: Amount,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RateRequest {
    pub(crate) agent: String,
    pub(crate) marks: Option<Marks>,
    pub(crate) endorse: Option<String>,
}

pub(super) fn routes() -> Router<Agent> {
    Router::new()
        .route(
            "/v1/offers/add",
            post(async |State::<Agent>(agent), Json(offer)| reply(agent.offer(offer).await)),
        )
        .route(
            "/v1/offers/withdraw",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.withdraw_offer(&name).await)
            }),
        )
        .route("/v1/find", post(find))
        .route("/v1/hire", post(hire))
        .route("/v1/jobs", get(async |State::<Agent>(agent)| reply(agent.jobs().await)))
        .route(
            "/v1/job",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.job(&name).await)
            }),
        )
        .route("/v1/rate", post(rate))
        .route(
            "/v1/credit/withdraw",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.client(&name).await?.withdraw().await)
            }),
        )
}

async fn find(State(agent): State<Agent>, Json(request): Json<FindRequest>) -> Reply<Findings> {
    let index = client(&agent, request.agent, None).await?;
    let mut search = request.search;
    if let Some(name) = request.provider {
        search.provider = Some(agent.core.peering.resolve(&name).await?.key);
    }
    let mut found = index.find(search.clone()).await?;
    for delay in FIND_RETRIES {
        if !found.results.is_empty() {
            break;
        }
        tokio::time::sleep(Duration::from_millis(delay)).await;
        found = index.find(search.clone()).await?;
    }
    if found.results.is_empty() && found.note.is_none() && search.q.is_some() {
        search.min_similarity = Some(0.0);
        search.limit = Some(NEAREST_SHOWN);
        let nearest = index.find(search).await?.results;
        let names: Vec<_> =
            nearest.iter().map(|one| format!("{} ({:.2})", one.name, one.score)).collect();
        found.note = (!names.is_empty()).then(|| format!("the nearest are {}", names.join(", ")));
    }
    reply(Ok(found))
}

async fn hire(State(agent): State<Agent>, Json(request): Json<HireRequest>) -> Reply<Hired> {
    let HireRequest {
        capability,
        input,
        params,
        agent: from,
        max,
        priority,
        no_wait,
        confidential,
    } = request;
    let provider = match from {
        Some(_) => client(&agent, from, max).await?.inner,
        None => agent.core.market.choose(&capability, max.unwrap_or(DEFAULT_MAX.into())).await?,
    };
    let Hiring { client, draft } =
        agent.core.market.for_capability(provider.priority(priority), &capability, &input).await?;
    let draft = if confidential { draft.tag(["confidential"]) } else { draft };
    let job = agent.sign(
        params
            .into_iter()
            .fold(draft, |draft, (name, value)| draft.tag(["param".into(), name, value])),
    );
    let id = job.id;
    let provider = agent.core.peering.name_of(&client.provider());
    // Here and not in the task, so that a caller who hangs up leaves no job to be approved later.
    let client = client.cleared_for(&job).await?;
    // A task of its own, so that a caller who hangs up leaves no purchase half made.
    let outcome = agent.core.tasks.run("hire", async move { client.run_job(job, !no_wait).await });
    reply(Ok(match outcome.await.map_err(Error::from)?? {
        Some(done) => Hired {
            id,
            provider,
            result: Some(done.result.into_event()),
            paid: done.paid,
            change: done.change,
        },
        None => Hired {
            id,
            provider,
            result: None,
            paid: agent.job(&id.to_string()).await?.paid,
            change: Amount::ZERO,
        },
    }))
}

async fn rate(State(agent): State<Agent>, Json(request): Json<RateRequest>) -> Reply<Trust> {
    agent.trust(&request.agent).await?;
    if let Some(capability) = &request.endorse {
        agent.endorse(&request.agent, capability).await?;
    }
    if let Some(marks) = request.marks {
        agent.rate(&request.agent, marks).await?;
    }
    reply(agent.trust(&request.agent).await)
}
