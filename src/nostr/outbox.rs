//! What waits to be written to one client.

use std::time::Duration;

use futures_util::{Sink, SinkExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, interval_at, timeout};
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::{Bytes, Message};

/// Past this, the client's requests and subscriptions wait.
const FULL_BYTES: usize = 1024 * 1024;
/// A client that is at that limit and takes nothing for this long is dropped.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);
/// Keeps proxies from closing an idle subscription, and finds a dead client.
const PING_INTERVAL: Duration = Duration::from_secs(45);

#[derive(Default)]
struct Queue {
    messages: Vec<Bytes>,
    /// Queued, or with the socket and not yet flushed.
    bytes: usize,
    is_finished: bool,
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: Mutex<Queue>,
    queued: Notify,
    drained: Notify,
}

impl Outbox {
    /// `text` must be UTF-8.
    pub(super) fn push(&self, text: impl Into<Bytes>) {
        let (text, mut queue) = (text.into(), self.queue.lock());
        queue.bytes += text.len();
        queue.messages.push(text);
        if queue.messages.len() == 1 {
            self.queued.notify_one();
        }
    }

    /// Has the socket closed once all is written.
    pub(super) fn finish(&self) {
        self.queue.lock().is_finished = true;
        self.queued.notify_one();
    }

    pub(super) fn is_full(&self) -> bool {
        self.queue.lock().bytes >= FULL_BYTES
    }

    pub(super) async fn room(&self) {
        while self.is_full() {
            let drained = self.drained.notified();
            if self.is_full() {
                drained.await;
            }
        }
    }

    /// Writes all that has queued up with one flush, until the connection ends.
    pub(super) async fn write_to(&self, mut sink: impl Sink<Message> + Unpin) -> Option<()> {
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        loop {
            let (messages, is_finished) = {
                let mut queue = self.queue.lock();
                (std::mem::take(&mut queue.messages), queue.is_finished)
            };
            if messages.is_empty() {
                if is_finished {
                    return timeout(STALL_TIMEOUT, sink.close()).await.ok()?.ok();
                }
                tokio::select! {
                    biased;
                    () = self.queued.notified() => {}
                    _ = pings.tick() => self.unless_stalled(sink.send(Message::Ping(Bytes::new()))).await?,
                }
                continue;
            }
            let bytes: usize = messages.iter().map(Bytes::len).sum();
            for text in messages {
                let frame = Frame::message(text, OpCode::Data(Data::Text), true);
                self.unless_stalled(sink.feed(Message::Frame(frame))).await?;
            }
            self.unless_stalled(sink.flush()).await?;
            self.queue.lock().bytes -= bytes;
            self.drained.notify_waiters();
        }
    }

    async fn unless_stalled<E>(&self, write: impl Future<Output = Result<(), E>>) -> Option<()> {
        let stalled = async {
            tokio::time::sleep(STALL_TIMEOUT).await;
            while !self.is_full() {
                tokio::time::sleep(STALL_TIMEOUT).await;
            }
        };
        tokio::select! {
            biased;
            written = write => written.ok(),
            () = stalled => None,
        }
    }
}
