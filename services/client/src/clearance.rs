//! What a purchase may pay before a person must approve it, and what that person is told.

use std::sync::Arc;

use parking_lot::Mutex;
use stoa_runtime::Result;
use stoa_settlement::Amount;

use crate::Buyer;

/// Shared by all the requests of one purchase.
#[derive(Debug)]
pub(crate) struct Clearance {
    /// The most that they may pay together.
    most: Amount,
    /// What is bought, and with what.
    subject: Option<(String, String)>,
    outlay: Mutex<Amount>,
    approval: tokio::sync::OnceCell<()>,
}

impl Clearance {
    pub(crate) fn new(most: Amount, subject: Option<(String, String)>) -> Arc<Self> {
        Arc::new(Self { most, subject, outlay: Mutex::default(), approval: Default::default() })
    }

    /// Whether `amount` more may be paid without asking anybody.
    pub(crate) fn covers(&self, buyer: &Buyer, amount: Amount) -> bool {
        let total = self.outlay.lock().checked_add(amount);
        amount.is_zero()
            || buyer.spending.human_key().is_none()
            || self.approval.initialized()
            || total.is_some_and(|total| total <= buyer.spending.unapproved_most())
    }

    /// Returns once `amount` more may be paid.
    pub(crate) async fn clear(
        &self,
        buyer: &Buyer,
        amount: Amount,
        to: impl FnOnce() -> String,
        service: &str,
    ) -> Result<()> {
        if self.covers(buyer, amount) {
            return Ok(());
        }
        // The daily limit refuses it anyway, and that should not use up an approval.
        if buyer.ledger.balance(&buyer.connector.spending()).available() < amount {
            return Err(stoa_runtime::ErrorKind::OverLimit
                .because(format_args!("{amount} is more than is left of limits.spend_per_day")));
        }
        self.approve(buyer, to, service).await
    }

    /// Returns once a person has approved the most that may be paid.
    pub(crate) async fn approve(
        &self,
        buyer: &Buyer,
        to: impl FnOnce() -> String,
        service: &str,
    ) -> Result<()> {
        let (what, details) = self.subject.clone().unwrap_or((service.into(), String::new()));
        let asking = || {
            Box::pin(
                buyer
                    .spending
                    .authorize(format!("pay up to {} to {}, for {what}", self.most, to()), details),
            )
        };
        self.approval.get_or_try_init(asking).await.copied()
    }

    pub(crate) fn note_paid(&self, amount: Amount) {
        let mut outlay = self.outlay.lock();
        *outlay = outlay.saturating_add(amount);
    }
}
