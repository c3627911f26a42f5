//! A chain's node, by JSON-RPC: reads, and transactions that are seen through to their receipt.

use std::time::Duration;

use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Address, B256, Bytes, TxKind, U64, U128, U256, keccak256};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stoa_seams::NetError;
use stoa_seams::net::HttpClient;
use tokio::time::{Instant, sleep};
use url::Url;

use crate::{ChainError, Wallet};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const RECEIPT_PATIENCE: Duration = Duration::from_secs(120);
const RECEIPT_POLL: Duration = Duration::from_millis(200);
const MAX_RESPONSE_BYTES: usize = 4 * 1024 * 1024;

pub(crate) struct Node {
    client: HttpClient,
    url: Url,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    status: U64,
    pub(crate) contract_address: Option<Address>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Block {
    pub(crate) number: U64,
    pub(crate) timestamp: U64,
    base_fee_per_gas: Option<U128>,
}

fn unreachable(error: impl Into<NetError>) -> ChainError {
    ChainError::Unreachable(error.into().to_string())
}

impl Node {
    pub(crate) fn new(client: HttpClient, url: Url) -> Self {
        Self { client, url }
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<T, ChainError> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let request = self.client.post(self.url.clone()).json(&request).timeout(REQUEST_TIMEOUT);
        let mut response = self.client.send(request).await.map_err(unreachable)?;
        let mut body = Vec::new();
        while let Some(chunk) =
            response.chunk().await.map_err(unreachable)?.filter(|_| body.len() < MAX_RESPONSE_BYTES)
        {
            body.extend_from_slice(&chunk);
        }
        let garbled = |_| {
            ChainError::Unreachable(format!(
                "it answered {method} with {} and no usable result",
                response.status()
            ))
        };
        let reply: Value = serde_json::from_slice(&body).map_err(garbled)?;
        match reply["error"]["message"].as_str() {
            Some(message) => Err(ChainError::Refused(message.into())),
            None => T::deserialize(&reply["result"]).map_err(garbled),
        }
    }

    pub(crate) async fn latest_block(&self) -> Result<Block, ChainError> {
        self.ask("eth_getBlockByNumber", json!(["latest", false])).await
    }

    /// The nonce is the first that is not mined, so this replaces an earlier attempt, and the two
    /// can never both take effect.
    pub(crate) async fn transact(
        &self,
        wallet: &Wallet,
        chain_id: u64,
        to: TxKind,
        value: U256,
        input: Bytes,
    ) -> Result<Receipt, ChainError> {
        let turn = wallet.nonces.lock().entry(chain_id).or_default().clone();
        let from = wallet.address();
        let mut stuck = turn.lock().await;
        let call = json!({ "from": from, "to": to.to(), "value": value, "data": input });
        let gas = self
            .ask::<U64>("eth_estimateGas", json!([call]))
            .await
            .map_err(|error| explained(error, from))?
            .to::<u64>();
        let nonce = self.ask::<U64>("eth_getTransactionCount", json!([from, "latest"])).await?.to();
        let base_fee: u128 = self.latest_block().await?.base_fee_per_gas.unwrap_or_default().to();
        let tip: u128 = self.ask::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to();
        // Nodes take a replacement only at a higher price.
        let raised = |price: u128| price.saturating_add(price / 4 + 1);
        let (old_fee, old_tip) = stuck
            .filter(|(old, ..)| *old == nonce)
            .map_or((0, 0), |(_, fee, tip)| (raised(fee), raised(tip)));
        let fee = base_fee.saturating_mul(2).saturating_add(tip).max(old_fee);
        let tip = tip.max(old_tip);
        let transaction = TxEip1559 {
            chain_id,
            nonce,
            gas_limit: gas.saturating_add(gas / 4),
            max_fee_per_gas: fee,
            max_priority_fee_per_gas: tip,
            to,
            value,
            input,
            ..TxEip1559::default()
        };
        let signature = wallet
            .sign(transaction.signature_hash())
            .map_err(|e| ChainError::Refused(e.to_string()))?;
        let signed = TxEnvelope::from(transaction.into_signed(signature));
        let sent = self
            .ask::<B256>("eth_sendRawTransaction", json!([Bytes::from(signed.encoded_2718())]))
            .await;
        let is_there = |why: &str| why.contains("known") || why.contains("already imported");
        match sent {
            Err(ChainError::Refused(why)) if !is_there(&why) => {
                *stuck = why.contains("underpriced").then_some((nonce, fee, tip)).or(*stuck);
                Err(explained(ChainError::Refused(why), from))
            }
            // With no answer it may have arrived all the same.
            _ => {
                *stuck = Some((nonce, fee, tip));
                self.receipt(*signed.hash()).await
            }
        }
    }

    async fn receipt(&self, hash: B256) -> Result<Receipt, ChainError> {
        let deadline = Instant::now() + RECEIPT_PATIENCE;
        while Instant::now() < deadline {
            match self.ask::<Option<Receipt>>("eth_getTransactionReceipt", json!([hash])).await {
                Ok(Some(receipt)) if receipt.status == U64::ONE => return Ok(receipt),
                Ok(Some(_)) => {
                    return Err(ChainError::Refused(format!(
                        "the transaction {hash} was reverted"
                    )));
                }
                Ok(None) | Err(_) => sleep(RECEIPT_POLL).await,
            }
        }
        Err(ChainError::Unreachable(format!(
            "the transaction {hash} was sent and may yet be mined; look before you repeat it"
        )))
    }
}

/// Names the contract's own errors, and the wallet that lacks gas.
fn explained(error: ChainError, wallet: Address) -> ChainError {
    const NAMES: [&str; 8] = [
        "AlreadyExists",
        "NotOpen",
        "NotAllowed",
        "WrongValue",
        "WrongAmount",
        "WrongSignature",
        "TooEarly",
        "TransferFailed",
    ];
    let ChainError::Refused(why) = error else { return error };
    let is_named = |name: &&str| why.contains(&keccak256(format!("{name}()")).to_string()[..10]);
    ChainError::Refused(match NAMES.into_iter().find(is_named) {
        Some(name) => format!("the contract reverted with {name}"),
        None if why.to_lowercase().contains("funds") || why.contains("allowance") => {
            format!("the wallet {wallet} needs coin for gas: {why}")
        }
        None => why,
    })
}
