//! What waits to be written to one client, as whole WebSocket frames in one buffer.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::{Instant, interval_at, timeout};
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

/// Past this, the client's requests and subscriptions wait.
const FULL_BYTES: usize = 1024 * 1024;
/// A client that is at that limit and takes nothing for this long is dropped.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);
/// Keeps proxies from closing an idle subscription, and finds a dead client.
const PING_INTERVAL: Duration = Duration::from_secs(45);
const MAX_HEADER_BYTES: usize = 10;

#[derive(Default)]
struct Queue {
    frames: Vec<u8>,
    /// Taken from `frames`, and not yet with the socket.
    unwritten: usize,
    is_finished: bool,
}

#[derive(Default)]
pub(crate) struct Outbox {
    queue: Mutex<Queue>,
    queued: Notify,
    drained: Notify,
}

fn add_frame(frames: &mut Vec<u8>, opcode: OpCode, parts: &[&[u8]]) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    // A Vec takes every write.
    let _ = FrameHeader { opcode, ..FrameHeader::default() }.format(length as u64, frames);
    parts.iter().for_each(|part| frames.extend_from_slice(part));
}

impl Outbox {
    fn add(&self, write: impl FnOnce(&mut Vec<u8>)) {
        let mut queue = self.queue.lock();
        if queue.frames.is_empty() {
            self.queued.notify_one();
        }
        write(&mut queue.frames);
    }

    pub(crate) fn push(&self, text: String) {
        self.push_all([[text.as_bytes()]].into_iter());
    }

    /// Each message is in parts, which together must be UTF-8.
    pub(crate) fn push_all<'a, const N: usize>(
        &self,
        messages: impl Iterator<Item = [&'a [u8]; N]> + Clone,
    ) {
        let bytes = messages
            .clone()
            .map(|parts| MAX_HEADER_BYTES + parts.map(<[u8]>::len).iter().sum::<usize>());
        self.add(|frames| {
            frames.reserve(bytes.sum::<usize>() + 128);
            messages.for_each(|parts| add_frame(frames, OpCode::Data(Data::Text), &parts));
        });
    }

    /// Has the socket closed once all is written.
    pub(crate) fn finish(&self) {
        self.queue.lock().is_finished = true;
        self.queued.notify_one();
    }

    pub(crate) fn is_full(&self) -> bool {
        let queue = self.queue.lock();
        queue.frames.len() + queue.unwritten >= FULL_BYTES
    }

    pub(crate) async fn room(&self) {
        while self.is_full() {
            let drained = self.drained.notified();
            if self.is_full() {
                drained.await;
            }
        }
    }

    /// Writes all that has queued up at once, until the connection ends.
    pub(crate) async fn write_to(&self, mut socket: impl AsyncWrite + Unpin) -> Option<()> {
        let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
        loop {
            let (frames, is_finished) = {
                let mut queue = self.queue.lock();
                queue.unwritten = queue.frames.len();
                (std::mem::take(&mut queue.frames), queue.is_finished)
            };
            if frames.is_empty() && is_finished {
                return socket.shutdown().await.ok();
            }
            if frames.is_empty() {
                tokio::select! {
                    biased;
                    () = self.queued.notified() => {}
                    _ = pings.tick() => self.add(|frames| add_frame(frames, OpCode::Control(Control::Ping), &[])),
                }
            }
            let mut rest = &frames[..];
            while !rest.is_empty() {
                match timeout(STALL_TIMEOUT, socket.write(rest)).await {
                    Ok(written) => rest = &rest[written.ok().filter(|count| *count > 0)?..],
                    Err(_) if self.is_full() || self.queue.lock().is_finished => return None,
                    Err(_) => {}
                }
            }
            if !frames.is_empty() && std::mem::take(&mut self.queue.lock().unwritten) > 0 {
                self.drained.notify_waiters();
            }
        }
    }
}

/// For the frames that the WebSocket library sends by itself: pongs, and the close.
impl AsyncWrite for &Outbox {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        whole_frames: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.add(|frames| frames.extend_from_slice(whole_frames));
        Poll::Ready(Ok(whole_frames.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
