//! REQ and CLOSE: opens, tops up and closes subscriptions.

use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Reject, Served};
use stoa_relay::{Filter, Position, Query};
use stoa_routing::{Address, Destination};
use stoa_seams::Timestamp;
use stoa_settlement::{Account, Amount, Service};
use tokio::sync::Notify;

use crate::billing::Charge;
use crate::pusher::Pusher;
use crate::request::{Request, internal, invalid};
use crate::subscriptions::Subscription;
use crate::wire::{MAX_WINDOW, Subscribed, service};
use crate::{Provider, prices};

const MAX_ID_CHARS: usize = 64;

impl Provider {
    pub fn open_subscriptions(&self) -> usize {
        self.subscriptions.count()
    }

    pub(crate) async fn subscribe(
        &self,
        request: &Request<'_>,
        id: String,
        filters: Vec<Filter>,
        stale_at: Timestamp,
    ) -> Result<Served, Reject> {
        let envelope = &request.envelope;
        let payer = request.payer;
        if !(1..=MAX_ID_CHARS).contains(&id.chars().count()) {
            return Err(invalid(format_args!(
                "a subscription's id has from 1 to {MAX_ID_CHARS} characters"
            )));
        }
        let (destination, is_direct) = self.push_route(request)?;
        let is_sealed = request.is_sealed;
        let query = Arc::new(
            Query::new(filters, (is_direct || is_sealed).then_some(payer)).map_err(invalid)?,
        );
        let from = envelope
            .cursor
            .as_ref()
            .map(|cursor| Position::parse(cursor, &query))
            .transpose()
            .map_err(invalid)?;
        let old = self.subscriptions.get(&payer, &id);
        if old.is_none() {
            self.subscriptions.check_room(request.link)?;
        }
        let same = old.as_ref().filter(|old| old.query.filters() == query.filters());
        let kept = same.filter(|old| {
            envelope.keep
                && (&old.destination, old.is_direct, old.is_sealed)
                    == (&destination, is_direct, is_sealed)
                && (!is_direct || old.link.peer() == request.link.peer())
        });
        let goes_on = kept.is_some()
            || same.is_some_and(|old| envelope.cursor.as_ref() == Some(&old.cursor.lock()));
        let price = if goes_on {
            Amount::ZERO
        } else {
            prices::unless_free(&query, self.prices.load().subscribe)
        };

        let charge = Charge {
            main: Account::Prepaid(payer),
            price,
            fee: Some((Service::Subscribe, price)),
            // Asking whether it is still open changes nothing, and needs no write.
            is_once: kept.is_none() || !request.amount.is_zero(),
            stale_at: Some(stale_at),
        };
        let bill = self.bill(request, charge).await?;
        if request.amount > price && envelope.min.is_none() {
            return Err(invalid("a deposit needs `min`, or a hop could keep most of it"));
        }
        let fulfill = |cursor| {
            stoa_toon::encode(&Subscribed { cursor, paid: price })
                .map(|data| request.fulfill(data))
                .map_err(internal)
        };
        let provider = self.clone();
        let is_deposit = request.amount > price;
        let budget = envelope.budget.unwrap_or(Amount::MAX);
        if let Some(kept) = kept.cloned() {
            let cursor = kept.cursor.lock().clone();
            return Ok(bill.served_then(fulfill(cursor)?, move || match is_deposit {
                true => {
                    // The fee on a deposit comes out of what the subscriber meant to spend.
                    let mut left = kept.budget.lock();
                    *left = budget.excess_over(*kept.unacknowledged.lock()).min(*left);
                    provider.subscriptions.nudge_all(&payer);
                }
                false => kept.nudged.notify_one(),
            }));
        }

        let is_resumed = from.is_some();
        let feed = self.store.feed(query.clone(), from);
        let cursor = feed.position().to_string();
        let subscription = Arc::new(Subscription {
            payer,
            id,
            query,
            destination,
            link: request.link.clone(),
            is_direct,
            is_sealed,
            window: envelope.window.clamp(1, MAX_WINDOW).into(),
            cursor: Mutex::new(cursor.clone()),
            budget: Mutex::new(budget),
            unacknowledged: Mutex::default(),
            nudged: Notify::new(),
            tasks: self.sender.connector.tasks().child(),
            turn: old.map(|old| old.turn.clone()).unwrap_or_default(),
        });
        let pusher = Pusher::new(self.clone(), subscription.clone(), feed, is_resumed);
        Ok(bill.served_then(fulfill(cursor)?, move || {
            provider.subscriptions.nudge_all(&payer);
            provider.subscriptions.insert(&subscription);
            subscription.tasks.clone().spawn_to_finish("push to a subscriber", async move {
                pusher.run().await;
                provider.subscriptions.remove(&subscription);
            });
        }))
    }

    /// Where pushes are addressed, and whether they go straight down the request's link.
    pub(crate) fn push_route(&self, request: &Request<'_>) -> Result<(Address, bool), Reject> {
        let Some(reply_to) = &request.envelope.reply_to else {
            return Ok((
                Address::of_key(&request.payer).child(service::PUSH).map_err(internal)?,
                request.is_direct,
            ));
        };
        let is_the_payers = match self.sender.connector.routes().lookup(reply_to) {
            Destination::Agent(key) => key == request.payer,
            Destination::Peer(peer) => request.link.peer() == peer,
            Destination::Unknown | Destination::Disputed => true,
            Destination::Here(_) => return Err(invalid("`reply_to` is this agent's own address")),
        };
        Ok((reply_to.clone(), request.is_direct && is_the_payers))
    }

    pub(crate) async fn unsubscribe(
        &self,
        request: &Request<'_>,
        id: String,
        stale_at: Timestamp,
    ) -> Result<Served, Reject> {
        let charge = Charge {
            is_once: true,
            stale_at: Some(stale_at),
            ..Charge::new(Service::Subscribe, Amount::ZERO)
        };
        let bill = self.bill(request, charge).await?;
        if let Some(open) = self.subscriptions.get(&request.payer, &id) {
            open.tasks.stop();
        }
        Ok(bill.served(request.fulfill("")))
    }
}
