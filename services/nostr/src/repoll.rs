//! A connection's parts wake each other all the time. Each such wake would put its task back in
//! tokio's queue and rouse another thread, which costs as much as a small query does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

const IDLE: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;
/// Before other tasks get the thread.
const MAX_POLLS: usize = 3;

#[derive(Default)]
struct Relay {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        if self.state.compare_exchange(POLLING, WOKEN, SeqCst, SeqCst) == Err(IDLE) {
            self.task.wake();
        }
    }
}

/// Runs `work`, and polls it again at once if it is woken while it is being polled.
pub(crate) async fn repolled<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    let relay = Arc::<Relay>::default();
    let waker = Waker::from(relay.clone());
    std::future::poll_fn(|context| {
        relay.task.register(context.waker());
        for _ in 0..MAX_POLLS {
            relay.state.store(POLLING, SeqCst);
            let poll = work.as_mut().poll(&mut Context::from_waker(&waker));
            if relay.state.swap(IDLE, SeqCst) == POLLING || poll.is_ready() {
                return poll;
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
