//! An agent as a plain Nostr relay.

use serde_json::{Value, json};
use stoa::{Access, Agent, Draft, Keys, Service};

use crate::support::*;

async fn relay(access: Access) -> Agent {
    agent_with("relay", |config| (config.relay.read, config.relay.write) = (access, access)).await
}

/// A paid relay, at which the key has so much in advance.
async fn prepaid(units: u64) -> (Agent, Keys) {
    let relay = relay(Access::Paid).await;
    let keys = Keys::generate();
    relay.add_peer(stoa::StockPeer::new("wallet", "token")).await.unwrap();
    let req = keys.sign(Draft::new(10000, r#"["REQ","free",{"kinds":[0]}]"#));
    let data = request(&req, json!({ "nonce": "1", "min": units }));
    let mut wallet = Wire::with_token(relay.url(), "token").await.unwrap();
    wallet.send(&conditioned(&keys, relay.public_key(), "query", units, &data)).await.unwrap();
    (relay, keys)
}

fn to(key: &Keys, kind: u16) -> Draft {
    Draft::new(kind, "secret").tag(["p".into(), key.public_key().to_string()])
}

#[tokio::test]
async fn every_request_gets_a_definite_answer() {
    let relay = relay(Access::Open).await;
    let keys = Keys::generate();
    let mut client = Nostr::connect(relay.url()).await;
    let note = keys.sign(Draft::note("a"));
    assert_eq!(client.publish(&note).await, "true ");
    assert_says!(client.publish(&note).await, "true duplicate:");
    let changed = |field: &str, value: Value| {
        let mut event = json!(note);
        event[field] = value;
        json!(["EVENT", event])
    };
    for (message, words) in [
        (changed("content", json!("b")), "false invalid: the id"),
        (changed("kind", json!(70_000)), "false invalid: the event"),
        (changed("tags", json!([[1]])), "false invalid: the event"),
        (changed("id", json!("short")), "false invalid: the event"),
        (json!(["EVENT", keys.sign(Draft::new(22242, ""))]), "false blocked:"),
        (json!(["EVENT", keys.sign(Draft::note("").at(u64::MAX))]), "false invalid: created_at"),
        (
            json!(["EVENT", keys.sign(Draft::note("").tag(["expiration", "1"]))]),
            "false invalid: the event has expired",
        ),
        (
            json!(["EVENT", keys.sign(Draft::note("x".repeat(2 << 20)))]),
            "false invalid: an event is at most",
        ),
    ] {
        assert_says!(client.verdict(message).await, words);
    }
    let long_id = json!(["REQ", "x".repeat(65), {}]).to_string();
    for (message, verb) in [
        (r#"["REQ","a"]"#, "CLOSED"),
        (r#"["REQ","",{}]"#, "CLOSED"),
        (&long_id, "CLOSED"),
        (r#"["REQ","a",{"ids":["abc"]}]"#, "CLOSED"),
        (r#"["COUNT","a",7]"#, "CLOSED"),
        (r#"["NEG-OPEN","a",{},"zz"]"#, "NEG-ERR"),
        (r#"["NEG-MSG","b","61"]"#, "NEG-ERR"),
        (r#"["REQ",7,{}]"#, "NOTICE"),
        (r#"["EVENT"]"#, "NOTICE"),
        (r#"["HELLO"]"#, "NOTICE"),
        ("[]", "NOTICE"),
        (&"[".repeat(100_000), "NOTICE"),
    ] {
        assert_eq!(client.ask(message).await[0], verb, "{message:.40}");
    }
    client.send("x".repeat(5 << 20)).await;
    while client.next().await.is_some() {}
    assert_eq!(Nostr::connect(relay.url()).await.events(json!({})).await, [note.into_event()]);
}

#[tokio::test]
async fn a_req_is_replaced_by_its_id_and_ends_with_close() {
    let relay = relay(Access::Open).await;
    let mut client = Nostr::connect(relay.url()).await;
    relay.local().publish(Draft::note("A")).await.unwrap();
    for (id, kind) in [("a", 7), ("a", 1), ("closed", 1)] {
        assert_eq!(
            client.ask(json!(["REQ", id, { "kinds": [kind], "limit": 0 }])).await,
            json!(["EOSE", id])
        );
    }
    client.send(json!(["CLOSE", "closed"])).await;
    assert_eq!(client.ask(json!(["COUNT", "n", {}])).await, json!(["COUNT", "n", { "count": 1 }]));
    for draft in [Draft::new(7, "+"), Draft::note("B"), Draft::note("C")] {
        relay.local().publish(draft).await.unwrap();
    }
    for content in ["B", "C"] {
        let message = client.next().await.unwrap();
        assert_eq!([&message[1], &message[2]["content"]], ["a", content]);
    }
}

#[tokio::test]
async fn an_event_by_either_protocol_reaches_the_subscribers_of_both() {
    let alice = agent("alice").await;
    let relay = relay(Access::Open).await;
    befriend(&alice, &relay).await;
    let mut reader = Nostr::connect(relay.url()).await;
    let mut writer = Nostr::connect(relay.url()).await;
    reader.ask(json!(["REQ", "s", { "kinds": [1, 20_000] }])).await;
    let client = alice.client("relay").await.unwrap();
    let mut subscription = client.subscribe(notes().kind(20_000)).await.unwrap();
    let events = [1, 20_000, 1].map(|kind| Keys::generate().sign(Draft::new(kind, "a")));
    for (number, event) in events.iter().enumerate() {
        match number {
            2 => drop(client.publish_event(event.clone()).await.unwrap()),
            _ => assert_eq!(writer.publish(event).await, "true "),
        }
        assert_eq!(reader.next().await.unwrap()[2], json!(event));
        assert_eq!(next_event(&mut subscription).await, *event);
    }
}

#[tokio::test]
async fn a_login_is_for_this_relay_this_connection_and_now() {
    let relay = relay(Access::Open).await;
    let keys = Keys::generate();
    let mut client = Nostr::connect(relay.url()).await;
    let login = |url: &str, challenge: &str| {
        Draft::new(22242, "").tag(["relay", url]).tag(["challenge", challenge])
    };
    let right = login(relay.url(), &client.challenge);
    let challenge = client.challenge.clone();
    let mut forged = json!(keys.sign(right.clone()));
    forged["pubkey"] = json!(relay.public_key());
    let wrong = [login("wss://other.test", &challenge), login(relay.url(), "old"), right.at(1)];
    for event in wrong.map(|draft| json!(keys.sign(draft))).into_iter().chain([forged]) {
        assert_says!(client.verdict(json!(["AUTH", event])).await, "false invalid:");
    }
    let protected = keys.sign(Draft::note("members only").tag(["-"]));
    assert_says!(client.publish(&protected).await, "false auth-required:");
    client.log_in(&Keys::generate()).await;
    assert_says!(client.publish(&protected).await, "false restricted:");
    client.log_in(&keys).await;
    assert_eq!(client.publish(&protected).await, "true ");
    let repost = keys.sign(Draft::new(6, json!(protected).to_string()));
    assert_says!(client.publish(&repost).await, "false blocked: a repost");
}

#[tokio::test]
async fn no_way_in_shows_a_private_event_to_anyone_else() {
    let relay = relay(Access::Open).await;
    let [sender, addressee] = [(); 2].map(|()| Keys::generate());
    let mut stranger = Nostr::logged_in(relay.url(), &Keys::generate()).await;
    let mut watcher = Nostr::connect(relay.url()).await;
    watcher.ask(json!(["REQ", "all", {}])).await;
    for kind in [4, 1059, 21059, 1] {
        assert_eq!(stranger.publish(&sender.sign(to(&addressee, kind))).await, "true ");
    }
    assert_eq!(watcher.next().await.unwrap()[2]["kind"], 1);
    assert_says!(watcher.refusal(json!({ "kinds": [4, 1059] })).await, "auth-required:");

    let mut owner = Nostr::logged_in(relay.url(), &relay.home().keys().unwrap()).await;
    let mut reader = Nostr::logged_in(relay.url(), &addressee).await;
    for (client, count) in [(&mut stranger, 1), (&mut owner, 1), (&mut reader, 3)] {
        assert_eq!(client.events(json!({})).await.len(), count);
        assert_eq!(client.events(json!({ "search": "secret" })).await.len(), 1);
        assert_eq!(client.ask(json!(["COUNT", "n", {}])).await[2]["count"], count);
        // "I have nothing", which is answered with every id.
        let ids = client.ask(json!(["NEG-OPEN", "n", {}, "6100000200"])).await;
        assert_eq!(ids[2].as_str().unwrap().len(), 10 + 64 * count);
    }
}

#[tokio::test]
async fn a_paid_relay_takes_the_usual_prices_from_prepaid_credit() {
    let (relay, keys) = prepaid(40).await;
    fill(&relay, 9, 0).await;
    let mut client = Nostr::connect(relay.url()).await;
    let note = keys.sign(Draft::note("mine"));
    assert_says!(
        client.publish(&note).await,
        "false auth-required: payment required: this costs 10 units"
    );
    assert_says!(client.refusal(json!({})).await, "auth-required: payment required");
    for sold in [json!(["COUNT", "n", {}]), json!(["NEG-OPEN", "n", {}, "6100000200"])] {
        assert_says!(client.ask(sold).await[2], "auth-required: payment required");
    }
    assert_eq!(client.events(json!({ "kinds": [0, 3] })).await, []);

    client.log_in(&keys).await;
    assert_eq!(client.publish(&note).await, "true ");
    assert_says!(client.publish(&note).await, "true duplicate:");
    assert_eq!(client.ask(json!(["COUNT", "n", {}])).await[2]["count"], 10);
    assert_eq!(client.events(json!({ "limit": 3 })).await.len(), 3);
    let (events, closed) = client.read(json!({})).await;
    assert_eq!(events.len(), 4);
    assert_says!(closed.unwrap(), &format!("/pay/{}", keys.public_key()));
    let books = relay.books();
    let earned =
        [Service::Store, Service::Query, Service::Subscribe].map(|s| books.earned[&s].units());
    assert_eq!((earned, books.prepaid[&keys.public_key()].units()), ([10, 5, 24], 1));
}

#[tokio::test]
async fn a_request_to_vanish_is_free_on_every_way_in() {
    let relay = relay(Access::Off).await;
    for is_over_ilp in [false, true] {
        let keys = Keys::generate();
        relay.local().publish_event(keys.sign(Draft::note("regret"))).await.unwrap();
        let vanish = keys.sign(Draft::new(62, "").tag(["relay", relay.url()]));
        if is_over_ilp {
            let prepare =
                conditioned(&keys, relay.public_key(), "storage", 0, &request(&vanish, json!({})));
            Wire::with_key(relay.url(), &keys).await.send(&prepare).await.unwrap();
        } else {
            assert_eq!(Nostr::connect(relay.url()).await.publish(&vanish).await, "true ");
        }
        assert_eq!(stored(&relay, notes()).await, []);
    }
}

#[tokio::test]
async fn follows_and_off_let_in_whom_they_say_and_always_the_owner() {
    let [friend, stranger] = [(); 2].map(|()| Keys::generate());
    for access in [Access::Follows, Access::Off, Access::Paid] {
        let relay = relay(access).await;
        let owner = relay.home().keys().unwrap();
        let mut client = Nostr::connect(relay.url()).await;
        assert_eq!(client.publish(&owner.sign(to(&friend, 3))).await, "true ");
        assert_says!(client.refusal(json!({})).await, "auth-required:");
        client.log_in(&stranger).await;
        assert_says!(client.refusal(json!({})).await, "restricted:");
        assert_says!(client.publish(&stranger.sign(Draft::note("a"))).await, "false restricted:");

        let mut friends = Nostr::logged_in(relay.url(), &friend).await;
        eventually(access == Access::Follows, async || friends.read(json!({})).await.1.is_none())
            .await;
        assert_eq!(
            client.publish(&friend.sign(Draft::note("b"))).await == "true ",
            access == Access::Follows
        );
        client.log_in(&owner).await;
        assert!(!client.events(json!({})).await.is_empty());
    }
}

#[tokio::test]
async fn proof_of_work_is_required_as_configured_and_as_committed() {
    let relay = agent_with("relay", |config| {
        config.relay.write = Access::Open;
        config.relay.min_pow = 8;
    })
    .await;
    let mut client = Nostr::connect(relay.url()).await;
    let keys = Keys::generate();
    let mined = |target: &str, first_byte: u8| {
        let tries =
            (0..).map(|n: u32| keys.sign(Draft::note("").tag(["nonce", &n.to_string(), target])));
        tries.into_iter().find(|event| event.id.as_bytes()[0] == first_byte).unwrap()
    };
    assert_eq!(client.publish(&mined("8", 1)).await, "false pow: difficulty 7 is less than 8");
    assert_eq!(client.publish(&mined("4", 0)).await, "false pow: difficulty 4 is less than 8");
    assert_eq!(client.publish(&mined("8", 0)).await, "true ");
}

#[tokio::test]
async fn a_connection_is_held_to_its_rate_and_its_subscriptions() {
    let slow = agent_with("slow", |config| config.limits.rate = 1).await;
    let mut client = Nostr::connect(slow.url()).await;
    eventually(true, async || client.refusal(json!({})).await.starts_with("rate-limited:")).await;

    let relay = relay(Access::Open).await;
    let mut client = Nostr::connect(relay.url()).await;
    for id in 0..1000 {
        assert_eq!(client.ask(json!(["REQ", id.to_string(), { "limit": 0 }])).await[0], "EOSE");
    }
    assert_says!(client.refusal(json!({})).await, "at most 1000 subscriptions");
}

#[tokio::test]
async fn a_subscriber_that_stops_reading_is_dropped_and_the_others_miss_nothing() {
    const EVENTS: usize = 60;
    let relay = agent_with("relay", |config| {
        config.relay.read = Access::Open;
        config.limits.connections = 2;
    })
    .await;
    let [mut deaf, mut reader] =
        [Nostr::connect(relay.url()).await, Nostr::connect(relay.url()).await];
    for client in [&mut deaf, &mut reader] {
        client.ask(json!(["REQ", "all", {}])).await;
    }
    let reading = async {
        let mut numbers = Vec::new();
        while numbers.len() < EVENTS {
            numbers.push(
                reader.next().await.unwrap()[2]["content"]
                    .as_str()
                    .unwrap()
                    .trim()
                    .parse()
                    .unwrap(),
            );
        }
        numbers
    };
    let ((), numbers): (_, Vec<usize>) = tokio::join!(fill(&relay, EVENTS, 500_000), reading);
    assert_eq!(numbers, Vec::from_iter(0..EVENTS));
    // Its place under the limit on connections comes free.
    eventually(true, async || tokio_tungstenite::connect_async(relay.url()).await.is_ok()).await;
    let mut received = 0;
    while deaf.next().await.is_some() {
        received += 1;
    }
    assert!(received < EVENTS);
}

#[tokio::test]
async fn a_client_that_leaves_early_still_pays_for_every_event_that_is_stored() {
    let relay = relay(Access::Paid).await;
    let keys = Keys::generate();
    relay.grant_credit(keys.public_key(), 100_000.into(), "a trial").await.unwrap();
    for round in 0..5 {
        let mut client = Nostr::logged_in(relay.url(), &keys).await;
        for number in 0..200 {
            client
                .send(json!(["EVENT", keys.sign(Draft::note(format!("{round} {number}")))]))
                .await;
        }
        client.next().await;
    }
    let relay = restarted(relay).await;
    assert_eq!(earned(&relay).await as usize, 10 * stored(&relay, notes()).await.len());
}

#[tokio::test]
async fn a_subscription_ends_when_its_key_is_no_longer_let_in() {
    let relay = relay(Access::Follows).await;
    let friend = agent("friend").await;
    relay.follow(friend.url()).await.unwrap();
    let mut client = Nostr::logged_in(relay.url(), &friend.home().keys().unwrap()).await;
    assert_eq!(client.ask(json!(["REQ", "s", { "kinds": [1] }])).await[0], "EOSE");
    relay.unfollow("friend").await.unwrap();
    relay.local().publish(Draft::note("not for you")).await.unwrap();
    assert_eq!(client.next().await.unwrap()[0], "CLOSED");
}
