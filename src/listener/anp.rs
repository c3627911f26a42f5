//! The routes by which the open web knows this agent: its DIDs, its description, its directory, its
//! NIP-05 name, and logging in.

use std::sync::Arc;

use axum::extract::{Extension, Request, State};
use axum::http::{HeaderName, StatusCode, Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use stoa_anp::{DESCRIPTION_PATH, DIRECTORY_PATH, LOGIN_PATH, LoginError, REGISTER_PATH};
use stoa_identity::did::{Did, HttpRequest};
use stoa_runtime::{Error, ErrorKind, Result, invalid};

use super::MAX_BODY_BYTES;
use super::info::{CORS, preflight};
use crate::services::Services;

const ACCEPT_SIGNATURE: (HeaderName, &str) = (
    HeaderName::from_static("accept-signature"),
    r#"sig1=("@method" "@target-uri" "@authority" "content-digest");created;expires;nonce;keyid"#,
);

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

fn challenge(fault: &str, cause: &str) -> Response {
    let headers = [(header::WWW_AUTHENTICATE, format!(r#"DIDWba error="{fault}""#))];
    (headers, [ACCEPT_SIGNATURE], failure(StatusCode::UNAUTHORIZED, cause)).into_response()
}

/// A signature must be for the agent's own `url`, whatever `Host` says, or another server could pass
/// on what its callers sign.
async fn log_in(State(services): State<Arc<Services>>, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let url =
        services.identity.web_address(parts.uri.path_and_query().map_or("", |path| path.as_str()));
    let (Ok(url), Ok(body)) = (url, axum::body::to_bytes(body, MAX_BODY_BYTES).await) else {
        return failure(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("a body is at most {MAX_BODY_BYTES} bytes"),
        );
    };
    let header = |name: &str| parts.headers.get(name)?.to_str().ok().map(String::from);
    let caller = match services
        .logins
        .caller(&HttpRequest {
            method: parts.method.as_str(),
            url: &url,
            body: &body,
            header: &header,
        })
        .await
    {
        Ok(caller) => caller,
        Err(LoginError::Refused(fault, cause)) => return challenge(fault, &cause),
        Err(LoginError::Busy) => {
            return failure(StatusCode::TOO_MANY_REQUESTS, "too many are logging in");
        }
    };
    let (did, notice) = caller.map(|caller| (caller.did, caller.token_notice)).unzip();
    parts.extensions.insert(did);
    let response = next.run(Request::from_parts(parts, body.into())).await;
    (notice.flatten().map(|notice| [("authentication-info", notice)]), response).into_response()
}

fn nameless() -> Response {
    challenge("invalid_request", "sign the request with a DID")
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
