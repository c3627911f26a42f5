//! A chain's node, by JSON-RPC. Hosted ones limit rates and drop calls, so each call backs off.

use std::time::Duration;

use alloy_primitives::{U64, U128, keccak256};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stoa_seams::net::{HttpClient, read_body};
use stoa_seams::{Backoff, NetError};
use tokio::sync::Mutex;
use url::Url;

use crate::ChainError;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_RESPONSE_BYTES: usize = 4 * 1024 * 1024;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(4);
const TRIES_WHILE_DOWN: usize = 3;
const TRIES_WHILE_LIMITED: usize = 8;
const TOO_MANY_REQUESTS: u16 = 429;

const CONTRACT_ERRORS: [&str; 10] = [
    "Reentered",
    "AlreadyExists",
    "NoPayee",
    "NotOpen",
    "NotAllowed",
    "WrongValue",
    "WrongAmount",
    "WrongSignature",
    "TooEarly",
    "TransferFailed",
];
/// How nodes say that a block's state is pruned. They share no code for it.
const MISSING_STATE: [&str; 4] =
    ["missing trie node", "historical state", "state is not available", "pruned"];

pub(crate) struct Node {
    client: HttpClient,
    url: Url,
    /// Held by a call that has met the rate limit, so that the others wait behind it.
    throttle: Mutex<()>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Block {
    pub(crate) number: U64,
    pub(crate) timestamp: U64,
    base_fee_per_gas: Option<U128>,
}

impl Block {
    pub(crate) fn base_fee(&self) -> u128 {
        self.base_fee_per_gas.unwrap_or_default().to()
    }
}

/// How one try failed.
enum Failure {
    RateLimited,
    Down(String),
    /// Another try would end the same way.
    Final(ChainError),
}

impl From<NetError> for Failure {
    fn from(error: NetError) -> Self {
        Self::Down(error.to_string())
    }
}

impl Node {
    pub(crate) fn new(client: HttpClient, url: Url) -> Self {
        Self { client, url, throttle: Mutex::default() }
    }

    /// Every method that is used can safely be asked twice.
    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        method: &str,
        params: Value,
    ) -> Result<T, ChainError> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        let mut throttle = None;
        let mut tries = 0;
        drop(self.throttle.lock().await);
        let result = loop {
            tries += 1;
            match self.try_once(&request).await {
                Ok(result) => break result,
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Down(cause)) if tries >= TRIES_WHILE_DOWN => {
                    return Err(ChainError::Unreachable(cause));
                }
                Err(Failure::RateLimited) if tries >= TRIES_WHILE_LIMITED => {
                    return Err(ChainError::Unreachable("it keeps limiting the rate".into()));
                }
                Err(Failure::RateLimited) if throttle.is_none() => {
                    throttle = Some(self.throttle.lock().await);
                }
                Err(_) => {}
            }
            backoff.wait().await;
        };
        T::deserialize(result)
            .map_err(|_| ChainError::Unreachable(format!("its answer to {method} is garbled")))
    }

    async fn try_once(&self, request: &Value) -> Result<Value, Failure> {
        let request = self.client.post(self.url.clone()).json(request).timeout(REQUEST_TIMEOUT);
        let response = self.client.send(request).await?;
        let status = response.status();
        let body = read_body(response, MAX_RESPONSE_BYTES).await?;
        let mut reply = serde_json::from_slice::<Value>(&body).unwrap_or_default();
        let error = &reply["error"];
        if status == TOO_MANY_REQUESTS || error["code"] == TOO_MANY_REQUESTS {
            return Err(Failure::RateLimited);
        }
        let answered = format!("it answered {status}");
        match error["message"].as_str() {
            _ if status.is_server_error() => Err(Failure::Down(answered)),
            Some(message) => Err(Failure::Final(refusal(message, &error["data"]))),
            None if !status.is_success() => Err(Failure::Final(ChainError::Refused(answered))),
            None => match reply.get_mut("result") {
                Some(result) => Ok(result.take()),
                None => Err(Failure::Down(format!("{answered}, and no result"))),
            },
        }
    }

    /// By a tag such as `latest`.
    pub(crate) async fn block(&self, tag: &str) -> Result<Block, ChainError> {
        self.ask("eth_getBlockByNumber", json!([tag, false])).await
    }

    pub(crate) async fn tip(&self) -> Result<u128, ChainError> {
        Ok(self.ask::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to())
    }
}

/// Some nodes put a revert's selector in the message, and others somewhere in `data`.
fn refusal(message: &str, data: &Value) -> ChainError {
    let whole = format!("{message} {data}").to_lowercase();
    let is_named = |name: &&str| whole.contains(&keccak256(format!("{name}()")).to_string()[..10]);
    match CONTRACT_ERRORS.into_iter().find(is_named) {
        Some(name) => ChainError::Reverted(name),
        None if MISSING_STATE.iter().any(|words| whole.contains(words)) => ChainError::MissingState,
        None => ChainError::Refused(message.into()),
    }
}
