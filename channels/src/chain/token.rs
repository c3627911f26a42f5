//! A token that moves by signed authorizations, such as USDC (EIP-3009).

use std::time::Duration;

use alloy_primitives::{Address, B256, U256};
use alloy_sol_types::{SolCall, SolEvent};
use serde_json::{Value, json};

use super::Chain;
use crate::logs::{self, Log};
use crate::outstanding::Call;
use crate::transactions::Receipt;
use crate::{Authorization, ChainError, Domain, Fate, Submission};

mod abi {
    alloy_sol_types::sol! {
        function name() returns (string);
        function version() returns (string);
        function eip712Domain() returns (bytes1 fields, string name, string version, uint256 chainId, address verifyingContract, bytes32 salt, uint256[] extensions);
        function authorizationState(address authorizer, bytes32 nonce) returns (bool);
        function transferWithAuthorization(address from, address to, uint256 value, uint256 validAfter, uint256 validBefore, bytes32 nonce, uint8 v, bytes32 r, bytes32 s);
        event AuthorizationUsed(address indexed authorizer, bytes32 indexed nonce);
        event Transfer(address indexed from, address indexed to, uint256 value);
    }
}

/// A signature that cannot be read becomes one that the token refuses.
fn call_for(token: Address, authorization: &Authorization) -> Call {
    let Authorization { from, to, value, valid_after, valid_before, nonce, .. } = *authorization;
    let signature = authorization.signature();
    let transfer = abi::transferWithAuthorizationCall {
        from,
        to,
        value,
        validAfter: valid_after,
        validBefore: valid_before,
        nonce,
        v: signature.map_or(0, |it| 27 + u8::from(it.v())),
        r: signature.map_or(B256::ZERO, |it| it.r().into()),
        s: signature.map_or(B256::ZERO, |it| it.s().into()),
    };
    Call { to: Some(token), value: U256::ZERO, input: transfer.abi_encode().into() }
}

fn topics_of_use(authorization: &Authorization) -> [B256; 3] {
    [abi::AuthorizationUsed::SIGNATURE_HASH, authorization.from.into_word(), authorization.nonce]
}

/// A payer can sign other terms under the same nonce, and can put many transfers in one transaction.
/// So only the transfer that the token logs just after the nonce counts.
fn has_arrived(logs: &[Log], token: Address, authorization: &Authorization) -> bool {
    let Authorization { from, to, value, .. } = *authorization;
    let own = logs.iter().filter(|log| log.address == token);
    let transfer = own.skip_while(|log| log.topics != topics_of_use(authorization)).nth(1);
    transfer.is_some_and(|log| {
        log.topics == [abi::Transfer::SIGNATURE_HASH, from.into_word(), to.into_word()]
            && log.data[..] == B256::from(value)[..]
    })
}

impl Chain {
    /// What the token's authorizations are signed for. The node is checked to be of this chain.
    pub async fn domain_of(&self, token: Address) -> Result<Domain, ChainError> {
        self.check_id().await?;
        let latest = || json!("latest");
        let (name, version) = match self.read(token, abi::eip712DomainCall {}, latest()).await {
            Ok(domain) => (domain.name, domain.version),
            // USDC is older than that function.
            Err(ChainError::Refused(_)) => tokio::try_join!(
                self.read(token, abi::nameCall {}, latest()),
                self.read(token, abi::versionCall {}, latest()),
            )?,
            Err(error) => return Err(error),
        };
        Ok(Domain { name, version, chain_id: self.transactions.chain_id, contract: token })
    }

    pub async fn latest_block(&self) -> Result<u64, ChainError> {
        Ok(self.node.block("latest").await?.number.to())
    }

    pub async fn is_used(
        &self,
        token: Address,
        authorization: &Authorization,
    ) -> Result<bool, ChainError> {
        self.is_used_at(token, authorization, json!("latest")).await
    }

    async fn is_used_at(
        &self,
        token: Address,
        authorization: &Authorization,
        block: Value,
    ) -> Result<bool, ChainError> {
        let Authorization { from, nonce, .. } = *authorization;
        self.read(token, abi::authorizationStateCall { authorizer: from, nonce }, block).await
    }

    /// By the chain's clock, which is the one that the token goes by. Its head may have been read up to
    /// `max_age` ago.
    pub async fn fate_of(
        &self,
        token: Address,
        authorization: &Authorization,
        max_age: Duration,
    ) -> Result<Fate, ChainError> {
        let head = self.head(max_age).await?;
        if self.is_used(token, authorization).await? {
            return Ok(Fate::Used);
        }
        let confirmed = match head.confirmed {
            Some(number) => self.node.block(&format!("{number:#x}")).await?,
            None => head.latest,
        };
        for (block, fate) in [(confirmed, Fate::Lapsed), (head.latest, Fate::Expired)] {
            if U256::from(block.timestamp) >= authorization.valid_before {
                // By number, as "latest" may have come from a node that lags behind this block.
                let is_used = self.is_used_at(token, authorization, json!(block.number)).await?;
                return Ok(if is_used { Fate::Used } else { fate });
            }
        }
        Ok(Fate::Open)
    }

    /// Has the node try the transfer, which costs nothing and changes nothing.
    pub async fn rehearse(
        &self,
        token: Address,
        authorization: &Authorization,
    ) -> Result<(), ChainError> {
        self.transactions.estimate(&call_for(token, authorization)).await.map(drop)
    }

    /// Takes them to the chain together, at this wallet's cost. Gives an outcome for each, in order.
    pub async fn submit(
        &self,
        token: Address,
        authorizations: &[Authorization],
    ) -> Vec<Result<Submission, ChainError>> {
        let calls = authorizations.iter().map(|it| call_for(token, it)).collect();
        let receipts = self.transactions.send_together(calls).await;
        let outcomes = receipts.into_iter().zip(authorizations).map(|(receipt, authorization)| {
            receipt.map(|receipt| Submission {
                transaction: receipt.transaction_hash,
                has_arrived: has_arrived(&receipt.logs, token, authorization),
                fee: receipt.fee(),
            })
        });
        outcomes.collect()
    }

    /// The transaction, whoever sent it, in which the authorization's tokens arrived. It is looked for
    /// from a block on. `None` if its nonce was cancelled, or was used on other terms.
    pub async fn arrival_of(
        &self,
        token: Address,
        authorization: &Authorization,
        from_block: u64,
    ) -> Result<Option<B256>, ChainError> {
        let topics = topics_of_use(authorization).map(Some);
        let blocks = from_block..=self.latest_block().await?;
        let uses = logs::search(&self.node, token, &topics, blocks).await?;
        let Some(hash) = uses.first().map(|log| log.transaction_hash) else { return Ok(None) };
        let receipt: Receipt = self.node.ask("eth_getTransactionReceipt", json!([hash])).await?;
        Ok(has_arrived(&receipt.logs, token, authorization).then_some(hash))
    }
}
