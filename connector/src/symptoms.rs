//! What a peer's packets show of trouble that only an operator can mend: a wrong clock, and credit that has run out.

use std::time::Duration;

use parking_lot::Mutex;
use stoa_identity::PeerId;
use stoa_seams::Clock;
use stoa_seams::hash::HashMap;
use stoa_settlement::{Account, Amount};
use tokio::time::Instant;

use crate::traffic::Direction;
use crate::{Code, Connector, Link, MAX_LIFETIME, Prepare};

/// A smaller difference could be the time that a packet took, and leaves it time to be served.
const NOTABLE_SKEW_SECONDS: i64 = 20;
const REFUSAL_MEMORY: Duration = Duration::from_hours(1);

/// A packet that was refused for want of credit, since which none as large has passed.
#[derive(Debug, Clone)]
pub struct CreditRefusal {
    pub peer: PeerId,
    pub direction: Direction,
    pub amount: Amount,
    /// What the peer owed then.
    pub balance: i128,
}

/// The last of each known peer in each direction.
#[derive(Default)]
pub(crate) struct CreditRefusals([Mutex<HashMap<PeerId, (Instant, CreditRefusal)>>; 2]);

/// How many seconds a peer's clock is ahead, if that matters.
#[derive(Default)]
pub(crate) struct PeerClock(Mutex<Option<i64>>);

impl PeerClock {
    /// An agent's request to `peer.` always has the longest life, so its expiry tells that agent's time.
    pub(crate) fn read(&self, link: &Link, prepare: &Prepare) {
        if link.peer().key().is_none() || !prepare.destination.as_str().starts_with("peer.") {
            return;
        }
        let seconds =
            |time: Duration| i64::try_from((time.as_millis() + 500) / 1000).unwrap_or(i64::MAX);
        let ahead = match prepare.expires_at.duration_since(Clock::system_time() + MAX_LIFETIME) {
            Ok(ahead) => seconds(ahead),
            Err(behind) => -seconds(behind.duration()),
        };
        *self.0.lock() = Some(ahead).filter(|it| it.abs() >= NOTABLE_SKEW_SECONDS);
    }
}

impl Connector {
    /// Counts a packet, and remembers if it found no credit.
    pub(crate) fn note(
        &self,
        direction: Direction,
        link: &Link,
        prepare: &Prepare,
        refusal: Option<Code>,
        started: Instant,
    ) {
        self.traffic.note(direction, link.peer(), prepare, refusal, started);
        if prepare.amount.is_zero() || !link.peer.is_known() {
            return;
        }
        let last = &self.credit_refusals.0[direction as usize];
        match refusal {
            None => {
                let mut last = last.lock();
                if last
                    .get(link.peer())
                    .is_some_and(|(_, refused)| prepare.amount >= refused.amount)
                {
                    last.remove(link.peer());
                }
            }
            Some(Code::INSUFFICIENT_LIQUIDITY) => {
                let peer = link.peer().clone();
                let balance = self.ledger.balance(&Account::Peer(peer.clone())).posted;
                let refusal = CreditRefusal {
                    peer: peer.clone(),
                    direction,
                    amount: prepare.amount,
                    balance,
                };
                last.lock().insert(peer, (started, refusal));
            }
            Some(_) => {}
        }
    }

    /// By how many seconds a linked agent's clock is ahead of this one's, if they differ by enough to matter.
    pub fn clock_ahead(&self, id: &PeerId) -> Option<i64> {
        *self.link(id)?.peer.clock.0.lock()
    }

    /// Those of the last hour.
    pub fn credit_refusals(&self) -> Vec<CreditRefusal> {
        let mut all = Vec::new();
        for last in &self.credit_refusals.0 {
            let mut last = last.lock();
            last.retain(|_, (at, _)| at.elapsed() < REFUSAL_MEMORY);
            all.extend(last.values().map(|(_, refusal)| refusal.clone()));
        }
        all
    }
}
