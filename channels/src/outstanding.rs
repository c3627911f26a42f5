//! A wallet's signed transactions, as they are kept until their nonces are used.

use alloy_primitives::{Address, B256, Bytes, U256};
use async_trait::async_trait;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use stoa_seams::Timestamp;

use crate::ChainError;

/// What a transaction does, whatever its nonce and price.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Call {
    /// `None` makes a contract.
    pub(crate) to: Option<Address>,
    pub(crate) value: U256,
    pub(crate) input: Bytes,
}

/// What is offered for a unit of gas, in wei.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fees {
    pub(crate) most: u128,
    pub(crate) tip: u128,
}

/// A transaction that may have left.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Outstanding {
    pub(crate) call: Call,
    pub(crate) nonce: u64,
    pub(crate) gas: u64,
    pub(crate) fees: Fees,
    pub(crate) signed_at: Timestamp,
    pub(crate) signed: Bytes,
    /// Of each price that it was signed at, the latest last. Any of them may be the one that is mined.
    pub(crate) hashes: Vec<B256>,
}

impl Outstanding {
    pub fn hash(&self) -> B256 {
        self.hashes.last().copied().unwrap_or_default()
    }
}

/// Where one wallet's outstanding transactions on one chain are kept, lowest nonce first.
#[async_trait]
pub trait TransactionStore: Send + Sync {
    async fn load(&self) -> Result<Vec<Outstanding>, ChainError>;

    /// Replaces them all, and returns once a restart would find these.
    async fn save(&self, transactions: &[Outstanding]) -> Result<(), ChainError>;
}

#[derive(Default)]
pub(crate) struct InMemory(Mutex<Vec<Outstanding>>);

#[async_trait]
impl TransactionStore for InMemory {
    async fn load(&self) -> Result<Vec<Outstanding>, ChainError> {
        Ok(self.0.lock().clone())
    }

    async fn save(&self, transactions: &[Outstanding]) -> Result<(), ChainError> {
        *self.0.lock() = transactions.into();
        Ok(())
    }
}
