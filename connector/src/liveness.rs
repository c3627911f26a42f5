//! Notices within seconds that a link has gone silent, long before it is given up for dead.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// A request that is followed by this much silence is worth a ping.
const PROBE_AFTER: Duration = Duration::from_millis(500);
/// Any link is pinged this often.
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// Several round trips of the slowest usual link.
const PONG_PATIENCE: Duration = Duration::from_secs(2);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

/// So long after a request has gone into a silent link, that link is known to be quiet. It is a
/// little over two probes and a pong.
pub const QUIET_AFTER: Duration = Duration::from_millis(3200);

/// A count that rises with every packet, and costs next to nothing while nobody waits for it.
#[derive(Default)]
pub(crate) struct Counter {
    count: AtomicU64,
    is_awaited: AtomicBool,
    risen: Notify,
}

impl Counter {
    pub(crate) fn add_one(&self) {
        self.count.fetch_add(1, SeqCst);
        if self.is_awaited.load(SeqCst) && self.is_awaited.swap(false, SeqCst) {
            self.risen.notify_waiters();
        }
    }

    fn get(&self) -> u64 {
        self.count.load(SeqCst)
    }

    async fn rise_above(&self, seen: u64) {
        loop {
            let risen = self.risen.notified();
            self.is_awaited.store(true, SeqCst);
            if self.get() != seen {
                return;
            }
            risen.await;
        }
    }
}

/// What one link has heard.
#[derive(Default)]
pub(crate) struct Liveness {
    pub(crate) messages: Counter,
    /// The link's writer is to send a ping.
    pub(crate) ping_due: Notify,
    is_quiet: AtomicBool,
}

impl Liveness {
    /// Whether a ping has gone unanswered.
    pub(crate) fn is_quiet(&self) -> bool {
        self.is_quiet.load(SeqCst)
    }

    /// Has the link pinged, and marks it while it is quiet. Returns once it is to be taken for dead.
    ///
    /// `requests` counts those on all links to the peer, because a path that fails takes them all.
    pub(crate) async fn watch(&self, requests: &Counter) {
        let mut next_ping = Instant::now() + PING_INTERVAL;
        let mut probed_requests = requests.get();
        loop {
            let is_asked =
                timeout_at(next_ping, requests.rise_above(probed_requests)).await.is_ok();
            // While messages keep coming there is no doubt. The last of them may be from before a break.
            let mut heard = self.messages.get();
            while is_asked && Instant::now() < next_ping {
                sleep(PROBE_AFTER).await;
                if std::mem::replace(&mut heard, self.messages.get()) == heard {
                    break;
                }
            }
            probed_requests = requests.get();
            self.ping_due.notify_one();
            next_ping = Instant::now() + PING_INTERVAL;
            if timeout(PONG_PATIENCE, self.messages.rise_above(heard)).await.is_err() {
                self.is_quiet.store(true, SeqCst);
                if timeout(SILENCE_TIMEOUT, self.messages.rise_above(heard)).await.is_err() {
                    return;
                }
                self.is_quiet.store(false, SeqCst);
            }
        }
    }
}
