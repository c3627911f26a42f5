//! Serves the requests of one run in the order in which they were sent, though hops and threads may
//! have shuffled them. Once one is missing or refused, the rest are refused too.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use stoa_connector::{Code, Reject};
use stoa_identity::PublicKey;
use tokio::sync::oneshot;
use tokio::time::timeout;

const REMEMBERED_RUNS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// A run that stands still for so long has lost a request.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Run {
    next: u32,
    is_broken: bool,
    /// Each is woken by being dropped.
    waiting: BTreeMap<u32, oneshot::Sender<()>>,
}

impl Run {
    fn break_off(&mut self) {
        self.is_broken = true;
        self.waiting.clear();
    }
}

type SharedRun = Arc<Mutex<Run>>;

/// The runs that are under way, by their sender and their name.
pub(crate) struct Turns(Mutex<LruCache<(PublicKey, u32), SharedRun>>);

impl Default for Turns {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(REMEMBERED_RUNS)))
    }
}

/// One request's turn. Dropping it without [`Turn::pass`] breaks the run off.
pub(crate) struct Turn {
    run: Option<SharedRun>,
    number: u32,
}

impl Turns {
    pub(crate) async fn wait(
        &self,
        from: PublicKey,
        run: u32,
        number: u32,
    ) -> Result<Turn, Reject> {
        let run = self.0.lock().get_or_insert((from, run), SharedRun::default).clone();
        loop {
            let (sender, woken) = oneshot::channel();
            let stood_at = {
                let mut state = run.lock();
                if number <= state.next && !state.is_broken {
                    // A repeat has had its turn, and holds up no other.
                    return Ok(Turn { run: (number == state.next).then(|| run.clone()), number });
                }
                if state.is_broken || state.waiting.insert(number, sender).is_some() {
                    state.break_off();
                    return Err(Reject::new(
                        Code::BUSY,
                        "an earlier request of its run was not served",
                    ));
                }
                state.next
            };
            if timeout(PATIENCE, woken).await.is_err() {
                let mut state = run.lock();
                state.waiting.remove(&number);
                if state.next == stood_at {
                    state.break_off();
                }
            }
        }
    }
}

impl Turn {
    /// Lets the next request go on.
    pub(crate) fn pass(mut self) {
        let Some(run) = self.run.take() else { return };
        let mut state = run.lock();
        state.next = state.next.max(self.number.saturating_add(1));
        let next = state.next;
        state.waiting.remove(&next);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(run) = &self.run {
            run.lock().break_off();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use tokio::time::sleep;

    use super::*;

    /// Gives the turns that were served, in order. Each takes most of the patience.
    async fn serve(arrivals: &[u32], refused: Option<u32>) -> Vec<u32> {
        let turns = Turns::default();
        let served = Mutex::new(Vec::new());
        let requests = arrivals.iter().map(async |number| {
            let turn = turns.wait(PublicKey::from_bytes([1; 32]), 7, *number).await.ok()?;
            sleep(PATIENCE * 3 / 4).await;
            (refused != Some(*number)).then(|| {
                served.lock().push(*number);
                turn.pass();
            })
        });
        join_all(requests).await;
        served.into_inner()
    }

    #[tokio::test(start_paused = true)]
    async fn a_run_is_served_in_order_as_far_as_its_first_gap_or_refusal() {
        assert_eq!(serve(&[4, 2, 0, 3, 1], None).await, [0, 1, 2, 3, 4]);
        assert_eq!(serve(&[4, 1, 0, 3], None).await, [0, 1]);
        assert_eq!(serve(&[3, 2, 1, 0], Some(1)).await, [0]);
    }
}
