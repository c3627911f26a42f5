//! Prepaid credit that comes back to its owner.

use serde_json::{Value, json};

use crate::channels::DEAR;
use crate::support::*;

/// Has the buyer pay 4,000 into escrow for a job that then fails.
fn buy_failing_job(buyer: &Stoa, seller: &Stoa) {
    let script = ["sh", "-c", "sleep 1; exit 1"];
    seller.json(&[&["offer", "text.fail", "Fails", "--price", "4000", "--"][..], &script].concat());
    assert_says!(buyer.fails(1, &["hire", "text.fail", "x", "--from", "seller"]), "4000 went back");
}

fn held(buyer: &Stoa) -> Vec<[Value; 2]> {
    let rows = buyer.json(&["credit", "held"]);
    rows.iter().map(|row| [row["agent"].clone(), row["credit"].clone()]).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_buyer_that_gives_no_credit_gets_its_refund_back_in_coins() {
    let Some(chain) = Anvil::start("coin", 1301, DEAR).await else { return };
    let buyer = Trader::start("buyer", &[&chain], &[]).await;
    let seller = Trader::start("seller", &[&chain], &[("limits.job_wait", "0s")]).await;
    buyer.json(&["follow", &seller.url, "--credit", "0"]);
    let before = chain.wealth(&buyer.wallet).await;
    buyer.json(&["channel", "open", "seller", "5000"]);
    buy_failing_job(&buyer, &seller);

    assert_eq!(buyer.json(&["credit", "withdraw", "seller"])[0]["received"], "4000");
    buyer.buy_from("seller", 1);
    buyer.json(&["channel", "close", "seller"]);
    eventually(json!("closed"), async || buyer.channel()["state"].clone()).await;
    let unit: u128 = DEAR.parse().unwrap();
    assert_eq!(before - chain.wealth(&buyer.wallet).await, 11 * unit);
    assert_eq!(buyer.owed("seller"), 0);
    for agent in [buyer, seller] {
        agent.json(&["ledger", "audit"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_paid_ahead_for_a_job_that_failed_at_once_comes_back_in_coins() {
    let Some(chain) = Anvil::start("coin", 1303, DEAR).await else { return };
    let buyer = Trader::start("buyer", &[&chain], &[]).await;
    let seller = Trader::start("seller", &[&chain], &[]).await;
    buyer.json(&["follow", &seller.url, "--credit", "0"]);
    let before = chain.wealth(&buyer.wallet).await;
    buyer.json(&["channel", "open", "seller", "5000"]);
    seller.json(&["offer", "text.fail", "Fails", "--price", "4000", "--", "false"]);
    buyer.fails(1, &["hire", "text.fail", "x", "--from", "seller"]);
    buyer.buy_from("seller", 1);
    assert_eq!(buyer.owed("seller"), 3989);
    // What is paid ahead on purpose stays paid, and a payment that fails changes nothing.
    buyer.fails(2, &["settle", "seller", "--amount", "500", "--chain", "typo"]);
    buyer.json(&["settle", "seller", "--amount", "5"]);

    buyer.json(&["channel", "close", "seller"]);
    eventually(json!("closed"), async || buyer.channel()["state"].clone()).await;
    let unit: u128 = DEAR.parse().unwrap();
    assert_eq!((before - chain.wealth(&buyer.wallet).await) / unit, 11 + 5);
    assert_eq!(buyer.owed("seller"), 5);
    for agent in [buyer, seller] {
        agent.json(&["ledger", "audit"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn credit_is_shown_and_comes_back_past_the_buyers_limit_up_to_what_it_paid_in() {
    let buyer = Trader::start("buyer", &[], &[("credit.follow", "0")]).await;
    let seller = Trader::start("seller", &[], &[("limits.job_wait", "0s")]).await;
    buyer.befriend(&seller);
    buy_failing_job(&buyer, &seller);
    buyer.json(&["settle", "seller", "--record", "--reason", "cash"]);
    seller.json(&["settle", "buyer", "--record", "--reason", "cash"]);
    seller.json(&["credit", "grant", "buyer", "4000", "--reason", "a gift"]);
    assert_says!(seller.fails(1, &["pay", "buyer", "1"]), "T04");

    let back = buyer.json(&["credit", "withdraw", "seller"]).remove(0);
    assert_eq!([&back["received"], &back["left"]], ["4000", "4000"]);
    assert_eq!([buyer.owed("seller"), seller.owed("buyer")], [4000, -4000]);
    assert_eq!(held(&buyer), [[json!("seller"), json!("4000")]]);
    assert!(held(&seller).is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_advance_counts_as_paid_in_and_a_refund_that_stops_says_whose_limit_it_met() {
    let buyer = Trader::start("buyer", &[], &[("credit.follow", "0")]).await;
    let seller = Trader::start("seller", &[], &[]).await;
    buyer.befriend(&seller);
    buyer.json(&["settle", "seller", "--record", "--paid", "--amount", "200", "--reason", "cash"]);
    seller.json(&[
        "settle",
        "buyer",
        "--record",
        "--received",
        "--amount",
        "200",
        "--reason",
        "cash",
    ]);
    buyer.json(&["pay", "seller", "100", "--prepay"]);
    assert_eq!(buyer.json(&["credit", "withdraw", "seller"])[0]["received"], "100");
    assert_eq!(buyer.owed("seller"), 200);

    seller.json(&["credit", "grant", "buyer", "50", "--reason", "a gift"]);
    assert_says!(buyer.fails(1, &["credit", "withdraw", "seller"]), "you can raise it");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refund_waits_for_the_link_at_a_close_and_both_ends_book_it_at_once() {
    let Some(chain) = Anvil::start("coin", 1302, DEAR).await else { return };
    let buyer = Trader::start("buyer", &[&chain], &[]).await;
    let config = [("limits.job_wait", "0s"), ("credit.follow", "0")];
    let seller = Trader::start("seller", &[&chain], &config).await;
    buyer.befriend(&seller);
    buyer.json(&["channel", "open", "seller", "5000"]);
    buy_failing_job(&buyer, &seller);
    buyer.json(&["credit", "withdraw", "seller"]);
    seller.kill();
    buyer.json(&["channel", "close", "seller"]);
    buyer.kill();

    seller.revive();
    eventually(true, async || seller.channel()["state"] != "open").await;
    // This waits for the look that saw the close.
    seller.json(&["ledger", "audit"]);
    assert_eq!(chain.sent_by(&seller.wallet).await, 0);
    buyer.revive();
    eventually([0, 0], async || [buyer.owed("seller"), seller.owed("buyer")]).await;
    buyer.json(&["channel", "open", "seller", "1000"]);
    buyer.buy_from("seller", 1);
}
