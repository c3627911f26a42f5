//! Claims, the key that signs them, and what they are worth.

use alloy_primitives::{Address, B256, Bytes, Signature, U256, keccak256};
use alloy_sol_types::{SolStruct, SolValue, eip712_domain};
use k256::ecdsa::SigningKey;
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PublicKey};

use crate::{Amount, Ratio};

mod typed {
    alloy_sol_types::sol! {
        struct Claim {
            bytes32 channel;
            uint256 amount;
        }
    }
}

/// An agent's key on every EVM chain.
#[derive(Clone)]
pub struct Wallet {
    key: SigningKey,
    address: Address,
    pub(super) nonces: super::node::Nonces,
}

impl Wallet {
    /// `None` for the one secret in 2^128 that is no key.
    pub fn new(secret: Digest) -> Option<Self> {
        let key = SigningKey::from_slice(secret.as_bytes()).ok()?;
        Some(Self { address: Address::from_private_key(&key), key, nonces: Default::default() })
    }

    pub fn address(&self) -> Address {
        self.address
    }

    pub fn reveal_secret(&self) -> B256 {
        B256::from_slice(&self.key.to_bytes())
    }

    pub(super) fn sign(&self, hash: B256) -> Result<Signature, k256::ecdsa::Error> {
        self.key.sign_prehash_recoverable(hash.as_slice()).map(Signature::from)
    }
}

/// What both ends of a channel must agree on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rail {
    pub chain_id: u64,
    pub contract: Address,
    /// Zero for the native coin.
    pub token: Address,
    /// The coin's or token's smallest units for one of the agent's.
    pub rate: Ratio,
}

impl Rail {
    /// What a cumulative amount on the chain is worth. Both ends book the rise in this, so what is
    /// rounded off one claim is in the next.
    pub fn worth(&self, amount: U256) -> Amount {
        let (above, below) = self.rate.parts();
        (amount.saturating_mul(U256::from(below)) / U256::from(above)).saturating_to::<u64>().into()
    }

    /// The least on the chain that is worth at least this.
    pub fn at_least(&self, units: Amount) -> U256 {
        let (above, below) = self.rate.parts();
        (U256::from(units.units()) * U256::from(above)).div_ceil(U256::from(below))
    }

    /// The least on the chain that comes as near to this as it can without passing it.
    pub fn at_most(&self, units: Amount) -> U256 {
        let amount = self.at_least(units);
        if self.worth(amount) > units { amount - U256::ONE } else { amount }
    }
}

/// A payer's word that so much of a channel, in all, is the payee's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub rail: Rail,
    pub payer: Address,
    /// Makes the channel's id, with the two agents' keys.
    pub nonce: B256,
    pub amount: U256,
    pub signature: Bytes,
}

impl Claim {
    /// Ties a channel to two agents, so that nobody else can present its claims as their own.
    pub fn salt(&self, payer: &PublicKey, payee: &PublicKey) -> B256 {
        Digest::of(&[b"stoa/channel/v1", payer.as_bytes(), payee.as_bytes(), &self.nonce.0])
            .as_bytes()
            .into()
    }

    pub fn channel(&self, payer: &PublicKey, payee: &PublicKey) -> B256 {
        keccak256((self.payer, self.salt(payer, payee)).abi_encode())
    }

    fn hash(&self, channel: B256) -> B256 {
        let Rail { chain_id, contract, .. } = self.rail;
        let domain = eip712_domain!(name: "Stoa Channels", version: "1", chain_id: chain_id, verifying_contract: contract,);
        typed::Claim { channel, amount: self.amount }.eip712_signing_hash(&domain)
    }

    /// The same channel's claim for another amount.
    #[must_use]
    pub fn raised(&self, wallet: &Wallet, channel: B256, amount: U256) -> Self {
        let claim = Self { amount, ..self.clone() };
        let signature =
            wallet.sign(claim.hash(channel)).map(|signature| signature.as_bytes().into());
        Self { signature: signature.unwrap_or_default(), ..claim }
    }

    pub(super) fn signature(&self) -> Option<Signature> {
        Signature::from_raw(&self.signature).ok().map(|signature| signature.normalized_s())
    }

    pub fn is_signed(&self, channel: B256) -> bool {
        let signer = self
            .signature()
            .and_then(|signature| signature.recover_address_from_prehash(&self.hash(channel)).ok());
        signer == Some(self.payer)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
            #![proptest_config(ProptestConfig {
                rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
            })]

            #[test]
            fn rounding_never_overpays_and_what_it_leaves_goes_into_the_next_claim(
                (above, below) in (1..5000_u128, 1..5000_u128),
                debts in prop::collection::vec(0..10_000_u64, 1..30),
            ) {
                let rate = Ratio::new(above, below).unwrap();
                let rail = Rail { chain_id: 1, contract: Address::ZERO, token: Address::ZERO, rate };
                let mut owed = 0;
    let mut last = U256::ZERO;
                for debt in debts {
                    owed += debt;
                    let claim = rail.at_most(owed.into());
                    let unpaid = owed.checked_sub(rail.worth(claim).units()).unwrap();
                    prop_assert!(claim >= last && u128::from(unpaid) * above < below + above);
                    prop_assert!(above < below || unpaid == 0);
                    last = claim;
                }
            }
        }
}
