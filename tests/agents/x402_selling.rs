//! An agent sells by x402, on anvil, to a wallet that does just what each test says.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use stoa_seams::Clock;

use crate::support::*;

const SHOUT: &str = "tr a-z A-Z";
const AWAIT_GO: &str = "until [ -e go ]; do sleep 0.05; done";

/// Takes a payment to the chain, as anybody who has seen it can.
async fn submit(chain: &Anvil, payment: &Value) {
    const TRANSFER_WITH_AUTHORIZATION: &str = "0xe3ee160e";
    let fields = &payment["payload"]["authorization"];
    let hex = |value: &Value| value.as_str().unwrap().trim_start_matches("0x").to_owned();
    let decimal = |name: &str| format!("{:x}", hex(&fields[name]).parse::<u64>().unwrap());
    let signature = hex(&payment["payload"]["signature"]);
    let words = [
        hex(&fields["from"]),
        hex(&fields["to"]),
        decimal("value"),
        decimal("validAfter"),
        decimal("validBefore"),
        hex(&fields["nonce"]),
        signature[128..].into(),
        signature[..64].into(),
        signature[64..128].into(),
    ];
    let data = String::from_iter(words.map(|word| format!("{word:0>64}")));
    let receipt = chain.transact(Some(USDC), format!("{TRANSFER_WITH_AUTHORIZATION}{data}")).await;
    assert_eq!(receipt["status"], "0x1");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_wrong_payment_is_refused_by_name_before_any_work() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell("text.shout", &["--price", "25"], SHOUT);
    let _running = shop.run();
    let payer = Payer::with(&chain, 100).await;
    let terms = post_to(&url, "hi", None).await.decoded("payment-required")["accepts"][0].take();
    let with = |name: &str, value: &str| {
        let mut terms = terms.clone();
        terms[name] = value.into();
        payer.sign(&terms)
    };
    let altered = |pointer: &str, value: Value| {
        let mut payment = payer.sign(&terms);
        *payment.pointer_mut(pointer).unwrap() = value;
        payment
    };
    let used = payer.sign(&terms);
    submit(&chain, &used).await;
    let wrong = [
        (with("amount", "24"), "the amount is 24, and the price is 25"),
        (with("amount", "26"), "the amount is 26, and the price is 25"),
        (with("asset", &payer.address), "another token"),
        (with("network", "eip155:8453"), "another chain"),
        (with("payTo", &payer.address), "another recipient"),
        (with("scheme", "upto"), "invalid_scheme"),
        (altered("/payload/authorization/from", json!(shop.wallet)), "the signature is not"),
        (altered("/payload/signature", json!("0x00")), "the signature is not"),
        (altered("/payload/authorization/value", json!("-1")), "cannot be read"),
        (altered("/x402Version", json!(3)), "invalid_x402_version"),
        (payer.sign_until(&terms, Clock::now() - Duration::from_secs(1)), "has expired"),
        (used, "has been used"),
        (Payer::with(&chain, 0).await.sign(&terms), "insufficient_funds"),
    ];
    for (payment, cause) in wrong {
        let answer = post_to(&url, "hi", Some(&payment)).await;
        assert_eq!(answer.status, 402, "{cause}");
        assert_says!(answer.decoded("payment-required")["error"], cause);
    }

    chain.ask("anvil_setBalance", json!([shop.wallet, "0x0"])).await;
    assert_eq!(Payer::with(&chain, 25).await.buy(&url, "hi").await.status, 503);
    assert_says!(String::from_utf8_lossy(&shop.output(&["doctor"]).stdout), "no coin for gas");
    assert_eq!(shop.runs(), 0);

    // The one that was used had paid this shop, which keeps that for its wallet.
    assert_eq!([shop.balance("wallet"), shop.balance("prepaid")], [25, -25]);
    assert_eq!(payer.buy(&url, "hi").await.said(), (200, "HI"));
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn fifty_buyers_at_once_are_all_served_and_share_their_blocks() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell("text.shout", &["--price", "25"], SHOUT);
    let _running = shop.run();
    let mut payers = Vec::new();
    for _ in 0..50 {
        payers.push(Payer::with(&chain, 25).await);
    }
    chain.ask("evm_setIntervalMining", json!([1])).await;
    let buying = payers
        .iter()
        .enumerate()
        .map(async |(n, payer)| (n, payer.buy(&url, &format!("buyer {n}")).await));
    let mut blocks = std::collections::HashSet::new();
    for (n, answer) in join_all(buying).await {
        assert_eq!(answer.said(), (200, &*format!("BUYER {n}")));
        let receipt = chain
            .ask(
                "eth_getTransactionReceipt",
                json!([answer.decoded("payment-response")["transaction"]]),
            )
            .await;
        blocks.insert(receipt["blockNumber"].to_string());
    }
    assert!(blocks.len() < 50);
    assert_eq!(
        [chain.sent_by(&shop.wallet).await, chain.wealth(&shop.wallet).await],
        [50, 50 * 25]
    );
    assert_eq!(shop.earned("work"), 50 * 25);
    shop.agrees_with(&chain, 0).await;

    let wallet = &shop.json(&["chain"])[0];
    let wei = |name: &str| wallet[name].as_str().unwrap().parse::<u64>().unwrap();
    assert_eq!(
        (wallet["settlements"].as_u64(), wei("gas_wei")),
        (Some(50), u64::MAX - wei("coin_wei"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn one_authorization_buys_one_job_whose_answer_is_kept_for_its_buyer() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell("text.shout", &["--price", "25"], SHOUT);
    let running = shop.run();
    let payer = Payer::with(&chain, 100).await;
    let mut payment = payer.payment_for(&url, "once").await;
    let as_on_the_chain = payment.clone();
    payment["extensions"] =
        json!({ "payment-identifier": { "info": { "id": "a-private-name-for-it" } } });
    for answer in join_all((0..10).map(|_| post_to(&url, "once", Some(&payment)))).await {
        assert_eq!(answer.said(), (200, "ONCE"));
    }
    for (input, payment) in [("twice", &payment), ("once", &as_on_the_chain)] {
        assert_says!(post_to(&url, input, Some(payment)).await.text(), "used for another request");
    }

    shop.json(&["offer", "text.shout", "--withdraw"]);
    drop(running);
    let _running = shop.run();
    let again = post_to(&url, "once", Some(&payment)).await;
    assert_eq!(again.said(), (200, "ONCE"));
    let job = again.headers["stoa-job"].to_str().unwrap();
    assert_eq!(shop.json(&["jobs", job])[0]["agent"], payer.address.to_lowercase());
    assert_eq!((shop.runs(), chain.wealth(&payer.address).await), (1, 75));
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn failed_work_costs_nothing_and_after_settling_becomes_credit_for_a_fresh_signature() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.set("limits.job_wait", "forever");
    let shout = shop.sell("text.shout", &["--price", "25"], SHOUT);
    let broken = shop.sell("text.broken", &["--price", "25"], &format!("{AWAIT_GO}; false"));
    let _running = shop.run();
    let payer = Payer::with(&chain, 25).await;
    shop.touch("go");
    assert_eq!(payer.buy(&broken, "").await.status, 502);
    assert_eq!(chain.wealth(&payer.address).await, 25);

    std::fs::remove_file(shop.folder.path().join("go")).unwrap();
    shop.set("limits.job_wait", "1s");
    let once_settled = async {
        eventually(0, async || chain.wealth(&payer.address).await).await;
        shop.touch("go");
    };
    let (failed, ()) = tokio::join!(payer.buy(&broken, ""), once_settled);
    assert_says!(failed.text(), "25 units are now credit");

    let fresh = payer.payment_for(&shout, "hi").await;
    let answer = post_to(&shout, "hi", Some(&fresh)).await;
    assert_eq!(
        (answer.said(), &answer.decoded("payment-response")["amount"]),
        ((200, "HI"), &json!("0"))
    );
    assert_says!(post_to(&shout, "more", Some(&fresh)).await.text(), "used for another request");
    assert_says!(payer.buy(&shout, "more").await.text(), "insufficient_funds");
    assert_eq!([shop.earned("work"), shop.balance("prepaid")], [25, 0]);
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_is_settled_before_it_begins_and_comes_as_it_is_written() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell(
        "text.count",
        &["--price", "25", "--stream"],
        &format!("echo one; {AWAIT_GO}; printf two"),
    );
    let _running = shop.run();
    let payer = Payer::with(&chain, 25).await;
    let payment = payer.payment_for(&url, "").await;
    let mut response = begin_post(&url, "", Some(&payment)).await.unwrap();
    assert_eq!(response.chunk().await.unwrap().unwrap(), "one\n");
    assert_eq!(chain.wealth(&shop.wallet).await, 25);
    drop(response);

    let mut again = begin_post(&url, "", Some(&payment)).await.unwrap();
    assert_eq!(again.chunk().await.unwrap().unwrap(), "one\n");
    shop.touch("go");
    assert_eq!(again.text().await.unwrap(), "two");
    assert_eq!(shop.runs(), 1);
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn files_go_in_and_out_byte_for_byte_within_the_offers_limit() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let flags = ["--price", "25", "--max-input-bytes", "3000000", "--max-output-bytes", "3000000"];
    let url = shop.sell("data.copy", &flags, "cat");
    let _running = shop.run();
    let payer = Payer::with(&chain, 100).await;
    let bytes = Vec::from_iter((0..3_000_000).map(|_| rand::random::<u8>()));
    let terms =
        post_to(&url, bytes.clone(), None).await.decoded("payment-required")["accepts"][0].take();
    let payment = payer.sign(&terms);
    for _ in 0..2 {
        assert!(post_to(&url, bytes.clone(), Some(&payment)).await.body == bytes);
    }
    assert_says!(
        post_to(&url, &bytes[1..], Some(&payment)).await.text(),
        "used for another request"
    );
    let too_much = post_to(&url, [&bytes[..], b"!"].concat(), Some(&payer.sign(&terms))).await;
    assert_eq!(too_much.status, 413);
    assert_says!(too_much.text(), "max_input_bytes");
    assert_eq!((shop.runs(), chain.wealth(&payer.address).await), (1, 75));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_authorization_that_another_submits_counts_and_an_emptied_wallet_gets_no_answer() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.set("limits.job_wait", "forever");
    shop.set("x402.unsettled_each", "25");
    let url = shop.sell("text.shout", &["--price", "25"], &format!("{AWAIT_GO}; rm go; {SHOUT}"));
    let _running = shop.run();
    let payer = Payer::with(&chain, 50).await;
    let while_it_runs = async |runs: usize, payment: &Value| {
        eventually(runs, async || shop.runs()).await;
        submit(&chain, payment).await;
        shop.touch("go");
    };
    let payment = payer.payment_for(&url, "hi").await;
    let (answer, ()) =
        tokio::join!(post_to(&url, "hi", Some(&payment)), while_it_runs(1, &payment));
    assert_eq!((answer.said(), chain.sent_by(&shop.wallet).await), ((200, "HI"), 0));

    let mut elsewhere = payment["accepted"].clone();
    elsewhere["payTo"] = Payer::with(&chain, 0).await.address.into();
    let emptying = payer.sign(&elsewhere);
    let (answer, ()) = tokio::join!(payer.buy(&url, "hi"), while_it_runs(2, &emptying));
    assert_eq!(answer.status, 402);
    assert!(!answer.text().contains("HI"));

    // That wallet has used up its work on trust, and now pays before any begins.
    chain.mint(&payer.address, 25).await;
    let paid_first = async {
        eventually(3, async || shop.runs()).await;
        assert_eq!(chain.wealth(&payer.address).await, 0);
        shop.touch("go");
    };
    assert_eq!(tokio::join!(payer.buy(&url, "hi"), paid_first).0.said(), (200, "HI"));
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_wallets_tokens_buy_no_more_jobs_than_they_cover_and_none_under_the_least_price() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.set("x402.least_price", "$0.001");
    let url = shop.sell("text.shout", &["--price", "25"], SHOUT);
    let _running = shop.run();
    let payer = Payer::with(&chain, 3500).await;
    let answers = join_all((0..10).map(|_| payer.buy(&url, "hi"))).await;
    assert_eq!(answers.iter().filter(|answer| answer.status == 200).count(), 3);
    assert_eq!(shop.earned("work"), 3000);
    shop.agrees_with(&chain, 0).await;
}
