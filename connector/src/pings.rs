//! The pings of this agent's that are on their way.

use std::collections::HashMap;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_identity::Digest;

use crate::{Code, Fulfill, Prepare, Reject, Reply};

/// The fulfillment of each ping under way, by its condition.
#[derive(Default)]
pub(crate) struct Pings(Mutex<HashMap<Digest, Digest>>);

impl Pings {
    /// Answers the ping's return for as long as the guard lives.
    pub(crate) fn expect_echo(&self, condition: Digest, fulfillment: Digest) -> Awaited<'_> {
        self.0.lock().insert(condition, fulfillment);
        Awaited { pings: self, condition }
    }

    pub(crate) fn answer(&self, prepare: &Prepare) -> Reply {
        let fulfillment =
            self.0.lock().get(&prepare.condition).copied().filter(|_| prepare.amount.is_zero());
        let fulfillment = fulfillment
            .ok_or_else(|| Reject::new(Code::UNEXPECTED_PAYMENT, "no such ping was sent"))?;
        Ok(Fulfill { fulfillment, data: Bytes::new() })
    }
}

pub(crate) struct Awaited<'a> {
    pings: &'a Pings,
    condition: Digest,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.pings.0.lock().remove(&self.condition);
    }
}
