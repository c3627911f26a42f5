//! Programs that are given jobs over the admin API.

use serde_json::{Value, json};
use stoa::{Agent, Hire, Keys, Progress, Search};

use crate::support::*;

async fn worker(seller: &Agent, terms: Value) -> ApiLines {
    let mut offer = json!({ "name": "text.shout", "description": "Shouts", "price": "25" });
    offer.as_object_mut().unwrap().extend(terms.as_object().unwrap().clone());
    let mut lines = Api::of(seller.home()).lines("work", offer).await;
    assert_eq!(lines.next_of("ready").await, "text.shout@v1");
    lines
}

async fn shout_once(seller: &Agent, lines: &mut ApiLines) {
    let job = lines.next_of("job").await;
    let output = job["input"].as_str().unwrap().to_uppercase();
    Api::of(seller.home()).ask("work/finish", json!({ "id": job["id"], "output": output })).await;
}

async fn is_down(buyer: &Agent) -> Option<bool> {
    buyer.find(Search::named("text.shout")).await.unwrap().results.first().map(|offer| offer.down)
}

#[tokio::test]
async fn a_worker_that_dies_costs_nothing_and_its_offer_is_down_until_it_returns() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let mut lines = worker(&bob, json!({})).await;
    let (hired, ()) =
        tokio::join!(alice.hire("text.shout", "one", 100), shout_once(&bob, &mut lines));
    assert_eq!(hired.unwrap().result.content, "ONE");

    let dying = async move { lines.next_of("job").await };
    let (hired, job) = tokio::join!(alice.hire("text.shout", "two", 100), dying);
    assert_says!(hired.unwrap_err(), "its worker went away");
    let api = Api::of(bob.home());
    assert_eq!(api.call("work/finish", json!({ "id": job["id"], "output": "" })).await.0, 409);
    eventually(Some(true), async || is_down(&alice).await).await;
    assert_says!(alice.hire("text.shout", "three", 100).await.unwrap_err(), "it is down");
    assert_eq!(owed(&bob, "alice").await, 25);

    let mut lines = worker(&bob, json!({})).await;
    eventually(Some(false), async || is_down(&alice).await).await;
    let (hired, ()) =
        tokio::join!(alice.hire("text.shout", "four", 100), shout_once(&bob, &mut lines));
    assert_eq!(hired.unwrap().paid.units(), 25);

    let bob = restarted(bob).await;
    assert_eq!(lines.next_of("error").await["kind"], "stopped");
    let offer = &Api::of(bob.home()).ask("offers", Value::Null).await[0];
    let shown = ["done_by", "down", "sold", "failed"].map(|field| offer[field].clone());
    assert_eq!(json!(shown), json!(["worker", true, 2, 1]));
}

#[tokio::test]
async fn workers_with_one_offer_share_its_jobs_and_other_terms_send_them_away() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let mut first = worker(&bob, json!({})).await;
    let mut second = worker(&bob, json!({})).await;
    let api = Api::of(bob.home());
    let working = async {
        for job in [first.next_of("job").await, second.next_of("job").await] {
            api.ask("work/finish", json!({ "id": job["id"], "invalid": "too quiet" })).await;
        }
    };
    let hire = || alice.hire("text.shout", "", 100);
    let (one, other, ()) = tokio::join!(hire(), hire(), working);
    for hired in [one, other] {
        assert_says!(hired.unwrap_err(), "invalid: too quiet");
    }

    let mut dearer = worker(&bob, json!({ "price": "30" })).await;
    for lines in [&mut first, &mut second] {
        assert_says!(lines.next_of("error").await, "on other terms");
        assert_eq!(lines.next().await, None);
    }
    bob.withdraw_offer("text.shout").await.unwrap();
    assert_says!(dearer.next_of("error").await, "it was withdrawn");
}

#[tokio::test(start_paused = true)]
async fn a_worker_streams_and_is_told_when_its_buyer_stops_and_is_paid_for_that_time() {
    let _network = Simulation::start();
    let [alice, bob] = line(["alice", "bob"]).await;
    let mut lines = worker(&bob, json!({ "stream": true, "pricing": "per_second" })).await;
    let buying = async {
        let mut hire = Hire::new("text.shout", "go");
        hire.stream = true;
        let mut hiring = alice.begin_hire(hire);
        assert_eq!(hiring.next().await, Some(Progress::Delta("so far".into())));
        hiring.stop().await.unwrap()
    };
    let working = async {
        let job = lines.next_of("job").await;
        Api::of(bob.home()).ask("work/emit", json!({ "id": job["id"], "text": "so far" })).await;
        assert_eq!(lines.next_of("cancel").await, job["id"]);
    };
    let (outcome, ()) = tokio::join!(buying, working);
    assert_eq!((outcome.result.content.as_str(), outcome.paid.units()), ("so far", 25));
}

#[tokio::test]
async fn workers_tokens_and_trials_wait_for_the_person() {
    let bob = agent_with("bob", |config| config.approval.wait = "0s".parse().unwrap()).await;
    let human = Keys::generate();
    bob.set_human_key(Some(human.public_key())).await.unwrap();
    let api = Api::of(bob.home());
    let offer = json!({ "name": "text.copy", "price": "5", "command": ["cat"] });
    let requests = [
        ("work", json!({ "name": "text.shout", "price": "25" })),
        ("tokens/new", json!({ "name": "model", "budget": "5" })),
        ("offers/try", json!({ "name": "text.copy", "input": "", "offer": offer })),
        ("offers/mcp", json!({ "terms": offer })),
    ];
    for (verb, request) in requests {
        assert_eq!(api.call(verb, request).await.1["kind"], "needs_approval", "{verb}");
    }
    for approval in bob.approvals().await.unwrap() {
        bob.approve(&approval.id, Some(approval.sign(&human))).await.unwrap();
    }
    // One approval lasts through a worker's comings and goings.
    drop(worker(&bob, json!({})).await);
    worker(&bob, json!({})).await;
}
