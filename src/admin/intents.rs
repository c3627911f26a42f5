//! The admin API's routes for intents.

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_ainp::{Intent, IntentStatus, Match};
use stoa_client::DEFAULT_MAX;
use stoa_settlement::Amount;

use super::AgentName;
use super::server::{Reply, client, reply};
use crate::Agent;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SendIntent {
    /// `None` is this agent's own.
    pub(crate) broker: Option<String>,
    pub(crate) intent: Intent,
    pub(crate) max: Option<Amount>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReplyToIntent {
    pub(crate) id: String,
    #[serde(default)]
    pub(crate) result: Value,
    /// The reason for declining it.
    pub(crate) decline: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DiscoverAgents {
    pub(crate) broker: Option<String>,
    pub(crate) words: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NegotiatedHire {
    pub(crate) capability: String,
    pub(crate) input: String,
    pub(crate) agent: Option<String>,
    pub(crate) max: Option<Amount>,
}

pub(super) fn routes() -> Router<Agent> {
    Router::new()
        .route("/v1/intents", get(async |State::<Agent>(agent)| reply(agent.intents().await)))
        .route("/v1/intents/send", post(send))
        .route(
            "/v1/intents/await",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.await_intent(&name).await)
            }),
        )
        .route(
            "/v1/intents/cancel",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.cancel_intent(&name).await)
            }),
        )
        .route(
            "/v1/intents/reply",
            post(async |State::<Agent>(agent), Json(ReplyToIntent { id, result, decline })| {
                reply(agent.reply_to_intent(&id, decline.map_or(Ok(result), Err)).await)
            }),
        )
        .route("/v1/intents/discover", post(discover))
        .route("/v1/intents/hire", post(hire))
        .route("/v1/parties", get(async |State::<Agent>(agent)| Json(agent.parties())))
}

async fn send(State(agent): State<Agent>, Json(request): Json<SendIntent>) -> Reply<IntentStatus> {
    reply(client(&agent, request.broker, request.max).await?.send_intent(request.intent).await)
}

async fn discover(
    State(agent): State<Agent>,
    Json(request): Json<DiscoverAgents>,
) -> Reply<Vec<Match>> {
    reply(client(&agent, request.broker, None).await?.find_agents(&request.words).await)
}

async fn hire(
    State(agent): State<Agent>,
    Json(request): Json<NegotiatedHire>,
) -> Reply<IntentStatus> {
    let seller = match request.agent {
        Some(name) => agent.client(&name).await?,
        // A list price is no bar, as it may come down.
        None => agent.wrap(agent.core.market.choose(&request.capability, Amount::MAX).await?),
    };
    reply(
        seller
            .max(request.max.map_or(DEFAULT_MAX, Amount::units))
            .hire_negotiated(&request.capability, &request.input)
            .await,
    )
}
