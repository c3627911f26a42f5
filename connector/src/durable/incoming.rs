//! The payee's side: which of its peers' payments may still be fulfilled here.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stoa_identity::PublicKey;
use stoa_seams::hash::HashMap;
use tokio::time::Instant;

/// Longer than a packet can live, and than a connection can take to log in.
const FENCE_MEMORY: Duration = Duration::from_secs(300);

#[derive(Default)]
struct State {
    /// With the number of packets, as a peer may use an id twice.
    undecided: HashMap<(PublicKey, u64), usize>,
    /// The highest id that each payer has asked about, and when it last asked.
    fences: HashMap<PublicKey, (u64, Instant)>,
    /// How many fences there may be before the old ones are cleared away.
    sweep_at: usize,
}

/// The payments that have come in, and are being served or wait for the next hop.
#[derive(Default, Clone)]
pub(crate) struct Arrivals(Arc<Mutex<State>>);

/// One payment that has come in. It is undecided for as long as this lives, so it must outlive the
/// writing of its receipt.
pub(crate) struct Arrival {
    arrivals: Arrivals,
    pub(crate) payer: PublicKey,
    pub(crate) id: u64,
}

impl Arrivals {
    /// `None` if the payer may already have been told that the payment is void.
    pub(crate) fn admit(&self, payer: PublicKey, id: u64) -> Option<Arc<Arrival>> {
        let mut state = self.0.lock();
        let fence = state.fences.get(&payer);
        if fence.is_some_and(|(highest, at)| id <= *highest && at.elapsed() < FENCE_MEMORY) {
            return None;
        }
        *state.undecided.entry((payer, id)).or_default() += 1;
        Some(Arc::new(Arrival { arrivals: self.clone(), payer, id }))
    }

    /// Says of each payment whether it is undecided, and refuses from now on any that is still on
    /// its way. So one that is not undecided has its receipt by now, or will never have one.
    ///
    /// A restart forgets the fence, but it also ends every connection that could bring the packet.
    pub(super) fn fence(&self, payer: PublicKey, ids: &[u64]) -> Vec<bool> {
        let mut state = self.0.lock();
        if state.fences.len() >= state.sweep_at {
            state.fences.retain(|_, (_, at)| at.elapsed() < FENCE_MEMORY);
            state.sweep_at = 2 * state.fences.len() + 64;
        }
        if let Some(&highest) = ids.iter().max() {
            let standing = state.fences.get(&payer).filter(|(_, at)| at.elapsed() < FENCE_MEMORY);
            let highest = standing.map_or(highest, |(standing, _)| highest.max(*standing));
            state.fences.insert(payer, (highest, Instant::now()));
        }
        ids.iter().map(|id| state.undecided.contains_key(&(payer, *id))).collect()
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        let mut state = self.arrivals.0.lock();
        if let Entry::Occupied(mut packets) = state.undecided.entry((self.payer, self.id)) {
            *packets.get_mut() -= 1;
            if *packets.get() == 0 {
                packets.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use stoa_identity::Keys;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_payment_that_was_asked_about_before_it_came_is_refused() {
        let arrivals = Arrivals::default();
        let payer = Keys::generate().public_key();
        let early = arrivals.admit(payer, 1).unwrap();
        assert_eq!(arrivals.fence(payer, &[1, 2]), [true, false]);
        assert!(arrivals.admit(payer, 2).is_none());
        assert!(arrivals.admit(payer, 3).is_some());
        assert!(arrivals.admit(Keys::generate().public_key(), 2).is_some());

        drop(early);
        assert_eq!(arrivals.fence(payer, &[1]), [false]);
        assert!(arrivals.admit(payer, 2).is_none(), "a lower question must not lower the fence");

        tokio::time::advance(FENCE_MEMORY).await;
        assert!(arrivals.admit(payer, 2).is_some(), "a restored payer's ids may begin lower");
    }
}
