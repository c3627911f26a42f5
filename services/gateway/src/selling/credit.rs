//! `POST /credit/KEY?amount=N`: one x402 payment buys a key prepaid credit.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use stoa_identity::{Digest, PublicKey};
use stoa_settlement::{Amount, MAX_TRANSFER, Posting};

use super::WebSeller;
use super::failure::Failure;
use super::http::query_of;
use crate::CREDIT_PATH;
use crate::x402::checkout::{Checkout, Signed, Stage};
use crate::x402::refusal::Refusal;
use crate::x402::wire::{Payment, Resource};

fn amount_in(uri: &Uri) -> Result<Amount, Failure> {
    let given = query_of(uri).into_iter().find(|(name, _)| name == "amount");
    let units = given.and_then(|(_, digits)| digits.parse().ok()).map(Amount::new);
    units.filter(|amount| !amount.is_zero() && *amount <= MAX_TRANSFER).ok_or_else(|| {
        Failure::Invalid(format!("give ?amount=N, in whole units from 1 to {MAX_TRANSFER}"))
    })
}

pub(super) async fn buy(
    State(seller): State<Arc<WebSeller>>,
    Path(key): Path<String>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let key = seller.account_named(&key)?;
    let amount = amount_in(&uri)?;
    let checkout = seller.x402.sides().map_err(|_| Failure::NoX402(amount))?.checkout.clone();
    let resource = Resource {
        url: seller.url_of(&uri),
        description: format!("Prepaid credit at {}", seller.identity.name),
        media_type: "application/json".into(),
        listing: None,
    };
    let Some(payment) = Payment::read(&headers) else {
        return Err(seller.demand(amount, &resource, None).await);
    };
    let taking = async {
        let signed = checkout.open(payment?, resource.clone()).await?;
        seller.tasks.run("sell credit", take(checkout.clone(), signed, key, amount)).await?
    };
    match taking.await {
        Err(Failure::Refused(refusal)) => {
            Err(seller.demand(amount, &resource, Some(refusal)).await)
        }
        outcome => outcome,
    }
}

async fn take(
    checkout: Arc<Checkout>,
    signed: Signed,
    key: PublicKey,
    amount: Amount,
) -> Result<Response, Failure> {
    let request = Digest::of(&[b"credit", key.as_bytes()]);
    signed.check_repeats(request)?;
    let (credited, transaction) = match signed.earlier.as_ref().map(|it| (it.worth, it.stage)) {
        Some((worth, Stage::Credited { transaction })) => (worth, transaction),
        Some((_, Stage::Spent { .. })) => return Err(Refusal::UsedOtherwise.into()),
        Some((_, Stage::Settling)) | None => {
            let standing = checkout.verify(&signed, &[amount]).await?;
            let record = checkout.record(&signed, Some(&standing), request, key);
            let slot = checkout.reserve(&signed, standing).await?;
            let settled = checkout.settle(&signed, &record, Posting::default()).await;
            slot.release();
            let transaction = settled?;
            checkout.credit(&record, transaction).await.map_err(Failure::unknown)?;
            (record.worth, transaction)
        }
    };
    let receipt = [signed.payment.receipt(Some(transaction))];
    Ok((receipt, Json(json!({ "key": key, "credited": credited }))).into_response())
}

impl WebSeller {
    /// A Nostr key that somebody can have, or a DID.
    fn account_named(&self, name: &str) -> Result<PublicKey, Failure> {
        let key = match name.starts_with("did:") {
            true => self.broker.account_of_did(name).ok(),
            false => PublicKey::parse_lenient(name).ok(),
        };
        let key = key.filter(|key| self.provider.sender().keys().with(key).is_ok());
        key.ok_or_else(|| {
            Failure::Invalid("KEY is a Nostr key, in hex or as an npub, or a DID".into())
        })
    }

    pub(super) fn top_up_url(&self, key: PublicKey) -> String {
        self.address_of(&format!("{CREDIT_PATH}/{key}"))
    }
}
