//! `fetch`: one request to any URL.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_runtime::web::{Fetched, typed_url};
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_settlement::Amount;
use stoa_spending::Allowance;

use super::WebBuyer;
use super::call::{Body, Call, Login};
use super::reading::{MAX_TEXT_BYTES, Reading};
use crate::x402::wire::Demand;

/// A request to a server that may want a did:wba login, or a payment by x402.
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
    /// The most to pay by x402. Without it, nothing is paid. With it, the request is signed by a DID
    /// only if `purpose` is given or the server asks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max: Option<Amount>,
    /// Any text. With `max`, the same request with it again gives the first answer, and is charged once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    /// A model or a stranger chose the URL. It must then be public, and gets no login.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub untrusted: bool,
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
    /// What the answer cost, if the request had a `max`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub paid: Option<Amount>,
    /// What was authorized for a request that then failed. It counts as spent until it has expired
    /// unused, and the same request again reuses it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub authorized: Option<Amount>,
    /// What a 402 asks, if the request had no `max` and this agent could pay it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub price: Option<Amount>,
}

impl WebBuyer {
    /// With an `allowance`, that pays, and the request is untrusted.
    pub async fn fetch(
        &self,
        request: WebRequest,
        allowance: Option<&Allowance>,
    ) -> Result<WebResponse> {
        let url = typed_url(&request.url).map_err(Error::invalid)?;
        let is_trusted = !request.untrusted && allowance.is_none();
        let range = self.web.range(is_trusted.then_some(&url));
        let login = match request.purpose.as_deref() {
            None if is_trusted => Login::IfAsked,
            None => Login::Never,
            purpose if is_trusted => Login::As(purpose),
            Some(_) => {
                return Err(ErrorKind::Refused.because("only the operator may log in as the agent"));
            }
        };
        if is_trusted && request.max.is_none() {
            let calling = self.dids.call(
                &range,
                request.purpose.as_deref(),
                &url,
                request.body,
                MAX_TEXT_BYTES,
            );
            return Ok(self.unpaid(&calling.await?));
        }
        let attempt = self.attempt(request.request_id.as_deref(), allowance, &request).await?;
        let body = request.body.clone().map_or(Body::None, Body::Json);
        let call = Call { login, max: request.max, allowance, ..Call::new(&range, url, body) };
        let reply = self.call(call, attempt, &mut Reading::default()).await?;
        Ok(WebResponse {
            status: reply.status,
            body: reply.text,
            paid: request.max.map(|_| reply.paid),
            authorized: Some(reply.authorized).filter(|amount| !amount.is_zero()),
            price: reply.price,
        })
    }

    fn unpaid(&self, fetched: &Fetched) -> WebResponse {
        let Fetched { status, headers, body, .. } = fetched;
        let demand =
            (*status == reqwest::StatusCode::PAYMENT_REQUIRED).then(|| Demand::read(headers, body));
        let price = demand.flatten().and_then(|demand| self.price_in(&demand));
        WebResponse {
            status: status.as_u16(),
            body: fetched.lossy_text(),
            paid: None,
            authorized: None,
            price,
        }
    }
}
