//! What an operator chooses about a chain.

use std::sync::Arc;

use crate::TransactionStore;
use crate::outstanding::InMemory;

/// Which block is taken as settled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finality {
    /// The last that has so many confirmations, counting its own.
    Confirmations(u64),
    /// The one that the node calls `safe`.
    Safe,
    /// The one that the node calls `finalized`.
    Finalized,
}

/// How a [`Chain`](crate::Chain) is read and written.
#[derive(Clone)]
pub struct ChainSettings {
    pub finality: Finality,
    /// The most that is offered for a unit of gas, in wei.
    pub fee_ceiling: u128,
    pub store: Arc<dyn TransactionStore>,
}

impl Default for ChainSettings {
    /// Trusts the latest block, pays any fee, and keeps nothing on disk.
    fn default() -> Self {
        Self {
            finality: Finality::Confirmations(1),
            fee_ceiling: u128::MAX,
            store: Arc::new(InMemory::default()),
        }
    }
}
