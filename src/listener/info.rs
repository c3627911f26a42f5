//! The NIP-11 document: this agent's, and reading another's.

use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;
use stoa_connector::Asset;
use stoa_connector::net::{http_client, read_body, resolve, root_cause};
use stoa_identity::PublicKey;
use stoa_relay::message;
use stoa_routing::Address;
use tokio::time::Instant;
use url::Url;

use crate::error::{ErrorKind, Result};
use crate::{Access, Agent, config, nostr};

const MEDIA_TYPE: &str = "application/nostr+json";
const MAX_DOCUMENT_BYTES: usize = 1024 * 1024;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// An agent that was started a moment ago is not listening yet.
const START_PATIENCE: Duration = Duration::from_secs(3);
pub(super) const CORS: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization, web-monetization-id"),
    (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, OPTIONS"),
];

pub(super) async fn preflight() -> Response {
    (StatusCode::NO_CONTENT, CORS).into_response()
}

/// Where the agent at this URL takes BTP.
pub(crate) fn btp_url(relay: &Url) -> Url {
    let mut url = relay.clone();
    url.set_path(&format!("{}/btp", relay.path().trim_end_matches('/').trim_end_matches("/btp")));
    url
}

/// The operator's `url`, or else the one that this request was sent to.
fn own_url(agent: &Agent, headers: &HeaderMap) -> Option<Url> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let scheme = text("x-forwarded-proto").unwrap_or("ws");
    let asked = text("host").filter(|_| agent.core.config.url.is_none());
    let asked = asked.and_then(|host| config::socket_url(&format!("{scheme}://{host}")).ok());
    asked.or_else(|| config::socket_url(agent.url()).ok())
}

pub(super) fn document(agent: &Agent, headers: &HeaderMap) -> Response {
    let (config, identity) = (&agent.core.config, agent.identity());
    let (relay, unit) = (&config.relay, config.unit());
    let publication_fee = if relay.write == Access::Paid { config.prices.store.units() } else { 0 };
    let both = [relay.read, relay.write];
    let document = json!({
        "name": identity.name,
        "description": config.relay.description,
        "pubkey": identity.pubkey,
        "self": identity.pubkey,
        "version": env!("CARGO_PKG_VERSION"),
        "supported_nips": [1, 5, 9, 11, 13, 40, 42, 45, 50, 62, 70, 77, 86, 90],
        "limitation": {
            "max_message_length": message::MAX_BYTES,
            "max_subscriptions": nostr::MAX_SUBSCRIPTIONS,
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
        "btp_url": own_url(agent, headers).map(|url| btp_url(&url)),
        "spsp_url": own_url(agent, headers).map(|url| format!("{}/.well-known/pay", config::web_url(&url).as_str().trim_end_matches('/'))),
        "asset": config.asset,
        "prices": config.prices,
    });
    (CORS, [(header::CONTENT_TYPE, MEDIA_TYPE)], document.to_string()).into_response()
}

/// What another agent's document says, which is that agent's word alone.
#[derive(Deserialize)]
pub(crate) struct Card {
    #[serde(rename = "self")]
    pub(crate) key: PublicKey,
    pub(crate) ilp_address: Address,
    pub(crate) btp_url: String,
    pub(crate) name: Option<String>,
    pub(crate) asset: Option<Asset>,
}

pub(crate) async fn fetch_card(url: &Url, must_be_public: bool) -> Result<Card> {
    let failed = |cause: String| {
        ErrorKind::Network.because(format_args!("cannot read the agent at {url}: {cause}"))
    };
    let web_url = config::web_url(url);
    let addresses = resolve(&web_url, must_be_public).await.map_err(failed)?;
    let request = http_client(&web_url, &addresses).map_err(failed)?;
    let deadline = Instant::now() + START_PATIENCE;
    let response = loop {
        let get =
            request.get(web_url.clone()).header(header::ACCEPT, MEDIA_TYPE).timeout(FETCH_TIMEOUT);
        match get.send().await {
            Err(error) if error.is_connect() && Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            sent => break sent.map_err(|error| failed(root_cause(&error)))?,
        }
    };
    if !response.status().is_success() {
        return Err(failed(format!("it answered {}", response.status())));
    }
    let body = read_body(response, MAX_DOCUMENT_BYTES).await.map_err(failed)?;
    serde_json::from_slice(&body).map_err(|error| {
        failed(format!("it gave no NIP-11 document of a Stoa agent: {:.200}", error.to_string()))
    })
}
