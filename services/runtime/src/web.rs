//! Fetching from URLs that strangers supply.

use std::time::Duration;

use reqwest::header::{HeaderMap, LOCATION};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde_json::Value;
use stoa_connector::net::{http_client, read_body, resolve, root_cause};
use url::Url;

use crate::config::Config;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 3;
pub const TOO_SLOW: &str = "it is too slow";

/// An agent's way to the web.
#[derive(Clone)]
pub struct Web {
    allows_private: bool,
}

impl Web {
    pub fn new(config: &Config) -> Self {
        Self { allows_private: config.allow_private_urls }
    }

    /// Public addresses, and whatever the operator vouches for by having typed it.
    pub fn range(&self, typed: Option<&Url>) -> Range {
        Range { allows_private: self.allows_private, typed: typed.cloned() }
    }
}

/// Where a fetch may go.
#[derive(Clone)]
pub struct Range {
    allows_private: bool,
    /// What the operator typed.
    pub typed: Option<Url>,
}

pub struct Fetched {
    /// After any redirects.
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// A URL, or a bare host. That means HTTPS, but for a loopback address.
pub fn typed_url(text: &str) -> Result<Url, String> {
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
    pub fn into_body(self) -> Result<Vec<u8>, String> {
        if self.status.is_success() {
            Ok(self.body)
        } else {
            Err(format!("it answered {}", self.status))
        }
    }

    pub fn into_json(self) -> Result<Value, String> {
        let text = crate::text::from_bytes(&self.into_body()?).unwrap_or_default();
        serde_json::from_str(&text).map_err(|error| format!("it is not JSON: {error}"))
    }
}

impl Range {
    /// The operator's word covers a whole origin only if no name server can move that.
    pub fn must_be_public(&self, url: &Url) -> bool {
        let is_vouched_for = |typed: &Url| {
            typed == url
                || (typed.origin() == url.origin()
                    && matches!(url.domain(), None | Some("localhost")))
        };
        !self.allows_private && !self.typed.as_ref().is_some_and(is_vouched_for)
    }

    /// One request, which goes only to the addresses that were checked.
    pub async fn send(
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
    pub async fn get(&self, url: &Url, max_bytes: usize) -> Result<Fetched, String> {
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
