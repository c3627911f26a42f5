//! Limits how many jobs run at once, and lets those of the highest rank go first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Code, Reject};
use tokio::sync::oneshot;

const MAX_WAITING: usize = 1024;
/// That of an intent with the default qualities, in thousandths of its priority.
const USUAL_RANK: u16 = 500;
/// Above any intent.
const PAID_RANK: u16 = 2000;

pub(crate) fn rank(has_priority: bool) -> u16 {
    if has_priority { PAID_RANK } else { USUAL_RANK }
}

struct Queue {
    free: usize,
    arrivals: u64,
    /// By rank, and then by arrival.
    waiting: BTreeMap<(Reverse<u16>, u64), oneshot::Sender<Turn>>,
}

pub(crate) struct Gate(Mutex<Queue>);

/// The right to run. Dropping it lets the next job in.
pub(crate) struct Turn(Option<Arc<Gate>>);

impl Gate {
    pub(crate) fn new(parallel_jobs: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Queue {
            free: parallel_jobs.max(1),
            arrivals: 0,
            waiting: Default::default(),
        })))
    }

    pub(crate) async fn enter(self: &Arc<Self>, rank: u16) -> Result<Turn, Reject> {
        let full = || Reject::new(Code::BUSY, "too many jobs are waiting");
        let (sender, turn) = oneshot::channel();
        {
            let mut queue = self.0.lock();
            if queue.free > 0 {
                queue.free -= 1;
                return Ok(Turn(Some(self.clone())));
            }
            queue.waiting.retain(|_, waiter| !waiter.is_closed());
            // As many again may come with paid priority.
            if queue.waiting.len() >= MAX_WAITING << usize::from(rank == PAID_RANK) {
                return Err(full());
            }
            queue.arrivals += 1;
            let place = (Reverse(rank), queue.arrivals);
            queue.waiting.insert(place, sender);
        }
        turn.await.map_err(|_| full())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(gate) = self.0.take() else { return };
        loop {
            let mut queue = gate.0.lock();
            let Some((_, next)) = queue.waiting.pop_first() else {
                queue.free += 1;
                return;
            };
            drop(queue);
            match next.send(Turn(Some(gate.clone()))) {
                Ok(()) => return,
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn priority_goes_first_and_an_abandoned_place_is_passed_over() {
        let gate = Gate::new(1);
        let running = gate.enter(rank(false)).now_or_never().unwrap();
        let [mut plain, mut abandoned, mut urgent] =
            [false, true, true].map(|priority| gate.enter(rank(priority)).boxed());
        for waiting in [&mut plain, &mut abandoned, &mut urgent] {
            assert!(waiting.now_or_never().is_none());
        }
        drop((abandoned, running));
        assert!((&mut plain).now_or_never().is_none());
        assert!(urgent.now_or_never().is_some());
        assert!(plain.now_or_never().is_some());
    }
}
