//! Notices a packet that comes round again.

use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::time::Duration;

use foldhash::quality::RandomState;
use lru::LruCache;
use parking_lot::Mutex;
use stoa_identity::PeerId;
use stoa_seams::hash::HashMap;
use tokio::time::Instant;

use crate::{Code, Prepare, Reject};

const REMEMBERED_DEAD_ENDS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const DEAD_END_MEMORY: Duration = Duration::from_secs(2);

/// `None` is this agent.
type Source = Option<PeerId>;

struct Seen {
    /// With the number of copies: a stock peer may send one packet many times at once.
    in_flight: HashMap<u64, (Source, usize)>,
    /// Without this, hops that each try several ways would search a dense graph in exponential time.
    dead_ends: LruCache<u64, (Source, Instant)>,
}

pub(crate) struct Loops {
    hasher: RandomState,
    seen: Mutex<Seen>,
}

impl Loops {
    pub(crate) fn new() -> Self {
        let seen = Seen {
            in_flight: HashMap::default(),
            dead_ends: LruCache::sparse(REMEMBERED_DEAD_ENDS),
        };
        Self { hasher: RandomState::default(), seen: Mutex::new(seen) }
    }

    pub(crate) fn enter(
        &self,
        prepare: &Prepare,
        from: Option<&PeerId>,
    ) -> Result<Passing<'_>, Reject> {
        let packet =
            self.hasher.hash_one((&prepare.condition, &prepare.destination, &prepare.data));
        let mut seen = self.seen.lock();
        if seen
            .dead_ends
            .peek(&packet)
            .is_some_and(|(source, at)| source.as_ref() != from && at.elapsed() < DEAD_END_MEMORY)
        {
            return Err(Reject::new(
                Code::PEER_UNREACHABLE,
                "the packet has already found no way on from here",
            ));
        }
        let (source, copies) = seen.in_flight.entry(packet).or_insert_with(|| (from.cloned(), 0));
        if source.as_ref() != from {
            return Err(Reject::new(Code::UNREACHABLE, "the packet has come round in a loop"));
        }
        *copies += 1;
        Ok(Passing { loops: self, packet, is_dead_end: false })
    }
}

/// A packet in flight here.
pub(crate) struct Passing<'a> {
    loops: &'a Loops,
    packet: u64,
    pub(crate) is_dead_end: bool,
}

impl Drop for Passing<'_> {
    fn drop(&mut self) {
        let Seen { in_flight, dead_ends } = &mut *self.loops.seen.lock();
        let Some((source, copies)) = in_flight.get_mut(&self.packet) else { return };
        if self.is_dead_end {
            dead_ends.put(self.packet, (source.clone(), Instant::now()));
        }
        *copies -= 1;
        if *copies == 0 {
            in_flight.remove(&self.packet);
        }
    }
}
