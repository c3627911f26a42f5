//! Why a chain did not do what it was asked.

use alloy_primitives::B256;

/// A call of a chain failed. No message has the node's URL, which often holds a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    #[error("the chain's node is out of reach: {0}")]
    Unreachable(String),
    #[error("the chain refused: {0:.300}")]
    Refused(String),
    #[error("the contract reverted with {0}")]
    Reverted(&'static str),
    #[error(
        "the node no longer has the state of the confirmed block; use an archive node, or change \
         the chain's `confirmations` or `finality`"
    )]
    MissingState,
    #[error("gas costs {base_fee} wei, which is over the chain's `max_fee_gwei`")]
    OverFeeCeiling { base_fee: u128 },
    #[error("the transaction cannot be kept on disk: {0}")]
    NotKept(String),
    /// The only error after which the call may still take effect.
    #[error("the transaction {hash} has left, and may yet be mined: {cause}")]
    OutcomeUnknown { hash: B256, cause: String },
    #[error("this build cannot use a chain: build Stoa with the cargo feature `evm`")]
    NotBuiltIn,
}
