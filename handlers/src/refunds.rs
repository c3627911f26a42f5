//! Prepaid credit goes back to its owner in packets of its own.

use stoa_connector::{Code, Reject, Served};
use stoa_routing::Address;
use stoa_seams::Timestamp;
use stoa_settlement::{Account, Amount, Posting};

use crate::request::{Request, internal, refusal};
use crate::wire::{Credit, Envelope, RefusalKind, Withdrawn, service};
use crate::{Addressing, Provider};

impl Provider {
    /// `["CREDIT"]`.
    pub(crate) fn tell_credit(&self, request: &Request<'_>) -> Result<Served, Reject> {
        request.must_be_unpaid()?;
        let credit = self.ledger.balance(&Account::Prepaid(request.payer)).available();
        Ok(request.fulfill(stoa_toon::encode(&Credit { credit }).map_err(internal)?).into())
    }

    /// `["WITHDRAW"]`: sends as much as one packet can carry. The path's fee comes out of it.
    pub(crate) async fn pay_back(
        &self,
        request: &Request<'_>,
        stale_at: Timestamp,
    ) -> Result<Served, Reject> {
        request.must_be_unpaid()?;
        let (bill, _) = self.hold_payment(request, Amount::ZERO, true, Some(stale_at)).await?;
        let account = Account::Prepaid(request.payer);
        let connector = &self.sender.connector;
        let destination = match &request.envelope.reply_to {
            Some(address) => address.clone(),
            None => Address::of_key(&request.payer).child(service::REFUND).map_err(internal)?,
        };
        let mut amount =
            self.ledger.balance(&account).available().min(connector.terms().max_packet_amount);
        let mut fee = Amount::ZERO;
        while !amount.is_zero() {
            let way = connector.ways(&destination, true)?.into_iter().next();
            let way = way.ok_or_else(Reject::no_route)?;
            fee = way.fee;
            if amount <= fee {
                return Err(refusal(
                    RefusalKind::Blocked,
                    format_args!("the path's fee of {fee} would take all of the {amount}"),
                ));
            }
            // The payer refuses less, so no hop can keep more than the fee that it announced.
            let envelope = Envelope { min: Some(amount.excess_over(fee)), ..Envelope::default() };
            let addressing = Addressing {
                way: &way,
                to: request.payer,
                destination: &destination,
                is_sealed: request.is_sealed,
                purpose: None,
            };
            match self.sender.refund(addressing, amount, envelope).await {
                Ok(()) => break,
                Err(reject)
                    if matches!(
                        reject.code,
                        Code::INSUFFICIENT_LIQUIDITY | Code::AMOUNT_TOO_LARGE
                    ) && amount.units() / 2 > fee.units() =>
                {
                    amount = (amount.units() / 2).into();
                }
                Err(reject) => {
                    return Err(refusal(
                        RefusalKind::Error,
                        format_args!("the money did not get through: {reject}"),
                    ));
                }
            }
        }
        let left = self.ledger.balance(&account).available();
        let withdrawn = Withdrawn { withdrawn: amount, received: amount.excess_over(fee), left };
        Ok(bill.served(request.fulfill(stoa_toon::encode(&withdrawn).map_err(internal)?)))
    }

    /// `.refund`.
    pub(crate) fn take_refund(request: &Request<'_>) -> Served {
        let posting = Posting::default().credit(Account::Refunds, request.amount);
        Served { fulfill: request.fulfill(""), posting, then: None, is_kept: false }
    }
}
