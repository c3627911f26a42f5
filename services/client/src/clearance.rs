//! What a purchase may pay before a person must approve it, and what that person is told.

use std::sync::Arc;

use parking_lot::Mutex;
use stoa_identity::Digest;
use stoa_runtime::Result;
use stoa_settlement::Amount;

use crate::{Buyer, Client};

const SHOWN_CHARS: usize = 300;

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

    /// Returns once `amount` more may be paid.
    pub(crate) async fn clear(
        &self,
        buyer: &Buyer,
        amount: Amount,
        to: impl FnOnce() -> String,
        service: &str,
    ) -> Result<()> {
        if amount.is_zero()
            || buyer.spending.human_key().is_none()
            || self
                .outlay
                .lock()
                .checked_add(amount)
                .is_some_and(|total| total <= buyer.spending.unapproved_most())
        {
            return Ok(());
        }
        // The daily limit refuses it anyway, and that should not use up an approval.
        if buyer.ledger.balance(&buyer.connector.spending()).available() < amount
            && !self.approval.initialized()
        {
            return Err(stoa_runtime::ErrorKind::OverLimit
                .because(format_args!("{amount} is more than is left of limits.spend_per_day")));
        }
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

impl Client {
    /// All that this client and its clones pay then counts as one purchase, unless it is part of one.
    pub fn as_one_purchase(&self, what: String, input: &str) -> Self {
        let details = format!(
            "with the input of SHA-256 {}: {input:.SHOWN_CHARS$}",
            Digest::of(&[input.as_bytes()])
        );
        let clearance = self
            .clearance
            .clone()
            .unwrap_or_else(|| Clearance::new(self.max, Some((what, details))));
        Self { clearance: Some(clearance), ..self.clone() }
    }

    /// Gets the approvals that a job will need by its listed price.
    pub async fn cleared_for(mut self, job: &stoa_identity::Event) -> Result<Self> {
        let provider = self.provider();
        let price = self.listed.price.unwrap_or_default();
        self.buyer.spending.clear_for_sending(job, || self.buyer.peering.named(&provider)).await?;
        self.cleared_job = Some(job.id);
        if let Some(clearance) = &self.clearance {
            let amount =
                price.checked_add(self.path_fee()).filter(|_| !price.is_zero()).unwrap_or(price);
            clearance
                .clear(
                    &self.buyer,
                    amount.min(self.max),
                    || self.buyer.peering.named(&provider),
                    "work",
                )
                .await?;
        }
        Ok(self)
    }

    /// For a payment that no packet carries.
    pub async fn clear_payment(
        &self,
        amount: Amount,
        to: &str,
        input: &serde_json::Value,
    ) -> Result<()> {
        if amount > self.max {
            return Err(stoa_runtime::ErrorKind::OverLimit.because(format_args!(
                "that may cost {amount}, and the limit is {} (--max)",
                self.max
            )));
        }
        let purchase = self.within(amount).as_one_purchase("an intent".into(), &input.to_string());
        match &purchase.clearance {
            Some(clearance) => clearance.clear(&self.buyer, amount, || to.into(), "").await,
            None => Ok(()),
        }
    }
}
