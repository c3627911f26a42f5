//! Has an order paid for: verify, work, settle, and only then answer.
//!
//! Until settling begins, nothing is on disk, and a buyer that hangs up pays nothing. From then on the
//! sale goes on by itself, and its answer is kept for the same payment.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use stoa_channels::B256;
use stoa_handlers::DirectJob;
use stoa_identity::{Digest, EventId, PublicKey, random_nonce};
use stoa_market::PricingModel;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount, Hold, LedgerError, Posting, Record, Records};
use tokio::time::{Duration, timeout};

use super::WebSeller;
use super::cards::resource_of;
use super::failure::Failure;
use super::order::{Input, Order, nobody};
use crate::x402::checkout::{Checkout, Incoming, Signed, Slot, Stage, Standing};
use crate::x402::refusal::Refusal;
use crate::x402::wire::{Payment, Resource, Version, to_header};

const REQUEST_MEMORY: Duration = Duration::from_hours(30 * 24);

/// A job that is paid for. It may still be running.
pub(super) struct Sold {
    pub(super) payer: PublicKey,
    pub(super) job: EventId,
    /// x402's header for the answer.
    pub(super) receipt: Option<(HeaderName, HeaderValue)>,
}

/// The job that a request with an id has bought on prepaid credit.
#[derive(Serialize, Deserialize)]
struct Repeatable {
    fingerprint: Digest,
    payer: PublicKey,
    job: EventId,
}

impl Record for Repeatable {
    const KIND: &'static str = "web request";
}

/// Works for up to `patience`, and fails if the job does.
async fn work_ahead(job: &mut DirectJob, patience: Duration) -> Result<(), Failure> {
    match patience.is_zero() {
        true => Ok(()),
        false => Ok(timeout(patience, job.work()).await.unwrap_or(Ok(()))?),
    }
}

impl WebSeller {
    /// Sells the order at `url` for the x402 payment in the headers, or asks for one.
    pub(super) async fn sell(
        self: &Arc<Self>,
        mut order: Order,
        headers: &HeaderMap,
        url: String,
    ) -> Result<Sold, Failure> {
        let resource = resource_of(order.offer.as_ref(), url);
        let selling = async {
            if order.offer.as_ref().is_some_and(|offer| offer.price.is_zero()) {
                return self.sell_on_credit(&mut order, nobody(), None).await.map(Some);
            }
            let Some(payment) = Payment::read(headers) else { return Ok(None) };
            let Ok(sides) = self.x402.sides() else { return Ok(None) };
            let signed = sides.checkout.open(payment?, resource.clone()).await?;
            self.sell_for(&mut order, &sides.checkout, signed).await.map(Some)
        };
        let outcome = selling.await;
        order.discard_input().await;
        let refusal = match outcome {
            Ok(Some(sold)) => return Ok(sold),
            Ok(None) => None,
            Err(Failure::Refused(refusal)) => Some(refusal),
            Err(other) => return Err(other),
        };
        let price = match self.price_of(&order) {
            // That is how crawlers ask for a price.
            Err(_) if matches!(&order.input, Input::Text(text) if text.is_empty()) => {
                order.offer()?.price
            }
            price => price?,
        };
        Err(self.demand(price, &resource, refusal).await)
    }

    /// The 402 that asks for a price.
    pub(super) async fn demand(
        &self,
        price: Amount,
        resource: &Resource,
        refusal: Option<Refusal>,
    ) -> Failure {
        let Ok(sides) = self.x402.sides() else { return Failure::NoX402(price) };
        let domain = match sides.token.domain().await {
            Ok(domain) => domain,
            Err(error) => return Failure::unavailable(error),
        };
        let error = refusal.map_or("a payment is required".into(), |refusal| refusal.message());
        let demand =
            |version| sides.checkout.terms(price).demand(version, domain, resource, &error);
        Failure::Demand { header: to_header(&demand(Version::Two)), body: demand(Version::One) }
    }

    async fn hold_credit(&self, payer: PublicKey, price: Amount) -> Result<Option<Hold>, Failure> {
        match self.ledger.hold(Account::Prepaid(payer), price).await {
            Err(LedgerError::OverLimit { .. }) => Ok(None),
            hold => Ok(Some(hold?)),
        }
    }

    /// `posting` is written with the sale.
    async fn pay_from_credit(
        &self,
        job: DirectJob,
        hold: Hold,
        posting: Posting,
    ) -> Result<(), Failure> {
        let price = job.price();
        let paying = job.pay(price, Amount::ZERO, posting.debit(hold));
        Ok(self.tasks.run("sell on credit", paying).await??)
    }

    /// Sells the order for a key's prepaid credit. With a `request_id`, it is sold once.
    pub(super) async fn sell_on_credit(
        self: &Arc<Self>,
        order: &mut Order,
        payer: PublicKey,
        request_id: Option<Digest>,
    ) -> Result<Sold, Failure> {
        let received = self.receive(order).await?;
        let fingerprint = received.fingerprint;
        let mut turn = None;
        if let Some(id) = request_id {
            turn = Some(self.request_turns.take(id).await);
            match self.ledger.records::<Repeatable>().get(id.as_bytes()).await? {
                Some(earlier) if earlier.fingerprint == fingerprint => {
                    return Ok(Sold { payer: earlier.payer, job: earlier.job, receipt: None });
                }
                Some(_) => {
                    return Err(Failure::Invalid(
                        "the request id was used for another request".into(),
                    ));
                }
                None => {}
            }
        }
        let mut job = self.admit_job(order, received, payer, &random_nonce(), None).await?;
        let price = job.price();
        let hold = self.hold_credit(payer, price).await?;
        let hold =
            hold.ok_or_else(|| Failure::NoCredit { price, top_up: self.top_up_url(payer) })?;
        work_ahead(&mut job, order.patience).await?;

        let sold = Sold { payer, job: job.id(), receipt: None };
        let posting = request_id.into_iter().fold(Posting::default(), |posting, id| {
            let record = Repeatable { fingerprint, payer, job: sold.job };
            Records::put(posting, id.as_bytes(), &record, Some(Clock::now() + REQUEST_MEMORY))
        });
        let seller = self.clone();
        // The turn goes along, or a retry could begin before this sale is on disk.
        let paying = async move {
            let _turn = turn;
            seller.pay_from_credit(job, hold, posting).await
        };
        self.tasks.run("sell once", paying).await?.map(|()| sold)
    }

    async fn sell_for(
        self: &Arc<Self>,
        order: &mut Order,
        checkout: &Arc<Checkout>,
        signed: Signed,
    ) -> Result<Sold, Failure> {
        let payer = signed.payer();
        let standing = match signed.earlier.as_ref().map(|earlier| earlier.stage) {
            None | Some(Stage::Settling) => Some(self.verify(order, checkout, &signed).await?),
            Some(Stage::Credited { .. } | Stage::Spent { .. }) => None,
        };
        let received = self.receive(order).await?;
        signed.check_repeats(received.fingerprint)?;
        let record = checkout.record(&signed, standing.as_ref(), received.fingerprint, payer);
        let settled_in = match record.stage {
            Stage::Spent { job, transaction } => return Ok(sold(&signed, job, transaction)),
            Stage::Credited { transaction } => Some(transaction),
            Stage::Settling => None,
        };

        let nonce = signed.nonce().to_string();
        let mut job = self.admit_job(order, received, payer, &nonce, Some(record.asked_at)).await?;
        // One that has been sent to the chain may yet arrive, and so must be what pays.
        let may_use_credit = signed.earlier.is_none() || settled_in.is_some();
        if may_use_credit && let Some(hold) = self.hold_credit(payer, job.price()).await? {
            work_ahead(&mut job, order.patience).await?;
            let sold = sold(&signed, job.id(), settled_in);
            let stage = Stage::Spent { job: job.id(), transaction: settled_in };
            let seller = self.clone();
            let paying = async move {
                let _signed = signed;
                seller.pay_from_credit(job, hold, record.write(Posting::default(), stage)).await
            };
            return self.tasks.run("sell for a signature", paying).await?.map(|()| sold);
        }

        let slot = checkout.reserve(&signed, standing.ok_or(Refusal::CreditSpent)?).await?;
        if slot.may_work_first
            && let Err(failure) =
                work_ahead(&mut job, order.patience.min(signed.time_to_spare())).await
        {
            if !matches!(failure, Failure::Invalid(_)) {
                slot.release();
            }
            return Err(failure);
        }
        let settling = settle_and_book(checkout.clone(), signed, record, job, slot);
        self.tasks.run("settle a sale", settling).await?
    }

    /// Refuses, before any file is read, a payment that neither the chain nor its wallet's credit backs.
    async fn verify(
        &self,
        order: &Order,
        checkout: &Checkout,
        signed: &Signed,
    ) -> Result<Standing, Failure> {
        let offer = order.offer()?;
        let price = self.price_of(order)?;
        // A buyer that has asked with no input was told the most that any job costs.
        let standing = checkout.verify(signed, &[price, offer.price]).await?;
        let credit = self.ledger.balance(&Account::Prepaid(signed.payer())).available();
        match credit >= price || offer.offer.pricing == PricingModel::Subscription {
            true => Ok(standing),
            false => Ok(standing.if_it_can_be_settled()?),
        }
    }
}

fn sold(signed: &Signed, job: EventId, transaction: Option<B256>) -> Sold {
    Sold { payer: signed.payer(), job, receipt: Some(signed.payment.receipt(transaction)) }
}

async fn settle_and_book(
    checkout: Arc<Checkout>,
    signed: Signed,
    record: Incoming,
    mut job: DirectJob,
    slot: Slot,
) -> Result<Sold, Failure> {
    let settling = checkout.settle(&signed, &record, job.save_work(Posting::default()));
    let working = async {
        if slot.may_work_first {
            job.work_to_end().await;
        }
        std::future::pending().await
    };
    let transaction = tokio::select! {
        settled = settling => settled?,
        never = working => never,
    };
    slot.release();
    let sold = sold(&signed, job.id(), Some(transaction));
    let stage = Stage::Spent { job: job.id(), transaction: Some(transaction) };
    let posting = record.write(record.arrival(transaction), stage);
    job.pay(record.worth, checkout.least_price, posting).await.map_err(Failure::unknown)?;
    Ok(sold)
}
