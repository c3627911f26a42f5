//! This agent logs in elsewhere by one of its DIDs.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, WWW_AUTHENTICATE};
use reqwest::{Method, StatusCode};
use stoa_identity::did::{Did, HttpRequest, header_parameter};
use stoa_identity::random_nonce;
use stoa_runtime::web::{Fetched, Range};
use stoa_runtime::{ErrorKind, Result};
use url::{Origin, Url};

use super::Dids;

const KEPT_TOKENS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Tokens(Mutex<LruCache<(Origin, Did), String>>);

impl Default for Tokens {
    fn default() -> Self {
        Self(LruCache::sparse(KEPT_TOKENS).into())
    }
}

/// The head of a server's answer.
pub trait Head {
    fn status(&self) -> StatusCode;
    fn headers(&self) -> &HeaderMap;
}

impl Head for Fetched {
    fn status(&self) -> StatusCode {
        self.status
    }

    fn headers(&self) -> &HeaderMap {
        &self.headers
    }
}

impl Head for reqwest::Response {
    fn status(&self) -> StatusCode {
        self.status()
    }

    fn headers(&self) -> &HeaderMap {
        self.headers()
    }
}

fn header<'a>(answer: &'a impl Head, name: &str) -> Option<&'a str> {
    answer.headers().get(name)?.to_str().ok()
}

impl Dids {
    /// Gets a URL, or posts JSON to it, logged in by one of its DIDs.
    pub async fn call(
        &self,
        range: &Range,
        purpose: Option<&str>,
        url: &Url,
        body: Option<String>,
        max_bytes: usize,
    ) -> Result<Fetched> {
        let method = if body.is_some() { Method::POST } else { Method::GET };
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
        self.logged_in(purpose, &method, url, body.as_deref().unwrap_or_default().as_bytes(), send)
            .await
    }

    /// Has `send` make a request with the headers that sign it, or with the token from an earlier one.
    pub async fn logged_in<Answer: Head, Sending: Future<Output = Result<Answer>>>(
        &self,
        purpose: Option<&str>,
        method: &Method,
        url: &Url,
        body: &[u8],
        send: impl Fn(Vec<(&'static str, String)>) -> Sending,
    ) -> Result<Answer> {
        let signer = self.signer(purpose)?;
        let tokens = &self.tokens.0;
        let place = (url.origin(), signer.did.clone());
        let token = tokens.lock().get(&place).cloned();
        if let Some(token) = token {
            let fetched = send(vec![("authorization", format!("Bearer {token}"))]).await?;
            if fetched.status() != StatusCode::UNAUTHORIZED {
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
        let signed = |nonce: &str| {
            HttpRequest { method: method.as_str(), url, body, header: &|_| None }.sign(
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
            fetched.status() == StatusCode::UNAUTHORIZED && !nonce.contains(['"', '\\'])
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
