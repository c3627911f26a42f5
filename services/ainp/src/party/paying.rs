//! Paying the invoices that come to this agent.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_client::Client;
use stoa_identity::did::Did;
use stoa_market::ainp::Envelope;
use stoa_runtime::{ErrorKind, Result};
use stoa_seams::Clock;
use stoa_settlement::{Posting, Record, Records};

use crate::invoice::amount_due;
use crate::party::Intents;

/// What paying through another's broker may cost beyond the amount.
const MOST_PATH_FEE: u64 = 100;
const MEMORY: Duration = Duration::from_hours(366 * 24);

#[derive(Serialize, Deserialize)]
struct PaidInvoice;

impl Record for PaidInvoice {
    const KIND: &'static str = "ainp-paid-invoice";
}

fn name_of(invoice: &Envelope) -> String {
    let id = invoice.payload()["semantics"]["invoice_id"].as_str().unwrap_or(&invoice.id);
    format!("{} {id}", invoice.from)
}

impl Intents {
    /// A client that may pay an invoice, and no more, once every limit has allowed that.
    pub(super) async fn payer_of(&self, invoice: &Envelope, broker: Client) -> Result<Client> {
        let amount = amount_due(invoice, &self.config.asset).ok_or_else(|| {
            let error = ErrorKind::Refused.because(format_args!(
                "to accept an invoice is to pay it, and this one is not payable by credit in {}",
                self.config.asset.code
            ));
            error.hint("--decline can say how it will be paid")
        })?;
        let semantics = &invoice.payload()["semantics"];
        let did_in = |field: &str| semantics[field].as_str()?.parse::<Did>().ok();
        if did_in("to").is_some_and(|to| !self.dids.is_own_did(&to)) {
            return Err(ErrorKind::Refused.because("the invoice is made out to somebody else"));
        }
        if did_in("from").is_some_and(|from| from != invoice.from) {
            return Err(
                ErrorKind::Refused.because("the invoice was not sent by the issuer that it names")
            );
        }
        if self.ledger.records::<PaidInvoice>().get(name_of(invoice).as_bytes()).await?.is_some() {
            return Err(ErrorKind::Refused
                .because("an invoice with that id from that sender has been paid"));
        }
        if self.is_own_broker(&broker) {
            broker.clear_payment(amount, invoice.from.as_str(), semantics).await?;
        }
        let payer = broker.within(amount.saturating_add(MOST_PATH_FEE.into()));
        Ok(payer
            .as_one_purchase(format!("an invoice from {}", invoice.from), &semantics.to_string()))
    }

    pub(super) async fn note_paid(&self, invoice: &Envelope) -> Result<()> {
        let until = Some(Clock::now() + MEMORY);
        Ok(self
            .ledger
            .post(Records::put(
                Posting::default(),
                name_of(invoice).as_bytes(),
                &PaidInvoice,
                until,
            ))
            .await?)
    }
}
