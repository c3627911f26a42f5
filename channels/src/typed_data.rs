//! The hashes of EIP-712, for messages whose fields are one word each.

use alloy_primitives::{Address, B256, U256, keccak256};

const DOMAIN_TYPE: &str =
    "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)";

/// Solidity's `keccak256(abi.encode(…))`, for values of one word each.
pub(crate) fn hash_words(words: &[B256]) -> B256 {
    keccak256(words.iter().flat_map(|word| word.0).collect::<Vec<u8>>())
}

/// The contract that a signature is for, so that it is worthless at any other.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Domain {
    pub name: String,
    pub version: String,
    pub chain_id: u64,
    pub contract: Address,
}

impl Domain {
    /// What is signed for a message, given the hash of its type and fields.
    pub(crate) fn hash_of(&self, message: B256) -> B256 {
        let domain = hash_words(&[
            keccak256(DOMAIN_TYPE),
            keccak256(&self.name),
            keccak256(&self.version),
            U256::from(self.chain_id).into(),
            self.contract.into_word(),
        ]);
        keccak256([b"\x19\x01", domain.as_slice(), message.as_slice()].concat())
    }
}
