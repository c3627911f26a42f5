//! The admin API's routes for the books and for settlement.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use stoa_settlement::Amount;
use stoa_treasury::{ChannelStatus, Earning, LedgerEntry, Settled, Settlement};

use super::server::{Reply, reply};
use crate::{Agent, PublicKey};

#[derive(Serialize, Deserialize)]
pub(crate) struct SettleRequest {
    pub(crate) peer: String,
    #[serde(flatten)]
    pub(crate) settlement: Settlement,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct OpenRequest {
    pub(crate) agent: String,
    pub(crate) deposit: Amount,
    pub(crate) chain: Option<String>,
}

/// One agent or channel, or else all.
#[derive(Serialize, Deserialize)]
pub(crate) struct ChannelName {
    pub(crate) name: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StatementRequest {
    pub(crate) after: u64,
    pub(crate) peer: Option<String>,
    pub(crate) since: u64,
    pub(crate) until: Option<u64>,
}

/// A change that the operator makes to one key's or agent's account.
#[derive(Serialize, Deserialize)]
pub(crate) struct Adjustment {
    pub(crate) name: String,
    pub(crate) amount: Option<Amount>,
    #[serde(default)]
    pub(crate) reason: String,
}

pub(super) fn routes() -> Router<Agent> {
    Router::new()
        .route("/v1/settle", post(settle))
        .route("/v1/channels", get(async |State::<Agent>(agent)| Json(agent.channels())))
        .route("/v1/channels/open", post(open))
        .route("/v1/channels/redeem", post(redeem))
        .route("/v1/channels/close", post(close))
        .route("/v1/ledger/history", post(history))
        .route("/v1/ledger/earnings", post(earnings))
        .route("/v1/ledger/audit", get(async |State::<Agent>(agent)| reply(agent.audit().await)))
        .route("/v1/ledger/clear", post(clear))
        .route("/v1/credit", post(credit))
        .route("/v1/credit/grant", post(grant))
        .route("/v1/credit/revoke", post(revoke))
}

async fn settle(State(agent): State<Agent>, Json(request): Json<SettleRequest>) -> Reply<Settled> {
    reply(agent.settle(&request.peer, request.settlement).await)
}

async fn open(
    State(agent): State<Agent>,
    Json(request): Json<OpenRequest>,
) -> Reply<ChannelStatus> {
    reply(agent.open_channel(&request.agent, request.deposit, request.chain.as_deref()).await)
}

async fn redeem(
    State(agent): State<Agent>,
    Json(request): Json<ChannelName>,
) -> Reply<Vec<ChannelStatus>> {
    reply(agent.redeem(request.name.as_deref()).await)
}

async fn close(
    State(agent): State<Agent>,
    Json(request): Json<super::AgentName>,
) -> Reply<Vec<ChannelStatus>> {
    reply(agent.close_channel(&request.name).await)
}

async fn history(
    State(agent): State<Agent>,
    Json(request): Json<StatementRequest>,
) -> Reply<Vec<LedgerEntry>> {
    reply(agent.history(request.after, request.peer.as_deref()).await)
}

async fn earnings(
    State(agent): State<Agent>,
    Json(request): Json<StatementRequest>,
) -> Reply<Vec<Earning>> {
    reply(agent.earnings(request.since, request.until.unwrap_or(u64::MAX)).await)
}

async fn clear(State(agent): State<Agent>, Json(request): Json<Adjustment>) -> Reply<Amount> {
    reply(agent.clear_write_offs(&request.name, &request.reason).await)
}

/// An AGENT, or the DID of a client that speaks only AINP.
async fn creditor(agent: &Agent, name: &str) -> stoa_runtime::Result<PublicKey> {
    match name.starts_with("did:") {
        true => agent.account_of_did(name),
        false => Ok(agent.core.peering.resolve(name).await?.key),
    }
}

async fn credit(
    State(agent): State<Agent>,
    Json(request): Json<ChannelName>,
) -> Reply<BTreeMap<PublicKey, Amount>> {
    let all = agent.books().prepaid;
    let Some(name) = request.name else { return reply(Ok(all)) };
    let key = creditor(&agent, &name).await?;
    reply(Ok([(key, all.get(&key).copied().unwrap_or_default())].into()))
}

async fn grant(State(agent): State<Agent>, Json(request): Json<Adjustment>) -> Reply<Amount> {
    let key = creditor(&agent, &request.name).await?;
    reply(agent.grant_credit(key, request.amount.unwrap_or_default(), &request.reason).await)
}

async fn revoke(State(agent): State<Agent>, Json(request): Json<Adjustment>) -> Reply<Amount> {
    let key = creditor(&agent, &request.name).await?;
    reply(agent.revoke_credit(key, request.amount, &request.reason).await)
}
