//! `hire` of a seller on the web: one that `discover` has found, or any by its URL.

use std::sync::Arc;

use async_trait::async_trait;
use reqwest::Method;
use serde_json::{Value, json};
use stoa_client::{Attempt, DEFAULT_MAX, Outcome, OutsideJob, Watcher};
use stoa_handlers::wire::file_tag;
use stoa_identity::{Draft, PublicKey};
use stoa_market::{Found, Selector, Via};
use stoa_runtime::config::MAX_TEXT_BYTES;
use stoa_runtime::web::Range;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;
use stoa_trade::{HireRequest, OutsideSellers, ceiling_for, text_of};
use url::Url;

use super::WebBuyer;
use super::call::{Body, Call, Login};
use super::discovery::{Known, json_at, under};
use super::listings::{Seller, WebOffer, key_of, read_card};
use super::reading::{Reading, Reply};
use crate::{CARD_PATH, OFFERS_PATH};

/// A hire on its way to one seller.
pub(super) struct WebHire<'a> {
    pub(super) request: &'a HireRequest,
    pub(super) range: Range,
    pub(super) max: Amount,
    pub(super) attempt: Option<Attempt>,
    pub(super) reading: Reading,
}

impl WebHire<'_> {
    pub(super) fn is_trusted(&self) -> bool {
        !self.request.untrusted && self.request.allowance.is_none()
    }
}

/// A call that may pay, and that logs in if the operator has said as whom.
pub(super) fn call_for<'a>(
    request: &'a HireRequest,
    range: &'a Range,
    max: Amount,
    url: Url,
    body: Body,
) -> Call<'a> {
    let login = request.purpose.as_deref().map_or(Login::Never, |purpose| Login::As(Some(purpose)));
    Call {
        login,
        max: Some(max),
        allowance: request.allowance.as_ref(),
        ..Call::new(range, url, body)
    }
}

/// What is behind a URL.
enum Target {
    Listed(Seller),
    /// An ANP description, or an OpenRPC document.
    Anp(Value),
}

fn web_url(text: &str) -> Option<Url> {
    text.parse().ok().filter(|url: &Url| matches!(url.scheme(), "http" | "https"))
}

/// The one that is named, or else the only one.
fn offer_in<'a>(seller: &'a Seller, name: Option<&str>) -> Result<&'a WebOffer> {
    let is_meant = |offer: &&WebOffer| {
        name.is_none_or(|name| {
            offer.selector == name
                || [&offer.name, &offer.selector].contains(&&Selector::filed_or_as_is(name))
        })
    };
    match Vec::from_iter(seller.offers.iter().filter(|it| seller.via == Via::X402 || is_meant(it)))
        [..]
    {
        [only] => Ok(only),
        _ => {
            let skills = Vec::from_iter(seller.offers.iter().map(|offer| offer.selector.as_str()))
                .join(", ");
            let error = ErrorKind::UnknownAgent
                .because(format_args!("{} has the skills {skills:.500}", seller.url));
            Err(error.hint("name one, and give the URL with --from"))
        }
    }
}

#[async_trait]
impl OutsideSellers for WebBuyer {
    fn seller_of(&self, offer: &Found) -> Option<(String, Via)> {
        let known = self.sellers.get(&offer.provider_agent_id)?;
        Some((known.seller.url.into(), known.seller.via))
    }

    fn key_of(&self, seller: &str) -> Option<PublicKey> {
        web_url(seller).as_ref().map(key_of)
    }

    fn is_meant_by(&self, request: &HireRequest) -> bool {
        match &request.agent {
            Some(agent) => web_url(agent).is_some() || self.known_as(agent).is_some(),
            None => {
                web_url(&request.capability).is_some()
                    || !self
                        .sellers
                        .offering(&Selector::filed_or_as_is(&request.capability))
                        .is_empty()
            }
        }
    }

    async fn hire(
        self: Arc<Self>,
        request: &HireRequest,
        watcher: Watcher,
    ) -> Result<(String, Outcome)> {
        let (url, known, name) = self.seller_for(request)?;
        let file_past = match request.as_file {
            true => 0,
            false => MAX_TEXT_BYTES as usize,
        };
        let mut hire = WebHire {
            request,
            range: self.web.range(known.as_ref().map(|known| &known.source)),
            max: request.max.unwrap_or(DEFAULT_MAX.into()),
            attempt: self
                .attempt(
                    request.request_id.as_deref(),
                    request.allowance.as_ref(),
                    &request.as_bought(),
                )
                .await?,
            reading: Reading { watcher, file_past: Some(file_past), given_bytes: 0 },
        };
        if request.purpose.is_some() && !hire.is_trusted() {
            return Err(ErrorKind::Refused.because("only the operator may log in as the agent"));
        }
        let was_typed = web_url(request.agent.as_ref().unwrap_or(&request.capability)).is_some();
        if was_typed && hire.is_trusted() {
            hire.range = self.web.range(Some(&url));
        }
        if request.confidential {
            let data =
                json!({ "input": request.input, "file": request.file, "params": request.params });
            self.spending.clear_data(&data, url.as_str()).await?;
        }
        let target = match known {
            Some(known) => Target::Listed(known.seller),
            None => self.look_at(&url, &hire, name.is_some()).await?,
        };
        let reply = match target {
            Target::Anp(document) => self.hire_by_anp(&url, &document, name, &mut hire).await?,
            Target::Listed(seller) => {
                let offer = offer_in(&seller, name)?;
                hire.max = hire.max.min(offer.price.map_or(Amount::MAX, ceiling_for));
                match seller.via {
                    Via::A2a => self.hire_by_a2a(&seller.url, &offer.selector, &mut hire).await?,
                    _ => self.hire_resource(&seller.url, offer, &mut hire).await?,
                }
            }
        };
        hire.reading.give(0, &reply.text).await;
        let outcome = self.keep_result(&url, request, reply).await?;
        Ok((url.into(), outcome))
    }
}

impl WebBuyer {
    /// Makes an event of the reply, which is the same one whenever a request id gives that reply again.
    async fn keep_result(&self, url: &Url, request: &HireRequest, reply: Reply) -> Result<Outcome> {
        let Reply { text, file, paid, answered_at, nonce, .. } = reply;
        let mut draft = Draft::new(OutsideJob::RESULT_KIND, text)
            .tag(["r", url.as_str()])
            .tag(["request_id", &nonce]);
        draft.tags.extend(file.map(|file| file.to_tag(file_tag::OUTPUT).into()));
        let job = OutsideJob {
            agent: url.to_string(),
            failure: None,
            seller: key_of(url),
            capability: request.capability.clone(),
            ended_at: answered_at,
            paid,
            token: request.allowance.as_ref().map(|it| it.id()),
        };
        let result = self.buyer.keep_outside_job(job, draft).await?;
        Ok(Outcome::from_outside(result, paid))
    }

    fn known_as(&self, agent: &str) -> Option<Known> {
        self.sellers
            .get(&web_url(agent).map_or_else(|| agent.parse().ok(), |url| Some(key_of(&url)))?)
    }

    /// Its URL, what is known of it, and which of its skills or methods is named.
    fn seller_for<'a>(
        &self,
        request: &'a HireRequest,
    ) -> Result<(Url, Option<Known>, Option<&'a str>)> {
        let capability = request.capability.as_str();
        let (address, name) = match &request.agent {
            Some(agent) => (agent.as_str(), Some(capability)),
            None if web_url(capability).is_some() => (capability, None),
            None => {
                let mut sellers = self.sellers.offering(&Selector::filed_or_as_is(capability));
                let Some(known) = sellers.pop().filter(|_| sellers.is_empty()) else {
                    return Err(
                        invalid("several URLs go by that name").hint("give one with --from")
                    );
                };
                return Ok((known.seller.url.clone(), Some(known), Some(capability)));
            }
        };
        let known = self.known_as(address);
        let url = known.as_ref().map(|known| known.seller.url.clone()).or_else(|| web_url(address));
        Ok((url.ok_or_else(|| invalid("the seller is no longer known"))?, known, name))
    }

    /// Finds out what a URL that was not discovered is. With a name, it must be more than one resource.
    async fn look_at(&self, url: &Url, hire: &WebHire<'_>, has_name: bool) -> Result<Target> {
        let is_document = url.path().ends_with(".json");
        let card_url = if is_document { url.clone() } else { under(url, CARD_PATH) };
        // A Stoa offer has a card too, and takes larger files and gives streams without it.
        let is_offer = !has_name && url.path().contains(&format!("{OFFERS_PATH}/")) && !is_document;
        let document = match is_offer || url.query().is_some() {
            true => Err(invalid("it is a resource")),
            false if is_document && hire.is_trusted() => self.description_at(url, hire).await,
            false => json_at(&hire.range, &card_url).await,
        };
        if let Ok(document) = &document {
            if let Some(agent) = read_card(&card_url, document, &self.config.unit()) {
                return Ok(Target::Listed(agent));
            }
            if is_document
                && ["interfaces", "openrpc"].iter().any(|field| document.get(field).is_some())
            {
                return Ok(Target::Anp(document.clone()));
            }
        }
        if has_name {
            let cause = document.err().map_or(String::new(), |error: Error| format!(": {error}"));
            let error = ErrorKind::UnknownAgent
                .because(format_args!("{url} is no A2A 1.0 agent or ANP description{cause}"));
            return Err(error.hint("an x402 resource is hired by its URL alone"));
        }
        let offer = WebOffer::default();
        Ok(Target::Listed(Seller {
            url: url.clone(),
            via: Via::X402,
            is_paid_by_x402: true,
            offers: vec![offer],
        }))
    }

    /// The input is the body. For a GET, its fields are the query.
    async fn hire_resource(
        &self,
        url: &Url,
        offer: &WebOffer,
        hire: &mut WebHire<'_>,
    ) -> Result<Reply> {
        let HireRequest { input, file, params, .. } = hire.request;
        let json =
            serde_json::from_str::<Value>(input).ok().filter(|it| it.is_object() || it.is_array());
        let has_input = file.is_some() || !input.is_empty() || url.path().contains(OFFERS_PATH);
        let method =
            offer.selector.parse().unwrap_or(if has_input { Method::POST } else { Method::GET });
        let mut query = params.clone();
        let body = match (file, json) {
            (Some(file), _) => Body::File(file.clone()),
            (None, Some(Value::Object(fields))) if method == Method::GET => {
                query.extend(fields.into_iter().map(|(name, value)| (name, text_of(value))));
                Body::None
            }
            _ if method == Method::GET && input.is_empty() => Body::None,
            _ if method == Method::GET => {
                return Err(invalid(
                    "this resource takes a query, so give a JSON object or --param",
                ));
            }
            (None, Some(_)) => Body::Json(input.clone()),
            (None, None) => Body::Text(input.clone()),
        };
        let mut url = url.clone();
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        let call = Call { method, ..call_for(hire.request, &hire.range, hire.max, url, body) };
        let origin = call.origin();
        let is_guessed = offer.selector.is_empty() && call.method == Method::POST;
        let reply = self.call(call, hire.attempt.take(), &mut hire.reading).await?;
        let may_want_get = is_guessed && matches!(reply.status, 404 | 405);
        reply.or_refusal(&origin).map_err(|error| match may_want_get {
            true => error.hint("the input was posted; for a GET, give no input, and put it in the URL or in --param"),
            false => error,
        })
    }
}
