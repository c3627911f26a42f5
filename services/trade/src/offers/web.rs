//! Work done by an HTTP endpoint.

use futures_util::stream::try_unfold;
use reqwest::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue, LOCATION,
};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use stoa_handlers::{HandlerError, Job};
use stoa_runtime::config::{Offer, UrlError};
use stoa_runtime::http::streamed_body;
use stoa_runtime::{Charset, Error, Result};
use stoa_seams::Net;
use stoa_seams::net::{HttpClient, read_body};
use url::{Position, Url};

use super::input::Input;
use super::output::OutputTaker;
use super::web_request::{self, Body};

/// Shorter parts of a URL are words, which a complaint needs.
const SHORTEST_SECRET: usize = 12;
const MAX_COMPLAINT_BYTES: usize = 64 * 1024;
const MAX_REDIRECTS: usize = 5;

/// Names it only if it looks like a name, as a key is sometimes put in its place.
pub(super) fn unset_variable(name: &str) -> String {
    let is_plain =
        |letter: char| letter.is_ascii_uppercase() || letter.is_ascii_digit() || letter == '_';
    let shown = if name.chars().all(is_plain) && name.len() < 32 {
        name
    } else {
        "a variable that it names"
    };
    format!("{shown} is not set, on one line, in the agent's environment; start `stoa run` with it")
}

/// Whether a variable has something that can be a key. A container's settings make a missing one blank.
pub(super) fn has_key(variable: &str) -> bool {
    let value = std::env::var(variable).unwrap_or_default();
    HeaderValue::from_str(value.trim()).is_ok_and(|key| !key.is_empty())
}

fn header(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// Some servers put a charset in `Content-Encoding`, or the word `identity`.
fn is_compression(encoding: &str) -> bool {
    let encoding = encoding.to_ascii_lowercase();
    ["gzip", "deflate", "br", "zstd", "compress"].iter().any(|it| encoding.contains(it))
}

pub(super) struct Endpoint {
    pub(super) url: Url,
    pub(super) client: HttpClient,
    method: Method,
    key_env: Option<String>,
    header_env: Vec<(HeaderName, String)>,
}

impl Endpoint {
    pub(super) fn new(net: &Net, url: &str, offer: &Offer) -> Result<Self> {
        let url: Url = url.parse().map_err(|error| Error::invalid(UrlError::Malformed(error)))?;
        Ok(Self {
            client: net.http_client(&url, &[]).map_err(Error::invalid)?,
            url,
            method: offer.http_method()?,
            key_env: offer.key_env.clone(),
            header_env: offer.header_variables()?,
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
        HandlerError::failed(public).with_private_cause(cause)
    }

    /// The headers that come from the environment. They are read anew for each job.
    pub(super) fn secret_headers(&self) -> Result<HeaderMap, HandlerError> {
        let bearer = self.key_env.iter().map(|variable| (&AUTHORIZATION, "Bearer ", variable));
        let others = self.header_env.iter().map(|(header, variable)| (header, "", variable));
        let mut headers = HeaderMap::new();
        for (header, scheme, variable) in bearer.chain(others) {
            let secret = std::env::var(variable).ok();
            let value = secret.and_then(|it| format!("{scheme}{}", it.trim()).parse().ok());
            let mut value: HeaderValue = value.ok_or_else(|| {
                let cause = unset_variable(variable);
                self.failure("the service has no key", &cause)
            })?;
            value.set_sensitive(true);
            headers.insert(header.clone(), value);
        }
        Ok(headers)
    }

    /// Servers quote a request's URL or headers in a complaint, and the buyer reads that.
    fn without_secrets(&self, complaint: &str) -> String {
        let variables = self.key_env.iter().chain(self.header_env.iter().map(|(_, name)| name));
        let mut secrets = Vec::from_iter(variables.filter_map(|name| std::env::var(name).ok()));
        secrets.extend(self.url.query_pairs().map(|(_, value)| value.into_owned()));
        let pairs = self.url.query().into_iter().flat_map(|query| query.split(['&', '=']));
        secrets.extend(self.url.path().split('/').chain(pairs).map(String::from));
        let secrets = secrets.iter().map(|it| it.trim()).filter(|it| it.len() >= SHORTEST_SECRET);
        secrets.fold(complaint.into(), |text, secret| text.replace(secret, "…"))
    }

    pub(super) fn post(&self) -> Result<RequestBuilder, HandlerError> {
        Ok(self.client.post(self.url.clone()).headers(self.secret_headers()?))
    }

    pub(super) async fn send(&self, request: RequestBuilder) -> Result<Response, HandlerError> {
        let sent = self.client.send(request).await;
        sent.map_err(|error| self.failure("the service cannot be reached", &error.to_string()))
    }

    async fn send_job(
        &self,
        job: &Job,
        method: Method,
        url: Url,
        body: Body,
    ) -> Result<Response, HandlerError> {
        let request = self
            .client
            .request(method, url)
            .header("Idempotency-Key", job.event.id.to_string())
            .header("Stoa-Payer", job.payer.to_string());
        let request = match body {
            Body::None => request,
            Body::Text(text) => {
                request.header(CONTENT_TYPE, "text/plain; charset=utf-8").body(text)
            }
            Body::Json(text) => request.header(CONTENT_TYPE, "application/json").body(text),
            Body::File(file) => {
                let (size, chunks) = job.file_chunks().await?;
                request
                    .header(CONTENT_TYPE, file.media_type)
                    .body(streamed_body(chunks, Some(size)))
            }
        };
        self.send(request.headers(self.secret_headers()?)).await
    }

    /// Follows a redirect only within the offer's origin, which alone may have its secrets.
    async fn ask(&self, job: &Job, mut url: Url, mut body: Body) -> Result<Response, HandlerError> {
        let mut method = self.method.clone();
        for _ in 0..=MAX_REDIRECTS {
            let response = self.send_job(job, method.clone(), url.clone(), body.clone()).await?;
            let status = response.status();
            let location = header(&response, LOCATION).and_then(|it| url.join(it).ok());
            let Some(next) = location.filter(|_| status.is_redirection()) else {
                return Ok(response);
            };
            // After a 301 or a 302 most clients drop the body, and the work would be done on no input.
            let may_follow = matches!(status.as_u16(), 303 | 307 | 308) || body == Body::None;
            if !may_follow || next.origin() != self.url.origin() {
                let place = self.without_secrets(&next[..Position::AfterPath]);
                let cause = format!("it points to {place}, which may be the URL to offer");
                return Err(self.failure(format_args!("the service answered {status}"), &cause));
            }
            if status == StatusCode::SEE_OTHER {
                method = Method::GET;
                body = Body::None;
            }
            url = next;
        }
        Err(self.failure("the service redirects without end", "its last answer was not followed"))
    }

    /// `None` if its answer is a file.
    pub(super) async fn run(
        &self,
        job: &Job,
        parameters: &[(&str, &str)],
        input: Input,
        taker: &OutputTaker<'_>,
    ) -> Result<Option<String>, HandlerError> {
        let (url, body) = web_request::build(&self.url, &self.method, parameters, input)?;
        let response = self.ask(job, url, body).await?;
        let media_type = header(&response, CONTENT_TYPE).map(String::from);
        let media_type = media_type.as_deref();
        let charset = media_type.and_then(Charset::of);
        // The client takes the header away with a compression that it knows.
        let encoding = header(&response, CONTENT_ENCODING).filter(|it| is_compression(it));
        let status = response.status().as_u16();
        // Where the buyer chooses part of the URL, what is not found is the buyer's choice.
        let is_inputs_fault = matches!(status, 400 | 413 | 415 | 422)
            || (status == 404 && web_request::has_blanks(&self.url));
        match status {
            200..300 if let Some(encoding) = encoding => Err(self.failure(
                "the service's answer cannot be read",
                &format!("it is compressed by {encoding:.20}, and not by gzip or deflate"),
            )),
            200..300 => {
                let chunks = try_unfold(response, |mut response| async move {
                    let chunk = response.chunk().await.map_err(std::io::Error::other)?;
                    Ok(chunk.map(|chunk| (chunk, response)))
                });
                // A buyer that asks for a file gets the bytes as they are.
                match media_type.zip(charset).filter(|_| !job.wants_file()) {
                    Some((media_type, charset)) => {
                        let (media_type, text) = charset.into_utf8(media_type, Box::pin(chunks));
                        taker.take(Some(&media_type), text).await
                    }
                    None => taker.take(media_type, chunks).await,
                }
            }
            _ if is_inputs_fault => {
                let complaint = read_body(response, MAX_COMPLAINT_BYTES).await.unwrap_or_default();
                let complaint = match charset {
                    Some(charset) => charset.decode(&complaint),
                    None => String::from_utf8_lossy(&complaint).into(),
                };
                Err(HandlerError::invalid(format_args!(
                    "the service refused it: {}",
                    self.without_secrets(&complaint)
                )))
            }
            _ => Err(self.failure(
                format_args!("the service answered {}", response.status()),
                &format!("it was sent a {}", self.method),
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_complaint_does_not_give_away_a_key_in_the_url() {
        let url = "http://service/bot0123456789abc/weather?key=ab%2Fcdefghijklm";
        let endpoint = Endpoint::new(&Net::current(), url, &Offer::default()).unwrap();
        let complaint = endpoint.without_secrets(&format!("no weather at {url}: ab/cdefghijklm"));
        assert_eq!(complaint, "no weather at http://service/…/weather?key=…: …");
    }
}
