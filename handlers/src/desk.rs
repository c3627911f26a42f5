//! A service whose rules live elsewhere, and whose books are written with the packet's own posting.

use async_trait::async_trait;
use stoa_connector::{Reject, Served};
use stoa_identity::{Draft, PublicKey, VerifiedEvent};
use stoa_settlement::{Account, Amount, Posting};
use stoa_toon::Batch;

use crate::Provider;
use crate::request::{Request, refusal};
use crate::wire::RefusalKind;

/// What a request would do. Dropping it does nothing, so it also serves as a quote.
pub struct Errand {
    pub price: Amount,
    pub answer: Draft,
    /// Credits the price, and is otherwise balanced.
    pub posting: Posting,
    /// Runs once that is on disk.
    pub then: Box<dyn FnOnce() + Send>,
}

#[async_trait]
pub trait Desk: Send + Sync {
    /// A refusal is its reason, and an answer that says the same.
    async fn consider(
        &self,
        event: &VerifiedEvent,
        payer: PublicKey,
    ) -> Result<Errand, (String, Option<Draft>)>;
}

impl Provider {
    pub(crate) async fn serve_at_desk(
        &self,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        let desk = self.desk.lock().clone().ok_or_else(|| {
            refusal(RefusalKind::Blocked, "this agent is not running as a broker")
        })?;
        let signed = |answer: Draft| {
            Batch::of(&self.sender.keys.own().sign(answer.tag(["e".into(), event.id.to_string()])))
        };
        let errand = desk.consider(&event, request.payer).await.map_err(|(reason, answer)| {
            refusal(RefusalKind::Blocked, reason)
                .with_data(answer.map(|answer| signed(answer).to_array()).unwrap_or_default())
        })?;
        let (mut bill, paid) = self.hold_payment(request, errand.price, false, None).await?;
        bill.posting = errand
            .posting
            .and(bill.posting)
            .credit(Account::Prepaid(request.payer), paid.excess_over(errand.price));
        Ok(bill.served_then(request.fulfill(signed(errand.answer).to_array()), errand.then))
    }

    /// `None` lets go of it.
    pub fn set_desk(&self, desk: Option<std::sync::Arc<dyn Desk>>) {
        *self.desk.lock() = desk;
    }
}
