//! Reads a contract's logs, in ranges as wide as the node allows.

use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256, Bytes, U64};
use serde::Deserialize;
use serde_json::json;

use crate::ChainError;
use crate::node::Node;

const MAX_CALLS: u64 = 20_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Log {
    pub(crate) address: Address,
    pub(crate) topics: Vec<B256>,
    pub(crate) data: Bytes,
    pub(crate) transaction_hash: B256,
}

/// Nodes share no way to say that a range is too wide, so any failure halves it.
pub(crate) async fn search(
    node: &Node,
    address: Address,
    topics: &[Option<B256>],
    blocks: RangeInclusive<u64>,
) -> Result<Vec<Log>, ChainError> {
    let (mut first, last) = blocks.into_inner();
    let mut width = last.saturating_sub(first).saturating_add(1);
    let mut logs = Vec::new();
    while first <= last {
        let end = first.saturating_add(width - 1).min(last);
        let filter = json!({
            "address": address, "topics": topics, "fromBlock": U64::from(first), "toBlock": U64::from(end),
        });
        match node.ask::<Vec<Log>>("eth_getLogs", json!([filter])).await {
            Ok(found) => {
                logs.extend(found);
                let Some(next) = end.checked_add(1) else { break };
                first = next;
            }
            Err(error) if width == 1 => return Err(error),
            Err(error) if (last - first) / (width / 2) > MAX_CALLS => {
                return Err(ChainError::Refused(format!(
                    "its logs would take over {MAX_CALLS} calls, so give a later --from-block ({error})"
                )));
            }
            Err(_) => width /= 2,
        }
    }
    Ok(logs)
}
