//! Runs one subscription: draws on the prepaid credit, pushes, and waits for the acknowledgement.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stoa_connector::{Code, Reject, Way};
use stoa_identity::Digest;
use stoa_relay::{Delivery, Feed, Phase, Position, Stored};
use stoa_seams::{Backoff, Clock};
use stoa_settlement::{
    Account, Amount, DecodeError, LedgerError, Posting, RawRecord, RawRecords, Service,
};
use stoa_toon::Batch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::subscriptions::Subscription;
use crate::wire::{Envelope, Push, PushState};
use crate::{Addressing, Payload, Provider, prices};

/// How long a subscriber may stay out of reach or out of credit.
const PATIENCE: Duration = Duration::from_secs(600);
/// An empty push finds out whether an idle subscriber is still there.
const HEARTBEAT: Duration = Duration::from_secs(300);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// Room for a push's own fields beside its events.
const HEAD_BYTES: usize = 512;
const PAID_MEMORY: Duration = Duration::from_secs(30 * 86_400);
const MAX_PAID_UNSEEN: usize = 1024;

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
}

impl Pusher {
    pub(crate) fn new(
        provider: Provider,
        subscription: Arc<Subscription>,
        feed: Feed,
        is_resumed: bool,
    ) -> Self {
        let serial = u64::try_from(Clock::since_1970().as_micros()).unwrap_or_default();
        Self { provider, subscription, feed, is_resumed, paid_unseen: BTreeSet::new(), serial }
    }

    pub(crate) async fn run(mut self) {
        let turn = self.subscription.turn.clone();
        let _turn = turn.lock().await;
        let Err(end) = self.deliver_all().await;
        self.subscription.tasks.stop();
        if let End::Saying(reason) = end {
            let push = Push { reason, ..self.head(PushState::Closed) };
            if let Ok(payload) = payload(&push, &Batch::default(), None) {
                let _ = self.try_each_way(&payload).await;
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
        loop {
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
                let push = Push { cursor: self.feed.position().to_string(), ..self.head(state) };
                self.push(push, &Batch::default(), None).await?;
            }
            let mut unsent = events.as_slice();
            while !unsent.is_empty() {
                let sent = self.push_some(state, unsent).await?;
                unsent = &unsent[sent..];
            }
        }
    }

    /// Pushes as many as fit a packet and can be paid for, and says how many.
    async fn push_some(
        &mut self,
        state: PushState,
        events: &[(Arc<Stored>, Position)],
    ) -> Result<usize, End> {
        let funds = self.await_funds(self.price_of(&events[0].0)).await?;
        let mut batch = Batch::default();
        let mut price = Amount::ZERO;
        let mut large = None;
        for (stored, _) in events {
            let Some(total) =
                price.checked_add(self.price_of(stored)).filter(|total| *total <= funds)
            else {
                break;
            };
            let fits = stored.json.len() <= 2 * Payload::ROOM
                && batch.push_within(stored.event(), Payload::ROOM - HEAD_BYTES);
            if !fits {
                // An event that fits no packet goes alone, in parts.
                if batch.is_empty() {
                    price = total;
                    large = Some(&**stored);
                }
                break;
            }
            price = total;
        }
        let sent = &events[..batch.len().max(1)];
        if !self.charge(price, sent).await? {
            return Ok(0);
        }
        let push =
            Push { cursor: sent[sent.len() - 1].1.to_string(), paid: price, ..self.head(state) };
        self.push(push, &batch, large).await?;
        for (stored, _) in sent {
            self.paid_unseen.remove(&stored.seq);
        }
        Ok(sent.len())
    }

    fn price_of(&self, stored: &Stored) -> Amount {
        let is_free = prices::is_free_kind(stored.kind) || self.paid_unseen.contains(&stored.seq);
        if is_free { Amount::ZERO } else { self.provider.prices.subscribe_per_event }
    }

    /// Waits until at least `required` may be drawn, and gives all that may.
    async fn await_funds(&mut self, required: Amount) -> Result<Amount, End> {
        let subscription = self.subscription.clone();
        let deadline = Instant::now() + PATIENCE;
        loop {
            let prepaid = self.provider.ledger.balance(&Account::Prepaid(subscription.payer));
            let funds = prepaid.available().min(*subscription.budget.lock());
            if funds >= required {
                return Ok(funds);
            }
            let push = Push { required, ..self.head(PushState::Unpaid) };
            self.push(push, &Batch::default(), None).await?;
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
    async fn charge(
        &mut self,
        price: Amount,
        events: &[(Arc<Stored>, Position)],
    ) -> Result<bool, End> {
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
                    tokio::time::sleep(LONGEST_RETRY).await;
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
            reason: String::new(),
            events: Vec::new(),
        }
    }

    /// Returns once the subscriber has acknowledged it.
    async fn push(
        &mut self,
        push: Push,
        events: &Batch,
        large: Option<&Stored>,
    ) -> Result<(), End> {
        let payload = payload(&push, events, large)?;
        let subscription = self.subscription.clone();
        let deadline = Instant::now() + PATIENCE;
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let sent = subscription.tasks.unless_stopped(self.try_each_way(&payload)).await;
            match sent.map_err(|_| End::Quietly)? {
                Ok(()) => break,
                Err(reject) if reject.code.is_temporary() && Instant::now() < deadline => {}
                Err(reject) => {
                    tracing::debug!(
                        "a subscription of {} ended: {:?}",
                        subscription.payer,
                        reject.to_string()
                    );
                    return Err(End::Quietly);
                }
            }
            let _ = subscription.tasks.unless_stopped(backoff.wait()).await;
        }
        *subscription.cursor.lock() = push.cursor;
        *subscription.unacknowledged.lock() = Amount::ZERO;
        Ok(())
    }

    async fn try_each_way(&mut self, payload: &Payload) -> Result<(), Reject> {
        let Subscription { payer, destination, is_sealed, .. } = &*self.subscription;
        let mut worst = Reject::new(Code::PEER_UNREACHABLE, "the link is down");
        for (number, way) in self.ways()?.iter().enumerate() {
            let addressing =
                Addressing { way, to: *payer, destination, is_sealed: *is_sealed, purpose: None };
            let sent = self.provider.sender.send_unpaid(addressing, payload, Envelope::default());
            match sent.await.map_err(|rejected| rejected.reject) {
                Ok(_) => return Ok(()),
                // One path that may come back is reason enough to keep trying.
                Err(reject) if reject.code.is_dead_end() => {
                    worst = if number == 0 || reject.code.is_temporary() { reject } else { worst }
                }
                Err(reject) => return Err(reject),
            }
        }
        Err(worst)
    }

    fn ways(&self) -> Result<Vec<Way>, Reject> {
        let connector = &self.provider.sender.connector;
        let Subscription { link, destination, is_direct, .. } = &*self.subscription;
        match (*is_direct, connector.ways(destination, false)) {
            (false, Ok(ways)) => Ok(ways),
            (false, Err(reject)) if reject.code.is_temporary() => Err(reject),
            // With no route of its own, the way back is the way that the REQ came.
            _ if !link.is_closed() => Ok(vec![link.clone().into()]),
            _ => Ok(connector.link(link.peer()).map(Way::from).into_iter().collect()),
        }
    }
}

fn payload(
    push: &Push,
    events: &Batch,
    large: Option<&Stored>,
) -> Result<Payload, stoa_toon::ToonError> {
    let fields = stoa_toon::join(stoa_toon::encode(push)?, &events.to_field());
    let mut payload = match large {
        Some(large) => Payload::large(stoa_toon::encode(large.event())?),
        None => Payload::small(String::new()),
    };
    payload.fields = fields;
    Ok(payload)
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
