//! An agent as the broker of clients that speak only AINP.

use futures_util::SinkExt;
use serde_json::{Value, json};
use stoa::Agent;
use stoa_identity::did::{Did, DidKey};

use crate::support::*;

/// Online, with so many credits.
pub(crate) async fn client(broker: &Agent, credits: u64) -> Ainp {
    let client = Ainp::online(broker.url(), DidKey::generate()).await;
    if credits == 0 {
        return client;
    }
    broker
        .grant_credit(
            broker.account_of_did(&client.did).unwrap(),
            (credits * 1000).into(),
            "a test",
        )
        .await
        .unwrap();
    client
}

fn intent(to: &str, text: &str, bid: f64) -> Value {
    json!({ "to_did": to, "qos": { "bid": bid }, "payload": note_payload(text) })
}

fn with(mut fields: Value, pointer: &str, value: Value) -> Value {
    *pointer.split('/').fold(&mut fields, |place, name| &mut place[name]) = value;
    fields
}

fn proposal(to: &Ainp, id: &str, round: u32, phase: &str, price: f64, terms: &Value) -> Value {
    json!({ "to_did": to.did, "payload": { "negotiation_id": id, "round": round, "phase": phase, "proposal": { "price": price, "terms": terms } } })
}

async fn agree(buyer: &mut Ainp, seller: &mut Ainp, id: &str, price: f64, terms: Value) {
    buyer.send("NEGOTIATE", proposal(seller, id, 1, "OFFER", price, &terms)).await;
    seller.next().await;
    seller.send("NEGOTIATE", proposal(buyer, id, 1, "ACCEPT", price, &terms)).await;
    assert_eq!(buyer.next().await["payload"]["phase"], "ACCEPT");
}

pub(crate) fn credential(issuer: &DidKey, subject: &str, kind: &str, expires: &str) -> Value {
    let did = Did::of_key(issuer);
    let claim = json!({
        "@context": ["https://www.w3.org/2018/credentials/v1"], "type": ["VerifiableCredential", kind], "issuer": did,
        "issuanceDate": "2020-01-01T00:00:00Z", "expirationDate": expires, "credentialSubject": { "id": subject },
    });
    issuer.prove(&did, claim)
}

#[tokio::test]
async fn each_wrong_envelope_gets_its_error_and_costs_nothing() {
    let broker = agent("broker").await;
    let mut alice = client(&broker, 5).await;
    let bob = client(&broker, 0).await;
    let sound = || intent(&bob.did, "hello", 1.0);
    let now = stoa_identity::unix_now() * 1000;
    let nobody = Did::of_key(&DidKey::generate());
    let cases = [
        (with(sound(), "timestamp", json!(now + 70_000)), "TIMEOUT"),
        (with(sound(), "timestamp", json!(now - 130_000)), "TIMEOUT"),
        (with(sound(), "from_did", json!(bob.did)), "INVALID_SIGNATURE"),
        (
            with(sound(), "schema", json!("https://ainp.dev/schemas/intents/unheard-of/v1")),
            "UNSUPPORTED_SCHEMA",
        ),
        (with(sound(), "payload/semantics/format", json!("rtf")), "UNSUPPORTED_SCHEMA"),
        (with(sound(), "payload/embedding", Value::Null), "UNSUPPORTED_SCHEMA"),
        (with(sound(), "payload/budget/max_credits", json!(0.5)), "INSUFFICIENT_CREDITS"),
        (with(sound(), "qos/bid", json!(5)), "INSUFFICIENT_CREDITS"),
        (with(sound(), "payload/negotiation_id", json!("none")), "NEGOTIATION_FAILED"),
        (
            with(intent(nobody.as_str(), "", 0.0), "payload/metadata/no_queue", json!(true)),
            "AGENT_OFFLINE",
        ),
        (with(intent(nobody.as_str(), "", 0.0), "ttl", json!(4000)), "AGENT_OFFLINE"),
        (with(sound(), "schema", json!("urn:stoa:account")), "UNAUTHORIZED"),
    ];
    for (fields, code) in cases {
        assert_eq!(alice.refusal("INTENT", fields.clone()).await, code, "{fields}");
    }
    let huge = with(alice.sign("INTENT", sound()), "payload/more", "x".repeat(1 << 20).into());
    for garbage in [json!([]), json!({ "version": "0.1.0" }), huge] {
        alice.send_raw(&garbage).await;
        assert_eq!(alice.next().await["payload"]["error_code"], "UNSUPPORTED_SCHEMA");
    }
    assert_eq!(alice.balance().await, "5.000 of which 0.000 reserved");

    let discover = || json!({ "to_query": { "tags": ["none"] } });
    for _ in 0..10 {
        assert_eq!(alice.ask("DISCOVER", discover()).await["msg_type"], "DISCOVER_RESULT");
    }
    let mut refusal = alice.ask("DISCOVER", discover()).await;
    while refusal["msg_type"] != "ERROR" {
        refusal = alice.ask("DISCOVER", discover()).await;
    }
    assert!(
        refusal["error_code"] == "RATE_LIMIT_EXCEEDED"
            && refusal["retry_after_ms"].as_u64() <= Some(6000)
    );
}

#[tokio::test]
async fn the_agreed_price_is_charged_through_escrow_on_evidence_and_split() {
    let broker = agent("broker").await;
    let issuer = DidKey::generate();
    let mut buyer = client(&broker, 30).await;
    let mut seller = client(&broker, 1).await;
    let mut validator = client(&broker, 0).await;
    let split = json!({ "agent": 0.7, "broker": 0.1, "validator": { "share": 0.2, "cap": 3, "did": validator.did } });
    let terms = json!({ "escrow_required": true, "evidence_required": ["photo", "license_vc"], "incentive_split": split });

    buyer.send("NEGOTIATE", proposal(&seller, "dear", 1, "OFFER", 40.0, &terms)).await;
    seller.next().await;
    assert_eq!(
        seller.refusal("NEGOTIATE", proposal(&buyer, "dear", 1, "ACCEPT", 41.0, &terms)).await,
        "NEGOTIATION_FAILED"
    );
    assert_eq!(
        validator.refusal("NEGOTIATE", proposal(&buyer, "dear", 1, "ACCEPT", 40.0, &terms)).await,
        "UNAUTHORIZED"
    );
    assert_eq!(
        seller.refusal("NEGOTIATE", proposal(&buyer, "dear", 1, "ACCEPT", 40.0, &terms)).await,
        "ESCROW_REQUIRED"
    );
    buyer.send("NEGOTIATE", proposal(&seller, "dear", 1, "ABORT", 0.0, &terms)).await;
    seller.next().await;

    agree(&mut buyer, &mut seller, "fair", 20.0, terms).await;
    assert_eq!(buyer.balance().await, "29.997 of which 20.000 reserved");
    buyer.send("INTENT", intent(&seller.did, "mend it", 1.0)).await;
    let job = seller.next().await;
    let photo = json!({ "type": "photo", "url": "https://example.com/after.jpg" });
    let self_made = credential(&seller.key, &seller.did, "license_vc", "2100-01-01T00:00:00Z");
    for weak in
        [json!([photo]), json!([photo, { "type": "license_vc" }]), json!([photo, self_made])]
    {
        seller.succeed(&job, weak).await;
        assert_eq!(seller.next().await["error_code"], "EVIDENCE_INSUFFICIENT");
    }
    let evidence =
        json!([photo, credential(&issuer, &seller.did, "license_vc", "2100-01-01T00:00:00Z")]);
    seller.succeed(&job, evidence.clone()).await;
    assert_eq!(buyer.next().await["payload"]["intent_id"], job["id"]);
    seller.succeed(&job, evidence).await;
    assert_eq!(seller.next().await["error_code"], "TIMEOUT");
    let balances = [buyer.balance().await, seller.balance().await, validator.balance().await];
    assert_eq!(
        balances,
        ["9.987", "15.999", "3.000"].map(|credits| format!("{credits} of which 0.000 reserved"))
    );
    assert_eq!((earned(&broker).await, broker.audit().await.unwrap()), (2014, vec![]));
}

#[tokio::test]
async fn silence_ends_a_negotiation_and_refunds_an_intent() {
    let broker = agent("broker").await;
    let mut buyer = client(&broker, 10).await;
    let mut seller = client(&broker, 0).await;
    let offer = with(
        proposal(&seller, "slow", 1, "OFFER", 1.0, &json!({})),
        "payload/constraints/timeout_per_round_ms",
        json!(100),
    );
    assert_eq!(buyer.ask("NEGOTIATE", offer).await["payload"]["phase"], "TIMEOUT");
    let hasty = with(
        with(intent(&seller.did, "now", 5.0), "ttl", json!(100)),
        "payload/budget/timeout_ms",
        json!(100),
    );
    assert_eq!(buyer.refusal("INTENT", hasty).await, "TIMEOUT");
    assert_eq!(buyer.balance().await, "9.989 of which 0.000 reserved");
    assert_eq!(seller.next().await["payload"]["phase"], "OFFER");
}

#[tokio::test]
async fn a_group_goes_on_to_a_synthesis_until_its_threshold_is_met() {
    let broker = agent("broker").await;
    let mut host = client(&broker, 1).await;
    let mut guests = Vec::new();
    for _ in 0..3 {
        guests.push(client(&broker, 1).await);
    }
    let say = |round, phase, times: &[&str]| json!({ "payload": { "negotiation_id": "lunch", "round": round, "phase": phase, "proposal": { "terms": { "times": times } } } });
    let mut offer = say(1, "OFFER", &["14:00"]);
    let group = [
        ("participants", json!(Vec::from_iter(guests.iter().map(|guest| &guest.did)))),
        ("voting_mechanism", json!("majority")),
        ("convergence_threshold", json!(0.75)),
    ];
    group.into_iter().for_each(|(name, value)| offer["payload"]["proposal"][name] = value);
    host.send("NEGOTIATE", offer).await;
    for (guest, vote) in guests.iter_mut().zip([
        say(1, "ACCEPT", &["14:00"]),
        say(1, "ACCEPT", &["14:00"]),
        say(1, "COUNTER", &["16:00"]),
    ]) {
        guest.next().await;
        guest.send("NEGOTIATE", vote).await;
    }
    for guest in &mut guests {
        assert_eq!(
            guest.next().await["payload"]["proposal"]["terms"]["times"],
            json!(["14:00", "16:00"])
        );
        guest.send("NEGOTIATE", say(2, "ACCEPT", &["14:00", "16:00"])).await;
    }
    assert_eq!(
        [&host.next().await["payload"]["phase"], &host.next().await["payload"]["phase"]],
        ["COUNTER", "ACCEPT"]
    );
}

#[tokio::test]
async fn an_advertisement_needs_sound_credentials_and_its_own_word_on_trust_is_ignored() {
    let issuer = DidKey::generate();
    let rogue = DidKey::generate();
    let broker = agent_with("broker", |config| {
        config.ainp.issuers = vec![Did::of_key(&issuer).to_string()];
        config.market.model = "none".into();
    })
    .await;
    let mut seller = client(&broker, 0).await;
    let mut buyer = client(&broker, 5).await;
    let advert = |credential: Value| {
        let capability = json!({ "description": "Mends leaking pipes", "embedding": "AACAPw==", "tags": ["plumbing"], "version": "1.0.0", "price": 2 });
        json!({ "payload": { "capabilities": [capability], "trust": { "score": 1 }, "credentials": [credential] } })
    };
    let sound = credential(&issuer, &seller.did, "Plumber", "2100-01-01T00:00:00Z");
    let unsound = [
        credential(&issuer, &buyer.did, "Plumber", "2100-01-01T00:00:00Z"),
        credential(&issuer, &seller.did, "Plumber", "2021-01-01T00:00:00Z"),
        credential(&rogue, &seller.did, "Plumber", "2100-01-01T00:00:00Z"),
        with(sound.clone(), "credentialSubject/grade", json!("master")),
    ];
    for credential in unsound {
        assert_eq!(seller.refusal("ADVERTISE", advert(credential)).await, "EVIDENCE_INSUFFICIENT");
    }
    assert_eq!(seller.ask("ADVERTISE", advert(sound)).await["payload"]["status"], "success");
    let query = json!({ "description": "a leaking pipe", "tags": ["plumbing"] });
    let found =
        buyer.ask("DISCOVER", json!({ "to_query": query })).await["payload"]["matches"][0].take();
    assert_eq!(
        [&found["did"], &found["trust"]["score"], &found["priceHint"]],
        [&json!(seller.did), &json!(0.0), &json!(2.0)]
    );

    let by_meaning = |most: f64| json!({ "to_query": query, "payload": with(note_payload("help"), "budget/max_credits", json!(most)) });
    assert_eq!(buyer.refusal("INTENT", by_meaning(1.0)).await, "INSUFFICIENT_CREDITS");
    buyer.send("INTENT", by_meaning(3.0)).await;
    let job = seller.next().await;
    seller.succeed(&job, Value::Null).await;
    buyer.next().await;
    assert_eq!(seller.balance().await, "2.000 of which 0.000 reserved");
}

#[tokio::test]
async fn a_queued_intent_outlives_a_kill_and_an_expired_or_cancelled_one_is_refunded() {
    let broker = Stoa::init("broker");
    let keys = [(); 2].map(|()| DidKey::generate());
    let [alices, bobs] = keys.each_ref().map(|key| Did::of_key(key).to_string());
    broker.json(&["credit", "grant", &alices, "20000", "--reason", "a test"]);
    let running = broker.run();
    let mut alice = Ainp::online(&broker.url, keys[0].clone()).await;
    let urgent = with(intent(&bobs, "urgent", 2.0), "qos/urgency", json!(1));
    let stale = with(intent(&bobs, "expired", 4.0), "ttl", json!(5000));
    let mut sent = Vec::new();
    for fields in [
        intent(&bobs, "first secret", 1.0),
        intent(&bobs, "second", 1.0),
        urgent,
        intent(&bobs, "cancelled", 3.0),
        stale,
    ] {
        sent.push(alice.sign("INTENT", fields));
        alice.send_raw(&sent[sent.len() - 1]).await;
        assert_eq!(alice.next().await["queued"], true);
    }
    drop(running);
    let on_disk = ["ledger.db", "ledger.db-wal"]
        .map(|name| std::fs::read(broker.home.path().join(name)).unwrap_or_default())
        .concat();
    assert!(!String::from_utf8_lossy(&on_disk).contains("first secret"));

    let running = broker.run();
    let mut alice = Ainp::online(&broker.url, keys[0].clone()).await;
    assert_eq!(alice.next().await["intent_id"], sent[4]["id"]);
    alice.send_raw(&sent[0]).await;
    assert_eq!(alice.next().await["error_code"], "DUPLICATE_INTENT");
    let cancel = json!({ "intent_id": sent[3]["id"] });
    assert_eq!(
        Ainp::online(&broker.url, DidKey::generate())
            .await
            .errand("urn:stoa:queue:cancel", cancel.clone())
            .await,
        "UNAUTHORIZED"
    );
    alice.errand("urn:stoa:queue:cancel", cancel).await;
    assert_eq!(
        alice.errand("urn:stoa:queue:peek", json!({})).await["intents"].as_array().unwrap().len(),
        3
    );

    let mut bob = Ainp::online(&broker.url, keys[1].clone()).await;
    for text in ["urgent", "first secret", "second"] {
        let job = bob.next().await;
        assert_eq!(job["payload"]["semantics"]["body"], text);
        bob.succeed(&job, Value::Null).await;
        assert_eq!(alice.next().await["payload"]["intent_id"], job["id"]);
    }
    assert_eq!(alice.balance().await, "15.700 of which 0.000 reserved");
    drop(running);
    let _running = broker.run();
    assert_eq!(
        Ainp::online(&broker.url, keys[1].clone()).await.balance().await,
        "4.000 of which 0.000 reserved"
    );
    broker.json(&["ledger", "audit"]);
}

#[tokio::test]
async fn an_intent_that_was_not_answered_goes_again_on_a_new_socket() {
    let broker = agent("broker").await;
    let mut alice = client(&broker, 5).await;
    let mut bob = client(&broker, 0).await;
    let id = alice.send("INTENT", intent(&bob.did, "again", 1.0)).await;
    assert_eq!(bob.next().await["id"], id);
    assert_eq!(
        alice.errand("urn:stoa:queue:cancel", json!({ "intent_id": id })).await,
        "UNAUTHORIZED"
    );
    SinkExt::close(&mut bob.socket).await.unwrap();
    assert_eq!(Ainp::online(broker.url(), bob.key).await.next().await["id"], id);
}

#[tokio::test]
async fn a_deal_is_left_for_the_intent_that_it_was_made_for() {
    let broker = agent("broker").await;
    let mut buyer = client(&broker, 10).await;
    let mut seller = client(&broker, 1).await;
    let priceless = with(
        proposal(&seller, "vague", 1, "OFFER", 0.0, &json!({})),
        "payload/proposal",
        json!({}),
    );
    assert_eq!(buyer.refusal("NEGOTIATE", priceless).await, "UNSUPPORTED_SCHEMA");
    agree(&mut buyer, &mut seller, "mending", 8.0, json!({ "capability": "x.mend" })).await;
    buyer.send("INTENT", intent(&seller.did, "thanks", 0.0)).await;
    let note = seller.next().await;
    seller.succeed(&note, Value::Null).await;
    buyer.next().await;
    assert_eq!(buyer.balance().await, "9.989 of which 0.000 reserved");
}
