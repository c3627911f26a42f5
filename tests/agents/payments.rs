//! `pay` and `ping` between agents.

use std::time::Duration;

use stoa::{Draft, ErrorKind, Payment, Service};

use crate::support::*;

#[tokio::test]
async fn a_payment_arrives_whole_with_the_fees_on_top() {
    let alice = agent("alice").await;
    let carol = agent("carol").await;
    let bob = agent_with("bob", |config| config.limits.max_packet_amount = 100.into()).await;
    befriend(&alice, &bob).await;
    befriend(&bob, &carol).await;
    let paid = alice.pay(Payment::new("carol", 1000)).await.unwrap();
    assert_eq!((paid.delivered.units(), paid.paid.units(), paid.packets), (1000, 1011, 11));
    assert_eq!(carol.books().earned[&Service::Payment].units(), 1000);

    let mut too_tight = Payment::new("carol", 1000);
    too_tight.max = Some(1005.into());
    assert_eq!(alice.pay(too_tight).await.unwrap_err().kind(), ErrorKind::OverLimit);
    assert_eq!(owed(&bob, "alice").await, 1011);
}

#[tokio::test]
async fn a_payment_that_meets_the_credit_limit_says_how_much_arrived() {
    let alice = agent("alice").await;
    let bob = agent_with("bob", |config| {
        config.limits.max_packet_amount = 10.into();
        config.credit.follow = 35.into();
    })
    .await;
    befriend(&alice, &bob).await;
    let error = alice.pay(Payment::new("bob", 100)).await.unwrap_err();
    assert_eq!(error.code(), Some("T04"));
    assert_says!(error, "30 of 100 had arrived, for 30");
}

#[tokio::test(flavor = "multi_thread")]
async fn prepaid_credit_is_bought_for_a_key_and_spent_by_a_nostr_client() {
    let alice = Stoa::init("alice");
    let bob = agent("bob").await;
    let keys = stoa::Keys::generate();
    let _running = alice.run();
    bob.follow(&alice.url).await.unwrap();
    let run = |arguments: &[&str]| tokio::task::block_in_place(|| alice.json(arguments));
    run(&["follow", bob.url()]);
    run(&["pay", "bob", "10", "--for", &keys.public_key().to_npub()]);
    run(&["pay", "bob", "7", "--prepay"]);
    assert_eq!(
        Nostr::logged_in(bob.url(), &keys).await.publish(&keys.sign(Draft::note("a"))).await,
        "true "
    );
    assert_eq!(bob.books().prepaid, [(alice.key(), 7.into())].into());
}

#[tokio::test(start_paused = true)]
async fn a_ping_shows_the_fee_that_the_hops_really_take_and_costs_nothing() {
    let network = Simulation::start();
    network.set_latency(Duration::from_millis(50));
    let [alice, bob, _carol, dave] = line_on(&network, ["alice", "bob", "carol", "dave"]).await;
    for (target, fee) in [("bob", 0), ("g.agent.carol", 1), ("dave", 2)] {
        let ping = alice.ping(target).await.unwrap();
        assert!(ping.fee == Some(fee.into()) && ping.round_trip_us > 0, "{ping:?}");
    }
    assert_eq!([owed(&alice, "bob").await, earned(&bob).await.into()], [0, 0]);
    bob.unfollow("alice").await.unwrap();
    assert_eq!(alice.ping("bob").await.unwrap().fee, None);
    dave.stop().await;
    assert_eq!(alice.ping("dave").await.unwrap_err().code(), Some("T01"));
}
