//! Fetching from URLs that strangers supply.

use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, HeaderMap, LOCATION};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde_json::Value;
use stoa_seams::net::read_body;
use stoa_seams::{Net, NetError};
use url::Url;

use crate::Charset;
use crate::config::{Config, UrlError};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 3;

/// Why a fetch gave nothing usable.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FetchError {
    #[error("a URL begins with http:// or https://")]
    Scheme,
    #[error("{0}")]
    Net(#[from] NetError),
    #[error("it is too slow")]
    TooSlow,
    #[error("it redirects more than {MAX_REDIRECTS} times")]
    TooManyRedirects,
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("it is not JSON: {0}")]
    NotJson(#[from] serde_json::Error),
}

/// An agent's way to the web.
#[derive(Clone)]
pub struct Web {
    net: Net,
    allows_private: bool,
}

impl Web {
    pub fn new(net: Net, config: &Config) -> Self {
        Self { net, allows_private: config.allow_private_urls }
    }

    /// For the addresses that the operator has configured.
    pub fn net(&self) -> &Net {
        &self.net
    }

    /// Public addresses, and whatever the operator vouches for by having typed it.
    pub fn range(&self, typed: Option<&Url>) -> Range {
        Range { web: self.clone(), typed: typed.cloned() }
    }
}

/// Where a fetch may go.
#[derive(Clone)]
pub struct Range {
    web: Web,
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
pub fn typed_url(text: &str) -> Result<Url, UrlError> {
    let mut url = crate::config::web_url(&crate::config::socket_url(text)?);
    if !text.contains("://")
        && !stoa_identity::did::is_local(&url)
        && url.domain() != Some("localhost")
    {
        url = format!("https://{}", text.trim()).parse()?;
    }
    Ok(url)
}

impl Fetched {
    pub fn into_body(self) -> Result<Vec<u8>, FetchError> {
        if self.status.is_success() { Ok(self.body) } else { Err(FetchError::Status(self.status)) }
    }

    fn charset(&self) -> Option<Charset> {
        Charset::of(self.headers.get(CONTENT_TYPE)?.to_str().ok()?)
    }

    /// Whatever its status, and with a mark for each byte that is not text.
    pub fn lossy_text(&self) -> String {
        let as_utf8 = || String::from_utf8_lossy(&self.body).into();
        self.charset().map_or_else(as_utf8, |charset| charset.decode(&self.body))
    }

    /// `None` if it is not text.
    pub fn into_text(self) -> Result<Option<String>, FetchError> {
        let charset = self.charset();
        let body = self.into_body()?;
        Ok(charset.map(|charset| charset.decode(&body)).or_else(|| crate::text::from_bytes(&body)))
    }

    pub fn into_json(self) -> Result<Value, FetchError> {
        let text = self.into_text()?.unwrap_or_default();
        Ok(stoa_seams::json::parse(text.as_bytes())?)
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
        !self.web.allows_private && !self.typed.as_ref().is_some_and(is_vouched_for)
    }

    /// Begins one request, which goes only to the addresses that were checked. The caller limits its time.
    pub async fn open(
        &self,
        method: Method,
        url: &Url,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response, FetchError> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err(FetchError::Scheme);
        }
        let net = &self.web.net;
        let client = net.http_client(url, &net.resolve(url, self.must_be_public(url)).await?)?;
        Ok(client.send(complete(client.request(method, url.clone()))).await?)
    }

    /// The same with its whole answer, which must come within ten seconds.
    pub async fn send(
        &self,
        method: Method,
        url: &Url,
        max_bytes: usize,
        complete: impl FnOnce(RequestBuilder) -> RequestBuilder,
    ) -> Result<Fetched, FetchError> {
        let sending = async {
            let response = self.open(method, url, complete).await?;
            let status = response.status();
            let headers = response.headers().clone();
            Ok(Fetched {
                url: url.clone(),
                status,
                headers,
                body: read_body(response, max_bytes).await?,
            })
        };
        tokio::time::timeout(TIMEOUT, sending).await.unwrap_or(Err(FetchError::TooSlow))
    }

    /// Each redirect is checked as the first URL was.
    pub async fn get(&self, url: &Url, max_bytes: usize) -> Result<Fetched, FetchError> {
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
        Err(FetchError::TooManyRedirects)
    }
}
