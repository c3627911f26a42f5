//! `/ilp` takes packets over HTTP (Interledger RFC 35), and `/.well-known/pay` and `/pay/KEY` set up
//! payments (RFC 9).

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use serde_json::json;
use stoa_client::Beneficiary;
use stoa_connector::{HTTP_MEDIA_TYPE, HttpHeaders, HttpOutcome};
use stoa_identity::PublicKey;

use super::info::CORS;
use crate::services::Services;

const SPSP_HEADERS: [(HeaderName, &str); 2] =
    [(header::CONTENT_TYPE, "application/spsp4+json"), (header::CACHE_CONTROL, "no-cache")];

pub(super) async fn packet(
    State(services): State<Arc<Services>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    let login = headers.get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    // npm's plugin leaves the scheme out under some settings.
    let bearer =
        login.split_at_checked(7).filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
    let token = bearer.map_or(login, |(_, token)| token);
    let headers =
        HttpHeaders { token, request_id: text("request-id"), callback_url: text("callback-url") };
    match services.connector.take_http(headers, body).await {
        HttpOutcome::Ok(packet) => {
            ([(header::CONTENT_TYPE, HTTP_MEDIA_TYPE)], packet).into_response()
        }
        HttpOutcome::Accepted => StatusCode::ACCEPTED.into_response(),
        HttpOutcome::BadRequest(cause) => (StatusCode::BAD_REQUEST, cause).into_response(),
        HttpOutcome::Unauthorized => (
            StatusCode::UNAUTHORIZED,
            [(header::WWW_AUTHENTICATE, "Bearer")],
            "the token is unknown",
        )
            .into_response(),
    }
}

pub(super) async fn pay_agent(State(services): State<Arc<Services>>) -> Response {
    payment_details(&services, Some(Beneficiary::Agent))
}

pub(super) async fn top_up(
    State(services): State<Arc<Services>>,
    Path(key): Path<String>,
) -> Response {
    // Money for a mistyped key could never be spent, and half of all such keys are no keys at all.
    let is_usable = |key: &PublicKey| {
        services.provider.sender().keys().with(key).is_ok()
            && !services.store.policy().has_key(stoa_relay::List::BannedKeys, key)
    };
    let key = PublicKey::parse_lenient(&key).ok().filter(is_usable);
    payment_details(&services, key.map(Beneficiary::PrepaidCredit))
}

fn payment_details(services: &Services, beneficiary: Option<Beneficiary>) -> Response {
    let (status, body) = match beneficiary
        .and_then(|beneficiary| services.payments.open_connection(beneficiary).ok())
    {
        Some((address, secret)) => (
            StatusCode::OK,
            json!({ "destination_account": address, "shared_secret": STANDARD.encode(secret.as_bytes()) }),
        ),
        None => (
            StatusCode::NOT_FOUND,
            json!({ "id": "InvalidReceiverError", "message": "not a public key, as hex or an npub" }),
        ),
    };
    (status, CORS, SPSP_HEADERS, body.to_string()).into_response()
}
