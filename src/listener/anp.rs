//! The routes by which the open web knows this agent: its DIDs, its description, its directory, its
//! NIP-05 name, and logging in.

use std::sync::Arc;

use axum::extract::{Extension, Request, State};
use axum::http::{StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use stoa_anp::{Caller, DESCRIPTION_PATH, DIRECTORY_PATH, LOGIN_PATH, LoginError, REGISTER_PATH};
use stoa_identity::did::Did;
use stoa_runtime::{Error, ErrorKind, Result, invalid};

use super::MAX_BODY_BYTES;
use super::info::{CORS, preflight};
use crate::services::Services;

pub(super) fn routes(services: &Arc<Services>) -> Router<Arc<Services>> {
    Router::new()
        .route(DESCRIPTION_PATH, get(description).options(preflight))
        .route(LOGIN_PATH, get(who).post(who))
        .route(REGISTER_PATH, post(register))
        .route_layer(from_fn_with_state(services.clone(), log_in))
        .route(DIRECTORY_PATH, get(directory).options(preflight))
        .route("/.well-known/nostr.json", get(nip05).options(preflight))
        .route("/.well-known/did.json", get(did_document))
        .route("/did.json", get(did_document))
        .route("/agent/{fingerprint}/did.json", get(did_document))
}

fn failure(status: StatusCode, message: impl ToString) -> Response {
    (status, CORS, Json(json!({ "error": message.to_string() }))).into_response()
}

/// The agent's own troubles are for its log, and not for strangers.
fn answer(result: Result<impl IntoResponse>) -> Response {
    match result {
        Ok(body) => (CORS, body).into_response(),
        Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Refused) => {
            failure(StatusCode::BAD_REQUEST, error)
        }
        Err(error) => {
            tracing::warn!("a request from the web failed: {error}");
            failure(StatusCode::SERVICE_UNAVAILABLE, "the agent cannot answer now")
        }
    }
}

async fn log_in(State(services): State<Arc<Services>>, request: Request, next: Next) -> Response {
    let (mut head, body) = request.into_parts();
    let Ok(body) = axum::body::to_bytes(body, MAX_BODY_BYTES).await else {
        return StatusCode::PAYLOAD_TOO_LARGE.into_response();
    };
    let caller = match services.logins.caller_of(&head, &body).await {
        Ok(caller) => caller,
        Err(refusal) => return refusal.into_response(),
    };
    let token = caller.as_ref().and_then(Caller::token_header);
    head.extensions.insert(caller.map(|caller| caller.did));
    (token, next.run(Request::from_parts(head, body.into())).await).into_response()
}

fn nameless() -> Response {
    LoginError::nameless().into_response()
}

async fn who(Extension(caller): Extension<Option<Did>>) -> Response {
    caller.map_or_else(nameless, |did| Json(json!({ "did": did })).into_response())
}

async fn register(
    State(services): State<Arc<Services>>,
    Extension(caller): Extension<Option<Did>>,
    body: bytes::Bytes,
) -> Response {
    if !services.config.discovery.registration {
        return failure(StatusCode::FORBIDDEN, "this agent takes no registrations");
    }
    let Some(did) = caller else { return nameless() };
    let registering = async {
        let asked: Value = serde_json::from_slice(&body).map_err(Error::invalid)?;
        let url = asked["url"].as_str().ok_or_else(|| invalid("give the description's `url`"))?;
        services
            .directory
            .take_registration(&did, url)
            .await
            .map(|()| Json(json!({ "registered": url })))
    };
    answer(registering.await)
}

async fn description(State(services): State<Arc<Services>>) -> Response {
    answer(
        services
            .directory
            .description()
            .await
            .map(|json| ([(header::CONTENT_TYPE, "application/json")], json)),
    )
}

fn parameter(uri: &Uri, wanted: &str) -> Option<String> {
    let mut pairs = url::form_urlencoded::parse(uri.query()?.as_bytes());
    pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into())
}

async fn directory(State(services): State<Arc<Services>>, uri: Uri) -> Response {
    let after = parameter(&uri, "after").map(|key| key.parse()).transpose().map_err(Error::invalid);
    answer(after.and_then(|after| services.directory.directory_page(after)).map(Json))
}

async fn nip05(State(services): State<Arc<Services>>, uri: Uri) -> Response {
    let key = services.identity.pubkey.to_string();
    let own = services.identity.name.to_lowercase();
    let name = parameter(&uri, "name").unwrap_or(own.clone());
    answer(Ok(Json(match name == "_" || name.to_lowercase() == own {
        true => {
            json!({ "names": { name: key }, "relays": { &key: [services.identity.url.as_str()] } })
        }
        false => json!({ "names": {} }),
    })))
}

async fn did_document(State(services): State<Arc<Services>>, uri: Uri) -> Response {
    let document = services
        .identity
        .web_address(uri.path())
        .and_then(|url| services.dids.did_document_at(&url));
    document.transpose().map_or_else(
        || failure(StatusCode::NOT_FOUND, "no DID has its document here"),
        |found| answer(found.map(Json)),
    )
}
