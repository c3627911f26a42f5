//! Channels that a backup does not know of.

use serde_json::json;

use crate::hosted_nodes::friends;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_payer_gets_its_channel_back_and_pays_nothing_twice() {
    let Some(chain) = Anvil::start("coin", 1201, "1").await else { return };
    let (alice, bob) = friends(&chain, &[("credit.follow", "0")]).await;
    let backup = alice.back_up();
    alice.json(&["channel", "open", "bob", "1000"]);
    alice.buy_from("bob", 9);
    eventually(0, async || bob.account("alice", "unconfirmed")).await;

    let alice = alice.restored_from(&backup);
    alice.json(&["channel", "open", "bob", "1000"]);
    alice.json(&["publish", "--to", "bob", "one more"]);
    let claims = bob.json(&["channel", "list"]);
    assert_eq!(claims.iter().map(|channel| number(&channel["claimed"])).sum::<i64>(), 200);
    assert_eq!([alice.owed("bob"), bob.owed("alice")], [91, -91]);
    assert_eq!(alice.channel()["deposit"], "2000");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_payee_adopts_a_channel_whose_claims_it_had_redeemed() {
    let Some(chain) = Anvil::start("coin", 1202, "1").await else { return };
    let (alice, bob) = friends(&chain, &[]).await;
    let backup = bob.back_up();
    alice.json(&["channel", "open", "bob", "1000"]);
    alice.buy_from("bob", 2);
    alice.json(&["settle", "bob"]);
    bob.json(&["channel", "redeem"]);

    let bob = bob.restored_from(&backup);
    eventually(json!("22"), async || bob.channel()["claimed"].clone()).await;
    alice.buy_from("bob", 1);
    alice.json(&["settle", "bob"]);
    assert_eq!(bob.channel()["claimed"], "33");
    eventually([0, 0], async || [alice.owed("bob"), bob.owed("alice")]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deposit_that_nobody_remembers_is_found_in_the_logs_and_comes_back() {
    const WIDEST_RANGE: u128 = 50;
    let Some(chain) = Anvil::start("coin", 1203, "1").await else { return };
    let (alice, bob) = friends(&chain, &[]).await;
    let backup = alice.back_up();
    let before = chain.wealth(&alice.wallet).await;
    chain.ask("anvil_mine", json!([120])).await;
    let opened = alice.json(&["channel", "open", "bob", "1000"]).remove(0);
    chain.ask("anvil_mine", json!([120])).await;
    chain.misbehave(|method, params| {
        let range = (method == "eth_getLogs").then(|| &params[0])?;
        let is_too_wide =
            quantity(&range["toBlock"]) - quantity(&range["fromBlock"]) >= WIDEST_RANGE;
        is_too_wide.then(|| Fault::Error(json!({ "code": -32602, "message": "range too large" })))
    });

    let alice = alice.restored_from(&backup);
    let [found] = alice.json(&["channel", "recover"]).try_into().unwrap();
    assert_eq!([&found["id"], &found["deposit"]], [&opened["id"], &json!("1000")]);
    assert_eq!(found["peer"], bob.wallet);
    assert!(alice.json(&["channel", "recover"]).is_empty());
    alice.json(&["channel", "close", found["id"].as_str().unwrap()]);
    chain.skip_a_day().await;
    eventually(before, async || chain.wealth(&alice.wallet).await).await;
    alice.json(&["ledger", "audit"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_payer_learns_the_later_claims_on_a_channel_that_it_knows() {
    let Some(chain) = Anvil::start("coin", 1204, "1").await else { return };
    let (alice, bob) = friends(&chain, &[]).await;
    alice.json(&["channel", "open", "bob", "1000"]);
    let backup = alice.back_up();
    alice.buy_from("bob", 2);
    alice.json(&["settle", "bob"]);
    eventually(0, async || bob.account("alice", "unconfirmed")).await;

    let alice = alice.restored_from(&backup);
    assert_eq!((alice.owed("bob"), number(&alice.channel()["claimed"])), (0, 22));
}
