//! What one payer has had of one capability: its subscription, and its spending in this session.

use serde::{Deserialize, Serialize};
use stoa_connector::Reject;
use stoa_identity::PublicKey;
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, LedgerError, Posting, Record, Records};
use tokio::sync::OwnedMutexGuard;

use crate::Provider;
use crate::jobs::{SaleTerms, Worker};
use crate::request::refusal;
use crate::wire::RefusalKind;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Usage {
    subscribed_until: Timestamp,
    session_until: Timestamp,
    spent: Amount,
}

impl Record for Usage {
    const KIND: &'static str = "tab";
}

/// The sole right to change any payer's usage, until the change is on disk.
pub(super) type UsageLock = Option<OwnedMutexGuard<()>>;

fn name(worker: &Worker, payer: PublicKey) -> Vec<u8> {
    [payer.as_bytes(), worker.name().unwrap_or_default().as_bytes()].concat()
}

impl Provider {
    pub(super) async fn usage(
        &self,
        worker: &Worker,
        payer: PublicKey,
    ) -> Result<(Usage, UsageLock), LedgerError> {
        if worker.terms.subscription.is_none() && worker.terms.session.is_none() {
            return Ok((Usage::default(), None));
        }
        let turn = self.jobs.usage_lock.clone().lock_owned().await;
        let usage = self.ledger.records::<Usage>().get(&name(worker, payer)).await?;
        Ok((usage.unwrap_or_default(), Some(turn)))
    }
}

impl Usage {
    /// Nothing while a subscription lasts.
    pub(super) fn due(&self, price: Amount) -> Amount {
        if self.subscribed_until > Clock::now() { Amount::ZERO } else { price }
    }

    fn spent_in_session(&self) -> Amount {
        if self.session_until > Clock::now() { self.spent } else { Amount::ZERO }
    }

    pub(super) fn check_room(&self, terms: &SaleTerms, more: Amount) -> Result<(), Reject> {
        match terms.session {
            Some((most, length)) if self.spent_in_session().saturating_add(more) > most => {
                let seconds = length.as_secs();
                let reason = format!(
                    "this would pass max_per_session, which is {most} in {seconds} seconds"
                );
                Err(refusal(RefusalKind::Blocked, reason))
            }
            _ => Ok(()),
        }
    }

    /// `cost` is for the work, and `charged` has any extras too.
    pub(super) fn write(
        mut self,
        posting: Posting,
        worker: &Worker,
        payer: PublicKey,
        cost: Amount,
        charged: Amount,
    ) -> Posting {
        let now = Clock::now();
        if let Some(length) = worker.terms.subscription.filter(|_| !cost.is_zero()) {
            self.subscribed_until = now + length;
        }
        if let Some((_, length)) = worker.terms.session {
            self.spent = self.spent_in_session().saturating_add(charged);
            if self.session_until <= now {
                self.session_until = now + length;
            }
        }
        match self.subscribed_until.max(self.session_until) {
            Timestamp::MIN => posting,
            until => Records::put(posting, &name(worker, payer), &self, Some(until)),
        }
    }
}
