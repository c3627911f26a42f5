//! This agent logs in elsewhere by one of its DIDs.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use reqwest::{Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::did::{Did, HttpRequest, header_parameter};
use stoa_identity::random_nonce;
use stoa_runtime::web::{Fetched, Range, typed_url};
use stoa_runtime::{Error, ErrorKind, Result};
use url::{Origin, Url};

use super::Dids;

const MAX_ANSWER_BYTES: usize = 16 * 1024 * 1024;
const KEPT_TOKENS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Tokens(Mutex<LruCache<(Origin, Did), String>>);

impl Default for Tokens {
    fn default() -> Self {
        Self(LruCache::sparse(KEPT_TOKENS).into())
    }
}

/// A request to a server that wants a did:wba login.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WebRequest {
    /// Where to.
    pub url: String,
    /// JSON to post. Without it, the request is a GET.
    pub body: Option<String>,
    /// Which identity to use, if not the main one.
    pub purpose: Option<String>,
}

impl WebRequest {
    /// A GET, as the main identity.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), ..Self::default() }
    }
}

/// What that server answered.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WebResponse {
    /// The HTTP status.
    pub status: u16,
    /// Bytes that are not UTF-8 are replaced.
    pub body: String,
}

fn header<'a>(fetched: &'a Fetched, name: &str) -> Option<&'a str> {
    fetched.headers.get(name)?.to_str().ok()
}

impl Dids {
    /// Makes a request that is signed by one of its DIDs, or has the token from an earlier one.
    pub async fn fetch(&self, request: WebRequest) -> Result<WebResponse> {
        let url = typed_url(&request.url).map_err(Error::invalid)?;
        let range = self.web.range(Some(&url));
        let purpose = request.purpose.as_deref();
        let Fetched { status, body, .. } =
            self.call(&range, purpose, &url, request.body, MAX_ANSWER_BYTES).await?;
        Ok(WebResponse { status: status.as_u16(), body: String::from_utf8_lossy(&body).into() })
    }

    pub(crate) async fn call(
        &self,
        range: &Range,
        purpose: Option<&str>,
        url: &Url,
        body: Option<String>,
        max_bytes: usize,
    ) -> Result<Fetched> {
        let signer = self.signer(purpose)?;
        let method = if body.is_some() { Method::POST } else { Method::GET };
        let tokens = &self.tokens.0;
        let place = (url.origin(), signer.did.clone());
        let send = |headers: Vec<(&'static str, String)>| {
            let body = body.clone();
            let sending = range.send(method.clone(), url, max_bytes, move |request| {
                let request = headers
                    .into_iter()
                    .fold(request, |request, (name, value)| request.header(name, value));
                body.into_iter().fold(request, |request, body| {
                    request.header(CONTENT_TYPE, "application/json").body(body)
                })
            });
            async { sending.await.map_err(|cause| ErrorKind::Network.caused_by(cause)) }
        };
        let token = tokens.lock().get(&place).cloned();
        if let Some(token) = token {
            let fetched = send(vec![("authorization", format!("Bearer {token}"))]).await?;
            if fetched.status != StatusCode::UNAUTHORIZED {
                return Ok(fetched);
            }
            tokens.lock().pop(&place);
        }

        self.spending
            .log_signing(format!(
                "logged in to {} as {}",
                url.origin().ascii_serialization(),
                signer.did
            ))
            .await?;
        let bytes = body.as_deref().unwrap_or_default().as_bytes();
        let signed = |nonce: &str| {
            HttpRequest { method: method.as_str(), url, body: bytes, header: &|_| None }.sign(
                &signer.did,
                &signer.key,
                nonce,
            )
        };
        let mut fetched = send(signed(&random_nonce())).await?;
        // A server may want a nonce of its own choosing.
        let challenge = header(&fetched, WWW_AUTHENTICATE.as_str())
            .and_then(|challenge| header_parameter(challenge, "nonce"));
        if let Some(nonce) = challenge.filter(|nonce| {
            fetched.status == StatusCode::UNAUTHORIZED && !nonce.contains(['"', '\\'])
        }) {
            fetched = send(signed(nonce)).await?;
        }
        let token = header(&fetched, "authentication-info")
            .and_then(|info| header_parameter(info, "access_token"));
        let older = || Some(header(&fetched, AUTHORIZATION.as_str())?.split_once(' ')?.1);
        if let Some(token) = token.or_else(older) {
            tokens.lock().put(place, token.into());
        }
        Ok(fetched)
    }
}
