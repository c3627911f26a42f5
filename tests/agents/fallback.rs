//! A hire goes on to the next seller after a failure that is certain, and only then.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use stoa::{Agent, HandlerError, Marks, Offer, Search};
use tokio::time::sleep;

use crate::support::*;

#[derive(Clone, Copy)]
enum Mood {
    Works,
    Fails,
    /// After the job has gone into escrow.
    FailsLate,
    BlamesInput,
    Hangs,
}

struct Seller {
    agent: Agent,
    host: Host,
    mood: Arc<Mutex<Mood>>,
    jobs: Arc<AtomicUsize>,
}

struct Market {
    network: Simulation,
    buyer: Agent,
    buyers_host: Host,
    sellers: Vec<Seller>,
}

impl Market {
    /// The sellers are called s0, s1 and so on.
    async fn of(sellers: &[(u64, Mood)]) -> Self {
        let network = Simulation::start();
        let buyers_host = network.host([10, 0, 0, 100]);
        let buyer = agent_at(&buyers_host, "buyer").await;
        let mut market = Self { network, buyer, buyers_host, sellers: Vec::new() };
        for (price, mood) in sellers {
            market.add(Offer::new("text.sign", "Signs", *price), *mood).await;
        }
        market
    }

    async fn add(&mut self, offer: Offer, mood: Mood) {
        let number = self.sellers.len();
        let host = self.network.host([10, 0, 0, number as u8 + 1]);
        let agent = agent_at(&host, &format!("s{number}")).await;
        befriend(&self.buyer, &agent).await;
        let seller = Seller { agent, host, mood: Arc::new(mood.into()), jobs: Arc::default() };
        let mood = seller.mood.clone();
        let jobs = seller.jobs.clone();
        let work = move |_| {
            jobs.fetch_add(1, Ordering::SeqCst);
            let mood = *mood.lock();
            async move {
                match mood {
                    Mood::Works => return Ok(format!("s{number}").into()),
                    Mood::BlamesInput => return Err(HandlerError::invalid("no")),
                    Mood::Fails => {}
                    Mood::FailsLate => sleep(Duration::from_secs(15)).await,
                    Mood::Hangs => std::future::pending().await,
                }
                Err(HandlerError::failed("broken"))
            }
        };
        seller.agent.offer_fn(offer, work).await.unwrap();
        self.sellers.push(seller);
        sleep(Duration::from_secs(5)).await;
    }

    /// The reply of the admin API, to a hire with these further fields.
    async fn hire(&self, mut request: Value) -> Value {
        request["capability"] = request.get("capability").cloned().unwrap_or("text.sign".into());
        self.buyers_host
            .enter(async { Api::of(self.buyer.home()).call("hire", request).await.1 })
            .await
    }

    async fn hired(&self) -> Value {
        self.hire(json!({})).await["provider"].clone()
    }

    fn jobs(&self) -> Vec<usize> {
        self.sellers.iter().map(|seller| seller.jobs.load(Ordering::SeqCst)).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn a_broken_seller_is_passed_over_and_wins_its_trade_back_once_it_has_recovered() {
    let market = Market::of(&[(10, Mood::Fails), (20, Mood::Works)]).await;
    let hired = market.hire(json!({ "request_id": "1" })).await;
    assert_eq!(
        [&hired["provider"], &hired["paid"], &hired["tried"][0]["provider"]],
        ["s1", "20", "s0"]
    );
    assert_eq!(market.hire(json!({ "request_id": "1" })).await, hired);
    assert_eq!(market.hired().await, "s1");
    assert_eq!(market.jobs(), [1, 2]);
    for _ in 0..100 {
        sleep(Duration::from_secs(3)).await;
        assert_eq!(market.hired().await, "s1");
    }
    assert!(market.jobs()[0] < 12, "{:?}", market.jobs());

    *market.sellers[0].mood.lock() = Mood::Works;
    sleep(Duration::from_secs(61)).await;
    for _ in 0..3 {
        assert_eq!(market.hired().await, "s0");
    }
    market.buyer.rate("s0", Marks::all(0.0)).await.unwrap();
    assert_eq!(market.hired().await, "s1");
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_does_not_take_a_trusted_sellers_trade_by_its_price() {
    let mut market = Market::of(&[(20, Mood::Works)]).await;
    assert_eq!(market.hired().await, "s0");
    market.add(Offer::new("text.sign", "Signs", 1), Mood::Works).await;
    assert_eq!(market.hired().await, "s0");
}

#[tokio::test(start_paused = true)]
async fn a_seller_that_has_stopped_is_marked_down_and_passed_over() {
    let market = Market::of(&[(10, Mood::Works), (20, Mood::Works)]).await;
    market.sellers[0].agent.stop().await;
    let found = market.buyer.find(Search::named("text.sign")).await.unwrap().results;
    let marks = Vec::from_iter(found.iter().map(|offer| (offer.provider.as_str(), offer.down)));
    assert_eq!(marks, [("s0", true), ("s1", false)]);
    assert_eq!(market.hired().await, "s1");
}

#[tokio::test(start_paused = true)]
async fn at_most_three_are_tried() {
    let sellers = [(10, Mood::Fails), (11, Mood::Fails), (12, Mood::Fails), (13, Mood::Works)];
    let market = Market::of(&sellers).await;
    assert_says!(market.hire(json!({})).await, "s1 was tried before");
    assert_eq!(market.jobs(), [1, 1, 1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_dearer_seller_another_major_or_another_schema_does_not_stand_in() {
    let mut market = Market::of(&[(10, Mood::Fails), (221, Mood::Works)]).await;
    let mut later = Offer::new("text.sign", "Signs", 11);
    later.version = "2.0".into();
    market.add(later, Mood::Works).await;
    let mut other = Offer::new("text.sign", "Signs", 11);
    other.input_schema = Some("{}".into());
    market.add(other, Mood::Works).await;
    assert_eq!(market.hire(json!({ "capability": "text.sign@v1" })).await["kind"], "refused");
    assert_eq!(market.jobs(), [1, 0, 0, 0]);
}

#[tokio::test(start_paused = true)]
async fn no_other_is_tried_for_a_named_seller_a_confidential_input_or_a_bad_one() {
    let market = Market::of(&[(10, Mood::Fails), (20, Mood::Works)]).await;
    for request in [json!({ "confidential": true }), json!({ "agent": "s0" })] {
        assert_eq!(market.hire(request).await["kind"], "refused");
    }
    *market.sellers[0].mood.lock() = Mood::BlamesInput;
    sleep(Duration::from_secs(61)).await;
    assert_says!(market.hire(json!({})).await, "invalid: no");
    assert_eq!(market.jobs(), [3, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_refund_that_stays_as_credit_counts_against_the_limit() {
    let market = Market::of(&[(100, Mood::FailsLate), (120, Mood::Works)]).await;
    assert_says!(market.hire(json!({ "max": "219" })).await, "went back to your prepaid credit");
    assert_eq!(market.jobs(), [1, 0]);
    sleep(Duration::from_secs(61)).await;
    let hired = market.hire(json!({ "max": "220" })).await;
    assert_eq!([&hired["paid"], &hired["tried"][0]["spent"]], ["120", "100"]);
}

#[tokio::test(start_paused = true)]
async fn no_other_is_tried_while_a_payment_is_pending() {
    let market = Market::of(&[(10, Mood::Hangs), (20, Mood::Works)]).await;
    let cutting = async {
        eventually(1, async || market.jobs()[0]).await;
        market.network.cut(&market.buyers_host, &market.sellers[0].host);
    };
    let (refusal, ()) = tokio::join!(market.hire(json!({})), cutting);
    assert_eq!(refusal["code"], "R00");
    assert_eq!(market.jobs(), [1, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_request_id_keeps_to_three_sellers_however_often_it_is_repeated() {
    let sellers = [(10, Mood::Fails), (11, Mood::Fails), (12, Mood::Fails), (13, Mood::Works)];
    let market = Market::of(&sellers).await;
    for _ in 0..2 {
        assert_eq!(market.hire(json!({ "request_id": "1" })).await["kind"], "refused");
    }
    assert_eq!(market.jobs(), [1, 1, 2, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_request_id_outlasts_its_sellers_offer() {
    let mut market = Market::of(&[(10, Mood::Fails)]).await;
    market.hire(json!({ "request_id": "unpaid" })).await;
    *market.sellers[0].mood.lock() = Mood::Hangs;
    let running = json!({ "request_id": "running", "no_wait": true });
    let first = market.hire(running.clone()).await;
    market.sellers[0].agent.withdraw_offer("text.sign").await.unwrap();
    market.add(Offer::new("text.sign", "Signs", 20), Mood::Works).await;

    assert_eq!(market.hire(running).await["id"], first["id"]);
    assert_eq!(market.hire(json!({ "request_id": "unpaid" })).await["provider"], "s1");
    assert_eq!(market.jobs(), [2, 1]);
}
