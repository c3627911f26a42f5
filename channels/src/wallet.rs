//! The key that signs claims and transactions.

use alloy_primitives::{Address, B256, Signature};
use k256::ecdsa::SigningKey;
use stoa_identity::Digest;

/// For each chain id, the turn to send a transaction. It holds the nonce, fee and tip of one that
/// was not seen mined.
#[cfg(feature = "evm")]
type Nonces =
    std::collections::HashMap<u64, std::sync::Arc<tokio::sync::Mutex<Option<(u64, u128, u128)>>>>;

/// An agent's key on every EVM chain.
#[derive(Clone)]
pub struct Wallet {
    key: SigningKey,
    address: Address,
    #[cfg(feature = "evm")]
    pub(crate) nonces: std::sync::Arc<parking_lot::Mutex<Nonces>>,
}

impl Wallet {
    /// `None` for the one secret in 2^128 that is no key.
    pub fn new(secret: Digest) -> Option<Self> {
        let key = SigningKey::from_slice(secret.as_bytes()).ok()?;
        Some(Self {
            address: Address::from_private_key(&key),
            key,
            #[cfg(feature = "evm")]
            nonces: Default::default(),
        })
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub fn reveal_secret(&self) -> B256 {
        B256::from_slice(&self.key.to_bytes())
    }

    pub(crate) fn sign(&self, hash: B256) -> Result<Signature, k256::ecdsa::Error> {
        self.key.sign_prehash_recoverable(hash.as_slice()).map(Signature::from)
    }
}
