//! A service that checks payments and takes them to the chain for a seller.

use std::time::Duration;

use serde_json::{Value, json};
use stoa_runtime::web::FetchError;
use stoa_runtime::{ErrorKind, Result};
use stoa_seams::Net;
use stoa_seams::net::{HttpClient, read_body};
use url::Url;

use super::wire::Payment;

const VERIFY_TIMEOUT: Duration = Duration::from_secs(15);
const SETTLE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_ANSWER_BYTES: usize = 64 * 1024;

pub(super) struct Facilitator {
    client: HttpClient,
    url: Url,
}

/// What a facilitator has said.
pub(super) enum Verdict {
    Yes,
    No(String),
}

impl Facilitator {
    pub(super) fn new(net: &Net, url: &str) -> Result<Self> {
        let wrong =
            |cause: &dyn ToString| ErrorKind::Config.about("x402.facilitator", cause.to_string());
        let url = url.parse().map_err(|error| wrong(&error))?;
        Ok(Self { client: net.http_client(&url, &[]).map_err(|error| wrong(&error))?, url })
    }

    pub(super) async fn verify(
        &self,
        payment: &Payment,
        terms: &Value,
    ) -> Result<Verdict, FetchError> {
        self.ask("verify", ["isValid", "invalidReason"], VERIFY_TIMEOUT, payment, terms).await
    }

    pub(super) async fn settle(
        &self,
        payment: &Payment,
        terms: &Value,
    ) -> Result<Verdict, FetchError> {
        self.ask("settle", ["success", "errorReason"], SETTLE_TIMEOUT, payment, terms).await
    }

    async fn ask(
        &self,
        route: &str,
        [verdict, reason]: [&str; 2],
        timeout: Duration,
        payment: &Payment,
        terms: &Value,
    ) -> Result<Verdict, FetchError> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{route}", self.url.path().trim_end_matches('/')));
        let body = json!({
            "x402Version": payment.version.number(),
            "paymentPayload": payment.json,
            "paymentRequirements": terms,
        });
        let response = self.client.send(self.client.post(url).json(&body).timeout(timeout)).await?;
        let status = response.status();
        // A refusal may come with any status.
        let answer = read_body(response, MAX_ANSWER_BYTES).await?;
        let answer: Value = serde_json::from_slice(&answer).unwrap_or_default();
        match answer[verdict].as_bool() {
            Some(true) => Ok(Verdict::Yes),
            Some(false) => Ok(Verdict::No(answer[reason].as_str().unwrap_or("no reason").into())),
            None => Err(FetchError::Status(status)),
        }
    }
}
