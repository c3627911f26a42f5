//! The key that signs claims and transactions.

use alloy_primitives::{Address, B256, Signature};
use k256::ecdsa::SigningKey;
use stoa_identity::Digest;

/// The turn to send a transaction on one chain.
#[cfg(feature = "evm")]
type Queue = std::sync::Arc<tokio::sync::Mutex<()>>;

/// An agent's key on every EVM chain.
#[derive(Clone)]
pub struct Wallet {
    key: SigningKey,
    address: Address,
    #[cfg(feature = "evm")]
    queues: std::sync::Arc<parking_lot::Mutex<std::collections::HashMap<u64, Queue>>>,
}

impl Wallet {
    /// `None` for the one secret in 2^128 that is no key.
    pub fn new(secret: Digest) -> Option<Self> {
        let key = SigningKey::from_slice(secret.as_bytes()).ok()?;
        Some(Self {
            address: Address::from_private_key(&key),
            key,
            #[cfg(feature = "evm")]
            queues: Default::default(),
        })
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub fn reveal_secret(&self) -> B256 {
        B256::from_slice(&self.key.to_bytes())
    }

    #[cfg(feature = "evm")]
    pub(crate) fn queue_on(&self, chain_id: u64) -> Queue {
        self.queues.lock().entry(chain_id).or_default().clone()
    }

    pub(crate) fn sign(&self, hash: B256) -> Result<Signature, k256::ecdsa::Error> {
        self.key.sign_prehash_recoverable(hash.as_slice()).map(Signature::from)
    }
}
