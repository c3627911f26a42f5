//! Keeps a subscription at another agent open and paid for.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use stoa_handlers::wire::{Envelope, MAX_WINDOW, PushState, Subscribed, feature, service};
use stoa_handlers::{Inbox, ReceivedPush};
use stoa_identity::PublicKey;
use stoa_relay::Query;
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_settlement::Amount;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Update, Updates};
use crate::client::query_payload;
use crate::errors::{garbled, refused};
use crate::pages::EventCheck;
use crate::payment::{Budget, Order, Reply, is_too_much, quoted};

/// A provider that has restarted has forgotten the subscription, and cannot say so.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_AFTER_OUTAGE: Duration = Duration::from_secs(1);
const PROBE_AFTER_CHANGE: Duration = Duration::from_millis(100);
const CLOSE_PATIENCE: Duration = Duration::from_secs(1);
/// Deposits double, so that a short subscription leaves little behind and a long one pays seldom.
/// One is larger than the largest only for events that are already waiting.
const FIRST_DEPOSIT: Amount = Amount::new(100);
const LARGEST_DEPOSIT: Amount = Amount::new(1000);

/// For each provider, what this agent's open subscriptions have deposited and not seen drawn. They
/// share one prepaid credit, so one may use what another paid in.
#[derive(Default)]
pub(crate) struct Deposits(Mutex<HashMap<PublicKey, Weak<Mutex<Amount>>>>);

impl Deposits {
    pub(crate) fn are_in_use_at(&self, provider: &PublicKey) -> bool {
        self.0.lock().get(provider).is_some_and(|undrawn| undrawn.strong_count() > 0)
    }

    fn at(&self, provider: PublicKey) -> Arc<Mutex<Amount>> {
        let mut all = self.0.lock();
        all.retain(|_, undrawn| undrawn.strong_count() > 0);
        let undrawn = all.get(&provider).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(provider, Arc::downgrade(&undrawn));
        undrawn
    }
}

pub(crate) struct Subscriber {
    budget: Budget,
    /// The most that it may cost, which is all that a provider is told that it may draw.
    max: Amount,
    /// What `max` becomes once a person approves.
    max_if_approved: Amount,
    /// A provider never raises the budget of a subscription that it keeps.
    must_reopen: bool,
    inbox: Inbox,
    check: EventCheck,
    updates: Updates,
    /// What was used up: the provider's charges, and the fees on deposits.
    cost: Arc<AtomicU64>,
    undrawn: Arc<Mutex<Amount>>,
    cursor: Option<String>,
    last_serial: u64,
    has_seen_end_of_stored: bool,
    /// A demand for money may have crossed a deposit, so only the second in a row is believed.
    has_doubted_demand: bool,
    next_deposit: Amount,
}

impl Subscriber {
    pub(crate) async fn open(
        budget: Budget,
        query: Arc<Query>,
        updates: Updates,
        cost: Arc<AtomicU64>,
    ) -> Result<Self> {
        let mut subscriber = Self {
            inbox: budget
                .buyer
                .provider
                .open_inbox(budget.recipient.key, stoa_identity::random_nonce()),
            max: budget.max.min(budget.buyer.spending.unapproved_most()),
            max_if_approved: budget.max,
            must_reopen: false,
            undrawn: budget.buyer.deposits.at(budget.recipient.key),
            check: EventCheck::new(query),
            budget,
            updates,
            cost,
            cursor: None,
            last_serial: 0,
            has_seen_end_of_stored: false,
            has_doubted_demand: false,
            next_deposit: FIRST_DEPOSIT,
        };
        subscriber.renew().await?;
        // From here on an outage is waited out between pushes, not in place of them.
        subscriber.budget.patience = Duration::ZERO;
        Ok(subscriber)
    }

    pub(crate) async fn run(mut self) {
        let tasks = self.budget.buyer.tasks.clone();
        let updates = self.updates.clone();
        let ended = tokio::select! {
            Err(error) = self.serve() => Some(error),
            () = updates.closed() => None,
            () = tasks.stopping() => None,
        };
        if let Ok(payload) = query_payload(&json!(["CLOSE", self.inbox.id()])) {
            let close = Order::new(service::QUERY, payload, Envelope::default());
            let _ = timeout(CLOSE_PATIENCE, self.budget.send(close)).await;
        }
        if let Some(error) = ended {
            let _ = tasks.unless_stopped(updates.send(Err(error))).await;
        }
    }

    async fn serve(&mut self) -> Result<Infallible> {
        let mut changes = self.budget.buyer.connector.changes();
        let mut probe_at = Instant::now() + PROBE_INTERVAL;
        loop {
            let step = tokio::select! {
                Some(push) = self.inbox.next() => self.take(push).await,
                () = sleep_until(probe_at) => self.renew().await,
                Ok(()) = changes.changed() => {
                    probe_at = probe_at.min(Instant::now() + PROBE_AFTER_CHANGE);
                    continue;
                }
            };
            probe_at = match step {
                Ok(()) if probe_at > Instant::now() => probe_at,
                Ok(()) => Instant::now() + PROBE_INTERVAL,
                Err(error) if error.is_outage() => Instant::now() + PROBE_AFTER_OUTAGE,
                Err(error) => return Err(error),
            };
        }
    }

    async fn take(&mut self, ReceivedPush { push, acknowledge }: ReceivedPush) -> Result<()> {
        // A push that is sent again keeps its serial number.
        let is_new = push.serial > self.last_serial || push.serial == 0;
        if is_new {
            self.note_drawn(push.paid);
            self.has_doubted_demand &= push.paid.is_zero();
        }
        for event in push.events {
            if let Some(event) = self.check.admit(event) {
                self.tell(Update::Event(event)).await?;
            }
        }
        if push.state == PushState::Eose
            && !std::mem::replace(&mut self.has_seen_end_of_stored, true)
        {
            self.tell(Update::EndOfStored).await?;
        }
        let _ = acknowledge.send(());
        if !is_new {
            return Ok(());
        }
        self.last_serial = push.serial;
        self.cursor = Some(push.cursor);
        match push.state {
            PushState::Unpaid => {
                // A demand that has crossed a deposit finds it among what is undrawn.
                let uncovered = push.backlog.excess_over(*self.undrawn.lock());
                self.next_deposit = self.next_deposit.max(uncovered);
                self.deposit(push.required.max(1.into()), Amount::ZERO).await
            }
            PushState::Closed => Err(ErrorKind::Refused.because(format_args!(
                "{} closed the subscription: {:.200}",
                self.budget.recipient.name, push.reason
            ))),
            PushState::Stored | PushState::Eose | PushState::Live => Ok(()),
        }
    }

    async fn tell(&self, update: Update) -> Result<()> {
        self.updates.send(Ok(update)).await.map_err(|_| Error::stopped())
    }

    /// Free while the subscription is open. Otherwise opens it, from prepaid credit if there is any.
    async fn renew(&mut self) -> Result<()> {
        let probe = self.budget.send(self.request(Amount::ZERO)?.repeatable()).await?;
        let Some(quote) = quoted(&probe) else { return self.note_opened(probe) };
        let price = quote.required;
        if price > self.unused() {
            return self.raise_limit().await;
        }
        if self.budget.seller_has(feature::EXACT) && quote.credit != Some(price) {
            return self.deposit(price, price).await;
        }
        self.budget.max = self.unused();
        self.budget.spent = Amount::ZERO;
        let mut from_credit = self.request(price)?;
        from_credit.envelope.credit = price;
        match self.budget.send(from_credit).await? {
            reply if quoted(&reply).is_some() => self.deposit(price, price).await,
            reply => self.note_opened(reply),
        }
    }

    /// Pays in at least `required`, of which `opening_price` is taken at once.
    async fn deposit(&mut self, required: Amount, opening_price: Amount) -> Result<()> {
        // A provider that asks for more without drawing what it has gets no more than the limit.
        let fee = self.budget.expected_fee();
        let undrawn = self.undrawn.lock().excess_over(required);
        let unused = self.unused().excess_over(fee);
        let allowed = unused.excess_over(undrawn);
        if required > allowed.excess_over(fee) {
            // Another subscription's deposit is there to be drawn on, or soon will be used up.
            let is_shared = Arc::strong_count(&self.undrawn) > 1;
            let may_wait = required <= unused.excess_over(fee)
                && (is_shared || !std::mem::replace(&mut self.has_doubted_demand, true));
            return if may_wait { Ok(()) } else { self.raise_limit().await };
        }
        let mut deposit = self.next_deposit.clamp(required, allowed.excess_over(fee));
        loop {
            let mut order = self.request(opening_price.saturating_add(fee))?;
            order.price = deposit;
            order.envelope.min = Some(deposit);
            self.budget.max = allowed;
            self.budget.spent = Amount::ZERO;
            // Counted first, as another subscription may draw on it before the reply comes.
            self.change_undrawn(|undrawn| undrawn.saturating_add(deposit));
            let reply = self.budget.send(order).await;
            if !matches!(reply, Ok(Ok(_))) {
                self.change_undrawn(|undrawn| undrawn.excess_over(deposit));
            }
            let reply = reply?;
            if deposit > required && reply.as_ref().is_err_and(is_too_much) {
                deposit = required.max((deposit.units() / 2).into());
                continue;
            }
            if reply.is_ok() {
                self.add_cost(self.budget.spent.excess_over(deposit));
                self.next_deposit =
                    LARGEST_DEPOSIT.min(deposit.checked_mul(2).unwrap_or(Amount::MAX));
            }
            return self.note_opened(reply);
        }
    }

    /// A REQ that itself costs `own_cost`.
    /// The budget leaves room for one more deposit's fee, as pushes can use it all up while that
    /// deposit is on its way.
    fn request(&self, own_cost: Amount) -> Result<Order> {
        let filters = self.check.query.filters().iter().map(|filter| json!(filter));
        let content: Value =
            [json!("REQ"), json!(self.inbox.id())].into_iter().chain(filters).collect();
        let envelope = Envelope {
            keep: !self.must_reopen,
            cursor: self.cursor.clone(),
            window: MAX_WINDOW,
            budget: Some(
                self.unused().excess_over(own_cost).excess_over(self.budget.expected_fee()),
            ),
            reply_to: self.budget.own_address(service::PUSH),
            ..Envelope::default()
        };
        Ok(Order::new(service::QUERY, query_payload(&content)?, envelope))
    }

    fn note_opened(&mut self, reply: Reply) -> Result<()> {
        let data = reply.map_err(|rejected| refused(&rejected))?;
        let Subscribed { cursor, paid } = stoa_toon::decode(&data).map_err(garbled)?;
        self.cursor.get_or_insert(cursor);
        self.must_reopen = false;
        self.note_drawn(paid);
        Ok(())
    }

    fn note_drawn(&self, amount: Amount) {
        self.add_cost(amount);
        self.change_undrawn(|undrawn| undrawn.excess_over(amount));
    }

    fn change_undrawn(&self, change: impl FnOnce(Amount) -> Amount) {
        let mut undrawn = self.undrawn.lock();
        *undrawn = change(*undrawn);
    }

    fn add_cost(&self, more: Amount) {
        let cost = self.cost.load(Ordering::Relaxed).saturating_add(more.units());
        self.cost.store(cost, Ordering::Relaxed);
    }

    fn unused(&self) -> Amount {
        self.max.excess_over(self.cost.load(Ordering::Relaxed).into())
    }

    /// Goes on past `approval.over` if a person approves. At its own limit the subscription ends.
    async fn raise_limit(&mut self) -> Result<()> {
        let Budget { buyer, recipient, clearance, .. } = &self.budget;
        if self.max >= self.max_if_approved {
            return Err(ErrorKind::OverLimit.because(format_args!(
                "the subscription at {} has reached its limit of {} (--max)",
                recipient.name, self.max
            )));
        }
        clearance.approve(buyer, || buyer.peering.named(&recipient.key), service::QUERY).await?;
        self.max = self.max_if_approved;
        self.must_reopen = true;
        Box::pin(self.renew()).await
    }
}
