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

/// A channel at one look.
#[derive(Debug, Clone, Copy)]
pub struct Sighting {
    pub latest: OnChain,
    /// In the block that is taken as settled.
    pub confirmed: OnChain,
    /// The latest block's, in seconds since 1970.
    pub time: u64,
}
