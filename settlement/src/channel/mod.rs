//! One-way payment channels on EVM chains: the contract in `contract/`, its claims, and a node's
//! JSON-RPC. Keeps no state, and knows nothing of the books.

mod chain;
mod claim;
mod node;

pub use alloy_primitives::{Address as EvmAddress, B256, U256};

pub use self::chain::{Chain, OnChain};
pub use self::claim::{Claim, Rail, Wallet};
pub use self::node::ChainError;
