//! Work done by an HTTP endpoint.

use futures_util::stream::try_unfold;
use reqwest::header::CONTENT_TYPE;
use reqwest::{RequestBuilder, Response};
use serde_json::Value;
use stoa_handlers::{HandlerError, Job};
use stoa_runtime::config::{Offer, UrlError};
use stoa_runtime::http::streamed_body;
use stoa_runtime::{Error, Result};
use stoa_seams::Net;
use stoa_seams::net::{HttpClient, read_body};
use url::Url;

use super::input::Input;
use super::output::OutputTaker;

const MAX_COMPLAINT_BYTES: usize = 64 * 1024;

pub(super) struct Endpoint {
    url: Url,
    client: HttpClient,
    key_env: Option<String>,
}

impl Endpoint {
    pub(super) fn new(net: &Net, url: &str, offer: &Offer) -> Result<Self> {
        let url: Url = url.parse().map_err(|error| Error::invalid(UrlError::Malformed(error)))?;
        Ok(Self {
            client: net.http_client(&url, &[]).map_err(Error::invalid)?,
            url,
            key_env: offer.key_env.clone(),
        })
    }

    /// The operator reads the cause in the log, and the payer learns nothing of the endpoint. The
    /// log has only its host, as the rest of a URL may be a secret.
    pub(super) fn failure(&self, public: impl std::fmt::Display, cause: &str) -> HandlerError {
        tracing::warn!(
            "{}: {public}: {}",
            self.url.host_str().unwrap_or_default(),
            stoa_runtime::text::printable(cause)
        );
        HandlerError::failed(public)
    }

    pub(super) fn post(&self) -> Result<RequestBuilder, HandlerError> {
        let request = self.client.post(self.url.clone());
        let Some(name) = &self.key_env else { return Ok(request) };
        let key = std::env::var(name).map_err(|_| {
            self.failure("the service has no key", "the variable in key_env is not set")
        })?;
        Ok(request.bearer_auth(key.trim()))
    }

    pub(super) async fn send(&self, request: RequestBuilder) -> Result<Response, HandlerError> {
        let sent = self.client.send(request).await;
        sent.map_err(|error| self.failure("the service cannot be reached", &error.to_string()))
    }

    /// `None` if its answer is a file.
    pub(super) async fn run(
        &self,
        job: &Job,
        input: Input,
        taker: &OutputTaker<'_>,
    ) -> Result<Option<String>, HandlerError> {
        let request = self
            .post()?
            .header("Idempotency-Key", job.event.id.to_string())
            .header("Stoa-Payer", job.payer.to_string());
        let request = match input {
            Input::Value(Value::String(text)) => {
                request.header(CONTENT_TYPE, "text/plain; charset=utf-8").body(text)
            }
            Input::Value(json) => request.json(&json),
            Input::File(file) => {
                let (size, chunks) = job.file_chunks().await?;
                request
                    .header(CONTENT_TYPE, file.media_type)
                    .body(streamed_body(chunks, Some(size)))
            }
        };
        let response = self.send(request).await?;
        match response.status().as_u16() {
            200..300 => {
                let media_type = response.headers().get(CONTENT_TYPE).cloned();
                let chunks = try_unfold(response, |mut response| async move {
                    let chunk = response.chunk().await.map_err(std::io::Error::other)?;
                    Ok(chunk.map(|chunk| (chunk, response)))
                });
                taker.take(media_type.as_ref().and_then(|it| it.to_str().ok()), chunks).await
            }
            400 | 413 | 415 | 422 => {
                let complaint = read_body(response, MAX_COMPLAINT_BYTES).await.unwrap_or_default();
                Err(HandlerError::invalid(format_args!(
                    "the service refused it: {}",
                    String::from_utf8_lossy(&complaint)
                )))
            }
            _ => Err(self.failure(
                format_args!("the service answered {}", response.status()),
                "the job failed",
            )),
        }
    }
}
