//! Settlement engines (Interledger RFC 38), played by the test.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};
use stoa::{Agent, Draft, EngineConfig};

use crate::support::*;

const SECRET: &str = "sixteen-letters-or-more";

#[derive(Default)]
struct Seen {
    accounts: Mutex<Vec<Value>>,
    /// Each attempt's idempotency key and body.
    settlements: Mutex<Vec<(String, Value)>>,
    is_failing: AtomicBool,
}

async fn answer(
    State(seen): State<Arc<Seen>>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> (StatusCode, Vec<u8>) {
    match uri.path().rsplit('/').next().unwrap() {
        "accounts" => seen.accounts.lock().push(serde_json::from_slice(&body).unwrap()),
        "messages" => return (StatusCode::CREATED, body.to_ascii_uppercase()),
        _ => {
            let key = headers["idempotency-key"].to_str().unwrap().into();
            seen.settlements.lock().push((key, serde_json::from_slice(&body).unwrap()));
            if seen.is_failing.load(Ordering::SeqCst) {
                return (StatusCode::SERVICE_UNAVAILABLE, Vec::new());
            }
        }
    }
    (StatusCode::CREATED, body.into())
}

/// An agent, what its engine has seen, and the URL of its accounting API.
async fn with_engine(name: &str, peer: &str) -> (Agent, Arc<Seen>, String) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let seen = Arc::<Seen>::default();
    let mut engine = EngineConfig::default();
    let listen = format!("127.0.0.1:{}", free_port());
    engine.url = Some(format!("http://{}", listener.local_addr().unwrap()));
    engine.listen = Some(listen.clone());
    engine.secret = Some(SECRET.into());
    engine.peers = vec![peer.into()];
    tokio::spawn(
        axum::serve(listener, Router::new().fallback(answer).with_state(seen.clone()))
            .into_future(),
    );
    let agent = agent_with(name, |config| {
        config.settlement.threshold = 15.into();
        config.engines.insert("bank".into(), engine);
    });
    (agent.await, seen, format!("http://{listen}"))
}

fn post(url: String) -> reqwest::RequestBuilder {
    let url = url.parse().unwrap();
    stoa_seams::Net::current()
        .http_client(&url, &[])
        .unwrap()
        .post(url)
        .header("connection", "close")
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_is_repeated_with_one_key_until_the_engine_takes_it() {
    let (alice, engine, _) = with_engine("alice", "bob").await;
    let bob = agent("bob").await;
    befriend(&alice, &bob).await;
    engine.is_failing.store(true, Ordering::SeqCst);
    for text in ["a", "b"] {
        alice.client("bob").await.unwrap().publish(Draft::note(text)).await.unwrap();
    }
    eventually(true, async || engine.settlements.lock().len() >= 2).await;
    let mut doctor = std::process::Command::new(binary());
    let findings = doctor.arg("doctor").env("STOA_HOME", alice.home().path()).output().unwrap();
    assert_says!(String::from_utf8_lossy(&findings.stdout), "its engine has not taken it");
    alice.stop().await;
    engine.is_failing.store(false, Ordering::SeqCst);
    let failures = engine.settlements.lock().len();
    let alice = restarted(alice).await;
    eventually(true, async || engine.settlements.lock().len() > failures).await;
    let settled = alice.settle("bob", Default::default()).await.unwrap();
    assert_eq!((settled.amount.units(), settled.balance, settled.pending), (0, 0, None));

    let mut attempts = engine.settlements.lock().clone();
    attempts.dedup();
    assert_eq!(attempts.len(), 1);
    assert_eq!(attempts[0].1, json!({ "amount": "20", "scale": 6 }));
    assert_eq!(engine.accounts.lock()[0], json!({ "id": bob.public_key() }));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_debt_under_the_threshold_is_paid_once_the_credit_runs_out() {
    let (alice, engine, _) = with_engine("alice", "bob").await;
    let bob = agent_with("bob", |config| config.credit.follow = 12.into()).await;
    befriend(&alice, &bob).await;
    let client = alice.client("bob").await.unwrap();
    client.publish(Draft::note("a")).await.unwrap();
    // No engine tells Bob of the money, so he goes on refusing. Nothing is paid him in advance.
    for _ in 0..2 {
        assert_eq!(client.publish(Draft::note("b")).await.unwrap_err().code(), Some("T04"));
    }
    let orders = engine.settlements.lock().clone();
    assert_eq!(Vec::from_iter(orders.iter().map(|(_, order)| &order["amount"])), ["10"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn incoming_settlements_count_once_and_carry_what_is_less_than_a_unit() {
    let (bob, _, api) = with_engine("bob", "alice").await;
    let alice = agent("alice").await;
    befriend(&alice, &bob).await;
    let payer = alice.public_key().to_string();
    let nobody = bob.public_key().to_string();
    let credit = async |secret: &str, account: &str, key: &str, amount: &str, scale: u8| {
        let request = post(format!("{api}/{secret}/accounts/{account}/settlements"))
            .header("idempotency-key", key);
        request
            .json(&json!({ "amount": amount, "scale": scale }))
            .send()
            .await
            .unwrap()
            .status()
            .as_u16()
    };
    assert_eq!(credit(SECRET, &payer, "one", "7600", 9).await, 201);
    let bob = restarted(bob).await;
    assert_eq!(credit(SECRET, &payer, "one", "7600", 9).await, 201);
    assert_eq!(credit(SECRET, &payer, "one", "9000", 9).await, 409);
    assert_eq!(credit("wrong", &payer, "two", "1", 6).await, 401);
    assert_eq!(credit(SECRET, &nobody, "two", "1", 6).await, 404);
    for (key, amount) in [("", "1"), ("two", "-1"), ("two", "1.5"), ("two", &"9".repeat(40))] {
        assert_eq!(credit(SECRET, &payer, key, amount, 6).await, 400);
    }
    assert_eq!(owed(&bob, "alice").await, -7);
    assert_eq!(
        [
            credit(SECRET, &payer, "two", "400", 9).await,
            credit(SECRET, &payer, "three", "1", 4).await
        ],
        [201; 2]
    );
    assert_eq!(owed(&bob, "alice").await, -108);
}

#[tokio::test(flavor = "multi_thread")]
async fn two_engines_talk_over_the_link() {
    let (alice, _, api) = with_engine("alice", "bob").await;
    let (bob, ..) = with_engine("bob", "alice").await;
    befriend(&alice, &bob).await;
    let sent = post(format!("{api}/{SECRET}/accounts/{}/messages", bob.public_key()))
        .body("your address?");
    assert_eq!(sent.send().await.unwrap().text().await.unwrap(), "YOUR ADDRESS?");
}
