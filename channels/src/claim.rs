//! Claims, and what they are worth.

use alloy_primitives::{Address, B256, Bytes, Signature, U256, keccak256};
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PublicKey};
use stoa_settlement::{Amount, Ratio};

use crate::typed_data::hash_words;
use crate::{Domain, Wallet};

const CLAIM_TYPE: &str = "Claim(bytes32 channel,uint256 amount)";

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
    /// For nothing, and so unsigned: all that a new channel has.
    pub fn empty(rail: Rail, payer: Address, nonce: B256) -> Self {
        Self { rail, payer, nonce, amount: U256::ZERO, signature: Bytes::new() }
    }

    /// Ties a channel to two agents, so that nobody else can present its claims as their own.
    pub fn salt(&self, payer: &PublicKey, payee: &PublicKey) -> B256 {
        Digest::of(&[b"stoa/channel/v1", payer.as_bytes(), payee.as_bytes(), &self.nonce.0])
            .as_bytes()
            .into()
    }

    pub fn channel(&self, payer: &PublicKey, payee: &PublicKey) -> B256 {
        hash_words(&[self.payer.into_word(), self.salt(payer, payee)])
    }

    /// What the payer signs, by EIP-712.
    fn hash(&self, channel: B256) -> B256 {
        let domain = Domain {
            name: "Stoa Channels".into(),
            version: "1".into(),
            chain_id: self.rail.chain_id,
            contract: self.rail.contract,
        };
        domain.hash_of(hash_words(&[keccak256(CLAIM_TYPE), channel, self.amount.into()]))
    }

    /// The same channel's claim for another amount.
    #[must_use]
    pub fn raised(&self, wallet: &Wallet, channel: B256, amount: U256) -> Self {
        let claim = Self { amount, ..self.clone() };
        let signature =
            wallet.sign(claim.hash(channel)).map(|signature| signature.as_bytes().into());
        Self { signature: signature.unwrap_or_default(), ..claim }
    }

    pub(crate) fn signature(&self) -> Option<Signature> {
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

    #[cfg(feature = "evm")]
    #[test]
    fn hashes_agree_with_alloy() {
        use alloy_sol_types::{SolStruct, SolValue, eip712_domain};

        mod typed {
            alloy_sol_types::sol! {
                struct Claim {
                    bytes32 channel;
                    uint256 amount;
                }
            }
        }

        let contract = Address::repeat_byte(1);
        let rate = Ratio::new(1, 1).unwrap();
        let claim = Claim {
            rail: Rail { chain_id: 8453, contract, token: Address::ZERO, rate },
            payer: Address::repeat_byte(2),
            nonce: B256::repeat_byte(3),
            amount: U256::from(123_456),
            signature: Bytes::new(),
        };
        let payer = PublicKey::from_bytes([4; 32]);
        let payee = PublicKey::from_bytes([5; 32]);
        let channel = claim.channel(&payer, &payee);
        assert_eq!(channel, keccak256((claim.payer, claim.salt(&payer, &payee)).abi_encode()));

        let domain = eip712_domain!(name: "Stoa Channels", version: "1", chain_id: 8453, verifying_contract: contract,);
        let typed = typed::Claim { channel, amount: claim.amount };
        assert_eq!(claim.hash(channel), typed.eip712_signing_hash(&domain));
    }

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
