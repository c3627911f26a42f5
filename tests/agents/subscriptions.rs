//! Pushes, prepaid credit, and subscriptions that outlast their links.

use std::collections::HashSet;

use stoa::{Draft, ErrorKind, Service, StockPeer, Update};
use stoa_identity::Keys;

use crate::support::*;

#[tokio::test]
async fn a_limit_of_zero_gives_the_mark_and_then_only_new_events() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    carol.local().publish(Draft::note("A")).await.unwrap();
    for client in [alice.client("carol").await.unwrap(), carol.local()] {
        let mut subscription = client.subscribe(notes().limit(0)).await.unwrap();
        let new = Keys::generate().sign(Draft::note("B").at(1));
        carol.local().publish_event(new.clone()).await.unwrap();
        assert_eq!(next_update(&mut subscription).await.unwrap(), Update::EndOfStored);
        assert_eq!(next_update(&mut subscription).await.unwrap(), Update::Event(new));
    }
    eventually(0, async || carol.status().subscriptions).await;
}

#[tokio::test]
async fn the_subscriber_tops_up_and_misses_nothing() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    fill(&carol, 300, 0).await;
    let mut subscription = alice.client("carol").await.unwrap().subscribe(notes()).await.unwrap();
    fill(&carol, 300, 1).await;
    let mut seen = HashSet::new();
    while seen.len() < 600 {
        assert!(seen.insert(next_event(&mut subscription).await.id));
    }
    let books = carol.books();
    assert_eq!(books.earned[&Service::Subscribe].units(), 5 + 2 * 600);
    let prepaid = books.prepaid[&alice.public_key()].units();
    assert_eq!(owed(&carol, "bob").await, i128::from(1205 + prepaid));
}

#[tokio::test]
async fn a_subscription_ends_at_its_limit_even_with_credit_left_from_before() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let client = alice.client("bob").await.unwrap();
    drop(client.subscribe(notes().kind(2).limit(0)).await.unwrap());
    eventually(0, async || bob.status().subscriptions).await;
    fill(&bob, 20, 0).await;

    let mut subscription = client.max(15).subscribe(notes()).await.unwrap();
    for _ in 0..5 {
        next_event(&mut subscription).await;
    }
    assert_eq!(next_update(&mut subscription).await.unwrap_err().kind(), ErrorKind::OverLimit);
    assert_eq!(subscription.paid().units(), 15);
    assert_eq!((owed(&bob, "alice").await, earned(&bob).await), (100, 20));
}

#[tokio::test(start_paused = true)]
async fn a_subscription_returns_by_itself_after_a_long_outage() {
    let _network = Simulation::start();
    let alice = agent("alice").await;
    let bob = agent("bob").await;
    befriend(&alice, &bob).await;
    let mut subscription = alice.client("bob").await.unwrap().subscribe(notes()).await.unwrap();
    bob.local().publish(Draft::note("before")).await.unwrap();
    assert_eq!(next_event(&mut subscription).await.content, "before");
    bob.stop().await;
    // Six periods of backoff.
    tokio::time::sleep(std::time::Duration::from_secs(7)).await;
    let bob = restarted(bob).await;
    bob.local().publish(Draft::note("after").at(5)).await.unwrap();
    assert_eq!(next_event(&mut subscription).await.content, "after");
    assert_eq!(earned(&bob).await, 5 + 2 + 5 + 2);
}

#[tokio::test]
async fn a_subscriber_that_stops_reading_holds_up_no_other() {
    let [alice, bob] = line(["alice", "bob"]).await;
    bob.add_peer(StockPeer::new("deaf", "token")).await.unwrap();
    let mut deaf = Wire::with_token(bob.url(), "token").await.unwrap();
    let keys = Keys::generate();
    let req = keys.sign(Draft::new(10000, r#"["REQ","all",{}]"#));
    let data = request(&req, serde_json::json!({ "nonce": "1", "min": "5000" }));
    deaf.send(&conditioned(&keys, bob.public_key(), "query", 5000, &data)).await.unwrap();

    let mut subscription = alice.client("bob").await.unwrap().subscribe(notes()).await.unwrap();
    fill(&bob, 200, 20_000).await;
    let mut seen = HashSet::new();
    while seen.len() < 200 {
        assert!(seen.insert(next_event(&mut subscription).await.id));
    }
}

#[tokio::test]
async fn deposits_shrink_to_fit_the_credit_that_is_left() {
    let alice = agent("alice").await;
    let bob = agent_with("bob", |config| config.credit.follow = 50.into()).await;
    befriend(&alice, &bob).await;
    fill(&bob, 30, 0).await;
    let mut subscription = alice.client("bob").await.unwrap().subscribe(notes()).await.unwrap();
    for _ in 0..(50 - 5) / 2 {
        next_event(&mut subscription).await;
    }
    assert_eq!(next_update(&mut subscription).await.unwrap_err().code(), Some("T04"));
}

#[tokio::test]
async fn subscriptions_that_share_a_provider_each_keep_to_their_own_limit() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    carol.grant_credit(alice.public_key(), 95.into(), "a trial").await.unwrap();
    fill(&carol, 400, 0).await;
    let client = alice.client("carol").await.unwrap().max(600);
    let cost = async || {
        let mut subscription = client.subscribe(notes()).await.unwrap();
        while next_update(&mut subscription).await.is_ok() {}
        subscription.paid().units()
    };
    let (first, second) = tokio::join!(cost(), cost());
    assert!(first.min(second) > 300 && first.max(second) <= 600, "{first} {second}");
}

#[tokio::test]
async fn private_events_are_bought_sealed_when_money_has_a_better_route_than_the_direct_link() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    carol.follow(alice.url()).await.unwrap();
    for number in 0..60 {
        carol
            .local()
            .publish(
                Draft::new(4, number.to_string()).tag(["p".into(), alice.public_key().to_string()]),
            )
            .await
            .unwrap();
    }
    let client = alice.client("carol").await.unwrap();
    let messages = stoa::Filter::new().kind(4);
    let mut everything =
        client.pages([stoa::Filter::new().tag("p", alice.public_key().to_string())]).unwrap();
    while everything.next().await.unwrap().is_some() {}
    assert_eq!(everything.paid().units(), 5 + 2 * 60 + 1);
    assert_eq!(client.query(messages.clone()).await.unwrap().events.len(), 60);
    let mut subscription = client.subscribe(messages).await.unwrap();
    for _ in 0..60 {
        next_event(&mut subscription).await;
    }
}
