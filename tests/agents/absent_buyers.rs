//! What is bought waits for a buyer that goes away, for as long as it was told.

use std::time::Duration;

use serde_json::{Value, json};
use stoa::{Agent, Intent, JobState, Offer};
use stoa_seams::Clock;
use tokio::time::{sleep, timeout};

use crate::support::*;

const DAY: Duration = Duration::from_hours(24);

async fn offer_slow_copies(seller: &Agent) {
    let copy = async |text: Value| {
        sleep(Duration::from_secs(20)).await;
        Ok(text)
    };
    seller.offer_fn(Offer::new("text.copy", "Copies", 25), copy).await.unwrap();
}

/// Stops the buyer, lets its work end, and starts it again two days later.
async fn after_two_days(network: &Simulation, buyer: Agent, seller: &Agent) -> Agent {
    buyer.stop().await;
    sleep(2 * DAY).await;
    let buyer = network.host([10, 0, 0, 1]).enter(restarted(buyer)).await;
    can_pay(&buyer, seller).await;
    buyer
}

#[tokio::test(start_paused = true)]
async fn a_buyer_that_misses_its_deadline_is_told_so_and_blames_nobody() {
    let network = Simulation::start();
    let [buyer, seller] = line_on(&network, ["buyer", "seller"]).await;
    offer_slow_copies(&seller).await;
    let hiring = buyer.hire("text.copy", "hello", 100);
    assert!(timeout(Duration::from_secs(15), hiring).await.is_err());
    let running = buyer.jobs().await.unwrap().remove(0);
    let deadline = json!(running)["collect_by"].as_u64().unwrap();
    assert!(deadline.abs_diff((Clock::now() + DAY).seconds()) < 60);
    let trust = json!(buyer.trust("seller").await.unwrap().dimensions);

    let buyer = after_two_days(&network, buyer, &seller).await;
    let job = network.host([10, 0, 0, 1]).enter(buyer.job(&running.id.to_string())).await.unwrap();
    assert_eq!(job.state, JobState::Failed);
    assert_says!(job.reason.unwrap(), "the time to collect its result has passed");
    assert_eq!(json!(buyer.trust("seller").await.unwrap().dimensions), trust);
}

#[tokio::test(start_paused = true)]
async fn an_intents_answer_waits_for_its_ttl() {
    let network = Simulation::start();
    let [buyer, seller] = line_on(&network, ["buyer", "seller"]).await;
    offer_slow_copies(&seller).await;
    let mut intent = Intent::service("text.copy", "hello");
    intent.to = seller.did(None).unwrap().aliases.pop();
    intent.bid = 25.into();
    intent.ttl = "7d".parse().unwrap();
    let sent = buyer.client("seller").await.unwrap().send_intent(intent).await.unwrap();

    let buyer = after_two_days(&network, buyer, &seller).await;
    let waiting = network.host([10, 0, 0, 1]);
    let answered = timeout(PATIENCE, waiting.enter(buyer.await_intent(&sent.id))).await;
    let answered = answered.unwrap().unwrap();
    assert_eq!(answered.result["output"], "hello", "{answered:?}");
}

#[tokio::test(start_paused = true)]
async fn a_result_that_met_a_full_disk_is_collected_when_there_is_room() {
    let network = Simulation::start();
    let host = network.host([10, 0, 0, 1]);
    let buyer = agent_at(&host, "buyer").await;
    let seller = agent_at(&network.host([10, 0, 0, 2]), "seller").await;
    befriend(&buyer, &seller).await;
    offer_slow_copies(&seller).await;
    let hiring = host.enter(buyer.hire("text.copy", "hello", 100));
    assert!(timeout(Duration::from_secs(15), hiring).await.is_err());
    host.set_disk_full(true);
    sleep(Duration::from_secs(60)).await;
    host.set_disk_full(false);
    eventually(JobState::Done, async || buyer.jobs().await.unwrap()[0].state).await;
}
