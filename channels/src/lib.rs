//! Money on EVM chains: one-way payment channels by the contract in `contract/`, tokens that move by
//! signed authorizations, and a node's JSON-RPC. Knows nothing of the books, and keeps only the
//! transactions that may have left.
//!
//! The cargo feature `evm` brings in what a chain needs. Without it the API is the same, and every
//! call of a [`Chain`] fails with [`ChainError::NotBuiltIn`].
//!
//! ```
//! use stoa_channels::{B256, Claim, EvmAddress, Rail, U256, Wallet};
//! use stoa_identity::Digest;
//!
//! let wallet = Wallet::new(Digest::of(&[b"a secret"])).unwrap();
//! let rate = "10".parse().unwrap();
//! let rail = Rail { chain_id: 1, contract: EvmAddress::ZERO, token: EvmAddress::ZERO, rate };
//! let payer = wallet.address();
//! let empty =
//!     Claim { rail, payer, nonce: B256::ZERO, amount: U256::ZERO, signature: Default::default() };
//!
//! let channel = B256::repeat_byte(1);
//! let claim = empty.raised(&wallet, channel, U256::from(50));
//! assert!(claim.is_signed(channel));
//! assert_eq!(rail.worth(claim.amount).units(), 5);
//! ```

mod authorization;
#[cfg_attr(not(feature = "evm"), path = "no_chain.rs")]
mod chain;
mod claim;
mod error;
#[cfg(feature = "evm")]
mod fees;
#[cfg(feature = "evm")]
mod logs;
#[cfg(feature = "evm")]
mod node;
mod on_chain;
#[cfg_attr(not(feature = "evm"), allow(dead_code, reason = "nothing is signed"))]
mod outstanding;
mod settings;
#[cfg(feature = "evm")]
mod transactions;
mod typed_data;
mod wallet;

pub use alloy_primitives::{Address as EvmAddress, B256, Bytes as EvmBytes, U256};

pub use self::authorization::{Authorization, Fate, Submission};
pub use self::chain::Chain;
pub use self::claim::{Claim, Rail};
pub use self::error::ChainError;
pub use self::on_chain::{OnChain, Sighting};
pub use self::outstanding::{Outstanding, TransactionStore};
pub use self::settings::{ChainSettings, Finality};
pub use self::typed_data::Domain;
pub use self::wallet::Wallet;
