//! Intents and negotiation between Stoa agents.

use std::time::Duration;

use serde_json::{Value, json};
use stoa::{Agent, Bargain, Intent, IntentState, Move, Offer, Proposal, Strategy, Turn};
use stoa_identity::did::DidKey;
use tokio::time::sleep;

use crate::support::*;
use crate::work::script;

fn shouting() -> Offer {
    let mut offer = script("text.shout", 1000, "echo run >> runs; tr a-z A-Z");
    offer.description = "Rewrites text in capital letters".into();
    offer.floor = Some(600.into());
    offer
}

pub(crate) fn did_of(agent: &Agent) -> String {
    agent.did(None).unwrap().aliases.pop().unwrap()
}

fn runs(seller: &Agent) -> usize {
    std::fs::read_to_string(seller.home().path().join("runs")).unwrap_or_default().lines().count()
}

#[tokio::test]
async fn the_five_steps_work_between_agents_two_hops_from_their_index() {
    let [buyer, left, index, right, seller] =
        line(["buyer", "left", "index", "right", "seller"]).await;
    can_pay(&seller, &index).await;
    seller.offer(shouting()).await.unwrap();
    seller.client("index").await.unwrap().advertise().await.unwrap();

    let broker = buyer.client("index").await.unwrap();
    let found = broker.find_agents("rewrite text in capital letters").await.unwrap().remove(0);
    assert_eq!((&found.did, found.price), (&did_of(&seller), Some(1000.into())));
    let mut bargain = Bargain::new(&found.capability.unwrap(), 500, 800);
    bargain.to = Some(found.did.clone());
    let deal = broker.negotiate(bargain).await.unwrap();
    let price = deal.proposal.price;
    assert!((600..=800).contains(&price.units()));

    let mut intent = Intent::service("text.shout", "é\"".repeat(20_000) + "end");
    let long = "é\"".repeat(20_000) + "END";
    intent.to = Some(found.did);
    intent.budget = price;
    intent.negotiation_id = Some(deal.id);
    let sent = broker.send_intent(intent).await.unwrap();
    assert_eq!(sent.amount.units(), price.units() + 10 + 1);
    assert_eq!(buyer.await_intent(&sent.id).await.unwrap().result, json!({ "output": long }));
    assert_eq!(seller.client("index").await.unwrap().withdraw().await.unwrap().withdrawn, price);
    for agent in [buyer, left, index, right, seller] {
        assert_eq!(agent.audit().await.unwrap(), [""; 0]);
    }
}

#[tokio::test]
async fn a_negotiated_hire_stays_between_floor_and_ceiling_whatever_the_strategy() {
    struct Always(Move);
    impl Strategy for Always {
        fn respond(&self, _: &Turn<'_>) -> Move {
            self.0.clone()
        }
    }
    let [buyer, _hop, seller] = line(["buyer", "hop", "seller"]).await;
    seller.offer(shouting()).await.unwrap();
    let client = buyer.client("seller").await.unwrap();
    let done = client.clone().max(900).hire_negotiated("text.shout", "hi").await.unwrap();
    assert_eq!((done.state, &done.result["output"]), (IntentState::Done, &json!("HI")));
    let price = seller.books().earned[&stoa::Service::Work].units();
    assert!((600..900).contains(&price) && done.amount.units() <= 900, "{price} {done:?}");
    assert_eq!(owed(&buyer, "hop").await, -i128::from(done.amount.units()));
    assert!(buyer.trust("seller").await.unwrap().score > 0.5);

    for (buyers, sellers) in [
        (Move::Accept, Move::Accept),
        (Move::Counter(Proposal::new(9999)), Move::Counter(Proposal::new(1))),
    ] {
        buyer.set_strategy(Always(buyers));
        seller.set_strategy(Always(sellers));
        assert_says!(
            client.negotiate(Bargain::new("text.shout", 1, 599)).await.unwrap_err(),
            "last price was 600"
        );
    }
    let mut stingy = Intent::service("text.shout", "hi");
    stingy.bid = 999.into();
    let sent = client.send_intent(stingy).await.unwrap();
    assert_says!(
        buyer.await_intent(&sent.id).await.unwrap().reason.unwrap(),
        "INSUFFICIENT_CREDITS"
    );
    assert_eq!((runs(&seller), client.withdraw().await.unwrap().withdrawn.units()), (1, 999));
}

#[tokio::test]
async fn an_intent_for_an_agent_that_is_away_is_handled_once_when_it_returns() {
    let buyer = agent("buyer").await;
    let index = agent("index").await;
    let seller = agent_with("seller", |config| config.ainp.indexes = vec!["index".into()]).await;
    befriend(&buyer, &index).await;
    befriend(&seller, &index).await;
    seller.offer(shouting()).await.unwrap();
    let broker = buyer.client("index").await.unwrap();
    eventually(1, async || {
        index.local().find_agents("rewrite text in capital letters").await.unwrap().len()
    })
    .await;
    seller.stop().await;
    let index = restarted(index).await;

    let send = async |text: &str| {
        let mut intent = Intent::service("text.shout", text);
        intent.query = Some("rewrite text in capital letters".into());
        intent.budget = 1000.into();
        broker.send_intent(intent).await.unwrap()
    };
    let kept = send("kept").await;
    let cancelled = send("cancelled").await;
    assert_eq!((kept.state, kept.amount.units()), (IntentState::Queued, 1060));
    assert_eq!(buyer.cancel_intent(&cancelled.id[..8]).await.unwrap().state, IntentState::Failed);
    let index = restarted(index).await;
    let buyer = restarted(buyer).await;
    let seller = restarted(seller).await;
    assert_eq!(buyer.await_intent(&kept.id).await.unwrap().result["output"], "KEPT");
    let credit = |agent: &Agent| index.books().prepaid[&agent.public_key()].units();
    assert_eq!(
        (runs(&restarted(seller.clone()).await), credit(&seller), credit(&buyer)),
        (1, 1000, 1000)
    );
}

#[tokio::test]
async fn intents_wait_for_a_handler_in_the_order_of_their_qualities() {
    let seller = agent("seller").await;
    let mut offer =
        script("text.note", 0, "cat >> seen; echo >> seen; while [ ! -e go ]; do sleep 0.02; done");
    offer.intents = vec!["freeform-note".into()];
    offer.parallel = 1;
    seller.offer(offer).await.unwrap();
    let mut client = Ainp::online(seller.url(), DidKey::generate()).await;
    seller
        .grant_credit(seller.account_of_did(&client.did).unwrap(), 100_000.into(), "a test")
        .await
        .unwrap();
    let cases = [
        ("running", json!({})),
        ("plain", json!({})),
        ("urgent", json!({ "urgency": 1 })),
        ("paying", json!({ "bid": 10 })),
    ];
    for (count, (text, qos)) in cases.into_iter().enumerate() {
        client
            .send(
                "INTENT",
                json!({ "to_did": did_of(&seller), "qos": qos, "payload": note_payload(text) }),
            )
            .await;
        eventually(count + 1, async || seller.intents().await.unwrap().len()).await;
    }
    // The last one's record comes a moment before its place in the queue.
    client.balance().await;
    std::fs::write(seller.home().path().join("go"), "").unwrap();
    for _ in 0..4 {
        assert_eq!(client.next().await["payload"]["status"], "success");
    }
    let seen = std::fs::read_to_string(seller.home().path().join("seen")).unwrap();
    let order =
        seen.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["body"].take());
    assert_eq!(Vec::from_iter(order), ["running", "paying", "urgent", "plain"]);
    assert_eq!(seller.books().earned[&stoa::Service::Work].units(), 10_000);
}

#[tokio::test(start_paused = true)]
async fn what_may_not_be_kept_leaves_the_inbox_in_time() {
    let _network = Simulation::start();
    let [sender, reader] = line(["sender", "reader"]).await;
    let semantics = |days: f64| {
        json!({
            "data_type": "form", "payload": { "days": days }, "privacy_level": "encrypted", "retention_policy": { "duration_days": days, "delete_after": true },
            "constraints": { "requires_acknowledgment": false, "max_latency_ms": 1000 },
        })
    };
    let client = sender.client("reader").await.unwrap();
    for days in [3.0 / 86_400.0, 7.0] {
        client.send_intent(Intent::new("submit-info", semantics(days))).await.unwrap();
    }
    let kept = async || {
        Vec::from_iter(reader.intents().await.unwrap().into_iter().map(|intent| intent.semantics))
    };
    eventually(vec![semantics(7.0)], kept).await;
    assert_says!(
        client.send_intent(Intent::new("invoice", json!({}))).await.unwrap_err(),
        "semantics.invoice_id must be text"
    );
}

#[tokio::test]
async fn credit_for_a_did_goes_to_its_agent_once_that_shows_its_key() {
    let [broker, payee] = line(["broker", "payee"]).await;
    broker
        .grant_credit(broker.account_of_did(&did_of(&payee)).unwrap(), 1000.into(), "a test")
        .await
        .unwrap();
    let client = payee.client("broker").await.unwrap();
    client.advertise().await.unwrap();
    assert_eq!(client.withdraw().await.unwrap().withdrawn.units(), 1000);
}

#[tokio::test]
async fn refused_requests_cost_a_seller_no_standing_and_a_note_by_meaning_arrives_as_text() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    seller.offer(shouting()).await.unwrap();
    let client = buyer.client("seller").await.unwrap();
    for _ in 0..4 {
        let mut stingy = Intent::service("text.shout", "hi");
        stingy.bid = 1.into();
        let sent = client.send_intent(stingy).await.unwrap();
        assert_eq!(buyer.await_intent(&sent.id).await.unwrap().state, IntentState::Failed);
    }
    let mut note = Intent::note("hi");
    note.query = Some("rewrite text in capital letters".into());
    note.budget = 1000.into();
    let sent = client.send_intent(note).await.unwrap();
    assert_eq!(buyer.await_intent(&sent.id).await.unwrap().result["output"], "HI");
    assert!(seller.parties().iter().all(|party| party.flags.is_empty()));
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_meets_a_full_disk_is_sent_once_there_is_room() {
    let network = Simulation::start();
    let host = network.host([10, 0, 0, 2]);
    let buyer = agent_at(&network.host([10, 0, 0, 1]), "buyer").await;
    let seller = agent_at(&host, "seller").await;
    befriend(&buyer, &seller).await;
    let copy = async |text: Value| {
        sleep(Duration::from_secs(2)).await;
        Ok(text)
    };
    seller.offer_fn(Offer::new("text.copy", "Copies", 30), copy).await.unwrap();
    let mut intent = Intent::service("text.copy", "hi");
    intent.bid = 30.into();
    let sent = buyer.client("seller").await.unwrap().send_intent(intent).await.unwrap();

    sleep(Duration::from_secs(1)).await;
    host.set_disk_full(true);
    sleep(Duration::from_secs(5)).await;
    host.set_disk_full(false);
    assert_eq!(buyer.await_intent(&sent.id).await.unwrap().result, json!({ "output": "hi" }));
}
