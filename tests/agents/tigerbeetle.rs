//! What is particular to TigerBeetle, each on a cluster of its own.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use stoa::{Agent, Draft, Keys, LedgerBackend, StockPeer};
use stoa_connector::{Fulfill, Prepare};
use tokio::task::block_in_place;

use crate::support::*;

async fn agent_on(cluster: &TestCluster, name: &str) -> Agent {
    agent_with(name, |config| {
        config.ledger.backend = LedgerBackend::TigerBeetle;
        config.ledger.addresses = cluster.addresses();
        config.credit.follow = 1_000_000_000.into();
        config.limits.spend_per_day = 1_000_000_000.into();
    })
    .await
}

async fn is_sound(agent: &Agent) {
    eventually(Ok(vec![]), async || agent.audit().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn payments_go_on_when_any_one_of_three_replicas_is_killed() {
    let mut cluster = TestCluster::start(3);
    let alice = agent_on(&cluster, "alice").await;
    let bob = agent_on(&cluster, "bob").await;
    befriend(&alice, &bob).await;
    let client = alice.client("bob").await.unwrap();
    let paid = AtomicU64::new(0);
    let stop = tokio_util::sync::CancellationToken::new();
    let other = &mut cluster;
    let pay = async |_| {
        while !stop.is_cancelled() {
            let receipt = client.publish(Draft::note(stoa_identity::random_nonce())).await;
            paid.fetch_add(receipt.map_or(0, |receipt| receipt.paid.units()), SeqCst);
        }
    };
    let go_on = async || {
        let goal = paid.load(SeqCst) + 1000;
        eventually(true, async || paid.load(SeqCst) >= goal).await;
    };
    // One of the three is the leader when it dies.
    let killing = async {
        for replica in 0..3 {
            go_on().await;
            other.kill(replica);
            go_on().await;
            block_in_place(|| other.revive(replica));
        }
        stop.cancel();
    };
    tokio::join!(killing, join_all((0..16).map(pay)));
    let paid = i128::from(paid.load(SeqCst));
    assert_eq!([owed(&bob, "alice").await, -owed(&alice, "bob").await], [paid; 2]);
    tokio::join!(is_sound(&alice), is_sound(&bob));
}

fn payment(lifetime_seconds: u64) -> Prepare {
    Prepare {
        amount: 10.into(),
        expires_at: SystemTime::now() + Duration::from_secs(lifetime_seconds),
        condition: Fulfill::between_peers("").condition(),
        destination: "g.agent.hub.right".parse().unwrap(),
        data: "".into(),
    }
}

/// An agent between two peers, of which the left may owe 10.
async fn hub(cluster: &TestCluster) -> (Agent, Wire, Wire) {
    let hub = agent_on(cluster, "hub").await;
    for name in ["left", "right"] {
        let mut peer = StockPeer::new(name, name);
        peer.credit = Some(10.into());
        hub.add_peer(peer).await.unwrap();
    }
    let left = Wire::with_token(hub.url(), "left").await;
    let right = Wire::with_token(hub.url(), "right").await;
    is_sound(&hub).await;
    (hub, left.unwrap(), right.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_that_meets_a_stopped_cluster_is_refused_in_time_and_leaves_no_debit() {
    let mut cluster = TestCluster::start(1);
    let (hub, mut left, mut right) = hub(&cluster).await;
    cluster.kill(0);
    for lifetime in [2, 30, 30] {
        let prepare = payment(lifetime);
        assert_says!(left.refusal(&prepare).await, "T00");
        assert!(SystemTime::now() < prepare.expires_at);
    }
    block_in_place(|| cluster.revive(0));
    is_sound(&hub).await;
    let request = left.start(&payment(30)).await;
    let (id, _) = right.next_prepare().await;
    right.reply(id, Ok(Fulfill::between_peers(""))).await;
    left.reply_to(request).await.unwrap();
    assert_eq!(owed(&hub, "left").await, 10);
    is_sound(&hub).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fulfill_goes_on_without_the_cluster_and_is_posted_later() {
    for is_restarted in [false, true] {
        let mut cluster = TestCluster::start(1);
        let (mut hub, mut left, mut right) = hub(&cluster).await;
        let request = left.start(&payment(30)).await;
        let (id, _) = right.next_prepare().await;
        cluster.kill(0);
        right.reply(id, Ok(Fulfill::between_peers(""))).await;
        left.reply_to(request).await.unwrap();
        if is_restarted {
            hub.stop().await;
        }
        block_in_place(|| cluster.revive(0));
        if is_restarted {
            hub = restarted(hub).await;
        }
        is_sound(&hub).await;
        assert_eq!([owed(&hub, "left").await, owed(&hub, "right").await], [10, -9]);
    }
}

#[test]
fn an_agent_does_not_start_without_a_cluster_that_it_can_use() {
    let stoa = Stoa::init("a");
    let mut cluster = TestCluster::of_a_newer_release();
    stoa.use_tigerbeetle(&cluster.addresses());
    assert_says!(stoa.fails(1, &["run"]), "its release is newer than this client, release 0.16.78");
    cluster.kill(0);
    assert_says!(stoa.fails(1, &["run"]), "it does not answer");
}

#[test]
fn a_migration_brings_every_balance_over_however_often_it_is_cut_off() {
    let stoa = Stoa::init("a");
    let cluster = TestCluster::start(1);
    stoa.set("ledger.backend", "embedded");
    stoa.json(&["peer", "add", "p", "--token", "t"]);
    stoa.json(&["settle", "p", "--record", "--amount", "70000"]);
    let key = Keys::generate().public_key().to_string();
    stoa.json(&["credit", "grant", &key, "50", "--reason", "r"]);
    stoa.use_tigerbeetle(&cluster.addresses());
    assert_says!(stoa.fails(1, &["run"]), "stoa ledger migrate");

    stoa.set("ledger.backend", "embedded");
    for delay_ms in (0..200).step_by(10) {
        let mut migrate = stoa.command(&["ledger", "migrate"]);
        let _killed = Process(
            migrate
                .stdout(std::process::Stdio::null())
                .stderr(std::process::Stdio::null())
                .spawn()
                .unwrap(),
        );
        std::thread::sleep(Duration::from_millis(delay_ms));
    }
    stoa.json(&["ledger", "migrate"]);
    assert_eq!(stoa.json(&["ledger", "migrate"])[0]["migrated"], 0);
    assert_eq!(stoa.json(&["config", "get", "ledger.backend"])[0]["value"], "tigerbeetle");
    assert_eq!(stoa.json(&["credit", "revoke", &key, "20", "--reason", "r"])[0]["credit"], "30");
    assert_eq!((stoa.owed("p"), &stoa.json(&["ledger", "audit"])[0]["ok"]), (70_000, &true.into()));

    // A journal that has fallen behind the cluster must not overwrite it unasked.
    std::fs::remove_file(stoa.home.path().join("ledger.db")).unwrap();
    assert_says!(stoa.fails(1, &["ledger", "migrate"]), "--give-up ledger.db");
    stoa.output(&["doctor", "--give-up", "ledger.db"]);
    assert_says!(stoa.fails(1, &["ledger", "migrate"]), "--force");
}
