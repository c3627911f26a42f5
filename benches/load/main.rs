//! Drives a real agent, in a process of its own, over loopback. Every acknowledgement that is
//! counted follows a disk flush. docs/performance.md gives the method and the figures.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark that fails should stop")]

#[path = "../../tests/support/mod.rs"]
mod support;

use std::time::{Duration, Instant, SystemTime};

use serde_json::json;
use stoa::{Draft, Keys};
use stoa_connector::{Fulfill, Packet, Prepare};
use support::{Stoa, Wire, conditioned, request};

/// Sends them all, with so many in flight, and gives the rate a second.
async fn drive(wire: &mut Wire, packets: Vec<Prepare>, in_flight: usize) -> f64 {
    let (count, started) = (packets.len(), Instant::now());
    let mut unsent = (0..).zip(packets);
    let mut room = in_flight;
    for _ in 0..count {
        if room > in_flight / 8 {
            for (id, prepare) in unsent.by_ref().take(std::mem::take(&mut room)) {
                let expires_at = SystemTime::now() + Duration::from_secs(30);
                wire.queue(id, &Packet::Prepare(Prepare { expires_at, ..prepare })).await;
            }
            wire.flush().await;
        }
        match wire.next_packet().await.unwrap() {
            (_, Packet::Reply(Ok(_))) => room += 1,
            other => panic!("{other:?}"),
        }
    }
    count as f64 / started.elapsed().as_secs_f64()
}

async fn fulfil_everything(mut wire: Wire) {
    use futures_util::FutureExt;
    let fulfill = Packet::Reply(Ok(Fulfill::between_peers("")));
    while let Some((id, _)) = wire.next_packet().await {
        wire.queue(id, &fulfill).await;
        while let Some(Some((id, _))) = wire.next_packet().now_or_never() {
            wire.queue(id, &fulfill).await;
        }
        wire.flush().await;
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (stoa, keys) = (Stoa::init("hub"), Keys::generate());
    stoa.set("limits.rate", "0");
    for name in ["left", "right"] {
        stoa.json(&["peer", "add", name, "--token", name, "--credit", "1000000000000"]);
    }
    let (_running, hub) = (stoa.run(), stoa.key());
    let mut left = Wire::with_token(&stoa.url, "left").await.unwrap();
    tokio::spawn(fulfil_everything(Wire::with_token(&stoa.url, "right").await.unwrap()));

    let store = |_| {
        let note = keys.sign(Draft::note(format!("{:0>250}", rand::random::<u128>())));
        conditioned(&keys, hub, "storage", 10, &request(&note, json!({})))
    };
    let forward = |_| Prepare {
        amount: 10.into(),
        expires_at: SystemTime::now(),
        condition: Fulfill::between_peers("").condition(),
        destination: "g.agent.hub.right".parse().unwrap(),
        data: vec![0; 600].into(),
    };
    println!("| Work | One at a time | 256 in flight | Ratio |\n| --- | --- | --- | --- |");
    let rows: [(_, &dyn Fn(u32) -> Prepare, _); 2] =
        [("Paid store", &store, 30_000), ("Forward", &forward, 200_000)];
    for (name, make, count) in rows {
        let (few, many) = ((0..3000).map(make).collect(), (0..count).map(make).collect());
        let (alone, together) = (drive(&mut left, few, 1).await, drive(&mut left, many, 256).await);
        println!("| {name} | {alone:.0}/s | {together:.0}/s | {:.1} |", together / alone);
    }
}
