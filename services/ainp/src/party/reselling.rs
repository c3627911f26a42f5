//! An intent that this agent's broker has matched to a seller that takes none here. The agent hires that
//! seller, and charges what that has cost.

use serde_json::{Value, json};
use stoa_client::Watcher;
use stoa_market::ainp::{Envelope, ErrorCode, Fault};
use stoa_runtime::ErrorKind;
use stoa_settlement::Amount;
use stoa_trade::HireRequest;

use super::records::IntentRecord;
use super::selling::input_of;
use crate::broker::Resale;
use crate::party::Intents;

fn hire_for(intent: &Envelope, capability: &str, resale: Resale) -> HireRequest {
    HireRequest {
        capability: capability.into(),
        input: input_of(intent, false),
        agent: Some(resale.seller.to_string()),
        max: Some(resale.most),
        // So that a restart picks the job up, and does not pay again.
        request_id: Some(format!("intent {}", intent.name())),
        untrusted: true,
        ..HireRequest::default()
    }
}

impl Intents {
    /// What a resale that has failed has cost this agent. Its buyer bears that, or a buyer could be its own
    /// seller, and take the broker's money.
    pub(super) async fn loss_on(&self, record: &IntentRecord, intent: &Envelope) -> Amount {
        let Some((resale, capability)) = record.resale.zip(record.capability.as_deref()) else {
            return Amount::ZERO;
        };
        self.market.outlay_of(&hire_for(intent, capability, resale)).await.unwrap_or(resale.most)
    }

    /// Others' intents are paid for in advance, but must leave the operator half of the day's limit, and
    /// must not ask for approvals.
    fn may_spend_for_others(&self, amount: Amount) -> bool {
        let limit = self.broker.live.load().limits.spend_per_day;
        let left = self.ledger.balance(&self.broker.connector.spending()).available();
        left.excess_over(amount).units() >= limit.units() / 2
            && amount <= self.spending.unapproved_most()
    }

    /// Gives the result and its cost.
    pub(super) async fn resell(
        &self,
        intent: &Envelope,
        capability: &str,
        resale: Resale,
    ) -> Result<(Value, Amount), Fault> {
        let is_own = self.dids.is_own_did(&intent.from);
        if !is_own && !self.may_spend_for_others(resale.most) {
            return Err(ErrorCode::RateLimitExceeded
                .because("this broker cannot spend that much for others now"));
        }
        let request = hire_for(intent, capability, resale);
        let hired = self.market.hire_as_asked(request, Watcher::default()).await;
        let hired = hired.map_err(|error| match error.kind() {
            _ if is_own => ErrorCode::InternalError.because(error),
            ErrorKind::Refused => {
                ErrorCode::InternalError.because("its seller did not do the work")
            }
            _ => crate::envelopes::internal(error),
        })?;
        let output = hired.result.map(|result| result.content);
        Ok((
            json!({ "output": output, "seller": resale.seller }),
            hired.paid.saturating_add(hired.change),
        ))
    }
}
