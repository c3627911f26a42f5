//! A running job's output so far, and the money that has been paid in for it.

use std::sync::Arc;
use std::time::Duration;

use stoa_settlement::Amount;
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::HandlerError;

/// A job whose next instalment does not come within this is stopped.
const INSTALMENT_PATIENCE: Duration = Duration::from_secs(30);
const MAX_OUTPUT_BYTES: usize = 1024 * 1024;
/// As JSON. Leaves room in an event for the rest of a result.
const MAX_ESCAPED_BYTES: usize = stoa_identity::MAX_EVENT_BYTES - 8192;
/// Leaves room in a packet for the job's feedback.
const MAX_PIECE_BYTES: usize = 24_000;

/// All amounts are for the work alone, without what priority costs.
#[derive(Default)]
struct State {
    text: String,
    escaped_bytes: usize,
    /// What the text costs.
    cost: Amount,
    /// What the work has come to, with output that is held back until it is paid for.
    due: Amount,
    paid: Amount,
    has_ended: bool,
}

pub(crate) struct Stream {
    state: watch::Sender<State>,
    /// The most that the work can cost.
    pub(crate) price: Amount,
    instalment: Amount,
    /// The sum of the instalments after the first. `None` once the escrow takes no more.
    added: Arc<Mutex<Option<Amount>>>,
    pub(crate) stopped: CancellationToken,
}

/// The sole right to add to a job's escrow, until that is on disk.
pub(crate) struct Funding {
    stream: Arc<Stream>,
    added: OwnedMutexGuard<Option<Amount>>,
}

impl Stream {
    /// `first` is paid in as the job begins.
    pub(crate) fn new(price: Amount, first: Amount) -> Arc<Self> {
        Arc::new(Self {
            state: watch::Sender::new(State { paid: first, ..State::default() }),
            price,
            instalment: first,
            added: Arc::new(Mutex::new(Some(Amount::ZERO))),
            stopped: CancellationToken::new(),
        })
    }

    /// Returns once so much has been paid in. If it is not, the job is stopped.
    pub(crate) async fn await_payment(&self, due: Amount) {
        let mut changes = self.state.subscribe();
        if changes.borrow().paid >= due {
            return;
        }
        self.state.send_modify(|state| state.due = due);
        let paying = async { changes.wait_for(|state| state.paid >= due).await.map(drop) };
        if timeout(INSTALMENT_PATIENCE, paying).await.is_err() {
            self.stopped.cancel();
            std::future::pending().await
        }
    }

    /// Adds to the output, once the work so far is paid for.
    pub(crate) async fn add(&self, text: &str, cost: Amount) -> Result<(), HandlerError> {
        let escaped_bytes = self.state.borrow().escaped_bytes
            + serde_json::to_string(text).map_or(0, |json| json.len() - "\"\"".len());
        let bytes = self.state.borrow().text.len() + text.len();
        if bytes > MAX_OUTPUT_BYTES || escaped_bytes > MAX_ESCAPED_BYTES {
            return Err(HandlerError::too_much_output(MAX_OUTPUT_BYTES as u64));
        }
        self.await_payment(cost).await;
        self.state.send_modify(|state| {
            state.text.push_str(text);
            state.escaped_bytes = escaped_bytes;
            state.cost = cost;
        });
        Ok(())
    }

    pub(crate) fn has_output(&self) -> bool {
        !self.state.borrow().text.is_empty()
    }

    /// The output so far, and what it costs.
    pub(crate) fn so_far(&self) -> (String, Amount) {
        let state = self.state.borrow();
        (state.text.clone(), state.cost)
    }

    /// The next instalment, once half of the first is all that is left. Each doubles what is paid in,
    /// so that a long job meets the path's fee seldom.
    fn wanted_in(&self, state: &State) -> Amount {
        let used = state.cost.max(state.due);
        if state.paid.excess_over(used).units() >= self.instalment.units().div_ceil(2) {
            return Amount::ZERO;
        }
        let total = state.paid.saturating_add(state.paid).max(used).min(self.price);
        total.excess_over(state.paid)
    }

    /// Waits until there is output past `from`, an instalment is wanted, or the job has ended.
    pub(crate) async fn wait_for_news(&self, from: usize) {
        let has_news = |state: &State| {
            state.text.len() > from || state.has_ended || !self.wanted_in(state).is_zero()
        };
        let _ = self.state.subscribe().wait_for(has_news).await;
    }

    pub(crate) async fn wait_for_end(&self) {
        let _ = self.state.subscribe().wait_for(|state| state.has_ended).await;
    }

    /// As much of the output past `from` as fits a packet, and the instalment that is wanted.
    pub(crate) fn news(&self, from: usize) -> (String, Amount) {
        let state = self.state.borrow();
        let mut bytes = 0;
        let fits = |letter: &char| {
            // As TOON writes it, at most.
            bytes += if letter.is_control() { 6 } else { letter.len_utf8().max(2) };
            bytes <= MAX_PIECE_BYTES
        };
        let text = state.text.get(from..).unwrap_or_default().chars().take_while(fits).collect();
        (text, self.wanted_in(&state))
    }

    /// `None` if the job has ended.
    pub(crate) async fn begin_funding(self: &Arc<Self>) -> Option<Funding> {
        let added = self.added.clone().lock_owned().await;
        added.is_some().then(|| Funding { stream: self.clone(), added })
    }

    /// Refuses further instalments, and gives the sum of those after the first.
    pub(crate) async fn close_funding(&self) -> Amount {
        self.added.lock().await.take().unwrap_or_default()
    }

    /// Is called once the job's end is on disk.
    pub(crate) fn end(&self) {
        self.state.send_modify(|state| state.has_ended = true);
    }
}

impl Funding {
    /// Is called once the instalment is on disk.
    pub(crate) fn note_paid(mut self, amount: Amount) {
        *self.added = self.added.map(|sum| sum.saturating_add(amount));
        self.stream.state.send_modify(|state| state.paid = state.paid.saturating_add(amount));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn output_waits_for_its_instalment_and_the_job_stops_without_one() {
        let stream = Stream::new(100.into(), 10.into());
        stream.add("one ", 5.into()).await.unwrap();
        assert_eq!(stream.news(0), ("one ".into(), 0.into()));
        stream.add("two ", 6.into()).await.unwrap();
        assert_eq!(stream.news(4), ("two ".into(), 10.into()));

        let mut third = stream.add("three ", 35.into()).boxed();
        assert!((&mut third).now_or_never().is_none());
        assert_eq!(stream.news(8), (String::new(), 25.into()));
        stream.begin_funding().await.unwrap().note_paid(25.into());
        third.await.unwrap();

        assert!(stream.stopped.run_until_cancelled(stream.add("four", 36.into())).await.is_none());
        assert_eq!(stream.so_far(), ("one two three ".into(), 35.into()));
        assert_eq!(stream.close_funding().await, 25.into());
        assert!(stream.begin_funding().await.is_none());
    }
}
