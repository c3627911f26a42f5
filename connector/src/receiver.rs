//! Where packets addressed to this agent go.

use std::sync::Arc;

use async_trait::async_trait;
use stoa_settlement::Posting;

use crate::{Fulfill, Link, Prepare, Reject};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target<'a> {
    /// The segments after this agent's address, which may be none.
    Agent(&'a str),
    /// The segments after `peer`: a request that is never forwarded.
    Peer(&'a str),
}

#[derive(Debug, Clone, Copy)]
pub struct Incoming<'a> {
    pub link: &'a Arc<Link>,
    pub target: Target<'a>,
    pub prepare: &'a Prepare,
}

/// A service that was given, and is still to be paid for.
pub struct Served {
    pub fulfill: Fulfill,
    /// Says where the packet's amount goes. The connector adds the debit.
    pub posting: Posting,
    /// Runs once the posting is on disk and the FULFILL is queued. Otherwise it is dropped.
    pub then: Option<Box<dyn FnOnce() + Send>>,
    /// Its payer can fetch what it has paid for, should the FULFILL be lost.
    pub is_kept: bool,
}

impl From<Fulfill> for Served {
    /// A service that takes no money.
    fn from(fulfill: Fulfill) -> Self {
        Self { fulfill, posting: Posting::default(), then: None, is_kept: false }
    }
}

#[async_trait]
pub trait Receiver: Send + Sync {
    /// The packet's amount is already held. The call is dropped if the packet expires.
    async fn receive(&self, incoming: Incoming<'_>) -> Result<Served, Reject>;
}
