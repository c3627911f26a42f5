//! Channels on a real chain, behind a gateway that misbehaves as hosted nodes do.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::channels::{DEAR, QUIET, pair};
use crate::support::*;

const SEND: &str = "eth_sendRawTransaction";

fn error(message: &str) -> Value {
    json!({ "code": -32000, "message": message })
}

pub(crate) async fn friends(chain: &Anvil, config: &[(&str, &str)]) -> (Trader, Trader) {
    let alice = Trader::start("alice", &[chain], config).await;
    let bob = Trader::start("bob", &[chain], config).await;
    alice.befriend(&bob);
    (alice, bob)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deposit_that_is_broadcast_and_then_called_an_error_is_kept_in_sight() {
    let Some(chain) = Anvil::start("coin", 1101, "1").await else { return };
    let (alice, _bob) = friends(&chain, &[]).await;
    let before = chain.wealth(&alice.wallet).await;
    chain.misbehave(|method, _| {
        (method == SEND).then(|| Fault::ErrorAfter(error("gateway timeout")))
    });
    assert_eq!(alice.json(&["channel", "open", "bob", "500"])[0]["deposit"], "500");
    assert_eq!(before - chain.wealth(&alice.wallet).await, 500);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deposit_shows_while_it_waits_to_be_confirmed() {
    let Some(chain) = Anvil::start("coin", 1120, "1").await else { return };
    let (alice, _bob) = friends(&chain, &[("chains.coin.confirmations", "5")]).await;
    let shown = || ["deposit", "confirming"].map(|field| alice.channel()[field].clone());
    alice.json(&["channel", "open", "bob", "500"]);
    chain.ask("anvil_mine", json!([5])).await;
    alice.json(&["channel", "open", "bob", "300"]);
    assert_eq!(shown(), ["500", "300"]);
    chain.ask("anvil_mine", json!([5])).await;
    eventually([json!("800"), Value::Null], async || shown()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sends_that_fail_do_not_raise_the_fee_and_the_audit_names_what_may_have_left() {
    let Some(chain) = Anvil::start("coin", 1102, "1").await else { return };
    let (alice, _bob) = friends(&chain, &QUIET).await;
    let sent = Arc::new(Mutex::new(Vec::new()));
    let noted = sent.clone();
    chain.misbehave(move |method, params| {
        (method == SEND).then(|| {
            noted.lock().push(params.to_string());
            Fault::Status(503)
        })
    });
    assert_says!(alice.fails(1, &["channel", "open", "bob", "500"]), "may yet be mined");
    let sent = sent.lock().clone();
    assert!(sent.len() > 1);
    assert_eq!(sent.iter().collect::<HashSet<_>>().len(), 1);

    alice.kill();
    let audit = alice.output(&["ledger", "audit"]);
    assert_says!(String::from_utf8(audit.stdout).unwrap(), "is not mined");
    chain.behave();
    alice.revive();
    assert_eq!(alice.json(&["channel", "open", "bob", "500"])[0]["deposit"], "500");
    assert_eq!(chain.sent_by(&alice.wallet).await, 1);
    alice.json(&["ledger", "audit"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_claim_is_redeemed_at_close_through_a_rate_limit() {
    const CREDITS_PER_SECOND: u128 = 500;
    let Some(chain) = Anvil::start("coin", 1103, DEAR).await else { return };
    let (alice, bob) = pair(&chain, &[]).await;
    alice.json(&["settle", "bob", "--amount", "400"]);
    bob.kill();
    alice.json(&["channel", "close", "bob"]);
    alice.kill();
    // For a quarter of the challenge period, Bob would wait to give Alice her advance back.
    chain.ask("evm_increaseTime", json!([7 * 3600])).await;
    chain.ask("evm_mine", json!([])).await;
    let mut second = Instant::now();
    let mut used = 0;
    chain.misbehave(move |method, _| {
        if second.elapsed() > Duration::from_secs(1) {
            second = Instant::now();
            used = 0;
        }
        let cost = if method == "eth_estimateGas" { 300 } else { 80 };
        if used + cost > CREDITS_PER_SECOND {
            return Some(Fault::Status(429));
        }
        used += cost;
        None
    });
    bob.revive();
    eventually(json!("400"), async || bob.channel()["redeemed"].clone()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_gas_is_spent_unasked_on_dust() {
    let Some(chain) = Anvil::start("coin", 1104, "1").await else { return };
    let (alice, bob) = pair(&chain, &[]).await;
    alice.json(&["settle", "bob", "--amount", "1"]);
    alice.json(&["channel", "close", "bob"]);
    eventually(true, async || bob.channel()["state"] != "open").await;
    // This waits for the look that saw the close.
    bob.json(&["ledger", "audit"]);
    assert_eq!(chain.sent_by(&bob.wallet).await, 0);
    assert_eq!(bob.json(&["channel", "redeem"])[0]["redeemed"], "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_claim_is_redeemed_unasked() {
    let Some(chain) = Anvil::start("coin", 1105, DEAR).await else { return };
    let (alice, bob) = friends(&chain, &[]).await;
    alice.json(&["channel", "open", "bob", "20000"]);
    alice.json(&["settle", "bob", "--amount", "9999"]);
    alice.json(&["settle", "bob", "--amount", "1"]);
    eventually(json!("10000"), async || bob.channel()["redeemed"].clone()).await;
    assert_eq!(chain.sent_by(&bob.wallet).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_deposited_though_receipts_come_before_their_blocks() {
    let Some(chain) = Anvil::start("token", 1106, "1").await else { return };
    let chain = chain.with_token().await;
    let (alice, _bob) = friends(&chain, &[]).await;
    let old_head = json!(format!("{:#x}", chain.height().await));
    let mut first_send = None;
    chain.misbehave(move |method, params| {
        if method == SEND {
            first_send.get_or_insert_with(Instant::now);
        }
        first_send.filter(|at: &Instant| at.elapsed() < Duration::from_secs(2))?;
        match method {
            "eth_getBlockByNumber" => Some(Fault::Params(json!([old_head, false]))),
            "eth_call" | "eth_estimateGas" => Some(Fault::Params(json!([params[0], old_head]))),
            _ => None,
        }
    });
    assert_eq!(alice.json(&["channel", "open", "bob", "500"])[0]["deposit"], "500");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deposit_counts_once_it_is_final() {
    let Some(chain) = Anvil::start("coin", 1107, "1").await else { return };
    chain.ask("anvil_mine", json!([100])).await;
    let (alice, _bob) = pair(&chain, &[("chains.coin.finality", "finalized")]).await;
    chain.ask("anvil_mine", json!([20])).await;
    assert_says!(alice.fails(1, &["settle", "bob", "--amount", "5"]), "no confirmed deposit");
    chain.ask("anvil_mine", json!([100])).await;
    alice.json(&["settle", "bob", "--amount", "5"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_state_is_named_to_the_payer_and_the_nodes_words_are_not() {
    let Some(chain) = Anvil::start("coin", 1108, "1").await else { return };
    let alice = Trader::start("alice", &[&chain], &[]).await;
    let bob = Trader::start("bob", &[&chain], &[("chains.coin.confirmations", "150")]).await;
    alice.befriend(&bob);
    alice.json(&["channel", "open", "bob", "1000"]);
    chain.misbehave(|method, params| {
        let is_old = method == "eth_call" && params[1] != "latest";
        is_old.then(|| Fault::Error(error("missing trie node 1f2e, for the project bobs-secret")))
    });
    let said = alice.fails(1, &["settle", "bob", "--amount", "5"]);
    assert_says!(said, "lacks the state of the confirmed block");
    assert!(!said.contains("bobs-secret"), "{said}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revert_is_named_from_geths_data() {
    let Some(chain) = Anvil::start("coin", 1109, "1").await else { return };
    let (alice, _bob) = pair(&chain, &[]).await;
    // The selector of `NotOpen()`.
    let revert = json!({ "code": 3, "message": "execution reverted", "data": "0xddafad98" });
    chain.misbehave(move |method, _| {
        (method == "eth_estimateGas").then(|| Fault::Error(revert.clone()))
    });
    assert_says!(alice.fails(1, &["channel", "open", "bob", "5"]), "NotOpen");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_sent_while_gas_is_over_the_ceiling() {
    let Some(chain) = Anvil::start("coin", 1110, "1").await else { return };
    let (alice, _bob) = friends(&chain, &[]).await;
    chain.ask("anvil_setNextBlockBaseFeePerGas", json!(["0xe8d4a51000"])).await;
    chain.ask("evm_mine", json!([])).await;
    assert_says!(alice.fails(1, &["channel", "open", "bob", "5"]), "max_fee_gwei");
    assert_eq!((chain.sent_by(&alice.wallet).await, alice.channel()), (0, Value::Null));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_audit_finds_a_deposit_that_the_chain_has_undone() {
    let Some(chain) = Anvil::start("coin", 1111, "1").await else { return };
    let (alice, bob) = friends(&chain, &QUIET).await;
    let before = chain.ask("evm_snapshot", json!([])).await;
    alice.json(&["channel", "open", "bob", "1000"]);
    alice.json(&["settle", "bob", "--amount", "400"]);
    bob.json(&["ledger", "audit"]);
    chain.ask("evm_revert", json!([before])).await;
    let audit = bob.output(&["ledger", "audit"]);
    assert_says!(String::from_utf8(audit.stdout).unwrap(), "claims for 400, and a deposit of 0");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_was_too_dear_for_its_wallet_is_sent_when_gas_has_fallen() {
    let Some(chain) = Anvil::start("coin", 1112, "1").await else { return };
    let (alice, _bob) = friends(&chain, &[]).await;
    let set_base_fee = async |gwei: u64| {
        let wei = format!("{:#x}", gwei * 1_000_000_000);
        chain.ask("anvil_setNextBlockBaseFeePerGas", json!([wei])).await;
        chain.ask("evm_mine", json!([])).await;
    };
    // A hundredth of a coin.
    chain.ask("anvil_setBalance", json!([alice.wallet, "0x2386f26fc10000"])).await;
    set_base_fee(100).await;
    assert_says!(alice.fails(1, &["channel", "open", "bob", "5"]), "needs coin for gas");
    set_base_fee(1).await;
    assert_eq!(alice.json(&["channel", "open", "bob", "5"])[0]["deposit"], "5");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deposit_that_is_mined_is_not_called_a_failure() {
    let Some(chain) = Anvil::start("coin", 1113, "1").await else { return };
    let (alice, _bob) = pair(&chain, &[]).await;
    let mut has_sent = false;
    chain.misbehave(move |method, _| {
        has_sent |= method == SEND;
        (has_sent && method == "eth_call").then_some(Fault::Status(503))
    });
    alice.json(&["channel", "open", "bob", "5"]);
    chain.behave();
    eventually(json!("1005"), async || alice.channel()["deposit"].clone()).await;
}
