//! Keeps two copies of one request from being served at once.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_connector::{Code, Reject};
use stoa_identity::Digest;

/// What is being served at this moment. What has been served is in the ledger's memos.
#[derive(Default)]
pub(crate) struct Claims(Mutex<HashSet<Digest>>);

/// The sole right to serve something, until its posting is on disk.
pub(crate) struct Claim {
    claims: Arc<Claims>,
    key: Digest,
}

impl Claims {
    pub(crate) fn claim(self: &Arc<Self>, key: Digest) -> Result<Claim, Reject> {
        if !self.0.lock().insert(key) {
            return Err(Reject::new(Code::BUSY, "the same request is being served"));
        }
        Ok(Claim { claims: self.clone(), key })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.claims.0.lock().remove(&self.key);
    }
}
