//! A client's messages that have been read and wait their turn. Reading ahead is what shows that a
//! client sends more than can be served, so that it can be told at once.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;

const MAX_MESSAGES: usize = 8192;
const MAX_BYTES: usize = 8 * 1024 * 1024;
const MAX_BYTES_IN_ALL: usize = 32 * 1024 * 1024;
/// A client with no more than this waiting is never refused for the load.
const FAIR_MESSAGES: usize = 256;

static BYTES_IN_ALL: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(crate) struct Inbox {
    messages: VecDeque<Bytes>,
    bytes: usize,
}

impl Inbox {
    fn is_over(&self, share: usize) -> bool {
        self.messages.len() >= MAX_MESSAGES * share
            || self.bytes >= MAX_BYTES * share
            || (!self.is_empty()
                && BYTES_IN_ALL.load(Ordering::Relaxed) >= MAX_BYTES_IN_ALL * share)
    }

    /// A further request is to be refused.
    pub(crate) fn is_crowded(&self) -> bool {
        self.messages.len() >= FAIR_MESSAGES && self.is_over(1)
    }

    /// Further messages are to wait in the socket, as large ones and those that cannot be refused do.
    pub(crate) fn is_full(&self) -> bool {
        self.is_over(2)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub(crate) fn push(&mut self, message: Bytes) {
        self.bytes += message.len();
        BYTES_IN_ALL.fetch_add(message.len(), Ordering::Relaxed);
        self.messages.push_back(message);
    }

    pub(crate) fn pop(&mut self) -> Option<Bytes> {
        let message = self.messages.pop_front()?;
        self.bytes -= message.len();
        BYTES_IN_ALL.fetch_sub(message.len(), Ordering::Relaxed);
        if self.is_empty() {
            self.messages.shrink_to(FAIR_MESSAGES);
        }
        Some(message)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        BYTES_IN_ALL.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
