//! Reading another agent's NIP-11 document.

use std::time::Duration;

use reqwest::header;
use serde::Deserialize;
use stoa_connector::Asset;
use stoa_identity::PublicKey;
use stoa_routing::Address;
use stoa_runtime::web::FetchError;
use stoa_runtime::{ErrorKind, Result, config};
use stoa_seams::net::read_body;
use stoa_seams::{Net, NetError};
use tokio::time::Instant;
use url::Url;

pub const MEDIA_TYPE: &str = "application/nostr+json";
const MAX_DOCUMENT_BYTES: usize = 1024 * 1024;
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// An agent that was started a moment ago is not listening yet.
const START_PATIENCE: Duration = Duration::from_secs(3);

/// Where the agent at this URL takes BTP.
pub fn btp_url(relay: &Url) -> Url {
    let mut url = relay.clone();
    url.set_path(&format!("{}/btp", relay.path().trim_end_matches('/').trim_end_matches("/btp")));
    url
}

/// What another agent's document says, which is that agent's word alone.
#[derive(Deserialize)]
pub struct Card {
    #[serde(rename = "self")]
    pub key: PublicKey,
    pub(crate) ilp_address: Address,
    pub(crate) btp_url: String,
    pub(crate) name: Option<String>,
    pub(crate) asset: Option<Asset>,
}

pub async fn fetch_card(net: &Net, url: &Url, must_be_public: bool) -> Result<Card> {
    let subject = format!("cannot read the agent at {url}");
    let failed = |cause: NetError| ErrorKind::Network.about(&subject, cause);
    let web_url = config::web_url(url);
    let addresses = net.resolve(&web_url, must_be_public).await.map_err(failed)?;
    let client = net.http_client(&web_url, &addresses).map_err(failed)?;
    let deadline = Instant::now() + START_PATIENCE;
    let response = loop {
        let get =
            client.get(web_url.clone()).header(header::ACCEPT, MEDIA_TYPE).timeout(FETCH_TIMEOUT);
        match client.send(get).await {
            Err(error) if error.is_connect() && Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            sent => break sent.map_err(failed)?,
        }
    };
    if !response.status().is_success() {
        return Err(ErrorKind::Network.about(&subject, FetchError::Status(response.status())));
    }
    let body = read_body(response, MAX_DOCUMENT_BYTES).await.map_err(failed)?;
    serde_json::from_slice(&body).map_err(|error| {
        let cause =
            format!("it gave no NIP-11 document of a Stoa agent: {:.200}", error.to_string());
        ErrorKind::Network.about(&subject, cause).with_source(error)
    })
}
