//! Gets a round of pushes to a subscriber, in order, for as long as that takes.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use stoa_connector::{Code, MAX_LIFETIME, QUIET_AFTER, Reject, Way};
use stoa_relay::Stored;
use stoa_seams::Backoff;
use stoa_settlement::Amount;
use stoa_toon::{Batch, ToonError};
use tokio::time::{Instant, timeout};

use crate::subscriptions::Subscription;
use crate::wire::{Envelope, Push};
use crate::{Addressing, Payload, Sender};

/// How long a subscriber may stay out of reach.
const PATIENCE: Duration = Duration::from_secs(600);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);

/// A push, encoded once for every attempt.
pub(crate) struct Outgoing {
    payload: Payload,
    cursor: String,
    paid: Amount,
}

impl Outgoing {
    pub(crate) fn new(
        push: Push,
        events: &Batch,
        large: Option<&Stored>,
    ) -> Result<Self, ToonError> {
        let mut payload = match large {
            Some(large) => Payload::large(stoa_toon::encode(large.event())?),
            None => Payload::small(String::new()),
        };
        payload.fields = stoa_toon::join(stoa_toon::encode(&push)?, &events.to_field());
        Ok(Self { payload, cursor: push.cursor, paid: push.paid })
    }
}

impl Subscription {
    /// Returns once the subscriber has acknowledged them all, or has refused one for good.
    pub(crate) async fn deliver(
        &self,
        sender: &Sender,
        mut unsent: &[Outgoing],
    ) -> Result<(), Reject> {
        let mut deadline = Instant::now() + PATIENCE;
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        let mut window = self.window;
        // Sent again, a push avoids a link that has gone quiet. An older subscriber gets no such repeats.
        let mut silence = if self.window > 1 { QUIET_AFTER } else { 2 * MAX_LIFETIME };
        while !unsent.is_empty() {
            let round = &unsent[..window.min(unsent.len())];
            let (acknowledged, outcome) = self.send_round(sender, round, silence).await;
            unsent = &unsent[acknowledged..];
            if acknowledged > 0 {
                deadline = Instant::now() + PATIENCE;
            }
            match outcome {
                Ok(()) => window = self.window.min(2 * window),
                Err(reject) if reject.code.is_temporary() && Instant::now() < deadline => {
                    window = (acknowledged / 2).max(1);
                    if reject.code == Code::TIMED_OUT {
                        silence = (2 * silence).min(2 * MAX_LIFETIME);
                    }
                    backoff.wait().await;
                }
                Err(reject) => return Err(reject),
            }
        }
        Ok(())
    }

    /// Says how many were acknowledged, from the first on.
    async fn send_round(
        &self,
        sender: &Sender,
        round: &[Outgoing],
        silence: Duration,
    ) -> (usize, Result<(), Reject>) {
        let run = (round.len() > 1).then(rand::random);
        let mut sending = FuturesOrdered::new();
        for (push, turn) in round.iter().zip(0..) {
            let envelope = Envelope { run, turn, ..Envelope::default() };
            sending.push_back(self.try_each_way(sender, push, envelope));
        }
        for (number, push) in round.iter().enumerate() {
            match timeout(silence, sending.next()).await {
                Ok(Some(Ok(()))) => {}
                Ok(Some(Err(reject))) => return (number, Err(reject)),
                _ => return (number, Err(Reject::new(Code::TIMED_OUT, "no acknowledgement came"))),
            }
            self.cursor.lock().clone_from(&push.cursor);
            let mut unacknowledged = self.unacknowledged.lock();
            *unacknowledged = unacknowledged.excess_over(push.paid);
        }
        (round.len(), Ok(()))
    }

    /// One attempt at one push.
    pub(crate) async fn try_each_way(
        &self,
        sender: &Sender,
        push: &Outgoing,
        envelope: Envelope,
    ) -> Result<(), Reject> {
        let Self { payer, destination, is_sealed, .. } = self;
        let mut worst = Reject::new(Code::PEER_UNREACHABLE, "the link is down");
        for (number, way) in self.ways(sender)?.iter().enumerate() {
            let addressing =
                Addressing { way, to: *payer, destination, is_sealed: *is_sealed, purpose: None };
            let sent = sender.send_unpaid(addressing, &push.payload, envelope.clone());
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

    fn ways(&self, sender: &Sender) -> Result<Vec<Way>, Reject> {
        let Self { link, destination, is_direct, .. } = self;
        match (*is_direct, sender.connector.ways(destination, false)) {
            (false, Ok(ways)) => Ok(ways),
            (false, Err(reject)) if reject.code.is_temporary() => Err(reject),
            // With no route of its own, the way back is the way that the REQ came.
            _ if !link.is_closed() && !link.is_quiet() => Ok(vec![link.clone().into()]),
            _ => Ok(sender.connector.link(link.peer()).map(Way::from).into_iter().collect()),
        }
    }
}
