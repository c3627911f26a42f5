//! Fetching from URLs that strangers supply.

use std::time::Duration;

use reqwest::header::{HeaderMap, LOCATION};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::Value;
use stoa_connector::net::{http_client, read_body, resolve, root_cause};
use url::Url;

use crate::Agent;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 3;
pub(crate) const TOO_SLOW: &str = "it is too slow";

/// Where a fetch may go.
#[derive(Clone)]
pub(crate) struct Range {
    allows_private: bool,
    /// What the operator typed.
    pub(crate) typed: Option<Url>,
}

pub(crate) struct Fetched {
    /// After any redirects.
    pub(crate) url: Url,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

impl Agent {
    pub(crate) fn range(&self, typed: Option<&Url>) -> Range {
        Range { allows_private: self.core.config.allow_private_urls, typed: typed.cloned() }
    }
}

/// A URL, or a bare host. That means HTTPS, but for a loopback address.
pub(crate) fn typed_url(text: &str) -> Result<Url, String> {
    let mut url = crate::config::web_url(&crate::config::socket_url(text)?);
    if !text.contains("://")
        && !stoa_identity::did::is_local(&url)
        && url.domain() != Some("localhost")
    {
        url = format!("https://{}", text.trim())
            .parse()
            .map_err(|error| format!("not a URL: {error}"))?;
    }
    Ok(url)
}

impl Fetched {
    pub(crate) fn into_body(self) -> Result<Vec<u8>, String> {
        if self.status.is_success() {
            Ok(self.body)
        } else {
            Err(format!("it answered {}", self.status))
        }
    }

    pub(crate) fn into_json(self) -> Result<Value, String> {
        let text = crate::text::from_bytes(&self.into_body()?).unwrap_or_default();
        serde_json::from_str(&text).map_err(|error| format!("it is not JSON: {error}"))
    }
}

impl Range {
    /// The operator's word covers a whole origin only if no name server can move that.
    pub(crate) fn must_be_public(&self, url: &Url) -> bool {
        let is_vouched_for = |typed: &Url| {
            typed == url
                || (typed.origin() == url.origin()
                    && matches!(url.domain(), None | Some("localhost")))
        };
        !self.allows_private && !self.typed.as_ref().is_some_and(is_vouched_for)
    }

    /// One request, which goes only to the addresses that were checked.
    pub(crate) async fn send(
        &self,
        method: Method,
        url: &Url,
        max_bytes: usize,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Fetched, String> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err("a URL begins with http:// or https://".into());
        }
        let sending = async {
            let client = http_client(url, &resolve(url, self.must_be_public(url)).await?)?;
            let response = complete(client.request(method, url.clone()))
                .send()
                .await
                .map_err(|error| root_cause(&error))?;
            let status = response.status();
            let headers = response.headers().clone();
            Ok(Fetched {
                url: url.clone(),
                status,
                headers,
                body: read_body(response, max_bytes).await?,
            })
        };
        tokio::time::timeout(TIMEOUT, sending).await.unwrap_or_else(|_| Err(TOO_SLOW.into()))
    }

    /// Each redirect is checked as the first URL was.
    pub(crate) async fn get(&self, url: &Url, max_bytes: usize) -> Result<Fetched, String> {
        let mut url = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let fetched = self.send(Method::GET, &url, max_bytes, |request| request).await?;
            let next =
                fetched.headers.get(LOCATION).and_then(|to| url.join(to.to_str().ok()?).ok());
            match next.filter(|next| {
                fetched.status.is_redirection()
                    && (next.scheme() == "https" || url.scheme() == "http")
            }) {
                Some(next) => url = next,
                None => return Ok(fetched),
            }
        }
        Err(format!("it redirects more than {MAX_REDIRECTS} times"))
    }
}
