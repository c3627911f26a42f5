//! Limits how many jobs run at once, and lets those that paid for priority go first.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Code, Reject};
use tokio::sync::oneshot;

const MAX_WAITING: usize = 1024;

struct Queue {
    free: usize,
    /// Priority first.
    waiting: [VecDeque<oneshot::Sender<Turn>>; 2],
}

pub(crate) struct Gate(Mutex<Queue>);

/// The right to run. Dropping it lets the next job in.
pub(crate) struct Turn(Option<Arc<Gate>>);

impl Gate {
    pub(crate) fn new(parallel_jobs: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Queue {
            free: parallel_jobs.max(1),
            waiting: Default::default(),
        })))
    }

    pub(crate) async fn enter(self: &Arc<Self>, has_priority: bool) -> Result<Turn, Reject> {
        let full = || Reject::new(Code::BUSY, "too many jobs are waiting");
        let (sender, turn) = oneshot::channel();
        {
            let mut queue = self.0.lock();
            if queue.free > 0 {
                queue.free -= 1;
                return Ok(Turn(Some(self.clone())));
            }
            let line = &mut queue.waiting[usize::from(!has_priority)];
            line.retain(|waiter| !waiter.is_closed());
            if line.len() >= MAX_WAITING {
                return Err(full());
            }
            line.push_back(sender);
        }
        turn.await.map_err(|_| full())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(gate) = self.0.take() else { return };
        loop {
            let mut queue = gate.0.lock();
            let Some(next) = queue.waiting.iter_mut().find_map(VecDeque::pop_front) else {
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
        let running = gate.enter(false).now_or_never().unwrap();
        let [mut plain, mut abandoned, mut urgent] =
            [false, true, true].map(|priority| gate.enter(priority).boxed());
        for waiting in [&mut plain, &mut abandoned, &mut urgent] {
            assert!(waiting.now_or_never().is_none());
        }
        drop((abandoned, running));
        assert!((&mut plain).now_or_never().is_none());
        assert!(urgent.now_or_never().is_some());
        assert!(plain.now_or_never().is_some());
    }
}
