//! Checks the credentials on an advertisement, and the evidence on a result.

use futures_util::future::join_all;
use serde_json::Value;
use stoa_identity::did::{Credential, Did};
use stoa_market::ainp::{Envelope, ErrorCode, Fault};

use crate::broker::Broker;

/// As required evidence: a credential of any type.
pub(super) const ANY_CREDENTIAL: &str = "any_vc";
const MAX_CREDENTIALS: usize = 16;
const MAX_CREDENTIAL_BYTES: usize = 64 * 1024;

fn insufficient(cause: impl ToString) -> Fault {
    ErrorCode::EvidenceInsufficient.because(cause)
}

/// A list's items, or else the one value.
fn each(value: &Value) -> impl Iterator<Item = &Value> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .filter(|item| !item.is_null())
}

impl Broker {
    /// `None` for what cannot be reached, or is no third party's word: that proves nothing either way.
    async fn checked_credential(
        &self,
        given: &Value,
        subject: &Did,
    ) -> Result<Option<Credential>, Fault> {
        let range = self.web.range(None);
        let mut given = given.clone();
        if let Some(url) = given.as_str().and_then(|text| text.parse::<url::Url>().ok()) {
            let Ok(body) =
                range.get(&url, MAX_CREDENTIAL_BYTES).await.and_then(|fetched| fetched.into_body())
            else {
                return Ok(None);
            };
            given = String::from_utf8_lossy(&body).into();
        }
        let credential = Credential::read(&given)
            .map_err(|cause| insufficient(format_args!("a credential: {cause}")))?;
        let Ok(issuer) = self.envelopes.document_of(&credential.issuer).await else {
            return Ok(None);
        };
        if !credential.is_signed_by(&issuer) || credential.subject != subject.as_str() {
            return Err(insufficient(
                "a credential is not signed by its issuer, or is about another agent",
            ));
        }
        let trusted = &self.config.ainp.issuers;
        let counts = credential.issuer != *subject
            && (trusted.is_empty() || trusted.iter().any(|did| did == credential.issuer.as_str()));
        Ok(counts.then_some(credential))
    }

    /// The issuers whose credentials hold.
    pub(super) async fn vouchers_for(&self, advert: &Envelope) -> Result<Vec<Did>, Fault> {
        let json = advert.json();
        let payload = advert.payload();
        let evidence = each(&payload["capabilities"]).map(|capability| &capability["evidence"]);
        let mut given = Vec::new();
        for one in [&json["capabilities_ref"], &json["attestations"], &payload["credentials"]]
            .into_iter()
            .chain(evidence)
            .flat_map(each)
        {
            given.extend((!given.contains(&one)).then_some(one));
            if given.len() > MAX_CREDENTIALS {
                return Err(insufficient(format_args!(
                    "an advertisement has at most {MAX_CREDENTIALS} credentials"
                )));
            }
        }
        let checked: Result<Vec<_>, _> =
            join_all(given.into_iter().map(|one| self.checked_credential(one, &advert.from)))
                .await
                .into_iter()
                .collect();
        let issuers: Vec<_> =
            checked?.into_iter().flatten().map(|credential| credential.issuer).collect();
        match issuers.is_empty() && !self.config.ainp.issuers.is_empty() {
            true => Err(insufficient(
                "this index takes only advertisements with a credential from an issuer that it trusts",
            )),
            false => Ok(issuers),
        }
    }

    /// Each name must be the `type` of an attestation. One that ends in `_vc` must be a credential's.
    pub(super) async fn check_evidence(
        &self,
        required: &[String],
        result: &Envelope,
    ) -> Result<(), Fault> {
        if required.is_empty() {
            return Ok(());
        }
        let given: Vec<_> = each(result.field("attestations")).take(MAX_CREDENTIALS).collect();
        let checked =
            join_all(given.iter().map(|one| self.checked_credential(one, &result.from))).await;
        let proved: Vec<_> = checked
            .into_iter()
            .flatten()
            .flatten()
            .flat_map(|credential| credential.types)
            .collect();
        let is_claimed = |name: &str| {
            !name.ends_with("_vc")
                && given.iter().any(|one| each(&one["type"]).any(|kind| kind == name))
        };
        let is_proved =
            |name: &String| proved.contains(name) || (name == ANY_CREDENTIAL && !proved.is_empty());
        let missing = required.iter().find(|name| !is_proved(name) && !is_claimed(name));
        missing.map_or(Ok(()), |name| {
            Err(insufficient(format_args!("the result has no attestation of the type {name}")))
        })
    }
}
