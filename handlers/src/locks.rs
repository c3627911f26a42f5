//! Keeps two copies of one request from being served at once.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Code, Reject};
use stoa_identity::Digest;

/// What is being served at this moment. What has been served is in the ledger's memos.
#[derive(Default)]
pub(crate) struct RequestLocks(Mutex<HashSet<Digest>>);

/// The sole right to serve something, until its posting is on disk.
pub(crate) struct RequestLock {
    locks: Arc<RequestLocks>,
    key: Digest,
}

impl RequestLocks {
    pub(crate) fn try_lock(self: &Arc<Self>, key: Digest) -> Result<RequestLock, Reject> {
        if !self.0.lock().insert(key) {
            return Err(Reject::new(Code::BUSY, "the same request is being served"));
        }
        Ok(RequestLock { locks: self.clone(), key })
    }
}

impl Drop for RequestLock {
    fn drop(&mut self) {
        self.locks.0.lock().remove(&self.key);
    }
}
