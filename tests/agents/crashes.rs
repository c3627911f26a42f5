//! Agents in processes of their own, killed with SIGKILL.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use stoa::{Draft, EventId, FollowOptions, Service};
use stoa_connector::Prepare;
use stoa_identity::Digest;
use tokio::task::block_in_place;

use crate::support::*;

const IN_FLIGHT: usize = 8;

fn stored_ids(stoa: &Stoa) -> HashSet<EventId> {
    let events = stoa.json(&["query", "-k", "1"]);
    events.iter().map(|event| event["id"].as_str().unwrap().parse().unwrap()).collect()
}

/// Alice stores notes at Carol through Bob and subscribes to them, while one of the two is killed.
async fn trade_through_kills(victim: usize) {
    const KILLS: usize = 3;
    let alice = agent_with("alice", |config| config.limits.spend_per_day = u64::MAX.into()).await;
    let homes = ["bob", "carol"].map(Stoa::init);
    homes.iter().for_each(|stoa| stoa.set("credit.follow", "1000000000"));
    let mut running = homes.each_ref().map(|stoa| Some(stoa.run()));
    let [bob, carol] = &homes;
    for (follower, url) in [(bob, &*carol.url), (carol, &bob.url), (bob, alice.url())] {
        block_in_place(|| follower.json(&["follow", url]));
    }
    alice.follow_with(&bob.url, FollowOptions::default()).await.unwrap();
    let client = alice.client("carol").await.unwrap().max(1_000_000_000);
    let mut subscription = client.subscribe(notes()).await.unwrap();
    let [acknowledged, seen] = [(); 2].map(|()| Arc::new(Mutex::new(Vec::new())));
    let log = acknowledged.clone();
    let pushed = seen.clone();
    let reading = tokio::spawn(async move {
        loop {
            let id = next_event(&mut subscription).await.id;
            pushed.lock().push(id);
        }
    });
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let storing = tokio::spawn(stream::iter(0..).take_until(stopped).for_each_concurrent(
        IN_FLIGHT,
        move |n: u32| {
            let client = client.clone();
            let log = log.clone();
            async move {
                if let Ok(receipt) = client.publish(Draft::note(n.to_string())).await {
                    log.lock().extend((!receipt.duplicate).then_some(receipt.id));
                }
            }
        },
    ));
    for kill in 0..=KILLS {
        let goal = acknowledged.lock().len() + 40;
        eventually(true, async || acknowledged.lock().len() >= goal).await;
        if kill < KILLS {
            running[victim] = None;
            running[victim] = Some(block_in_place(|| homes[victim].run()));
        }
    }
    drop(stop);
    storing.await.unwrap();

    let kept = block_in_place(|| stored_ids(carol));
    assert!(acknowledged.lock().iter().all(|id| kept.contains(id)));
    eventually(kept.len(), async || seen.lock().len()).await;
    assert_eq!(seen.lock().iter().copied().collect::<HashSet<_>>(), kept);
    reading.abort();
    alice.stop().await;
    drop(running);

    // Each end posts before it acknowledges, so the books nearer the provider are never behind.
    let paid = alice_paid(&alice).await;
    let acknowledged = acknowledged.lock().len() as i64;
    assert!(paid >= 11 * acknowledged && bob.owed("alice") >= paid);
    assert!(carol.owed("bob") >= -bob.owed("carol") && -bob.owed("carol") >= 10 * acknowledged);
    let carol = stoa::Agent::start(stoa::Home::open(carol.home.path()).unwrap()).await.unwrap();
    let earned = carol.books().earned;
    let stores = earned[&Service::Store].units() as usize / 10;
    let count = kept.len();
    assert!((acknowledged as usize..=count).contains(&stores), "{stores} of {count}");
    let openings = earned[&Service::Subscribe].units() as usize - 2 * count;
    assert!(openings.is_multiple_of(5) && openings <= 5 * (KILLS + 1), "{openings}");
}

async fn alice_paid(alice: &stoa::Agent) -> i64 {
    (-owed(alice, "bob").await).try_into().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_the_hop_loses_nothing_and_repeats_nothing() {
    trade_through_kills(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_the_provider_loses_nothing_and_repeats_nothing() {
    trade_through_kills(1).await;
}

#[tokio::test]
async fn a_hold_does_not_outlive_a_kill() {
    let hub = Stoa::init("hub");
    for name in ["left", "right"] {
        hub.json(&["peer", "add", name, "--token", name, "--credit", "10"]);
    }
    for _ in 0..2 {
        let _running = hub.run();
        let mut left = Wire::with_token(&hub.url, "left").await.unwrap();
        let mut right = Wire::with_token(&hub.url, "right").await.unwrap();
        let prepare = Prepare {
            amount: 10.into(),
            expires_at: SystemTime::now() + Duration::from_secs(30),
            condition: Digest::of(&[]),
            destination: "g.agent.hub.right".parse().unwrap(),
            data: "".into(),
        };
        left.start(&prepare).await;
        right.next_prepare().await;
        assert_eq!(hub.json(&["balances"])[0]["held"], "10");
        assert_says!(left.refusal(&prepare).await, "T04");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signal_under_load_drains_and_keeps_every_acknowledged_event() {
    for signal in ["INT", "TERM"] {
        let alice = agent("alice").await;
        let bob = Stoa::init("bob");
        let mut running = bob.run();
        block_in_place(|| bob.json(&["follow", alice.url()]));
        alice.follow(&bob.url).await.unwrap();
        let client = alice.client("bob").await.unwrap();
        let acknowledged = Mutex::new(HashSet::new());
        let work = async |worker: usize| {
            for n in 0.. {
                let Ok(receipt) = client.publish(Draft::note(format!("{worker} {n}"))).await else {
                    break;
                };
                acknowledged.lock().insert(receipt.id);
                if client.query(stoa::Filter::new().kind(3)).await.is_err() {
                    break;
                }
            }
        };
        let stopping = async {
            eventually(true, async || acknowledged.lock().len() > 50).await;
            tokio::task::spawn_blocking(move || running.stop_with(signal)).await.unwrap()
        };
        let (_, exit) =
            tokio::join!(futures_util::future::join_all((0..IN_FLIGHT).map(work)), stopping);
        assert!(exit.success() && !bob.home.path().join("events.db-wal").exists());
        assert_eq!(stored_ids(&bob), *acknowledged.lock());
        assert_eq!(i128::from(bob.owed("alice")), -owed(&alice, "bob").await);
    }
}
