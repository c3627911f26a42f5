//! The admin API's routes for DIDs, the open web, agreements and approvals.

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_identity::{PublicKey, Signature};
use stoa_settlement::Amount;
use stoa_trade::Deal;

use super::AgentName;
use super::server::{Reply, client, reply};
use crate::{Agent, Need};

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DidRequest {
    pub(crate) purpose: Option<String>,
    pub(crate) host: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AgreeRequest {
    pub(crate) agent: String,
    pub(crate) need: Need,
    pub(crate) input: Option<Value>,
    pub(crate) max: Option<Amount>,
    #[serde(default)]
    pub(crate) share: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ApproveRequest {
    pub(crate) id: String,
    /// `None` refuses.
    pub(crate) signature: Option<Signature>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HumanKey {
    /// `None` is off.
    pub(crate) key: Option<PublicKey>,
}

pub(super) fn routes() -> Router<Agent> {
    Router::new()
        .route("/v1/dids", get(async |State::<Agent>(agent)| reply(agent.dids())))
        .route(
            "/v1/dids/show",
            post(async |State::<Agent>(agent), Json(DidRequest { purpose, .. })| {
                reply(agent.did(purpose.as_deref()))
            }),
        )
        .route(
            "/v1/dids/new",
            post(async |State::<Agent>(agent), Json(DidRequest { purpose, host })| {
                reply(agent.new_did(&purpose.unwrap_or_default(), host.as_deref()).await)
            }),
        )
        .route(
            "/v1/dids/rotate",
            post(async |State::<Agent>(agent), Json(DidRequest { purpose, .. })| {
                reply(agent.rotate_did(purpose.as_deref()).await)
            }),
        )
        .route(
            "/v1/dids/deactivate",
            post(async |State::<Agent>(agent), Json(DidRequest { purpose, .. })| {
                reply(agent.deactivate_did(purpose.as_deref()).await)
            }),
        )
        .route(
            "/v1/dids/resolve",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.resolve_did(&name).await)
            }),
        )
        .route(
            "/v1/fetch",
            post(async |State::<Agent>(agent), Json(request)| reply(agent.fetch(request).await)),
        )
        .route(
            "/v1/discover",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.discover(&name).await)
            }),
        )
        .route(
            "/v1/register",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.register(&name).await)
            }),
        )
        .route("/v1/agree", post(agree))
        .route("/v1/agreements", get(async |State::<Agent>(agent)| reply(agent.agreements().await)))
        .route("/v1/approvals", get(async |State::<Agent>(agent)| reply(agent.approvals().await)))
        .route(
            "/v1/approve",
            post(async |State::<Agent>(agent), Json(ApproveRequest { id, signature })| {
                reply(agent.approve(&id, signature).await)
            }),
        )
        .route(
            "/v1/human",
            get(async |State::<Agent>(agent)| Json(HumanKey { key: agent.human_key() })).post(
                async |State::<Agent>(agent), Json(HumanKey { key })| {
                    reply(agent.set_human_key(key).await)
                },
            ),
        )
        .route(
            "/v1/signing-log",
            get(async |State::<Agent>(agent)| reply(agent.signing_log().await)),
        )
}

async fn agree(State(agent): State<Agent>, Json(request): Json<AgreeRequest>) -> Reply<Deal> {
    let provider = client(&agent, Some(request.agent), request.max).await?;
    let deal = match &request.input {
        Some(input) => provider.hire_by(&request.need, input).await?,
        None => provider.agree(&request.need).await?,
    };
    if request.share {
        agent.wrap(provider.inner.after_spending(deal.paid)).share(&deal.agreement).await?;
    }
    reply(Ok(deal))
}
