//! A connection in memory, whose bytes can be delayed, stalled or cut off.
//!
//! It has no task of its own, and sets a timer only while bytes are on their way, so that a day of
//! idle links is quick to simulate.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

/// A writer waits while this much is unread, as it would for a socket's buffers at their largest.
const WINDOW_BYTES: usize = 4 * 1024 * 1024;

/// The state of the path between two hosts.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(super) enum Condition {
    #[default]
    Up,
    Silent,
    Cut,
}

#[derive(Debug)]
struct Segment {
    arrives_at: Instant,
    /// Empty for the end of the stream.
    bytes: Vec<u8>,
}

/// One direction of a connection.
#[derive(Debug, Default)]
struct Pipe {
    segments: VecDeque<Segment>,
    unread_bytes: usize,
    is_shut_down: bool,
    is_reader_gone: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

#[derive(Debug)]
pub(super) struct Connection {
    pipes: [Pipe; 2],
    condition: Condition,
    pub(super) latency: Duration,
}

impl Connection {
    /// A connection, and its two ends.
    pub(super) fn open(latency: Duration) -> (Arc<Mutex<Self>>, [End; 2]) {
        let connection = Self { pipes: Default::default(), condition: Condition::Up, latency };
        let connection = Arc::new(Mutex::new(connection));
        let ends = [0, 1].map(|side| End { connection: connection.clone(), side, timer: None });
        (connection, ends)
    }

    /// A connection that was cut stays so.
    pub(super) fn set_condition(&mut self, condition: Condition) {
        if self.condition != Condition::Cut {
            self.condition = condition;
        }
        for pipe in &mut self.pipes {
            wake(&mut pipe.reader);
            wake(&mut pipe.writer);
        }
    }

    fn send(&mut self, side: usize, bytes: Vec<u8>) {
        let pipe = &mut self.pipes[side];
        pipe.unread_bytes += bytes.len();
        pipe.segments.push_back(Segment { arrives_at: Instant::now() + self.latency, bytes });
        wake(&mut pipe.reader);
    }

    fn shut_down(&mut self, side: usize) {
        if !self.pipes[side].is_shut_down {
            self.pipes[side].is_shut_down = true;
            self.send(side, Vec::new());
        }
    }
}

fn wake(waiting: &mut Option<Waker>) {
    if let Some(waker) = waiting.take() {
        waker.wake();
    }
}

/// One end of a connection. It writes to the pipe of its side, and reads from the other.
#[derive(Debug)]
pub(crate) struct End {
    connection: Arc<Mutex<Connection>>,
    side: usize,
    /// Wakes the reader when the next segment arrives.
    timer: Option<Pin<Box<Sleep>>>,
}

impl AsyncRead for End {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let end = self.get_mut();
        let connection = &mut *end.connection.lock();
        if connection.condition == Condition::Cut {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        let pipe = &mut connection.pipes[1 - end.side];
        pipe.reader = Some(context.waker().clone());
        let segment = match pipe.segments.front_mut() {
            Some(segment) if connection.condition == Condition::Up => segment,
            _ => return Poll::Pending,
        };
        let arrives_at = segment.arrives_at;
        if arrives_at > Instant::now() {
            let timer = end.timer.insert(Box::pin(tokio::time::sleep_until(arrives_at)));
            ready!(timer.as_mut().poll(context));
        }
        // The end of the stream stays in the pipe, so that every later read finds it too.
        if segment.bytes.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let count = segment.bytes.len().min(buffer.remaining());
        buffer.put_slice(&segment.bytes[..count]);
        if count == segment.bytes.len() {
            pipe.segments.pop_front();
        } else {
            segment.bytes.drain(..count);
        }
        pipe.unread_bytes -= count;
        wake(&mut pipe.writer);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for End {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let connection = &mut *self.connection.lock();
        let pipe = &mut connection.pipes[self.side];
        let is_broken = match connection.condition {
            Condition::Up => pipe.is_reader_gone,
            Condition::Silent => false,
            Condition::Cut => true,
        };
        if is_broken || pipe.is_shut_down {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        let room = WINDOW_BYTES - pipe.unread_bytes;
        if room == 0 {
            pipe.writer = Some(context.waker().clone());
            return Poll::Pending;
        }
        let count = bytes.len().min(room);
        if count > 0 {
            connection.send(self.side, bytes[..count].to_vec());
        }
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.connection.lock().shut_down(self.side);
        Poll::Ready(Ok(()))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        let mut connection = self.connection.lock();
        connection.shut_down(self.side);
        let incoming = &mut connection.pipes[1 - self.side];
        incoming.is_reader_gone = true;
        wake(&mut incoming.writer);
    }
}
