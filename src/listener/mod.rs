//! The public port: `/` is the Nostr relay and its NIP-11 document, `/btp` is BTP, `/ainp` is AINP, and the rest is
//! Interledger over HTTP, the search for capabilities, ANP, and the gateway.

mod anp;
mod info;
mod interledger;
mod manage;
pub(crate) mod search;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use serde_json::json;
use stoa_runtime::BodyLimit;
use stoa_runtime::http::Place;
use stoa_seams::Tasks;
use stoa_seams::net::Io;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::services::Services;

const MAX_BODY_BYTES: usize = 64 * 1024;
const BODY_LIMIT: BodyLimit = BodyLimit {
    max_bytes: MAX_BODY_BYTES,
    refusal: |reason| (info::CORS, Json(json!({ "error": reason }))).into_response(),
};
/// Longer than a packet lives, and an end to a body that is sent a byte at a time.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(45);

async fn within_time(request: Request, next: Next) -> Response {
    let response = tokio::time::timeout(REQUEST_TIMEOUT, next.run(request)).await;
    response.unwrap_or_else(|_| StatusCode::REQUEST_TIMEOUT.into_response())
}

pub(crate) fn routes(services: Arc<Services>) -> Router {
    let logins = Arc::new(manage::Logins::default());
    let manage = async move |State::<Arc<Services>>(services), headers, body| {
        manage::call(&services, &logins, &headers, body).await
    };
    Router::new()
        .route("/", get(root).post(manage).options(info::preflight))
        .route("/health", get(crate::monitor::health))
        .route("/btp", get(btp))
        .route("/ainp", get(ainp))
        .route("/api/capabilities/search", get(search::search).options(info::preflight))
        .route("/ilp", post(interledger::packet))
        .route("/.well-known/pay", get(interledger::pay_agent).options(info::preflight))
        .route("/pay/{key}", get(interledger::top_up).options(info::preflight))
        .merge(anp::routes(&services))
        .layer(from_fn_with_state(BODY_LIMIT, BodyLimit::apply))
        .layer(from_fn(within_time))
        .with_state(services.clone())
        .merge(services.web_seller.routes())
}

async fn root(State(services): State<Arc<Services>>, request: Request) -> Response {
    if request.headers().contains_key(header::SEC_WEBSOCKET_KEY) {
        // A stopping agent waits for this task, so that what is being stored is still answered.
        let tasks = services.tasks.clone();
        return upgrade(&tasks, "serve Nostr", request, move |io| services.nostr.clone().serve(io));
    }
    info::document(&services, request.headers())
}

async fn btp(State(services): State<Arc<Services>>, request: Request) -> Response {
    upgrade(&services.tasks.unawaited(), "serve BTP", request, move |io| {
        services.connector.clone().accept(io)
    })
}

/// Behind a proxy on this machine, a client's address is the last that the proxy names.
async fn ainp(State(services): State<Arc<Services>>, request: Request) -> Response {
    let peer = request.extensions().get::<Place>().map_or([0; 4].into(), |place| place.peer);
    let forwarded = request
        .headers()
        .get_all("x-forwarded-for")
        .iter()
        .next_back()
        .filter(|_| peer.is_loopback());
    let address =
        forwarded.and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse().ok());
    upgrade(&services.tasks.unawaited(), "serve AINP", request, move |io| {
        stoa_ainp::serve_socket(services.broker.clone(), io, address.unwrap_or(peer).to_canonical())
    })
}

/// Answers a WebSocket handshake, and hands over the bare connection.
fn upgrade(
    tasks: &Tasks,
    name: &'static str,
    mut request: Request,
    serve: impl FnOnce(Box<dyn Io>) -> BoxFuture<'static, ()> + Send + 'static,
) -> Response {
    let has = |name, value: &str| {
        request
            .headers()
            .get(name)
            .is_some_and(|v| v.as_bytes().eq_ignore_ascii_case(value.as_bytes()))
    };
    let is_handshake =
        has(header::UPGRADE, "websocket") && has(header::SEC_WEBSOCKET_VERSION, "13");
    let Some(key) = request.headers().get(header::SEC_WEBSOCKET_KEY).filter(|_| is_handshake)
    else {
        let headers = [(header::UPGRADE, "websocket"), (header::SEC_WEBSOCKET_VERSION, "13")];
        return (StatusCode::UPGRADE_REQUIRED, headers, "This is a WebSocket.\n").into_response();
    };
    let accept = derive_accept_key(key.as_bytes());
    let place = request.extensions_mut().remove::<Place>();
    let upgraded = hyper::upgrade::on(request);
    tasks.spawn_to_finish(name, async move {
        if let Ok(io) = upgraded.await {
            serve(Box::new(TokioIo::new(io))).await;
        }
        drop(place);
    });
    let headers = [
        (header::CONNECTION, "upgrade"),
        (header::UPGRADE, "websocket"),
        (header::SEC_WEBSOCKET_ACCEPT, &accept),
    ];
    (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
}
