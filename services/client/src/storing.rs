//! Stores events, here or at another agent: one, or many side by side and in order.

use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::Code;
use stoa_handlers::wire::{Envelope, feature, service};
use stoa_handlers::{MAX_HOPS, Rejected};
use stoa_identity::{Draft, Event, EventId, VerifiedEvent, kind};
use stoa_relay::{Refusal, StoreError};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;

use crate::Client;
use crate::client::order;
use crate::errors::refused;
use crate::payment::{Budget, Order, Reply};
use crate::window::Window;

const MAX_STORES_AT_ONCE: usize = 1024;
/// As much as a window of pages.
const MAX_BYTES_AT_ONCE: usize = 4 * 1024 * 1024;

/// An event that is on the other agent's disk.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Receipt {
    /// The event.
    pub id: EventId,
    /// What it cost, fees included.
    pub paid: Amount,
    /// It was there already.
    pub duplicate: bool,
}

/// Whether an event was refused for what it is, so that others may still be stored.
pub fn is_events_fault(error: &Error) -> bool {
    error.kind() == ErrorKind::Refused && error.code().is_none_or(|code| code == "F99")
}

fn receipt(id: EventId, reply: Reply, paid: Amount) -> Result<Receipt> {
    match reply {
        Ok(_) => Ok(Receipt { id, paid, duplicate: false }),
        Err(Rejected { is_duplicate: true, .. }) => Ok(Receipt { id, paid, duplicate: true }),
        Err(rejected) => Err(refused(&rejected)),
    }
}

/// Whether a request in a window has had its last word, and is not to be sent again.
fn is_settled(reply: &Reply) -> bool {
    reply.as_ref().err().is_none_or(|Rejected { reject, was_paid, .. }| {
        *was_paid
            || (matches!(reject.code, Code::APPLICATION | Code::TIMED_OUT) && !reject.is_daily_cap)
    })
}

impl Budget {
    /// A duplicate that a second try has found is the first try's doing, and was paid for.
    fn paid_by_first_try(&mut self, reply: Reply) -> Reply {
        if self.unanswered.is_zero() || !reply.as_ref().is_err_and(|it| it.is_duplicate) {
            return reply;
        }
        let outlay = std::mem::take(&mut self.unanswered);
        self.count_as_paid(outlay);
        Ok(Default::default())
    }
}

impl Client {
    /// Signs an event and stores it.
    pub async fn publish(&self, draft: Draft) -> Result<Receipt> {
        self.publish_event(self.buyer.keys.sign(draft)).await
    }

    /// Stores anyone's signed event. Doing so twice costs nothing more.
    pub async fn publish_event(&self, event: VerifiedEvent) -> Result<Receipt> {
        self.publish_within(self.budget().as_mut(), event).await
    }

    async fn publish_within(
        &self,
        budget: Option<&mut Budget>,
        event: VerifiedEvent,
    ) -> Result<Receipt> {
        if self.hops > MAX_HOPS {
            return Err(invalid(format_args!("an event is passed on at most {MAX_HOPS} times")));
        }
        let id = event.id;
        let spending = &self.buyer.spending;
        spending.clear_for_sending(&event, || self.buyer.peering.named(&self.provider())).await?;
        let Some(budget) = budget else {
            let duplicate = self.store_here(event).await?;
            return Ok(Receipt { id, paid: Amount::ZERO, duplicate });
        };
        let before = budget.spent;
        let reply = budget.buy(self.store_order(&event)?, self.price_of(&event)).await?;
        let reply = budget.paid_by_first_try(reply);
        receipt(id, reply, budget.spent.excess_over(before))
    }

    fn store_order(&self, event: &Event) -> Result<Order> {
        let envelope = Envelope { hops: self.hops, ..Envelope::default() };
        // A provider that restarts forgets an ephemeral event, and would charge for it again.
        let is_repeatable = !kind::is_ephemeral(event.kind);
        Ok(Order { is_repeatable, ..order(service::STORAGE, event, envelope)? })
    }

    fn price_of(&self, event: &Event) -> Option<Amount> {
        let is_member = self.buyer.connector.routes().is_member(&event.pubkey);
        self.buyer.sellers.price_of_store(&self.provider(), event, self.hops, is_member)
    }

    /// Stores the events in their order, many at a time and all within one limit, and gives the outcome
    /// of each. One that is refused stops no other. After any other failure the rest are not sent.
    pub async fn publish_all(&self, events: Vec<VerifiedEvent>) -> Vec<Result<Receipt>> {
        let mut budget = self.budget();
        let mut window = Window::new(MAX_STORES_AT_ONCE);
        let mut outcomes: Vec<Option<Result<Receipt>>> = vec![None; events.len()];
        while let Some(next) = outcomes.iter().position(Option::is_none) {
            if let Some(budget) = &mut budget {
                self.store_round(budget, &mut window, &events[next..], &mut outcomes[next..]).await;
            }
            // Alone it gets a quote, settling and retries, or else its own error.
            if outcomes[next].is_none() {
                outcomes[next] =
                    Some(self.publish_within(budget.as_mut(), events[next].clone()).await);
                window.note_round(1, 1);
            }
            // What got no answer may have been paid for.
            if let Some(budget) = &mut budget {
                budget.max = budget.max.excess_over(std::mem::take(&mut budget.unanswered));
            }
            let mut errors = outcomes[next..].iter().flatten().filter_map(|it| it.as_ref().err());
            if let Some(fatal) = errors.find(|error| !is_events_fault(error)) {
                let unsent = ErrorKind::Stopped
                    .about("it was not sent, because of an earlier one", fatal.clone());
                return outcomes.into_iter().map(|it| it.unwrap_or(Err(unsent.clone()))).collect();
            }
        }
        outcomes.into_iter().flatten().collect()
    }

    /// Sends side by side as many of the first events as can be paid at once. One that is not settled
    /// keeps no outcome, and its provider then refuses those after it too.
    async fn store_round(
        &self,
        budget: &mut Budget,
        window: &mut Window,
        events: &[VerifiedEvent],
        outcomes: &mut [Option<Result<Receipt>>],
    ) {
        if !budget.seller_has(feature::WINDOWS) || self.hops > MAX_HOPS {
            return;
        }
        let mut orders = Vec::new();
        let mut bytes = 0;
        let unsettled = events.iter().zip(&*outcomes).take_while(|(_, outcome)| outcome.is_none());
        let prices = unsettled.map_while(|(event, _)| {
            let price =
                self.price_of(event).filter(|_| !self.buyer.spending.is_held_back(event))?;
            let order = self.store_order(event).ok().filter(|it| !it.payload.is_large())?;
            bytes += order.payload.bytes();
            orders.push((order, price));
            (bytes <= MAX_BYTES_AT_ONCE).then_some(price)
        });
        let mut shares = window.shares(budget, prices);
        if shares.len() < 2 {
            return;
        }

        let run = Some(rand::random());
        let mut storing = Vec::new();
        for ((share, (mut order, price)), turn) in shares.iter_mut().zip(orders).zip(0..) {
            order.envelope = Envelope { run, turn, ..order.envelope };
            // A retry would be out of its turn.
            share.patience = std::time::Duration::ZERO;
            let order = share.as_guess(order, price);
            storing.push(share.send(order));
        }
        let replies = join_all(storing).await;
        let mut passed = 0;
        for (((reply, share), event), outcome) in
            replies.into_iter().zip(&mut shares).zip(events).zip(outcomes)
        {
            let reply = reply.map(|reply| share.paid_by_first_try(reply));
            budget.spent = budget.spent.saturating_add(share.spent);
            budget.unanswered = budget.unanswered.saturating_add(share.unanswered);
            *outcome = reply.ok().filter(is_settled).map(|it| receipt(event.id, it, share.spent));
            passed += usize::from(outcome.is_some());
        }
        budget.max = budget.max.excess_over(std::mem::take(&mut budget.unanswered));
        window.note_round(shares.len(), passed);
    }

    /// Says whether it was there already.
    async fn store_here(&self, event: VerifiedEvent) -> Result<bool> {
        if event.is_protected() && event.pubkey != self.buyer.identity.pubkey {
            let cause = "restricted: only its author may publish a protected event";
            return Err(ErrorKind::Refused.because(cause));
        }
        let is_duplicate = match self.buyer.store.insert(event.clone(), None).await {
            Ok(_) => false,
            Err(StoreError::Refused(Refusal::Duplicate)) => true,
            Err(error) => return Err(Error::from(error)),
        };
        self.buyer.provider.spread(event, self.hops).await;
        Ok(is_duplicate)
    }
}
