//! An agent buys by x402, on anvil, from another agent and from sellers that misbehave.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};

use crate::support::*;

async fn buyer_with(chain: &Anvil, tokens: u128) -> Shop {
    let buyer = Shop::on(chain, "buyer").await;
    chain.mint(&buyer.wallet, tokens).await;
    buyer
}

/// A 402 in version 1, with some of its terms changed.
fn demand(changes: Value) -> Response {
    let mut terms = json!({
        "scheme": "exact", "network": "base-sepolia", "maxAmountRequired": "25", "asset": USDC,
        "payTo": "0x00000000000000000000000000000000000000aa", "maxTimeoutSeconds": 1_000_000,
    });
    terms.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    (StatusCode::PAYMENT_REQUIRED, Json(json!({ "x402Version": 1, "accepts": [terms] })))
        .into_response()
}

fn payments_at(web: &Web) -> Vec<String> {
    let asked = web.asked.lock();
    asked
        .iter()
        .filter_map(|it| Some(it.headers.get("x-payment")?.to_str().unwrap().into()))
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fetch_pays_once_for_each_request_id_and_is_in_the_books_and_the_signing_log() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    let url = shop.sell("text.shout", &["--price", "25"], "tr a-z A-Z");
    let _running = shop.run();
    let buyer = buyer_with(&chain, 60).await;
    assert_says!(buyer.fails(1, &["fetch", &url, "--data", "hi"]), "`--max 25` pays");
    let fetch = |id| ["fetch", &url, "--data", "hi", "--max", "25", "--request-id", id];
    for id in ["a", "a", "b"] {
        assert_eq!(buyer.json(&fetch(id)), [json!({ "status": 200, "body": "HI", "paid": "25" })]);
    }
    // Nothing is signed for a seller that has never been paid, and so can hold no refund.
    let stranger = url.replace("127.0.0.1", "localhost");
    let refusal = buyer.fails(1, &["fetch", &stranger, "--data", "hi", "--max", "25"]);
    assert_says!(refusal, &format!("the wallet {} has 10", buyer.wallet));
    assert_eq!([buyer.balance("spending"), shop.earned("work")], [50, 50]);
    buyer.agrees_with(&chain, 60).await;
    shop.agrees_with(&chain, 0).await;
    let log = std::fs::read_to_string(buyer.home.path().join("signing.log")).unwrap();
    assert_eq!(log.matches(&format!("for {}", shop.wallet)).count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seller_that_asks_too_much_or_in_another_token_or_redirects_gets_nothing() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let buyer = buyer_with(&chain, 1_000_000).await;
    buyer.set("limits.spend_per_day", "100");
    let elsewhere = Web::serve(async |_, _| demand(json!({}))).await;
    let target = elsewhere.url.clone();
    let seller = Web::serve(move |asked: Asked, _| {
        let redirect =
            (StatusCode::TEMPORARY_REDIRECT, [("location", target.clone())]).into_response();
        std::future::ready(match asked.path.as_str() {
            "/moved" => redirect,
            "/moves" if asked.headers.contains_key("x-payment") => redirect,
            _ => demand(asked.json()),
        })
    })
    .await;
    let refusals = [
        (json!({ "maxAmountRequired": "501" }), "asks 501, and the limit is 500"),
        (json!({ "maxAmountRequired": "9".repeat(70) }), "and the limit is 500"),
        (json!({ "maxAmountRequired": "101" }), "limits.spend_per_day"),
        (json!({ "asset": buyer.wallet }), "takes no exact payment in the token"),
        (json!({ "network": "base" }), "takes no exact payment in the token"),
        (json!({ "extra": { "assetTransferMethod": "permit2" } }), "takes no exact payment"),
    ];
    for (terms, cause) in refusals {
        assert_says!(
            buyer.fails(1, &["fetch", &seller.url, "--data", &terms.to_string(), "--max", "500"]),
            cause
        );
    }
    let fetch = |path: &str| {
        buyer.fails(1, &["fetch", &format!("{}{path}", seller.url), "--data", "{}", "--max", "25"])
    };
    assert_says!(fetch("/moved"), "307");
    assert_eq!((payments_at(&seller).len(), buyer.balance("spending")), (0, 0));
    assert_says!(fetch("/moves"), "307");
    assert!(elsewhere.asked.lock().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_authorization_is_reused_and_counts_against_every_limit_until_it_has_lapsed() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let buyer = buyer_with(&chain, 1000).await;
    buyer.set("allow_private_urls", "true");
    let seller =
        Web::serve(async |asked: Asked, _| match asked.headers.contains_key("x-payment") {
            true => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            false => demand(json!({})),
        })
        .await;
    let _running = buyer.run();
    let token = buyer.json(&["token", "new", "app", "--budget", "30"])[0]["token"].take();
    let api = Api::of(&stoa::Home::open(buyer.home.path()).unwrap()).with_token(&token);
    for _ in 0..2 {
        let reply = api.ask("fetch", json!({ "url": seller.url, "max": "25" })).await;
        assert_eq!(
            [&reply["status"], &reply["paid"], &reply["authorized"]],
            [&json!(500), &json!("0"), &json!("25")]
        );
    }
    let sent = payments_at(&seller);
    assert!(sent.len() == 2 && sent[0] == sent[1]);
    let another = json!({ "url": format!("{}/other", seller.url), "max": "25" });
    assert_says!(api.call("fetch", another.clone()).await.1, "5 is left of the budget");
    assert_eq!([buyer.balance("spending"), buyer.balance("authorized")], [25, -25]);

    // The seller asked for eleven days, and x402.max_validity gives it ten minutes.
    chain.ask("evm_increaseTime", json!([601])).await;
    chain.ask("evm_mine", json!([])).await;
    eventually(json!("30"), async || api.ask("budget", Value::Null).await["left"].take()).await;
    assert_eq!([buyer.balance("spending"), buyer.balance("authorized")], [0, 0]);
    buyer.agrees_with(&chain, 1000).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_payment_and_the_settings_for_it_wait_for_a_person_and_a_budget_reaches_no_private_url() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let buyer = buyer_with(&chain, 1000).await;
    buyer.set("approval.over", "24");
    buyer.set("approval.wait", "0s");
    let seller =
        Web::serve(async |asked: Asked, _| match asked.headers.contains_key("x-payment") {
            true => "done".into_response(),
            false => demand(json!({})),
        })
        .await;
    let agent = stoa::Agent::start(stoa::Home::open(buyer.home.path()).unwrap()).await.unwrap();
    let token = buyer.json(&["token", "new", "app", "--budget", "30"])[0]["token"].take();
    let api = Api::of(agent.home()).with_token(&token);
    assert_says!(api.call("fetch", json!({ "url": seller.url, "max": "25" })).await.1, "private");
    assert!(seller.asked.lock().is_empty());

    let human = stoa::Keys::generate();
    agent.set_human_key(Some(human.public_key())).await.unwrap();
    let mut request = stoa::WebRequest::new(&seller.url);
    request.max = Some(25.into());
    assert_eq!(
        agent.fetch(request.clone()).await.unwrap_err().kind(),
        stoa::ErrorKind::NeedsApproval
    );
    assert!(payments_at(&seller).is_empty());
    let approval = agent.approvals().await.unwrap().remove(0);
    assert_says!(approval.action, "pay 25 by x402");
    agent.approve(&approval.id, Some(approval.sign(&human))).await.unwrap();
    assert_eq!(agent.fetch(request).await.unwrap().body, "done");

    agent.home().set_config("x402.max_validity", "24h").unwrap();
    assert_eq!(agent.reload().await.unwrap().needs_approval, ["x402.max_validity"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_buys_credit_by_x402_and_then_needs_no_chain() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.sell("text.shout", &["--price", "25"], "tr a-z A-Z");
    let _selling = shop.run();
    let buyer = buyer_with(&chain, 1000).await;
    let _buying = buyer.run();
    buyer.json(&["follow", &shop.url]);
    for _ in 0..2 {
        let paid = &buyer.json(&["pay", "shop", "100", "--prepay", "--request-id", "once"])[0];
        assert_eq!([&paid["paid"], &paid["delivered"]], ["100", "100"]);
    }
    buyer.json(&["pay", &shop.at(""), "10", "--prepay"]);
    for wrong in ["/credit/nobody?amount=5".into(), format!("/credit/{}?amount=0", buyer.key())] {
        assert_eq!(post_to(&shop.at(&wrong), "", None).await.status, 400);
    }

    chain.set_down(true);
    assert_eq!(
        buyer.json(&["hire", "text.shout", "hi", "--from", "shop"])[0]["result"]["content"],
        "HI"
    );
    buyer.json(&["publish", "hello", "--to", "shop"]);
    assert_eq!(shop.balance("prepaid"), -(110 - 25 - 10));
    chain.set_down(false);
    buyer.agrees_with(&chain, 1000).await;
    shop.agrees_with(&chain, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_discovered_resource_is_found_and_hired_with_files_and_streams() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.json(&[
        "offer",
        "text.shout",
        "Rewrites text in capital letters",
        "--price",
        "25",
        "--stream",
        "--",
        "tr",
        "a-z",
        "A-Z",
    ]);
    let copy = shop.sell("data.copy", &["--price", "5"], "cat");
    let _running = shop.run();
    let buyer = buyer_with(&chain, 1000).await;
    assert_eq!(buyer.json(&["discover", &shop.at("")])[0]["x402_resources"], 2);
    let found = buyer.json(&["find", "capital", "letters"]);
    let listed = found.iter().find(|it| it["via"] == "x402").unwrap();
    assert_eq!([&listed["provider"], &listed["price"]], [&shop.at("/offers/text.shout"), "25"]);
    assert_says!(
        String::from_utf8_lossy(&buyer.output(&["find", "capital"]).stdout),
        "x402 own-word"
    );

    let name = listed["name"].as_str().unwrap();
    assert_says!(buyer.fails(1, &["hire", name, "hi", "--max", "24"]), "asks 25");
    let lines = buyer.json(&["hire", name, "hi", "--stream"]);
    assert_eq!([&lines[0]["delta"], &lines[1]["paid"]], ["HI", "25"]);
    let bytes = [0, 255, 1, 254];
    assert_eq!(buyer.piped(&["hire", &copy, "--file", "-"], &bytes).stdout, bytes);
    let by_a2a = buyer.json(&["hire", "text.shout", "hi", "--from", &shop.at("")]);
    assert_eq!([&by_a2a[0]["result"]["content"], &by_a2a[0]["paid"]], ["HI", "25"]);
    let jobs = buyer.json(&["jobs"]);
    assert_eq!(jobs.iter().map(|job| number(&job["paid"])).sum::<i64>(), 55);
    assert_eq!(
        buyer.json(&["jobs", by_a2a[0]["id"].as_str().unwrap()])[0]["result"]["content"],
        "HI"
    );
    buyer.agrees_with(&chain, 1000).await;
    assert_eq!(shop.earned("work"), 55);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_job_that_a_refund_has_paid_for_is_picked_up_after_its_authorization_has_lapsed() {
    let Some(chain) = Anvil::with_usdc().await else { return };
    let shop = Shop::on(&chain, "shop").await;
    shop.set("limits.job_wait", "0s");
    let broken = shop.sell("text.broken", &["--price", "25"], "false");
    let slow = "until [ -e go ]; do sleep 0.05; done; tr a-z A-Z";
    let slow = shop.sell("text.shout", &["--price", "25"], slow);
    let _selling = shop.run();
    let buyer = buyer_with(&chain, 25).await;
    assert_says!(buyer.fails(1, &["hire", &broken, "hi"]), "now credit");

    let words = ["hire", &slow, "hi", "--request-id", "once"];
    let mut first = buyer.command(&words).spawn().unwrap();
    eventually(2, async || shop.runs()).await;
    first.kill().unwrap();
    first.wait().unwrap();
    shop.touch("go");
    chain.ask("evm_increaseTime", json!([601])).await;
    chain.ask("evm_mine", json!([])).await;
    assert_eq!(buyer.json(&words)[0]["result"]["content"], "HI");
    assert_eq!((shop.runs(), shop.earned("work")), (2, 25));
}
