//! Runs one subscription: draws on the prepaid credit for a round of pushes, sends them, and waits
//! for their acknowledgement.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stoa_identity::Digest;
use stoa_relay::{Delivery, Feed, Phase, Position, Stored};
use stoa_seams::Clock;
use stoa_settlement::{
    Account, Amount, DecodeError, LedgerError, Posting, RawRecord, RawRecords, Service,
};
use stoa_toon::Batch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::push_delivery::Outgoing;
use crate::subscriptions::Subscription;
use crate::wire::{Envelope, Push, PushState};
use crate::{Payload, Provider, prices};

/// How long a subscriber may stay out of credit.
const PATIENCE: Duration = Duration::from_secs(600);
/// An empty push finds out whether an idle subscriber is still there.
const HEARTBEAT: Duration = Duration::from_secs(300);
const LEDGER_RETRY: Duration = Duration::from_secs(2);
/// Room for a push's own fields beside its events.
const HEAD_BYTES: usize = 512;
const PAID_MEMORY: Duration = Duration::from_secs(30 * 86_400);
/// More than a round holds.
const MAX_PAID_UNSEEN: usize = 16_384;

/// Each with the position just past it.
type Events = [(Arc<Stored>, Position)];

/// The events of one push.
#[derive(Default)]
struct Load {
    batch: Batch,
    count: usize,
    price: Amount,
}

impl Load {
    /// It is one event that fits no packet, and goes in parts.
    fn is_large(&self) -> bool {
        self.batch.len() < self.count
    }
}

enum End {
    /// It was closed or replaced, or the subscriber has gone.
    Quietly,
    Saying(String),
}

impl<E: std::error::Error> From<E> for End {
    fn from(error: E) -> Self {
        tracing::error!("a subscription failed: {error}");
        Self::Saying("error: the agent could not go on".into())
    }
}

pub(crate) struct Pusher {
    provider: Provider,
    subscription: Arc<Subscription>,
    feed: Feed,
    is_resumed: bool,
    /// Events that were paid for and not acknowledged, by `seq`. Kept in the ledger with each
    /// charge, so that sending them again is free even after a crash.
    paid_unseen: BTreeSet<u64>,
    serial: u64,
    /// The last push asked for money.
    has_asked: bool,
}

impl Pusher {
    pub(crate) fn new(
        provider: Provider,
        subscription: Arc<Subscription>,
        feed: Feed,
        is_resumed: bool,
    ) -> Self {
        let serial = u64::try_from(Clock::since_1970().as_micros()).unwrap_or_default();
        Self {
            provider,
            subscription,
            feed,
            is_resumed,
            paid_unseen: BTreeSet::new(),
            serial,
            has_asked: false,
        }
    }

    pub(crate) async fn run(mut self) {
        let turn = self.subscription.turn.clone();
        let _turn = turn.lock().await;
        let Err(end) = self.deliver_all().await;
        self.subscription.tasks.stop();
        if let End::Saying(reason) = end {
            let push = Push { reason, ..self.head(PushState::Closed) };
            if let Ok(push) = Outgoing::new(push, &Batch::default(), None) {
                let sender = &self.provider.sender;
                let _ = self.subscription.try_each_way(sender, &push, Envelope::default()).await;
            }
        }
    }

    async fn deliver_all(&mut self) -> Result<std::convert::Infallible, End> {
        if self.is_resumed {
            let paid =
                self.provider.ledger.raw_records::<PaidPushes>().get(&self.subscription).await?;
            self.paid_unseen =
                paid.map_or_else(Default::default, |PaidPushes(paid)| paid.into_iter().collect());
        }
        let tasks = self.subscription.tasks.clone();
        let subscription = self.subscription.clone();
        let read_room = self.provider.push_room.clone();
        loop {
            // A whole window is read at once only while few others are, as it waits in memory.
            let packets = if self.feed.is_behind() { subscription.window } else { 0 };
            let room = read_room.try_acquire_many(packets as u32).ok();
            let bytes = room.as_ref().map_or(0, |room| room.num_permits() * Payload::ROOM);
            self.feed.set_bytes_per_read(bytes);
            let next = tasks
                .unless_stopped(timeout(HEARTBEAT, self.feed.next()))
                .await
                .map_err(|_| End::Quietly)?;
            let Delivery { phase, events } =
                next.unwrap_or(Ok(Delivery { phase: Phase::Live, events: Vec::new() }))?;
            let state = match phase {
                Phase::Stored => PushState::Stored,
                Phase::EndOfStored => PushState::Eose,
                Phase::Live => PushState::Live,
            };
            if events.is_empty() {
                let push = self.at_feed_position(state)?;
                self.deliver(&[push]).await?;
            }
            let mut unsent = events.as_slice();
            while !unsent.is_empty() {
                let sent = self.push_round(state, unsent).await?;
                unsent = &unsent[sent..];
            }
        }
    }

    /// Pushes as many as fit the window and can be paid for, and says how many.
    async fn push_round(&mut self, state: PushState, events: &Events) -> Result<usize, End> {
        let funds = self.await_funds(events).await?;
        let loads = self.cut_round(events, funds);
        let (sent, left) = events.split_at(loads.iter().map(|load| load.count).sum());
        let price = loads.iter().map(|load| load.price).fold(Amount::ZERO, Amount::saturating_add);
        if !self.charge(price, sent).await? {
            return Ok(0);
        }

        let mut round = Vec::new();
        let mut count = 0;
        for load in &loads {
            count += load.count;
            let (last, position) = &sent[count - 1];
            let push = Push { cursor: position.to_string(), paid: load.price, ..self.head(state) };
            round.push(Outgoing::new(push, &load.batch, load.is_large().then_some(last))?);
        }
        // What is sure to come next goes along, and saves a round trip.
        if loads.len() < self.subscription.window && !loads[0].is_large() {
            match left.first() {
                None if state == PushState::Stored && !self.feed.is_behind() => {
                    self.feed.next().await?;
                    round.push(self.at_feed_position(PushState::Eose)?);
                }
                Some((next, _)) if self.price_of(next) > funds.excess_over(price) => {
                    round.push(self.demand(left, sent[count - 1].1.to_string())?);
                }
                _ => {}
            }
        }
        drop(loads);
        self.deliver(&round).await?;
        for (stored, _) in sent {
            self.paid_unseen.remove(&stored.seq);
        }
        Ok(sent.len())
    }

    /// At least one load, as the funds cover the first event.
    fn cut_round(&self, mut events: &Events, mut funds: Amount) -> Vec<Load> {
        let mut loads = Vec::new();
        while loads.len() < self.subscription.window {
            let load = self.next_load(events, funds);
            // A large event goes alone, because its parts would keep the rest of a round waiting.
            let is_large = load.is_large();
            if load.count == 0 || (is_large && !loads.is_empty()) {
                break;
            }
            events = &events[load.count..];
            funds = funds.excess_over(load.price);
            loads.push(load);
            if is_large {
                break;
            }
        }
        loads
    }

    fn next_load(&self, events: &Events, funds: Amount) -> Load {
        let mut load = Load::default();
        for (stored, _) in events {
            let total = load.price.checked_add(self.price_of(stored));
            let Some(total) = total.filter(|total| *total <= funds) else { break };
            let fits = stored.json.len() <= 2 * Payload::ROOM
                && load.batch.push_within(stored.event(), Payload::ROOM - HEAD_BYTES);
            if fits || load.count == 0 {
                load.count += 1;
                load.price = total;
            }
            if !fits {
                break;
            }
        }
        load
    }

    fn price_of(&self, stored: &Stored) -> Amount {
        match self.paid_unseen.contains(&stored.seq) {
            true => Amount::ZERO,
            false => prices::to_deliver(&self.provider.prices.load(), stored.kind),
        }
    }

    /// Asks for the money that these events wait for.
    fn demand(&mut self, waiting: &Events, cursor: String) -> Result<Outgoing, End> {
        self.has_asked = true;
        let prices = waiting.iter().map(|(stored, _)| self.price_of(stored));
        let backlog = prices.fold(Amount::ZERO, Amount::saturating_add);
        let required = self.price_of(&waiting[0].0);
        let push = Push { cursor, required, backlog, ..self.head(PushState::Unpaid) };
        Ok(Outgoing::new(push, &Batch::default(), None)?)
    }

    /// Waits until the price of the first event may be drawn, and gives all that may.
    async fn await_funds(&mut self, events: &Events) -> Result<Amount, End> {
        let subscription = self.subscription.clone();
        let deadline = Instant::now() + PATIENCE;
        loop {
            let prepaid = self.provider.ledger.balance(&Account::Prepaid(subscription.payer));
            let funds = prepaid.available().min(*subscription.budget.lock());
            if funds >= self.price_of(&events[0].0) {
                self.has_asked = false;
                return Ok(funds);
            }
            if !self.has_asked {
                let cursor = subscription.cursor.lock().clone();
                let demand = self.demand(events, cursor)?;
                self.deliver(&[demand]).await?;
            }
            self.has_asked = false;
            let nudged = subscription
                .tasks
                .unless_stopped(timeout_at(deadline, subscription.nudged.notified()));
            nudged
                .await
                .map_err(|_| End::Quietly)?
                .map_err(|_| End::Saying("payment-required: the prepaid credit ran out".into()))?;
        }
    }

    /// False if another subscription took the money first, or the ledger is out of reach.
    async fn charge(&mut self, price: Amount, events: &Events) -> Result<bool, End> {
        if self.subscription.tasks.is_stopping() {
            return Err(End::Quietly);
        }
        if price.is_zero() {
            return Ok(true);
        }
        let hold =
            match self.provider.ledger.hold(Account::Prepaid(self.subscription.payer), price).await
            {
                Err(LedgerError::OverLimit { .. }) => return Ok(false),
                Err(LedgerError::Unavailable(_)) => {
                    tokio::time::sleep(LEDGER_RETRY).await;
                    return Ok(false);
                }
                other => other?,
            };
        if self.paid_unseen.len() > MAX_PAID_UNSEEN {
            self.paid_unseen.clear();
        }
        self.paid_unseen.extend(
            events.iter().map(|(stored, _)| stored.seq).filter(|seq| *seq != Stored::EPHEMERAL),
        );
        let paid = PaidPushes(self.paid_unseen.iter().copied().collect());
        let posting =
            Posting::default().debit(hold).credit(Account::Earnings(Service::Subscribe), price);
        let keep_until = Some(Clock::now() + PAID_MEMORY);
        let posting = RawRecords::put(posting, &*self.subscription, &paid, keep_until);
        self.provider.ledger.post(posting).await?;
        let mut budget = self.subscription.budget.lock();
        *budget = budget.excess_over(price);
        *self.subscription.unacknowledged.lock() = price;
        Ok(true)
    }

    fn head(&mut self, state: PushState) -> Push {
        self.serial += 1;
        Push {
            id: self.subscription.id.clone(),
            cursor: self.subscription.cursor.lock().clone(),
            state,
            serial: self.serial,
            paid: Amount::ZERO,
            required: Amount::ZERO,
            backlog: Amount::ZERO,
            reason: String::new(),
            events: Vec::new(),
        }
    }

    /// A push with no events.
    fn at_feed_position(&mut self, state: PushState) -> Result<Outgoing, End> {
        let push = Push { cursor: self.feed.position().to_string(), ..self.head(state) };
        Ok(Outgoing::new(push, &Batch::default(), None)?)
    }

    /// Returns once the subscriber has acknowledged them all.
    async fn deliver(&mut self, round: &[Outgoing]) -> Result<(), End> {
        let subscription = &self.subscription;
        let delivering = subscription.deliver(&self.provider.sender, round);
        let delivered = subscription.tasks.unless_stopped(delivering).await;
        delivered.map_err(|_| End::Quietly)?.map_err(|reject| {
            let payer = subscription.payer;
            tracing::debug!("a subscription of {payer} ended: {:?}", reject.to_string());
            End::Quietly
        })
    }
}

/// The arrival numbers of the events that a subscriber has paid for, and may not have seen.
struct PaidPushes(Vec<u64>);

impl RawRecord for PaidPushes {
    type Name = Subscription;
    const KIND: &'static str = "paid pushes";

    fn key(subscription: &Self::Name) -> Digest {
        Digest::of(&[b"push", subscription.payer.as_bytes(), subscription.id.as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.iter().flat_map(|seq| seq.to_be_bytes()).collect()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()))
    }
}
