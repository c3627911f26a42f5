//! Offers and advertisements are one index, with one trust, whichever way they are bought.

use serde_json::{Value, json};
use stoa::{Agent, Draft, Hire, Intent, IntentState, JobState, Marks, Offer, Search, Via};
use stoa_identity::kind;

use crate::broker::client;
use crate::support::*;
use crate::work::script;

const SHOUTS: &str = "rewrite text in capital letters";

fn shouting(price: u64) -> Offer {
    let mut offer = script("text.shout", price, "tr a-z A-Z");
    offer.description = "Rewrites text in capital letters".into();
    offer
}

async fn knows_of(agent: &Agent, name: &str, count: usize) {
    eventually(count, async || agent.find(Search::named(name)).await.unwrap().results.len()).await;
}

async fn advertising(broker: &Agent, price: f64) -> Ainp {
    let mut seller = client(broker, 1).await;
    let capability = json!({ "description": "Tunes pianos", "tags": ["piano"], "price": price });
    seller.ask("ADVERTISE", json!({ "payload": { "capabilities": [capability] } })).await;
    seller
}

#[tokio::test]
async fn a_higher_major_takes_no_trade_from_a_trusted_seller() {
    let [buyer, trusted, usurper] = line(["buyer", "trusted", "usurper"]).await;
    trusted.offer(shouting(25)).await.unwrap();
    let mut newer = shouting(4000);
    newer.version = "2.0".into();
    usurper.offer(newer).await.unwrap();
    buyer.rate("usurper", Marks::all(0.0)).await.unwrap();
    knows_of(&buyer, "text.shout", 2).await;
    assert_eq!(buyer.hire("text.shout", "hi", 5000).await.unwrap().paid.units(), 25);
}

#[tokio::test]
async fn an_intent_by_meaning_reaches_an_offer_that_nobody_has_advertised() {
    let [index, _hop, seller] = line(["index", "hop", "seller"]).await;
    seller.offer(shouting(25)).await.unwrap();
    knows_of(&index, "text.shout", 1).await;
    let found = index.local().find_agents(SHOUTS).await.unwrap().remove(0);
    assert_eq!((found.seller, found.price), (Some(seller.public_key()), Some(26.into())));

    let mut intent = Intent::note("own");
    intent.query = Some(SHOUTS.into());
    intent.budget = 100.into();
    let sent = index.local().send_intent(intent).await.unwrap();
    let done = index.await_intent(&sent.id).await.unwrap();
    assert_eq!((&done.result["output"], done.amount.units()), (&json!("OWN"), 26));
    assert_eq!(index.books().spent.units(), 26);

    let mut stranger = client(&index, 1).await;
    let asking =
        json!({ "to_query": { "description": SHOUTS }, "payload": note_payload("theirs") });
    assert_eq!(stranger.ask("INTENT", asking).await["payload"]["result"]["output"], "THEIRS");
    assert_eq!(stranger.balance().await, "0.964 of which 0.000 reserved");
    assert_eq!((owed(&index, "hop").await, index.audit().await.unwrap()), (-52, Vec::new()));
}

#[tokio::test]
async fn a_seller_that_speaks_only_ainp_is_found_hired_listed_and_rated() {
    let buyer = agent("buyer").await;
    let mut seller = advertising(&buyer, 0.3).await;
    let found = buyer.find(Search::about("tune my piano")).await.unwrap().results.remove(0);
    assert_eq!(
        (found.via, found.seller(), found.price),
        (Some(Via::Ainp), &*seller.did, Some(300.into()))
    );
    assert_eq!(found.provider, found.provider_agent_id.to_string());
    assert_says!(buyer.hire(&found.name, "upright", 299).await.unwrap_err(), "costs 300");
    for name in [&found.provider, &seller.did] {
        let mut hire = Hire::new(&found.name, "upright");
        hire.from = Some(name.clone());
        hire.max = 299;
        assert_says!(buyer.begin_hire(hire).finish().await.unwrap_err(), "costs 300");
    }

    let working = async {
        let intent = seller.next().await;
        assert_eq!(intent["payload"]["semantics"]["details"]["input"], "upright");
        seller.succeed(&intent, Value::Null).await;
    };
    let hire = async || buyer.hire_once("once", &found.name, "upright", 300).await.unwrap();
    let (outcome, ()) = tokio::join!(hire(), working);
    assert_says!(outcome.result.content, &seller.did);
    assert_eq!(hire().await.result.id, outcome.result.id);
    assert_eq!(seller.balance().await, "1.300 of which 0.000 reserved");
    let [job] = &buyer.jobs().await.unwrap()[..] else { panic!() };
    assert_eq!((&job.agent, job.state, job.paid.units()), (&seller.did, JobState::Done, 300));

    let earned = buyer.trust(&seller.did).await.unwrap().score;
    buyer.rate(&seller.did, Marks::all(0.0)).await.unwrap();
    assert!(earned > 0.6 && buyer.trust(&seller.did).await.unwrap().score < 0.1);
}

#[tokio::test]
async fn a_negotiated_hire_is_among_the_jobs() {
    let [buyer, seller] = line(["buyer", "seller"]).await;
    seller.offer(shouting(25)).await.unwrap();
    let done =
        buyer.client("seller").await.unwrap().hire_negotiated("text.shout", "hi").await.unwrap();
    assert_eq!(done.state, IntentState::Done);
    let [job] = &buyer.jobs().await.unwrap()[..] else { panic!() };
    assert_eq!((&*job.agent, job.paid), ("seller", done.amount));
    assert_eq!(buyer.job(&job.id.to_string()).await.unwrap().result.unwrap().content, "HI");
}

#[tokio::test]
async fn the_root_capability_pages_through_a_registry_of_more_than_one_search() {
    let [asker, index] = line(["asker", "index"]).await;
    for batch in 0..3 {
        let descriptor = |n| json!({ "name": format!("data.set{batch}.row{n}"), "version": "1.0" });
        let list = json!({ "capabilities": Vec::from_iter((0..70).map(descriptor)) });
        let event =
            Draft::new(kind::CAPABILITY, list.to_string()).tag(["d", &format!("set{batch}")]);
        index.local().publish(event).await.unwrap();
        knows_of(&index, &format!("data.set{batch}.row69"), 1).await;
    }
    let registry = asker.client("index").await.unwrap();
    let mut names = std::collections::BTreeSet::new();
    let mut offset = json!(0);
    while !offset.is_null() {
        let page = registry
            .hire_for("cap.root.v1", &json!({ "offset": offset }).to_string())
            .await
            .unwrap();
        let mut page: Value = serde_json::from_str(&page.result.content).unwrap();
        names.extend(
            page["capabilities"].as_array().unwrap().iter().map(|it| it["name"].to_string()),
        );
        offset = page["next"].take();
    }
    assert_eq!(names.len(), 3 * 70 + 3);
    assert!(names.contains("\"cap.root.v1\""));
}

#[tokio::test(flavor = "multi_thread")]
async fn weak_matches_are_shown_as_that_and_under_json_only_when_asked_for() {
    let stoa = Stoa::init("shop");
    stoa.set("market.model", "none");
    let declared =
        ["--retention", "none", "--max-input-bytes", "6000000", "--geo-restriction", "NZ"];
    let offer =
        ["offer", "vision.ocr", "Reads scans", "--price", "5", "--example", "type up my receipts"];
    let quality = ["--quality", r#"{"self_reported_precision": 0.9}"#, "--", "cat"];
    stoa.json(&[&offer[..], &declared, &quality].concat());
    let _running = stoa.run();
    let wish = "polish eleven brass door handles near receipts";
    assert_eq!(stoa.json(&["find", wish]), [Value::Null; 0]);
    assert_eq!(stoa.json(&["find", wish, "--nearest"])[0]["weak"], true);
    assert_says!(succeed(stoa.command(&["find", wish])), "weak");
    let search = async |query: &str| {
        get_json(&format!("{}/api/capabilities/search?{query}", stoa.url)).await.1
    };
    let answer = search(&format!("q={}", wish.replace(' ', "+"))).await;
    assert_eq!(
        [&answer["count"], &answer["nearest"][0]["name"]],
        [&json!(0), &json!("vision.ocr")]
    );

    let private = "cap=vision&max_input_bytes=5242880&data_retention=none&model_logs_inputs=false";
    assert_eq!(
        search(private).await["results"][0]["metadata"]["quality"]["self_reported_precision"],
        0.9
    );
    assert_eq!(search(&format!("{private}&country=NZ")).await["count"], 0);
    assert_eq!(
        stoa.json(&["find", "--cap", "vision", "--max-input-bytes", "6000001"]),
        [Value::Null; 0]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kind_can_have_prices_of_its_own() {
    let [buyer, seller] = ["buyer", "seller"].map(Stoa::init);
    seller.set("prices.kinds.30023.store", "$0.0001");
    seller.set("prices.kinds.30023.query_per_event", "40");
    assert_says!(seller.fails(2, &["config", "set", "prices.kinds.3.store", "1"]), "it is free");
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    for (kind, name, price) in
        [("1", "d=a", 10), ("30023", "d=b", 100), ("1", "d=c", 10), ("30023", "d=d", 100)]
    {
        let receipt = buyer.json(&["publish", "--to", "seller", "-k", kind, "-t", name, "text"]);
        assert_eq!(number(&receipt[0]["paid"]), price);
    }
    assert_eq!(buyer.json(&["query", "seller", "-k", "1", "-k", "30023", "-l", "4"]).len(), 4);
    assert_eq!(seller.earned("query"), 5 + 2 * 2 + 2 * 40);
}

#[tokio::test]
async fn a_broker_that_has_paid_a_seller_for_a_stranger_is_not_left_with_the_loss() {
    let index = agent("index").await;
    let seller =
        agent_with("seller", |config| config.limits.job_wait = "0s".parse().unwrap()).await;
    befriend(&index, &seller).await;
    let mut offer = shouting(25);
    offer.command = script("", 0, "sleep 2; grep good").command;
    seller.offer(offer).await.unwrap();
    knows_of(&index, "text.shout", 1).await;
    let mut stranger = client(&index, 1).await;
    for (input, end) in [("good", "RESULT"), ("bad", "ERROR")] {
        let mut payload = note_payload(input);
        payload["budget"]["timeout_ms"] = 1.into();
        let asking =
            json!({ "ttl": 1000, "to_query": { "description": SHOUTS }, "payload": payload });
        assert_eq!(stranger.ask("INTENT", asking).await["msg_type"], end);
    }
    assert_eq!(stranger.balance().await, "0.930 of which 0.000 reserved");
}
