//! Fetching from URLs that strangers supply.

use std::time::Duration;

use reqwest::header::LOCATION;
use reqwest::{Method, RequestBuilder};
use stoa_connector::net::{http_client, read_body, resolve, root_cause};
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 3;

/// A request that can go only to the addresses that were checked.
pub(crate) async fn request(
    method: Method,
    url: &Url,
    must_be_public: bool,
) -> Result<RequestBuilder, String> {
    if !matches!(url.scheme(), "http" | "https") {
        return Err("a URL begins with http:// or https://".into());
    }
    let addresses = resolve(url, must_be_public).await?;
    Ok(http_client(url, &addresses)?.request(method, url.clone()).timeout(TIMEOUT))
}

/// Each redirect is checked as the first URL was.
pub(crate) async fn fetch(
    url: &str,
    must_be_public: bool,
    max_bytes: usize,
) -> Result<Vec<u8>, String> {
    let mut url: Url = url.parse().map_err(|error| format!("not a URL: {error}"))?;
    let fetching = async {
        for _ in 0..=MAX_REDIRECTS {
            let sent = request(Method::GET, &url, must_be_public).await?.send().await;
            let response = sent.map_err(|error| root_cause(&error))?;
            let next =
                response.headers().get(LOCATION).and_then(|to| url.join(to.to_str().ok()?).ok());
            match (response.status(), next) {
                (status, _) if status.is_success() => return read_body(response, max_bytes).await,
                (status, Some(next))
                    if status.is_redirection()
                        && (next.scheme() == "https" || url.scheme() == "http") =>
                {
                    url = next
                }
                (status, _) => return Err(format!("it answered {status}")),
            }
        }
        Err(format!("it redirects more than {MAX_REDIRECTS} times"))
    };
    tokio::time::timeout(TIMEOUT, fetching).await.unwrap_or_else(|_| Err("it is too slow".into()))
}
