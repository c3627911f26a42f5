//! The admin API's routes for watching an agent: its graph, its packets, its earnings and its health.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_connector::traffic::Crossing;
use stoa_identity::{PublicKey, unix_now};
use stoa_treasury::Timeline;
use tokio::sync::broadcast::error::{RecvError, TryRecvError};

use super::AgentName;
use super::server::{Reply, json_lines, reply};
use crate::Agent;

/// As many as a picture can hold.
const AGENTS_SHOWN: usize = 60;
/// With what a watcher can fall behind by, this bounds the packets a second that it is sent.
const PACKET_INTERVAL: Duration = Duration::from_millis(100);
const PACKETS_AT_ONCE: usize = 64;

#[derive(Serialize)]
struct Node {
    pubkey: PublicKey,
    name: String,
    hops: u8,
    /// Of those that are shown.
    follows: Vec<PublicKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TimelineRequest {
    since: u64,
    step: std::num::NonZeroU64,
    after: Option<u64>,
}

pub(super) fn routes() -> Router<Agent> {
    Router::new()
        .route(
            "/v1/graph",
            get(async |State::<Agent>(agent)| reply(agent.off_thread(nearest).await)),
        )
        .route("/v1/packets", get(packets))
        .route("/v1/names", post(names))
        .route(
            "/v1/key",
            post(async |State::<Agent>(agent), Json(AgentName { name })| {
                reply(agent.core.peering.resolve(&name).await.map(|found| found.key))
            }),
        )
        .route("/v1/ledger/timeline", post(timeline))
        .route("/v1/doctor", get(async |State::<Agent>(agent)| Json(agent.examine().await)))
}

fn own_name_or_other(agent: &Agent, key: &PublicKey) -> String {
    if *key == agent.public_key() {
        agent.identity().name.clone()
    } else {
        agent.core.peering.name_of(key)
    }
}

/// This agent first.
fn nearest(agent: &Agent) -> Value {
    let table = agent.core.connector.routes();
    let hops = |route: &stoa_routing::AgentRoute| route.next_hops.iter().map(|hop| hop.hops).min();
    let mut keys: Vec<_> =
        table.agents().map(|(key, route)| (hops(route).unwrap_or(u8::MAX), *key)).collect();
    keys.push((0, agent.public_key()));
    keys.sort_unstable();
    keys.truncate(AGENTS_SHOWN);
    let node = |&(hops, pubkey): &(u8, PublicKey)| Node {
        pubkey,
        name: own_name_or_other(agent, &pubkey),
        hops,
        follows: agent
            .core
            .peering
            .graph()
            .followed_among(&pubkey, keys.iter().map(|(_, key)| *key)),
    };
    let nodes: Vec<_> = keys.iter().map(node).collect();
    let routes: Vec<_> = agent.routes().into_iter().take(AGENTS_SHOWN).collect();
    json!({ "agents": nodes, "routes": routes })
}

async fn names(
    State(agent): State<Agent>,
    Json(keys): Json<Vec<PublicKey>>,
) -> Json<BTreeMap<PublicKey, String>> {
    Json(keys.into_iter().map(|key| (key, own_name_or_other(&agent, &key))).collect())
}

async fn timeline(
    State(agent): State<Agent>,
    Json(asked): Json<TimelineRequest>,
) -> Reply<Timeline> {
    reply(agent.core.treasury.timeline(asked.since, asked.step, asked.after).await)
}

fn shown(agent: &Agent, crossing: Crossing) -> Value {
    let (target, service) = match crossing.destination.as_str().strip_prefix("g.agent.key.") {
        Some(rest) => rest.split_once('.').unwrap_or((rest, "")),
        None => ("", ""),
    };
    let named =
        target.parse().ok().map(|key| format!("{} {service}", own_name_or_other(agent, &key)));
    json!({
        "packet": format!("{:.16}", crossing.condition),
        "time": unix_now(),
        "direction": crossing.direction.name(),
        "peer": agent.core.peering.peer_name(&crossing.peer),
        "pubkey": crossing.peer.key(),
        "to": named.unwrap_or_else(|| crossing.destination.to_string()),
        "amount": crossing.amount,
        "refusal": crossing.refusal.map(|code| code.to_string()),
        "micros": crossing.took.as_micros() as u64,
    })
}

/// A sample, when there are many.
async fn packets(State(agent): State<Agent>) -> Response {
    let watcher = agent.core.connector.traffic().watch();
    let stop = agent.core.tasks.stopping();
    let batches = stream::unfold((agent, watcher), async |(agent, mut watcher)| {
        tokio::time::sleep(PACKET_INTERVAL).await;
        let mut batch = match watcher.recv().await {
            Err(RecvError::Closed) => return None,
            first => Vec::from_iter(first.ok()),
        };
        for _ in 0..PACKETS_AT_ONCE {
            match watcher.try_recv() {
                Ok(next) => batch.push(next),
                Err(TryRecvError::Lagged(_)) => {}
                Err(_) => break,
            }
        }
        let lines: Vec<_> = batch.into_iter().map(|crossing| shown(&agent, crossing)).collect();
        Some((lines, (agent, watcher)))
    });
    json_lines(batches.take_until(stop))
}
