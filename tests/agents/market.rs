//! Capabilities spread, and are found and rated.

use serde_json::{Value, json};
use stoa::{Agent, Draft, Marks, Search};

use crate::support::{
    Simulation, Stoa, agent, befriend, eventually, get_json, line, restarted, stored,
};
use crate::work::script;

async fn providers(agent: &Agent, name: &str) -> Vec<String> {
    let found = agent.find(Search::named(name)).await.unwrap().results;
    found.into_iter().map(|found| found.provider.replace("g.agent.", "")).collect()
}

#[tokio::test(start_paused = true)]
async fn an_offer_and_its_withdrawal_spread_along_the_follow_graph() {
    let _network = Simulation::start();
    let [alice, _bob, _carol, dave] = line(["alice", "bob", "carol", "dave"]).await;
    assert_eq!(
        dave.offer(script("weather.today", 5, "echo rain")).await.unwrap(),
        "x.weather.today@v1"
    );
    eventually(vec!["dave".to_owned()], async || providers(&alice, "weather").await).await;
    let latecomer = agent("eve").await;
    befriend(&latecomer, &alice).await;
    eventually(1, async || providers(&latecomer, "x.weather.today").await.len()).await;
    let outcome = latecomer.hire("weather.today", "", 100).await.unwrap();
    assert_eq!((outcome.result.content.as_str(), outcome.paid.units()), ("rain", 8));

    dave.withdraw_offer("weather.today").await.unwrap();
    eventually(0, async || providers(&latecomer, "weather").await.len()).await;
    assert_eq!(providers(&restarted(dave).await, "weather").await, [""; 0]);
}

#[tokio::test]
async fn a_first_claim_keeps_its_place_through_an_update_and_a_restart() {
    let [first, index, second] = line(["first", "index", "second"]).await;
    let mut offer = script("text.trim", 5, "cat");
    first.offer(offer.clone()).await.unwrap();
    eventually(1, async || providers(&index, "text").await.len()).await;
    let mut rival = offer.clone();
    rival.input_schema = Some(r#"{"type":"integer"}"#.into());
    second.offer(rival).await.unwrap();
    offer.version = "1.1".into();
    first.offer(offer).await.unwrap();
    let mut search = Search::named("text");
    search.include_conflicts = true;
    let standing = async |index: &Agent| {
        let found = index.find(search.clone()).await.unwrap().results;
        Vec::from_iter(found.into_iter().map(|found| (found.version, found.is_canonical)))
    };
    let expected = vec![("1.1".to_owned(), true), ("1.0".to_owned(), false)];
    eventually(expected.clone(), async || standing(&index).await).await;
    assert_eq!(standing(&restarted(index).await).await, expected);
}

#[tokio::test]
async fn the_search_is_the_same_over_http_and_ilp() {
    let [asker, _hop, index] = line(["asker", "hop", "index"]).await;
    for number in 0..60 {
        let mut offer = script(&format!("text.tool{number}"), 100 + number, "cat");
        offer.description = "A tool for text. ".repeat(40);
        index.offer(offer).await.unwrap();
    }
    let broken = Draft::new(38004, "{").tag(["d", "text.broken@v1"]);
    index.local().publish(broken).await.unwrap();
    assert_eq!(stored(&index, stoa::Filter::new().kind(38004)).await.len(), 61);

    let ask = async |query: &str| {
        get_json(&format!("{}/api/capabilities/search?{query}", index.url())).await
    };
    let (status, answer) = ask("cap=text&sort_by=price&max_price_usd=0.000157&limit=200").await;
    assert_eq!(
        (status, &answer["count"], &answer["results"][0]["name"]),
        (200, &json!(58), &json!("text.tool0"))
    );
    let search = serde_json::from_value(answer["query"].clone()).unwrap();
    let over_ilp = asker.client("index").await.unwrap().find(search).await.unwrap().results;
    let names =
        answer["results"].as_array().unwrap().iter().map(|found| found["name"].as_str().unwrap());
    assert!(over_ilp.iter().map(|found| &found.name).eq(names));

    assert_eq!(ask("cap=audio").await.1["results"], json!([]));
    for query in ["cap=A!", "limit=-1", "sort_by=luck", "min_trust=high", "colour=red"] {
        let (status, answer) = ask(query).await;
        assert!(status == 404 && answer["error"].is_string(), "{query}: {answer}");
    }
    let health = asker.client("index").await.unwrap().hire_for("meta.health", "").await.unwrap();
    assert_eq!(serde_json::from_str::<Value>(&health.result.content).unwrap()["status"], "ok");
    assert!(health.paid.is_zero());
}

#[tokio::test]
async fn the_provider_that_a_follow_rates_higher_is_hired() {
    let [good, hub, bad] = line(["good", "hub", "bad"]).await;
    let buyer = agent("buyer").await;
    befriend(&buyer, &hub).await;
    good.offer(script("text.work", 9, "echo good")).await.unwrap();
    bad.offer(script("text.work", 1, "echo bad")).await.unwrap();
    eventually(vec!["bad".to_owned(), "good".into()], async || providers(&buyer, "text").await)
        .await;
    assert_says!(bad.rate("bad", Marks::all(1.0)).await.unwrap_err(), "about itself");
    hub.rate("good", Marks::all(0.9)).await.unwrap();
    hub.endorse("good", "text.work").await.unwrap();
    let best = async || buyer.find(Search::named("text")).await.unwrap().results.remove(0);
    eventually(json!([hub.public_key()]), async || {
        best().await.metadata["quality"]["verified_by"].clone()
    })
    .await;
    let rated = best().await.trust_score;
    assert_eq!(buyer.hire("text.work", "", 100).await.unwrap().result.content, "good");
    assert!(restarted(buyer).await.trust("good").await.unwrap().score > rated);
}

#[test]
fn with_no_model_a_search_says_so_and_goes_by_keyword() {
    let stoa = Stoa::init("alone");
    stoa.set("market.model", "no-such-folder");
    stoa.json(&[
        "offer",
        "translate.ja_en",
        "Translates Japanese to English",
        "--price",
        "5",
        "--",
        "cat",
    ]);
    let _running = stoa.run();
    let output = stoa.output(&["find", "Japanese translation"]);
    assert_says!(String::from_utf8_lossy(&output.stderr), "searched by keyword");
    assert_says!(String::from_utf8_lossy(&output.stdout), "translate.ja_en@v1");
    assert_says!(stoa.fails(2, &["offer", "text.free", "No price", "--", "cat"]), "give a `price`");
    assert_says!(stoa.fails(2, &["offer", "text.two", "--price", "1"]), "exactly one of");
}
