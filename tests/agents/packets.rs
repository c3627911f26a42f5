//! An agent as a connector between two stock peers, and as a target for broken input.

use std::time::{Duration, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use stoa::{Agent, Draft, Event, Keys, StockPeer};
use stoa_connector::{Fulfill, Packet, Prepare, Shortfall};
use stoa_identity::{Digest, unix_now};

use crate::support::*;

async fn connector() -> (Agent, Wire, Wire) {
    let hub = agent_with("hub", |config| config.limits.max_packet_amount = 5000.into()).await;
    let mut wires = Vec::new();
    for name in ["left", "right"] {
        hub.add_peer(StockPeer::new(name, name)).await.unwrap();
        wires.push(Wire::with_token(hub.url(), name).await.unwrap());
    }
    (hub, wires.remove(0), wires.remove(0))
}

fn fulfill() -> Fulfill {
    Fulfill { fulfillment: Digest::from_bytes([7; 32]), data: "done".into() }
}

fn prepare(destination: &str, amount: u64, lifetime_ms: u64) -> Prepare {
    Prepare {
        amount: amount.into(),
        expires_at: SystemTime::now() + Duration::from_millis(lifetime_ms),
        condition: fulfill().condition(),
        destination: destination.parse().unwrap(),
        data: "data".into(),
    }
}

const RIGHT: &str = "g.agent.hub.right.x";

#[tokio::test]
async fn a_forwarded_packet_loses_the_fee_and_a_second_whichever_frames_carry_it() {
    let (hub, mut left, mut right) = connector().await;
    for swaps_frames in [false, true] {
        left.swaps_frames = swaps_frames;
        right.swaps_frames = swaps_frames;
        let sent = prepare(RIGHT, 100, 25_000);
        let request = left.start(&sent).await;
        let (id, onward) = right.next_prepare().await;
        let lost = sent.expires_at.duration_since(onward.expires_at).unwrap();
        assert_eq!((onward.amount.units(), lost.as_millis(), &onward.data), (99, 1000, &sent.data));
        assert_eq!(hub.books().peers[0].held.units(), 100);
        right.reply(id, Ok(fulfill())).await;
        assert_eq!(left.reply_to(request).await, Ok(fulfill()));
    }
    assert_eq!([owed(&hub, "left").await, owed(&hub, "right").await], [200, -198]);

    left.start(&prepare(RIGHT, 0, 3_600_000)).await;
    let lifetime = right.next_prepare().await.1.expires_at.duration_since(SystemTime::now());
    assert!(lifetime.unwrap() <= Duration::from_secs(30));
}

#[tokio::test]
async fn each_refusal_has_its_code() {
    let (hub, mut left, _right) = connector().await;
    for (packet, code) in [
        (prepare("g.nowhere", 10, 30_000), "F02"),
        (prepare("g.agent.hubcap", 10, 30_000), "F02"),
        (prepare("g.agent.hub.left.back", 10, 30_000), "F02"),
        (prepare("peer.unknown", 0, 30_000), "F02"),
        (prepare("g.agent.hub.storage", 10, 30_000), "F06"),
        (prepare(RIGHT, 10, 0), "R00"),
        (prepare(RIGHT, 1, 30_000), "R01"),
    ] {
        let reject = left.send(&packet).await.unwrap_err();
        assert_eq!(reject.code.to_string(), code, "{packet:?}");
        assert_eq!(reject.triggered_by.as_ref(), Some(&hub.identity().address));
    }
    eventually(true, async || left.refusal(&prepare(RIGHT, 10, 990)).await.starts_with("R02"))
        .await;
    let too_much = left.send(&prepare(RIGHT, 5001, 30_000)).await.unwrap_err();
    assert_eq!(too_much.code.to_string(), "F08");
    assert_eq!(too_much.data, [5001_u64.to_be_bytes(), 5000_u64.to_be_bytes()].concat());
    let config = Prepare {
        condition: Fulfill::between_peers("").condition(),
        ..prepare("peer.config", 0, 30_000)
    };
    assert_eq!(left.send(&config).await.unwrap().data, "\x10g.agent.hub.left\x06\x03USD");
    assert_eq!(owed(&hub, "left").await, 0);
}

#[tokio::test]
async fn a_wrong_late_or_lost_fulfillment_posts_nothing() {
    let (hub, mut left, mut right) = connector().await;
    let request = left.start(&prepare(RIGHT, 10, 30_000)).await;
    let (id, _) = right.next_prepare().await;
    right.reply(id, Ok(Fulfill::between_peers(""))).await;
    assert_says!(left.reply_to(request).await.unwrap_err(), "F05");

    let request = left.start(&prepare(RIGHT, 10, 5000)).await;
    let (id, _) = right.next_prepare().await;
    assert_says!(left.reply_to(request).await.unwrap_err(), "R00");
    right.reply(id, Ok(fulfill())).await;

    let request = left.start(&prepare(RIGHT, 10, 30_000)).await;
    right.next_prepare().await;
    drop(right);
    assert_says!(left.reply_to(request).await.unwrap_err(), "R00");
    assert_says!(left.refusal(&prepare(RIGHT, 10, 30_000)).await, "T01");
    assert_eq!([owed(&hub, "left").await, owed(&hub, "right").await], [0, 0]);
}

#[tokio::test]
async fn a_packet_that_comes_round_again_is_refused() {
    let (hub, mut left, mut right) = connector().await;
    hub.add_peer(StockPeer::new("loop", "loop")).await.unwrap();
    let mut round = Wire::with_token(hub.url(), "loop").await.unwrap();
    left.start(&prepare(RIGHT, 10, 30_000)).await;
    let (_, onward) = right.next_prepare().await;
    assert_says!(round.refusal(&onward).await, "F02");
}

#[tokio::test]
async fn a_quote_pins_the_answer_and_every_form_of_query_is_understood() {
    let (hub, mut client, _) = connector().await;
    let keys = Keys::generate();
    let mut ask = async |service, amount, content: &str, created_at| {
        let data =
            request(&keys.sign(Draft::new(10000, content).at(created_at)), json!({ "x": 1 }));
        let mut packet = conditioned(&keys, hub.public_key(), "query", amount, &data);
        packet.destination = format!("g.agent.hub{service}").parse().unwrap();
        let key = stoa_identity::SharedKey::derive(&keys, &hub.public_key()).unwrap();
        packet.condition = key.packet(packet.destination.as_str(), &packet.data).condition();
        let reply = client.send(&packet).await;
        reply.map(|answer| stoa_toon::decode::<Vec<Event>>(&answer.data).unwrap().len())
    };
    fill(&hub, 2, 0).await;
    let now = unix_now();
    let bare = r#"{"kinds":[1]}"#;
    for content in [bare, r#"{"filter":{"kinds":[1]}}"#, r#"{"filters":[{"kinds":[1]}]}"#] {
        assert_eq!(
            [ask(".query", 9, content, now).await, ask("", 9, content, now).await],
            [Ok(2), Ok(2)]
        );
    }
    let quote: Shortfall =
        stoa_toon::decode(&ask("", 0, bare, now).await.unwrap_err().data).unwrap();
    fill(&hub, 2, 1).await;
    assert_says!(ask("", 9, bare, now).await.unwrap_err(), "Required: 13");
    let pinned = json!({ "kinds": [1], "after": quote.after }).to_string();
    assert_eq!(ask("", quote.required.units(), &pinned, now).await, Ok(2));

    assert_eq!(ask("", 5, r#"{"kinds":[1],"authors":[]}"#, now).await, Ok(0));
    assert_says!(ask("", 99, bare, now - 400).await.unwrap_err(), "within 300 seconds");
    assert_says!(ask("", 99, r#"{"kind":[1]}"#, now).await.unwrap_err(), "no such field");
    assert_eq!(stored(&hub, stoa::Filter::new().kind(10000)).await, []);
}

fn mangled(rng: &mut StdRng, whole: &[u8]) -> Vec<u8> {
    let mut bytes = whole.to_vec();
    let at = rng.random_range(0..whole.len());
    match rng.random_range(0..4) {
        0 => bytes.truncate(at),
        1 => bytes[at] ^= rng.random_range(1..=255),
        2 => bytes[at % 80] = [0x80, 0x84, 0x88, 0xff][at % 4],
        _ => drop(bytes.splice(at..at, whole[..at].iter().copied())),
    }
    bytes
}

#[tokio::test]
async fn cut_altered_and_oversized_input_gets_an_error_and_the_agent_goes_on() {
    let (hub, mut wire, _) = connector().await;
    let keys = "01".repeat(32).parse::<Keys>().unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let data = request(&keys.sign(Draft::note("a").tag(["t", "b"]).at(1)), json!({}));
    let quote = |data: &str| conditioned(&keys, hub.public_key(), "storage", 0, data);
    let packet = Packet::Prepare(quote(&data)).encode().unwrap();
    for id in 1_000_000..1_000_400 {
        let toon = String::from_utf8_lossy(&mangled(&mut rng, data.as_bytes())).into_owned();
        assert_says!(wire.refusal(&quote(&toon)).await, "F");
        let ilp = mangled(&mut rng, &packet);
        wire.send_raw(btp_message(id, &ilp)).await;
        // A FULFILL or a REJECT that nobody asked for is not answered, and nor is a broken frame.
        if !matches!(ilp.first(), Some(13 | 14)) {
            assert!(wire.reply_to(id).await.is_err());
        }
        wire.send_raw(mangled(&mut rng, &btp_message(0, &packet))).await;
    }
    let mut before_login = Wire::connect(hub.url()).await;
    before_login.send_raw(btp_message(1, &packet)).await;
    assert!(before_login.next_packet().await.is_none());
    wire.send_raw(btp_message(1, &[0; 70_000])).await;
    while wire.next_packet().await.is_some() {}

    let mut wire = Wire::with_token(hub.url(), "left").await.unwrap();
    let data = request(&keys.sign(Draft::note("whole")), json!({}));
    wire.send(&Prepare { amount: 10.into(), ..quote(&data) }).await.unwrap();
    assert_eq!(stored(&hub, notes()).await[0].content, "whole");
}

#[tokio::test]
async fn unfinished_large_messages_take_bounded_room() {
    let bob = agent("bob").await;
    let keys = Keys::generate();
    let mut stranger = Wire::with_key(bob.url(), &keys).await;
    let mut outcomes = Vec::new();
    for hash in 0..6 {
        let part = format!("stoa.part.v1 {} {hash:064x} 0 256\ndata", keys.public_key());
        let reply = stranger.send(&conditioned(&keys, bob.public_key(), "storage", 0, &part)).await;
        outcomes.push(reply.map_or_else(|reject| reject.code.to_string(), |_| "ok".into()));
    }
    assert_eq!(outcomes, ["ok", "ok", "ok", "ok", "T03", "T03"]);
}
