//! Why a chain did not do what it was asked.

/// A call of a chain failed. No message has the node's URL, which often holds a key.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ChainError {
    #[error("the chain's node is out of reach: {0}")]
    Unreachable(String),
    #[error("the chain refused: {0:.300}")]
    Refused(String),
    #[error("this build cannot use a chain: build Stoa with the cargo feature `evm`")]
    NotBuiltIn,
}
