//! The way in for an AINP broker, whose rules live elsewhere, and whose books are written
//! with the packet's own posting.

use async_trait::async_trait;
use stoa_identity::{Draft, PublicKey, VerifiedEvent};
use stoa_settlement::{Amount, Posting};

/// What a request would do. Dropping it does nothing, so it also serves as a quote.
pub struct BrokerAction {
    pub price: Amount,
    pub answer: Draft,
    /// Credits the price, and is otherwise balanced.
    pub posting: Posting,
    /// Runs once that is on disk.
    pub then: Box<dyn FnOnce() + Send>,
}

/// Why a broker does not do what a request asks.
pub struct BrokerRefusal {
    pub reason: String,
    /// An answer that says the same, to be signed and sent with the refusal.
    pub answer: Option<Draft>,
}

/// Takes the AINP envelopes that come in packets.
#[async_trait]
pub trait BrokerService: Send + Sync {
    /// Works out what a request would do, and changes nothing.
    async fn consider(
        &self,
        event: &VerifiedEvent,
        payer: PublicKey,
    ) -> Result<BrokerAction, BrokerRefusal>;
}
