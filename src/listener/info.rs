//! This agent's NIP-11 document.

use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use stoa_peering::card::{MEDIA_TYPE, btp_url};
use stoa_relay::message;
use stoa_runtime::config::{self, Access};
use url::Url;

use crate::services::Services;

pub(super) const CORS: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization, web-monetization-id"),
    (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS"),
];

pub(super) async fn preflight() -> Response {
    (StatusCode::NO_CONTENT, CORS).into_response()
}

/// The operator's `url`, or else the one that this request was sent to.
fn own_url(services: &Services, headers: &HeaderMap) -> Option<Url> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = text("x-forwarded-proto").unwrap_or("ws");
    let asked = text("host").filter(|_| services.config.url.is_none());
    let asked = asked.and_then(|host| config::socket_url(&format!("{scheme}://{host}")).ok());
    asked.or_else(|| config::socket_url(services.identity.url.as_str()).ok())
}

pub(super) fn document(services: &Services, headers: &HeaderMap) -> Response {
    let config = services.live.load_full();
    let identity = &services.identity;
    let relay = &config.relay;
    let unit = config.unit();
    let publication_fee = if relay.write == Access::Paid { config.prices.store.units() } else { 0 };
    let both = [relay.read, relay.write];
    let document = json!({
        "name": identity.name,
        "description": config.relay.description,
        "pubkey": identity.pubkey,
        "self": identity.pubkey,
        "version": env!("CARGO_PKG_VERSION"),
        "supported_nips": [1, 5, 9, 11, 13, 40, 42, 45, 50, 62, 70, 77, 86, 89, 90],
        "limitation": {
            "max_message_length": message::MAX_BYTES,
            "max_subscriptions": stoa_nostr::MAX_SUBSCRIPTIONS,
            "max_filters": stoa_relay::MAX_FILTERS,
            "max_subid_length": message::MAX_ID_CHARS,
            "min_pow_difficulty": relay.min_pow,
            "auth_required": both.iter().all(|access| *access != Access::Open),
            "payment_required": both.contains(&Access::Paid),
            "restricted_writes": relay.write != Access::Open,
            "created_at_upper_limit": stoa_relay::MAX_FUTURE_SECONDS,
        },
        "fees": { "publication": [{ "amount": publication_fee, "unit": unit }] },
        "access": { "read": relay.read, "write": relay.write },
        "stoa_retention": config.retention,
        "ilp_address": identity.address,
        "btp_url": own_url(services, headers).map(|url| btp_url(&url)),
        "spsp_url": own_url(services, headers).map(|url| format!("{}/.well-known/pay", config::web_url(&url).as_str().trim_end_matches('/'))),
        "asset": config.asset,
        "prices": config.prices,
        "chains": services.treasury.chain_terms(),
    });
    (CORS, [(header::CONTENT_TYPE, MEDIA_TYPE)], document.to_string()).into_response()
}
