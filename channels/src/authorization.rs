//! Leave to move tokens once, which anybody may take to the chain (EIP-3009).

use alloy_primitives::{Address, B256, Bytes, Signature, U256, keccak256};
use serde::{Deserialize, Serialize};
use stoa_seams::Timestamp;

use crate::typed_data::hash_words;
use crate::{Domain, Wallet};

const TRANSFER_TYPE: &str = "TransferWithAuthorization(address from,address to,uint256 value,\
    uint256 validAfter,uint256 validBefore,bytes32 nonce)";

/// A payer's signed word that so many of its tokens may go to one address, once, for a while.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Authorization {
    pub from: Address,
    pub to: Address,
    pub value: U256,
    pub valid_after: U256,
    pub valid_before: U256,
    /// The token takes each of a payer's nonces once.
    pub nonce: B256,
    pub signature: Bytes,
}

/// What has become of an authorization.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It may still be used.
    Open,
    /// Its nonce is used.
    Used,
    /// Its time is over by the latest block, and it is unused.
    Expired,
    /// The same holds in the block that is taken as settled.
    Lapsed,
}

/// A mined transaction that was to use an authorization.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Submission {
    pub transaction: B256,
    /// False if it was reverted, or moved no tokens.
    pub has_arrived: bool,
    /// What its gas cost, in wei.
    pub fee: U256,
}

impl Authorization {
    pub fn new(
        wallet: &Wallet,
        token: &Domain,
        to: Address,
        value: U256,
        until: Timestamp,
        nonce: B256,
    ) -> Self {
        let unsigned = Self {
            from: wallet.address(),
            to,
            value,
            valid_after: U256::ZERO,
            valid_before: U256::from(until.seconds()),
            nonce,
            signature: Bytes::new(),
        };
        let signature = wallet.sign(unsigned.hash(token)).map(|it| it.as_bytes().into());
        Self { signature: signature.unwrap_or_default(), ..unsigned }
    }

    fn hash(&self, token: &Domain) -> B256 {
        token.hash_of(hash_words(&[
            keccak256(TRANSFER_TYPE),
            self.from.into_word(),
            self.to.into_word(),
            self.value.into(),
            self.valid_after.into(),
            self.valid_before.into(),
            self.nonce,
        ]))
    }

    /// In the one form of the two that tokens take.
    pub(crate) fn signature(&self) -> Option<Signature> {
        Signature::from_raw(&self.signature).ok().map(|signature| signature.normalized_s())
    }

    /// Whether the key of `from` has signed it for this token.
    pub fn is_signed(&self, token: &Domain) -> bool {
        let signer =
            self.signature().and_then(|it| it.recover_address_from_prehash(&self.hash(token)).ok());
        signer == Some(self.from)
    }

    pub fn begins_at(&self) -> Timestamp {
        Timestamp::from_seconds(self.valid_after.saturating_to())
    }

    pub fn expires_at(&self) -> Timestamp {
        Timestamp::from_seconds(self.valid_before.saturating_to())
    }
}

#[cfg(test)]
mod tests {
    use stoa_identity::Digest;

    use super::*;

    #[test]
    fn a_signature_holds_for_its_own_terms_and_token_alone() {
        let wallet = Wallet::new(Digest::of(&[b"a secret"])).unwrap();
        let token = Domain {
            name: "USDC".into(),
            version: "2".into(),
            chain_id: 84532,
            contract: Address::repeat_byte(1),
        };
        let until = Timestamp::from_seconds(2_000_000_000);
        let payee = Address::repeat_byte(2);
        let signed = Authorization::new(&wallet, &token, payee, U256::from(25), until, B256::ZERO);
        assert!(signed.is_signed(&token));

        let changes: [fn(&mut Authorization); 7] = [
            |it| it.from = Address::ZERO,
            |it| it.to = Address::ZERO,
            |it| it.value += U256::ONE,
            |it| it.valid_after += U256::ONE,
            |it| it.valid_before += U256::ONE,
            |it| it.nonce = B256::repeat_byte(1),
            |it| it.signature = Bytes::new(),
        ];
        for change in changes {
            let mut changed = signed.clone();
            change(&mut changed);
            assert!(!changed.is_signed(&token), "{changed:?}");
        }
        assert!(!signed.is_signed(&Domain { chain_id: 8453, ..token.clone() }));
        assert!(!signed.is_signed(&Domain { contract: payee, ..token }));
    }
}
