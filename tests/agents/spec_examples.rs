//! What each kind of message that AINP and the capability ontology give as an example should cause.
//!
//! The group's is in `broker.rs`, the CBOR envelope in `tests/interop/ainp.test.js`, and the call of
//! `cap.root.v1` in `one_market.rs`.

use serde_json::{Value, json};
use stoa::{Draft, Embedding, Search};
use stoa_identity::did::{Did, DidKey, canonical};
use stoa_identity::{Digest, kind};

use crate::broker::{client, credential};
use crate::support::*;

const MEETING: &str = "https://ainp.dev/schemas/intents/request-meeting/v1";

/// A bare vector, of a model with no name.
fn bare(numbers: &[f32]) -> Value {
    json!(Embedding::new("", numbers).unwrap())["b64"].take()
}

fn meeting(semantics: Value) -> Value {
    json!({
        "@context": "https://ainp.dev/contexts/meeting/v1", "@type": "RequestMeeting", "version": "1.0.0",
        "embedding": Embedding::new("openai:text-embedding-3-small", &[0.5; 1536]), "semantics": semantics,
        "budget": { "max_credits": 4, "max_rounds": 2, "timeout_ms": 20_000 },
    })
}

fn whole_meeting(with: &str, bid: f64) -> Value {
    let constraints =
        json!({ "timezone": "Asia/Seoul", "max_latency_ms": 4000, "min_notice_hours": 2 });
    let semantics = json!({ "participants": [with], "duration_minutes": 45, "preferred_times": ["2031-03-04T09:00:00Z"], "constraints": constraints });
    json!({ "to_did": with, "schema": MEETING, "qos": { "urgency": 0.6, "bid": bid }, "payload": meeting(semantics) })
}

#[tokio::test]
async fn a_seller_that_advertises_is_discovered_by_trust_once_its_results_have_earned_it() {
    let index = agent("index").await;
    let mut seller = client(&index, 0).await;
    let mut buyer = client(&index, 10).await;
    let evidence = credential(&DidKey::generate(), &seller.did, "Clerk", "2099-01-01T00:00:00Z");
    let capability = json!({ "description": "Books rooms", "embedding": bare(&[1.0, 0.2]), "tags": ["rooms", "diary"], "version": "2.1.0", "evidence": evidence });
    let boast = json!({ "score": 0.99, "decay_rate": 0.977 });
    seller.ask("ADVERTISE", json!({ "ttl": 3_600_000, "payload": { "capabilities": [capability], "trust": boast } })).await;
    let query = json!({ "to_query": {
        "description": "Who can book a room?", "embedding": bare(&[1.0, 0.0]), "tags": ["rooms", "diary"],
        "min_trust": 0.7, "max_latency_ms": 4000, "max_cost": 3,
    } });
    assert_eq!(buyer.ask("DISCOVER", query.clone()).await["payload"]["matches"], json!([]));

    for _ in 0..3 {
        let id = buyer.send("INTENT", whole_meeting(&seller.did, 2.0)).await;
        let intent = seller.next().await;
        assert_eq!(intent["payload"]["semantics"]["duration_minutes"], 45);
        seller.succeed(&intent, json!([evidence])).await;
        let result = buyer.next().await;
        assert_eq!(
            [&result["payload"]["intent_id"], &result["from_did"]],
            [&id, &json!(seller.did)]
        );
    }
    assert_eq!(seller.balance().await, "6.000 of which 0.000 reserved");
    let index = restarted(index).await;
    let found =
        client(&index, 1).await.ask("DISCOVER", query).await["payload"]["matches"][0].take();
    assert_eq!(found["did"], seller.did);
    assert_eq!((found["trust"]["score"].as_f64().unwrap() * 100.0).round(), 75.0);
    assert_eq!(found["credentials"], json!([evidence["issuer"]]));
}

#[tokio::test]
async fn a_discovery_gives_distance_price_and_latency_and_a_request_goes_to_somebody_near() {
    let index = agent("index").await;
    let mut glaziers = Vec::new();
    for lat in [60.9, 59.95] {
        let mut glazier = client(&index, 0).await;
        let capability = json!({ "description": "Mends broken windows", "price": 2, "latency_ms": 900, "geo": { "lat": lat, "lon": 10.75 } });
        glazier.ask("ADVERTISE", json!({ "payload": { "capabilities": [capability] } })).await;
        glaziers.push(glazier);
    }
    let mut buyer = client(&index, 3).await;
    let geo = json!({ "lat": 59.9, "lon": 10.75, "radiusKm": 20 });
    let found = buyer
        .ask(
            "DISCOVER",
            json!({ "to_query": { "description": "mend broken windows", "geo": geo } }),
        )
        .await;
    let [near] = &found["payload"]["matches"].as_array().unwrap()[..] else { panic!("{found}") };
    assert_eq!([&near["distanceKm"], &near["priceHint"], &near["estLatencyMs"]], [5.6, 2.0, 900.0]);

    let mut payload = meeting(json!({ "service_type": "glazing", "geo": geo }));
    payload["@type"] = "RequestService".into();
    let schema = "https://ainp.dev/schemas/intents/request-service/v1";
    let fields = json!({ "schema": schema, "to_query": { "description": "mend broken windows" }, "payload": payload });
    let id = buyer.send("INTENT", fields).await;
    assert_eq!(glaziers[1].next().await["id"], id);
}

#[tokio::test]
async fn a_lite_envelope_is_delivered_with_its_defaults() {
    let broker = agent("broker").await;
    let mut sensor = client(&broker, 1).await;
    let mut recipient = client(&broker, 0).await;
    let mut lite = json!({
        "version": "0.1.0", "msg_type": "INTENT", "id": stoa_identity::random_uuid(), "timestamp": stoa_seams::Clock::now_ms(),
        "from_did": sensor.did, "to_did": recipient.did, "schema": MEETING, "payload": meeting(json!({ "duration_minutes": 15 })),
    });
    let signature = sensor.key.sign(Digest::of(&[&canonical(&lite)]).as_bytes());
    lite["sig"] =
        base64::Engine::encode(&base64::engine::general_purpose::STANDARD, signature).into();
    sensor.send_raw(&lite).await;
    assert_eq!(recipient.next().await, lite);
    assert_eq!(sensor.balance().await, "0.990 of which 0.000 reserved");
}

#[tokio::test]
async fn an_intent_for_somebody_away_is_queued_with_an_error_that_says_until_when() {
    let broker = agent("broker").await;
    let mut sender = client(&broker, 1).await;
    let away = DidKey::generate();
    let intent = sender.sign("INTENT", whole_meeting(Did::of_key(&away).as_str(), 0.0));
    sender.send_raw(&intent).await;
    let error = sender.next().await;
    assert_eq!(
        [&error["error_code"], &error["queued"], &error["intent_id"]],
        [&json!("AGENT_OFFLINE"), &json!(true), &intent["id"]]
    );
    assert_eq!(error["expires_at"], intent["timestamp"].as_u64().unwrap() + 60_000);
    assert!(error["retry_after_ms"].is_u64());

    let mut back = Ainp::connect_from(broker.url(), away, [127, 0, 0, 1]).await;
    back.send("ADVERTISE", json!({ "payload": { "capabilities": [] } })).await;
    assert!([back.next().await, back.next().await].contains(&intent));
}

#[tokio::test]
async fn a_structured_descriptor_is_found_by_what_it_declares_and_a_loose_one_is_only_stored() {
    let relay = agent("relay").await;
    let loose =
        json!({ "name": "translate.ko_en", "input": "text", "output": "text", "price": "free" });
    let structured = json!({
        "name": "vision.ocr.document.korean", "version": "1.0",
        "input_schema": { "type": "object", "required": ["scan"] }, "output_schema": { "type": "object" },
        "constraints": { "max_input_bytes": 8_000_000, "p95_latency_ms": 2500, "supported_languages": ["ko"] },
        "quality": { "self_reported_precision": 0.91, "verified_by": ["a friend"] },
        "pricing": { "currency": "USD", "model": "per_request", "amount": 0.003 },
        "policy": { "data_retention": "none", "model_logs_inputs": false, "geo_restrictions": [] },
    });
    let list = json!({ "capabilities": [loose, structured] }).to_string();
    relay.local().publish(Draft::new(kind::CAPABILITY, list).tag(["d", "all"])).await.unwrap();
    let search = async |query: &str| {
        get_json(&format!("{}/api/capabilities/search?{query}", relay.url())).await
    };
    let wanted = "cap=vision.ocr&max_input_bytes=5242880&max_latency_ms=4000&max_price_usd=0.01&supported_language=ko&data_retention=none";
    eventually(json!(1), async || search(wanted).await.1["count"].take()).await;
    let found = search(wanted).await.1["results"][0].take();
    assert_eq!([&found["is_canonical"], &found["price"]], [&json!(true), &json!("3000")]);
    assert_eq!(found["metadata"]["quality"]["verified_by"], json!([]));

    let (status, none) = search("cap=translate").await;
    assert_eq!((status, &none["count"]), (200, &json!(0)));
    assert_eq!(search("limit=many").await.0, 404);
    assert_eq!(relay.find(Search::named("vision.classify")).await.unwrap().results, []);
}
