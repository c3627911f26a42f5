//! `.storage`: keeps an event, and passes it on if asked.

use stoa_connector::{Reject, Served, Shortfall};
use stoa_identity::VerifiedEvent;
use stoa_relay::{Refusal, Sponsor, StoreError};
use stoa_settlement::{Amount, Service};

use crate::billing::Charge;
use crate::request::{Request, store_failure};
use crate::{Provider, gossip, prices};

impl Provider {
    /// Whether any follow would hear of an event that came by this request.
    pub(crate) fn can_pass_on(&self, request: &Request<'_>) -> bool {
        gossip::listeners(&self.sender, request.link.peer().key()).next().is_some()
    }

    pub(crate) async fn store_paid(
        &self,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        request.may_bring(&event)?;
        let hops = gossip::hops_for(&event, request.envelope.hops)?;
        let hops = if hops > 0 && self.can_pass_on(request) { hops } else { 0 };
        let passing_fee = prices::total(Amount::ZERO, self.prices.load().forward, hops.into());
        let full_price = prices::total(
            passing_fee,
            prices::to_store(&self.prices.load(), event.kind, event.to_json().len()),
            1,
        );
        if request.amount.is_zero() && self.store.policy().names.are_asked_to_forget(&event) {
            self.store.vanish(event).await.map_err(store_failure)?;
            return Ok(request.fulfill("").into());
        }
        let is_free = (request.amount < full_price || request.envelope.exact)
            && prices::is_free_kind(event.kind)
            && self.sender.connector.routes().is_member(&event.pubkey);
        let sponsor = is_free
            .then_some(Sponsor { key: event.pubkey, quota_bytes: self.quotas.load().member_bytes });

        let price = if is_free { passing_fee } else { full_price };
        let charge = Charge {
            fee: Some((Service::Forward, passing_fee)),
            ..Charge::new(Service::Store, price)
        };
        if self.shortfall(request, price).is_some()
            && self.store.contains(event.id).await.map_err(store_failure)?
        {
            return Err(request.not_stored(Refusal::Duplicate.into()));
        }
        let bill = self.bill(request, charge).await?;
        let round = self.gossip.reserve(hops)?;
        // The event has its place in the store's queue once the insert is first polled.
        let (stored, ()) =
            tokio::join!(biased; self.store.insert(event, sponsor), async { request.pass_turn() });
        let stored = stored.map_err(|error| match error {
            StoreError::Refused(Refusal::Quota) => {
                Shortfall::new(full_price, request.amount).into()
            }
            other => request.not_stored(other),
        })?;
        if let Some(round) = round {
            self.pass_on(round, stored.event().clone(), request.link.peer().key());
        }
        Ok(bill.served(request.fulfill("")))
    }
}
