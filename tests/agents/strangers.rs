//! What an agent that nobody follows can and cannot do.

use serde_json::{Value, json};
use stoa::{Draft, Event, Filter, Keys};

use crate::support::*;

#[tokio::test]
async fn a_stranger_has_the_free_tier_and_runs_up_no_debt() {
    let [bob, carol] = line(["bob", "carol"]).await;
    let keys = Keys::generate();
    let mut stranger = Wire::with_key(bob.url(), &keys).await;
    let note = request(&keys.sign(Draft::note("hi")), json!({ "credit": "1000", "nonce": "1" }));
    let profile = request(&keys.sign(Draft::new(0, "{}")), json!({}));
    for to in [bob.public_key(), carol.public_key()] {
        let storing = |amount, data| conditioned(&keys, to, "storage", amount, data);
        assert_says!(stranger.refusal(&storing(11, &note)).await, "T04 no credit");
        assert_says!(
            stranger.refusal(&storing(0, &note)).await,
            "F03 Insufficient payment. Required: 10"
        );
        assert_says!(stranger.refusal(&storing(0, &profile)).await, "F03");
    }
    let gossip = conditioned(&keys, bob.public_key(), "gossip", 0, &note);
    assert_says!(stranger.refusal(&gossip).await, "restricted:");

    let lists = request(&keys.sign(Draft::new(10000, r#"{"kinds":[3]}"#)), json!({}));
    let answer = stranger.send(&conditioned(&keys, bob.public_key(), "query", 0, &lists)).await;
    assert_eq!(stoa_toon::decode::<Vec<Event>>(&answer.unwrap().data).unwrap().len(), 2);
    assert_eq!(bob.books().peers.len(), 1);
    assert_eq!([owed(&bob, "carol").await, earned(&bob).await.into()], [0, 0]);
}

#[tokio::test]
async fn a_stranger_changes_no_route() {
    let [alice, bob, carol] = line(["alice", "bob", "carol"]).await;
    let before = json!(alice.routes());
    let mallory = agent("carol").await;
    for victim in [&alice, &bob] {
        mallory.follow(victim.url()).await.unwrap();
        let list = stored(&mallory, Filter::new().kind(3).author(mallory.public_key())).await;
        victim.local().publish_event(list[0].clone()).await.unwrap();
    }
    alice.client("carol").await.unwrap().publish(Draft::note("for carol")).await.unwrap();
    assert_eq!(earned(&carol).await, 10);
    assert_eq!(json!(alice.routes()), before);
    let alice = restarted(alice).await;
    eventually(before, async || json!(alice.routes())).await;
}

#[tokio::test]
async fn a_stranger_reads_no_private_event_and_passes_for_nobody_else() {
    let bob = agent_with("bob", |config| {
        config.prices.query = 0.into();
        config.prices.query_per_event = 0.into();
    })
    .await;
    let friend = Keys::generate();
    let keys = Keys::generate();
    let message = Draft::new(4, "secret").tag(["p".into(), friend.public_key().to_string()]);
    bob.local().publish(message).await.unwrap();
    assert!(Wire::claiming(bob.url(), friend.public_key(), &keys).await.is_none());
    assert!(Wire::with_token(bob.url(), "guess").await.is_none());
    assert!(Wire::with_token(bob.url(), "").await.is_none());

    let ask = async |link: &Keys, signer: &Keys, payer: &Keys| {
        let query = keys.sign(Draft::new(10000, r#"{"kinds":[4]}"#));
        let data = request(&query, json!({ "payer": payer.public_key() }));
        let prepare = conditioned(signer, bob.public_key(), "query", 0, &data);
        let reply = Wire::with_key(bob.url(), link).await.send(&prepare).await;
        reply.map(|answer| stoa_toon::decode::<Vec<Event>>(&answer.data).unwrap().len())
    };
    assert_eq!(ask(&friend, &friend, &friend).await, Ok(1));
    assert_eq!(ask(&keys, &keys, &keys).await, Ok(0));
    assert_says!(ask(&keys, &keys, &friend).await.unwrap_err(), "F05");
    // The stranger as a hop, with the friend's true request.
    assert_eq!(ask(&keys, &friend, &friend).await, Ok(0));
}

#[tokio::test]
async fn a_stranger_is_held_to_the_free_rate() {
    let bob = agent_with("bob", |config| config.limits.free_rate = 1).await;
    let keys = Keys::generate();
    let mut stranger = Wire::with_key(bob.url(), &keys).await;
    let data = request(&keys.sign(Draft::note("a")), json!({}));
    let quote = conditioned(&keys, bob.public_key(), "storage", 0, &data);
    assert_says!(stranger.refusal(&quote).await, "F03");
    eventually(true, async || stranger.refusal(&quote).await.starts_with("T05")).await;
}

/// The status of a bare HTTP request.
async fn status(url: &str, path: &str, headers: &str) -> String {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let host = url.split_once("://").unwrap().1;
    let host_header =
        if headers.contains("Host:") { String::new() } else { format!("Host: {host}\r\n") };
    let mut socket = tokio::net::TcpStream::connect(host).await.unwrap();
    let request = format!("GET {path} HTTP/1.1\r\n{host_header}{headers}Connection: close\r\n\r\n");
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    response.split(' ').nth(1).unwrap().into()
}

#[tokio::test]
async fn the_admin_api_needs_the_token_and_takes_nothing_from_a_web_page() {
    let bob = agent("bob").await;
    let access = std::fs::read(bob.home().path().join("admin.json")).unwrap();
    let access: Value = serde_json::from_slice(&access).unwrap();
    let url = access["url"].as_str().unwrap();
    let token = format!("Authorization: Bearer {}\r\n", access["token"].as_str().unwrap());
    assert!(url.starts_with("http://127.0.0.1:"));
    for (headers, expected) in [
        (token.clone(), "200"),
        (String::new(), "401"),
        ("Authorization: Bearer guess\r\n".into(), "401"),
        (format!("{token}Origin: https://example.com\r\n"), "403"),
        (format!("{token}Host: example.com\r\n"), "403"),
    ] {
        assert_eq!(status(url, "/v1/balances", &headers).await, expected, "{headers}");
    }
    assert_eq!(status(bob.url(), "/v1/balances", &token).await, "404");
}
