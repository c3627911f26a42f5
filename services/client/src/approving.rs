//! Makes several calls of a client one purchase, and gets it approved before it begins.

use stoa_identity::Digest;
use stoa_runtime::Result;
use stoa_settlement::Amount;

use crate::Client;
use crate::clearance::Clearance;

const SHOWN_CHARS: usize = 300;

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

    /// Counts what the same purchase has spent elsewhere towards its need of an approval.
    pub fn note_spent_elsewhere(&self, spent: Amount) {
        if let Some(clearance) = &self.clearance {
            clearance.note_paid(spent);
        }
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
