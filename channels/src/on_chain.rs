//! The contract's view of a channel.

use alloy_primitives::{Address, U256};

/// A channel as the contract has it. One that does not exist is all zeros.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct OnChain {
    pub payer: Address,
    pub payee: Address,
    pub token: Address,
    pub deposit: U256,
    pub redeemed: U256,
    pub challenge: u64,
    pub closes_at: u64,
    pub closed: bool,
}
