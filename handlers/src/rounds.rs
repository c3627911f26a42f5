//! Bounds the gossip that is under way, and remembers what has been passed on.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use stoa_connector::{Code, Reject};
use stoa_identity::EventId;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_ROUNDS: usize = 1024;
const REMEMBERED_EVENTS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

pub(crate) struct Gossip {
    rounds: Arc<Semaphore>,
    /// The most hops with which each event has left here.
    passed: Mutex<LruCache<EventId, u8>>,
}

/// Room to pass one event to every mutual follow.
pub(crate) struct Round {
    pub(crate) hops: u8,
    _place: OwnedSemaphorePermit,
}

impl Gossip {
    pub(crate) fn new() -> Self {
        Self {
            rounds: Arc::new(Semaphore::new(MAX_ROUNDS)),
            passed: Mutex::new(LruCache::sparse(REMEMBERED_EVENTS)),
        }
    }

    /// Taken before the event is stored, so that nobody pays for a round that there is no room for.
    pub(crate) fn reserve(&self, hops: u8) -> Result<Option<Round>, Reject> {
        if hops == 0 {
            return Ok(None);
        }
        match self.rounds.clone().try_acquire_owned() {
            Ok(place) => Ok(Some(Round { hops, _place: place })),
            Err(_) => Err(Reject::new(Code::BUSY, "too many events are being passed on")),
        }
    }

    /// For the operator's own events, which wait where a payer's would be refused.
    pub(crate) async fn wait_for_room(&self, hops: u8) -> Option<Round> {
        let place = self.rounds.clone().acquire_owned().await.ok()?;
        Some(Round { hops, _place: place })
    }

    /// Says whether the event has never left with so many hops, and notes that it does.
    pub(crate) fn goes_further(&self, id: EventId, hops: u8) -> bool {
        let mut passed = self.passed.lock();
        if passed.get(&id).is_some_and(|before| *before >= hops) {
            return false;
        }
        passed.put(id, hops);
        true
    }
}
