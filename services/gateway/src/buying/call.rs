//! One request to a seller on the web, paid by x402 if it asks and the caller allows.
//!
//! No redirect is followed, so a payment goes only to the URL that was asked. A request whose payment has
//! left and has brought no answer is sent again with that same payment, and never with a second one.

use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use reqwest::{Method, Response, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_channels::{B256, Fate};
use stoa_client::Attempt;
use stoa_identity::Digest;
use stoa_runtime::http::streamed_body;
use stoa_runtime::web::{FetchError, Range};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Backoff;
use stoa_seams::net::read_body;
use stoa_settlement::Amount;
use stoa_spending::Allowance;
use stoa_spool::FileRef;
use url::Url;

use super::WebBuyer;
use super::reading::{Reading, Reply};
use crate::x402::outgoing::{InUse, Purchase};
use crate::x402::wire::{Demand, has_receipt, to_header};

/// For the head of an answer, which comes once the work is done.
pub(super) const PATIENCE: Duration = Duration::from_mins(15);
const MAX_DEMAND_BYTES: usize = 256 * 1024;
const TRIES: usize = 4;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const SHOWN_CHARS: usize = 300;

pub(super) enum Body {
    None,
    Json(String),
    Text(String),
    /// One that the agent has been given.
    File(FileRef),
}

/// Whether a request is signed by one of the agent's DIDs.
#[derive(Clone, Copy)]
pub(super) enum Login<'a> {
    Never,
    /// As the main identity, if the server asks.
    IfAsked,
    /// As the identity for this purpose, or the main one.
    As(Option<&'a str>),
}

pub(super) struct Call<'a> {
    pub(super) range: &'a Range,
    pub(super) method: Method,
    pub(super) url: Url,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) body: Body,
    pub(super) login: Login<'a>,
    /// What makes it the same request as an earlier one, if not its body.
    pub(super) essence: Option<Value>,
    /// Without it, nothing is paid.
    pub(super) max: Option<Amount>,
    pub(super) allowance: Option<&'a Allowance>,
}

/// How far a call with a request id has come.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Progress {
    Authorized(B256),
    Answered(Reply),
}

/// What a payment has brought.
enum Sent {
    Answered(Reply),
    /// It has expired unused, so another may be signed.
    Expired,
}

impl<'a> Call<'a> {
    /// A POST if it has a body, and otherwise a GET.
    pub(super) fn new(range: &'a Range, url: Url, body: Body) -> Self {
        Self {
            range,
            method: if matches!(body, Body::None) { Method::GET } else { Method::POST },
            url,
            headers: Vec::new(),
            body,
            login: Login::Never,
            essence: None,
            max: None,
            allowance: None,
        }
    }

    fn content(&self) -> String {
        match (&self.essence, &self.body) {
            (Some(essence), _) => essence.to_string(),
            (None, Body::None) => String::new(),
            (None, Body::Json(text) | Body::Text(text)) => text.clone(),
            (None, Body::File(file)) => json!(file).to_string(),
        }
    }

    pub(super) fn fingerprint(&self) -> Digest {
        let head = json!([self.method.as_str(), self.url, self.allowance.map(Allowance::id)]);
        Digest::of(&[head.to_string().as_bytes(), self.content().as_bytes()])
    }

    pub(super) fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }
}

pub(super) fn has_begun(attempt: &Attempt) -> Result<bool> {
    Ok(attempt.progress::<Progress>()?.is_some())
}

async fn save(attempt: &mut Option<Attempt>, progress: &Progress) -> Result<()> {
    match attempt {
        Some(attempt) => attempt.save(progress).await,
        None => Ok(()),
    }
}

async fn demand_in(response: Response) -> (Option<Demand>, Vec<u8>) {
    let headers = response.headers().clone();
    let body = tokio::time::timeout(PATIENCE, read_body(response, MAX_DEMAND_BYTES)).await;
    let body = body.ok().and_then(Result::ok).unwrap_or_default();
    (Demand::read(&headers, &body), body)
}

impl WebBuyer {
    pub(super) async fn attempt(
        &self,
        id: Option<&str>,
        allowance: Option<&Allowance>,
        asked: &impl Serialize,
    ) -> Result<Option<Attempt>> {
        let Some(id) = id else { return Ok(None) };
        self.requests.of(allowance).attempt(id, "call", asked).await.map(Some)
    }

    /// With an `attempt`, the same call again gives the first answer.
    pub(super) async fn call(
        &self,
        mut call: Call<'_>,
        mut attempt: Option<Attempt>,
        reading: &mut Reading,
    ) -> Result<Reply> {
        let nonce = match attempt.as_ref().map(Attempt::progress).transpose()?.flatten() {
            Some(Progress::Answered(reply)) => return Ok(reply),
            Some(Progress::Authorized(nonce)) => Some(nonce),
            None => None,
        };
        if let Some(max) = call.max
            && let Ok(sides) = self.x402.sides()
            && let Some(earlier) = sides.authorizations.reusable(call.fingerprint(), nonce).await?
            && earlier.outgoing.cost <= max
            && let Sent::Answered(reply) =
                self.send_paid(&mut call, &earlier, &mut attempt, reading).await?
        {
            return Ok(reply);
        }

        let response = self.send(&mut call, None).await?;
        if response.status() != StatusCode::PAYMENT_REQUIRED {
            let reply = self.read(&call, response, reading).await?;
            if reply.is_success() {
                save(&mut attempt, &Progress::Answered(reply.clone())).await?;
            }
            return Ok(reply);
        }
        let (demand, body) = demand_in(response).await;
        let Some((demand, max)) = demand.as_ref().zip(call.max) else {
            let price = demand.and_then(|demand| self.price_in(&demand));
            return Ok(Reply { price, ..Reply::unpaid(StatusCode::PAYMENT_REQUIRED, &body) });
        };
        let content = call.content();
        let details = format!(
            "with the input of SHA-256 {}: {content:.SHOWN_CHARS$}",
            Digest::of(&[content.as_bytes()])
        );
        let purchase = Purchase {
            url: &call.url,
            request: call.fingerprint(),
            details,
            max,
            allowance: call.allowance,
        };
        let payment = self.x402.sides()?.authorizations.authorize(demand, purchase).await?;
        match self.send_paid(&mut call, &payment, &mut attempt, reading).await? {
            Sent::Answered(reply) => Ok(reply),
            Sent::Expired => Err(ErrorKind::Refused
                .because("the authorization had expired by the chain's clock")
                .hint("check this machine's clock, and x402.max_validity")),
        }
    }

    /// What a 402 would cost, if this agent can pay it.
    pub(super) fn price_in(&self, demand: &Demand) -> Option<Amount> {
        let (_, _, cost) = self.x402.sides().ok()?.authorizations.cheapest(demand.ways_to_pay())?;
        Some(cost)
    }

    /// Sends the request with a payment until it is answered or refused, or for a few tries.
    async fn send_paid(
        &self,
        call: &mut Call<'_>,
        payment: &InUse,
        attempt: &mut Option<Attempt>,
        reading: &mut Reading,
    ) -> Result<Sent> {
        let authorizations = &self.x402.sides()?.authorizations;
        let outgoing = &payment.outgoing;
        save(attempt, &Progress::Authorized(outgoing.authorization.nonce)).await?;
        let header = (outgoing.version.payment_header(), to_header(&outgoing.payment));
        let mut backoff = Backoff::doubling(FIRST_RETRY, PATIENCE);
        let mut tries = 0;
        let (mut reply, has_receipt) = loop {
            let mut outcome = "the outcome is unknown";
            tries += 1;
            let failure = match self.send(call, Some(&header)).await {
                Ok(response) if response.status() == StatusCode::PAYMENT_REQUIRED => {
                    return self.after_refusal(call, payment, demand_in(response).await.0).await;
                }
                Ok(response) => {
                    let has_receipt = has_receipt(response.headers());
                    match self.read(call, response, reading).await {
                        Ok(reply)
                            if has_receipt || reply.status != StatusCode::SERVICE_UNAVAILABLE =>
                        {
                            break (reply, has_receipt);
                        }
                        Ok(reply) => {
                            outcome = "counts as spent until it has expired unused";
                            ErrorKind::Network.because(reply.complaint(call))
                        }
                        Err(error) => error,
                    }
                }
                Err(error) => error,
            };
            if tries == TRIES || failure.kind() != ErrorKind::Network {
                return Err(failure.hint(format_args!(
                    "{} has been authorized, and {outcome}; the same request again reuses that payment",
                    outgoing.cost
                )));
            }
            backoff.wait().await;
        };
        // If the chain does not yet show it, or cannot be asked, a later look will.
        let max_age = if has_receipt { Duration::MAX } else { Duration::ZERO };
        let fate = authorizations.follow(outgoing, max_age).await;
        match fate {
            _ if has_receipt => reply.paid = outgoing.cost,
            Ok(Fate::Used) if reply.is_success() => reply.paid = outgoing.cost,
            Ok(Fate::Expired | Fate::Lapsed) if !reply.is_success() => {
                return authorizations.close(payment).await.map(|()| Sent::Expired);
            }
            Ok(Fate::Expired | Fate::Lapsed) => {}
            _ => reply.authorized = outgoing.cost,
        }
        if !has_receipt && !reply.is_success() {
            return Ok(Sent::Answered(reply));
        }
        save(attempt, &Progress::Answered(reply.clone())).await?;
        authorizations.close(payment).await?;
        Ok(Sent::Answered(reply))
    }

    async fn after_refusal(
        &self,
        call: &Call<'_>,
        payment: &InUse,
        demand: Option<Demand>,
    ) -> Result<Sent> {
        let authorizations = &self.x402.sides()?.authorizations;
        let cost = payment.outgoing.cost;
        let origin = call.origin();
        let reason = format!("{:.SHOWN_CHARS$}", demand.as_ref().map_or("", Demand::reason));
        let refused =
            ErrorKind::Refused.because(format_args!("{origin} refused the payment: {reason}"));
        match authorizations.follow(&payment.outgoing, Duration::ZERO).await {
            Ok(Fate::Expired | Fate::Lapsed) => {
                authorizations.close(payment).await.map(|()| Sent::Expired)
            }
            Ok(Fate::Used) => {
                authorizations.close(payment).await?;
                Err(refused.hint(format_args!(
                    "it has taken {cost} all the same, and gives no answer for it; a new request pays again"
                )))
            }
            Ok(Fate::Open) | Err(_) => Err(refused
                .hint(format_args!("its {cost} counts as spent until it has expired unused"))),
        }
    }

    /// A server that asks for a login gets one from then on, if the call allows it.
    async fn send(
        &self,
        call: &mut Call<'_>,
        payment: Option<&(HeaderName, HeaderValue)>,
    ) -> Result<Response> {
        let response = self.send_once(call, payment).await?;
        if response.status() != StatusCode::UNAUTHORIZED || !matches!(call.login, Login::IfAsked) {
            return Ok(response);
        }
        call.login = Login::As(None);
        self.send_once(call, payment).await
    }

    async fn send_once(
        &self,
        call: &Call<'_>,
        payment: Option<&(HeaderName, HeaderValue)>,
    ) -> Result<Response> {
        let send = |login| self.open(call, login, payment);
        let Login::As(purpose) = call.login else { return send(Vec::new()).await };
        let body = match &call.body {
            Body::None => "",
            Body::Json(text) | Body::Text(text) => text,
            Body::File(_) => return Err(invalid("a file cannot be sent with a login")),
        };
        self.dids.logged_in(purpose, &call.method, &call.url, body.as_bytes(), send).await
    }

    async fn open(
        &self,
        call: &Call<'_>,
        login: Vec<(&'static str, String)>,
        payment: Option<&(HeaderName, HeaderValue)>,
    ) -> Result<Response> {
        let body: Option<(&str, reqwest::Body)> = match &call.body {
            Body::None => None,
            Body::Json(json) => Some(("application/json", json.clone().into())),
            Body::Text(text) => Some(("text/plain; charset=utf-8", text.clone().into())),
            Body::File(file) => {
                let (size, chunks) = self.buyer.open_file(file.sha256).await?;
                Some((&file.media_type, streamed_body(chunks, Some(size))))
            }
        };
        let opening = call.range.open(call.method.clone(), &call.url, |mut request| {
            for (name, value) in call.headers.iter().chain(&login) {
                request = request.header(*name, value);
            }
            if let Some((name, value)) = payment {
                request = request.header(name, value);
            }
            body.into_iter().fold(request, |request, (media_type, body)| {
                request.header(CONTENT_TYPE, media_type).body(body)
            })
        });
        let opened =
            tokio::time::timeout(PATIENCE, opening).await.unwrap_or(Err(FetchError::TooSlow));
        opened.map_err(|error| unreachable_at(call, error))
    }
}

pub(super) fn unreachable_at(
    call: &Call<'_>,
    cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
) -> Error {
    ErrorKind::Network.about(call.origin(), cause)
}
