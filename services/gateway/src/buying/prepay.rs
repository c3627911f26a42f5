//! Buys prepaid credit at an agent by x402, when no path has the credit to carry a payment there.

use stoa_client::{DEFAULT_MAX, NoPathWithCredit, Paid, Payment};
use stoa_identity::Digest;
use stoa_runtime::web::{Range, typed_url};
use stoa_runtime::{Error, Result, config};
use url::Url;

use super::WebBuyer;
use super::call::{Body, Call, has_begun};
use super::reading::Reading;
use crate::CREDIT_PATH;

impl WebBuyer {
    /// Pays a wallet or another agent. If it stops part way, the error says how much has arrived.
    pub async fn pay(&self, payment: Payment) -> Result<Paid> {
        let Some(key) = payment.prepaid_for.filter(|_| self.x402.sides().is_ok()) else {
            return self.payments.pay(payment).await;
        };
        // An id of its own, because the request's is that of the payment by packets.
        let id = payment
            .request_id
            .as_ref()
            .map(|id| Digest::of(&[b"by x402 ", id.as_bytes()]).to_string());
        let attempt = self.attempt(id.as_deref(), None, &payment).await?;
        let seller = self.web_address_of(&payment.to).await?;
        let goes_by_x402 =
            payment.to.contains("://") || attempt.as_ref().map_or(Ok(false), has_begun)?;
        let Some((mut url, range)) = seller else { return self.payments.pay(payment).await };
        url.set_path(&format!("{}{CREDIT_PATH}/{key}", url.path().trim_end_matches('/')));
        url.set_query(Some(&format!("amount={}", payment.amount)));
        let max = payment.max.unwrap_or(DEFAULT_MAX.into());
        // Credit costs what it is worth, and the seller could otherwise ask for all of `max`.
        let max = if payment.in_their_units { max } else { max.min(payment.amount) };
        let call = Call {
            method: reqwest::Method::POST,
            max: Some(max),
            ..Call::new(&range, url, Body::None)
        };
        // An earlier try by x402 that got no answer may have paid already.
        let earlier = self.x402.sides()?.authorizations.reusable(call.fingerprint(), None).await?;
        let goes_by_x402 = goes_by_x402 || earlier.is_some();
        drop(earlier);
        if !goes_by_x402 {
            match self.payments.pay(payment.clone()).await {
                Err(error) if error.cause::<NoPathWithCredit>().is_some() => {}
                outcome => return outcome,
            }
        }

        let origin = call.origin();
        let reply = self.call(call, attempt, &mut Reading::default()).await?.or_refusal(&origin)?;
        let answer: serde_json::Value =
            stoa_seams::json::parse(reply.text.as_bytes()).unwrap_or_default();
        let credited = serde_json::from_value(answer["credited"].clone());
        let credited = credited.map_err(|_| {
            reply.failed(format_args!("{origin} does not say what it has credited"))
        })?;
        Ok(Paid::without_packets(reply.paid, credited))
    }

    /// Of an agent's public port, if that is known.
    async fn web_address_of(&self, agent: &str) -> Result<Option<(Url, Range)>> {
        if agent.contains("://") {
            let url = typed_url(agent).map_err(Error::invalid)?;
            let range = self.web.range(Some(&url));
            return Ok(Some((url, range)));
        }
        let Ok(Some(key)) = self.peering.key_of(agent) else { return Ok(None) };
        let follows = self.peering.contacts().terms(&self.config, "");
        let follow = follows.into_iter().find(|terms| terms.id.key() == Some(key));
        if let Some((url, must_be_public)) =
            follow.and_then(|it| Some((it.url?, it.must_be_public)))
        {
            let url = config::web_url(&url).join(".").map_err(Error::invalid)?;
            let range = self.web.range((!must_be_public).then_some(&url));
            return Ok(Some((url, range)));
        }
        Ok(self.directory.public_port_of(&key))
    }
}
