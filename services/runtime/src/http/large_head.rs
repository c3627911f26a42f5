//! Tells a client which limit its request's head is past.
//!
//! Hyper refuses such a request by itself, with an empty answer that cannot be changed. So the socket
//! that it is given turns that answer away, and the server writes its own.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use stoa_seams::net::{Stream, oversized};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

pub(super) const MAX_BYTES: usize = 64 * 1024;
/// Hyper's own limit, up to which it parses without allocating.
const MAX_HEADERS: usize = 100;
/// How hyper's refusals begin. No route answers with either status.
const REFUSALS: [&[u8]; 2] = [b"HTTP/1.1 431 ", b"HTTP/1.1 414 "];
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Socket {
    stream: Stream,
    /// A refusal follows a read. The later parts of a body follow a write, and may hold any bytes.
    has_just_read: bool,
    is_refused: bool,
}

impl Socket {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, has_just_read: false, is_refused: false }
    }

    /// Closes the socket, after naming the limits if they are why hyper gave it up.
    pub(super) async fn close(mut self) {
        if !self.is_refused {
            return;
        }
        let reason = format!(
            "a request has at most {MAX_HEADERS} headers, and {MAX_BYTES} bytes of them with its URL\n"
        );
        let answer = format!(
            "HTTP/1.1 431 Request Header Fields Too Large\r\n\
             connection: close\r\n\
             content-type: text/plain\r\n\
             content-length: {}\r\n\r\n{reason}",
            reason.len()
        );
        let _ = tokio::time::timeout(PATIENCE, self.stream.write_all(answer.as_bytes())).await;
        oversized::drain(self.stream).await;
    }

    fn check(&mut self, bytes: &[u8]) -> io::Result<()> {
        let has_just_read = std::mem::take(&mut self.has_just_read);
        self.is_refused |= has_just_read && REFUSALS.iter().any(|start| bytes.starts_with(start));
        if self.is_refused { Err(io::ErrorKind::InvalidData.into()) } else { Ok(()) }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.has_just_read |= read.is_ready();
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.check(bytes)?;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check(slices.first().map_or(&[], |first| first))?;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
