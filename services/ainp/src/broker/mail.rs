//! Handing letters over: who is there to take them, in what order, at what pace, and until when.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_identity::Digest;
use stoa_identity::did::Did;
use stoa_market::ainp::{Envelope, ErrorCode, Fault, MessageType};
use stoa_seams::{Backoff, Clock, TimestampMs};
use stoa_settlement::Amount;
use tokio::sync::Notify;

use super::state::{Letter, Resale};
use crate::broker::Broker;
use crate::envelopes::Envelopes;

const MAX_ATTEMPTS: u8 = 4;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const FLUSH_GAP: Duration = Duration::from_millis(100);
/// An agent that asks for its mail in packets is taken to be there for this long after it last did.
const LINGER: Duration = Duration::from_secs(3);
const EXPIRED_AT_ONCE: usize = 256;

/// What a Stoa agent is told beside an envelope.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Delivery {
    pub(crate) name: Digest,
    /// What the broker holds in escrow for it.
    pub(crate) amount: Amount,
    pub(crate) is_negotiated: bool,
    pub(crate) capability: Option<String>,
    pub(crate) expires_at: TimestampMs,
    /// Only this agent's own broker can ask it to hire another.
    #[serde(skip)]
    pub(crate) resale: Option<Resale>,
}

#[derive(Default)]
struct Seat {
    bell: Arc<Notify>,
    listeners: usize,
    lingers_until: TimestampMs,
    next_flush_at: TimestampMs,
}

#[derive(Default)]
pub(super) struct Presence(Arc<Mutex<HashMap<Did, Seat>>>);

/// A DID is online while one of these lives.
pub(super) struct Listener {
    seats: Arc<Mutex<HashMap<Did, Seat>>>,
    did: Did,
    bell: Arc<Notify>,
    /// A socket's number. It has no way to say that it has a letter, as a Stoa agent does.
    socket: Option<u64>,
}

impl Presence {
    pub(super) fn listen(&self, did: &Did, socket: Option<u64>) -> Listener {
        let mut seats = self.0.lock();
        let seat = seats.entry(did.clone()).or_default();
        seat.listeners += 1;
        Listener { seats: self.0.clone(), did: did.clone(), bell: seat.bell.clone(), socket }
    }

    pub(super) fn wake(&self, did: &Did) {
        self.0.lock().get(did).inspect(|seat| seat.bell.notify_waiters());
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(seat) = self.seats.lock().get_mut(&self.did) {
            seat.listeners -= 1;
            seat.lingers_until =
                if self.socket.is_none() { Clock::now_ms() + LINGER } else { TimestampMs::MIN };
        }
    }
}

/// How long a letter waits after so many attempts, before it may go down another socket.
fn retry_delay(attempts: u8) -> Duration {
    Backoff::doubling(FIRST_RETRY, Duration::MAX).delay_after(attempts.min(MAX_ATTEMPTS).into())
}

impl Listener {
    /// When a letter may go, if ever.
    fn due_at(&self, letter: &Letter, next_flush_at: TimestampMs) -> Option<TimestampMs> {
        let is_first = letter.attempts == 0;
        let retry_at = match (self.socket, letter.carried) {
            _ if letter.is_taken => return None,
            (Some(socket), Some((last, _))) if socket == last => return None,
            (Some(_), _) if letter.attempts >= MAX_ATTEMPTS => return None,
            (_, carried) => carried.map_or(TimestampMs::MIN, |(_, at)| at),
        };
        Some(retry_at.max(if letter.is_paced && is_first {
            next_flush_at
        } else {
            TimestampMs::MIN
        }))
    }
}

impl Broker {
    pub(crate) fn is_online(&self, did: &Did) -> bool {
        self.dids.is_own_did(did)
            || self
                .presence
                .0
                .lock()
                .get(did)
                .is_some_and(|seat| seat.listeners > 0 || seat.lingers_until > Clock::now_ms())
    }

    /// This agent's own mail goes by one of its names.
    pub(super) fn usual_did(&self, did: &Did) -> Did {
        self.envelopes
            .ainp_did()
            .ok()
            .filter(|_| self.dids.is_own_did(did))
            .unwrap_or_else(|| did.clone())
    }

    /// The next letter by priority, and within that by arrival. An intent's attempt is on disk first.
    pub(super) async fn next_letter(
        self: &Arc<Self>,
        listener: &Listener,
    ) -> Result<(Delivery, Envelope), Fault> {
        loop {
            let rung = listener.bell.notified();
            let mut step = self.step().await;
            let now = Clock::now_ms();
            let next_flush_at = listener
                .seats
                .lock()
                .get(&listener.did)
                .map_or(TimestampMs::MIN, |seat| seat.next_flush_at);
            let living = step
                .state
                .letters_for(&listener.did)
                .iter()
                .filter(|letter| letter.expires_at > now);
            let due = living.filter_map(|letter| {
                Some((listener.due_at(letter, next_flush_at)?.max(now), letter))
            });
            let next = due
                .min_by_key(|(at, letter)| (*at, std::cmp::Reverse(letter.rank)))
                .map(|(at, letter)| (at, letter.clone()));
            let Some((_, mut letter)) = next.clone().filter(|(at, _)| *at <= now) else {
                drop(step);
                let _ =
                    tokio::time::timeout(next.map_or(Duration::MAX, |(at, _)| at.since(now)), rung)
                        .await;
                continue;
            };
            let Some(envelope) = self.envelope_of(letter.name).await? else {
                self.give_up(&mut step, letter).await?;
                self.commit(step).await?;
                continue;
            };
            if let Some(seat) =
                listener.seats.lock().get_mut(&listener.did).filter(|_| letter.is_paced)
            {
                seat.next_flush_at = now + FLUSH_GAP;
            }
            let is_first = letter.attempts == 0;
            letter.carried =
                listener.socket.map(|socket| (socket, now + retry_delay(letter.attempts)));
            letter.attempts = letter.attempts.saturating_add(1);
            let stake = letter.stake.clone();
            if let Some(stake) = stake.as_ref().filter(|_| is_first) {
                letter.expires_at = letter.expires_at.max(
                    (now + Duration::from_millis(stake.timeout_ms))
                        .min(stake.erase_at.unwrap_or(TimestampMs::MAX)),
                );
            }
            let name = letter.name;
            let expires_at = letter.expires_at;
            match stake {
                Some(_) => step.update(letter),
                None => step.state.put(letter),
            }
            self.commit(step).await?;
            let resale = stake.as_ref().and_then(|it| it.resale);
            let (amount, is_negotiated, capability) = stake
                .map_or((Amount::ZERO, false, None), |it| {
                    (it.amount, it.is_negotiated, it.capability)
                });
            return Ok((
                Delivery { name, amount, is_negotiated, capability, expires_at, resale },
                envelope,
            ));
        }
    }

    pub(crate) async fn next_own_letter(self: &Arc<Self>) -> Result<(Delivery, Envelope), Fault> {
        let did = self.envelopes.ainp_did().map_err(crate::envelopes::internal)?;
        self.next_letter(&self.presence.listen(&did, None)).await
    }

    /// A letter that has arrived is forgotten, but for an intent, whose end is still to come.
    pub(crate) async fn note_taken(self: &Arc<Self>, did: &Did, name: Digest) -> Result<(), Fault> {
        let mut step = self.step().await;
        match step
            .state
            .letters_for(did)
            .iter()
            .find(|letter| letter.name == name && letter.attempts > 0)
            .cloned()
        {
            Some(mut letter) if letter.stake.is_some() => {
                letter.is_taken = true;
                step.update(letter);
            }
            Some(letter) => step.discard(letter),
            None => {}
        }
        self.commit(step).await
    }

    pub(super) async fn expire_mail(self: &Arc<Self>) -> Result<(), Fault> {
        let mut step = self.step().await;
        let now = Clock::now_ms();
        self.presence.0.lock().retain(|_, seat| seat.listeners > 0 || seat.lingers_until > now);
        let expired: Vec<_> = step
            .state
            .letters
            .values()
            .flatten()
            .filter(|letter| letter.expires_at < now)
            .take(EXPIRED_AT_ONCE)
            .cloned()
            .collect();
        for letter in expired {
            // An approver's silence is its poll's to report.
            if let Some(stake) = letter.stake.as_ref().filter(|it| it.poll.is_none()) {
                let fate = if letter.attempts == 0 {
                    "it expired undelivered"
                } else {
                    "its recipient did not answer in time"
                };
                let fields = Envelopes::error_fields(
                    &ErrorCode::Timeout.because(format_args!("{fate}, and its escrow went back")),
                    Some(&letter.id),
                    Value::Null,
                );
                // A broker whose identity is deactivated still gives the money back.
                if let Ok(notice) =
                    self.envelopes.answer(MessageType::Error, &letter.from, &letter.trace, fields)
                {
                    step.send(self, Letter::of(&notice, letter.from.clone(), u16::MAX), &notice)?;
                }
                if letter.attempts > 0 && stake.is_fair() {
                    self.note_outcome(&mut step, stake, self.account_for(&letter.to), false);
                    self.watch.lock().note_end(&letter.to, false);
                }
            }
            self.give_up(&mut step, letter).await?;
        }
        self.commit(step).await
    }
}
