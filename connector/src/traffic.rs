//! Counts the packets that cross each link, and shows them to whoever watches.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use stoa_identity::{Digest, PeerId};
use stoa_routing::Address;
use stoa_settlement::Amount;
use tokio::sync::broadcast;
use tokio::time::Instant;

use crate::{Code, Prepare};

/// A watcher that falls further behind misses some.
const WATCHED: usize = 64;
/// The upper bounds of the buckets of [`Tally::by_time`], which has one more.
pub const TIME_BOUNDS_US: [u64; 9] =
    [500, 1000, 2500, 10_000, 25_000, 100_000, 500_000, 2_500_000, 10_000_000];
/// What [`Tally::by_outcome`] counts: a FULFILL, and each class of REJECT.
pub const OUTCOMES: [&str; 4] = ["fulfilled", "final", "temporary", "relative"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
}

impl Direction {
    pub fn name(self) -> &'static str {
        ["in", "out"][self as usize]
    }
}

/// One PREPARE over one link, and what came of it.
#[derive(Debug, Clone)]
pub struct Crossing {
    /// The same at every hop.
    pub condition: Digest,
    pub direction: Direction,
    pub peer: PeerId,
    pub destination: Address,
    pub amount: Amount,
    /// `None` if it was fulfilled.
    pub refusal: Option<Code>,
    pub took: Duration,
}

#[derive(Default)]
pub struct Tally {
    pub by_outcome: [AtomicU64; OUTCOMES.len()],
    pub by_time: [AtomicU64; TIME_BOUNDS_US.len() + 1],
    pub total_us: AtomicU64,
}

pub struct Traffic {
    /// For the log, which many agents may share.
    agent: Address,
    tallies: [Tally; 2],
    watchers: broadcast::Sender<Crossing>,
}

impl Traffic {
    pub(crate) fn new(agent: Address) -> Self {
        Self { agent, tallies: Default::default(), watchers: broadcast::Sender::new(WATCHED) }
    }

    pub fn tally(&self, direction: Direction) -> &Tally {
        &self.tallies[direction as usize]
    }

    pub fn watch(&self) -> broadcast::Receiver<Crossing> {
        self.watchers.subscribe()
    }

    /// Leaves out what neighbours say to each other at `peer.`, which has one condition for all.
    pub(crate) fn note(
        &self,
        direction: Direction,
        peer: &PeerId,
        prepare: &Prepare,
        refusal: Option<Code>,
        started: Instant,
    ) {
        if prepare.destination.as_str().starts_with("peer.") {
            return;
        }
        let tally = self.tally(direction);
        let took = started.elapsed();
        let outcome = refusal.map_or(0, |code| match code.to_wire()[0] {
            b'T' => 2,
            b'R' => 3,
            _ => 1,
        });
        let micros = took.as_micros() as u64;
        tally.by_outcome[outcome].fetch_add(1, Ordering::Relaxed);
        tally.by_time[TIME_BOUNDS_US.partition_point(|bound| *bound < micros)]
            .fetch_add(1, Ordering::Relaxed);
        tally.total_us.fetch_add(micros, Ordering::Relaxed);
        tracing::debug!(
            packet = %format_args!("{:.16}", prepare.condition),
            agent = %self.agent,
            direction = direction.name(),
            %peer,
            destination = %prepare.destination,
            amount = %prepare.amount,
            outcome = refusal.map_or("fulfilled".into(), |code| code.to_string()),
            micros,
            "packet"
        );
        if self.watchers.receiver_count() > 0 {
            let _ = self.watchers.send(Crossing {
                condition: prepare.condition,
                direction,
                peer: peer.clone(),
                destination: prepare.destination.clone(),
                amount: prepare.amount,
                refusal,
                took,
            });
        }
    }
}
