//! Human authorization, the key at rest, and the log of signing.

use std::process::Stdio;

use serde_json::json;
use stoa::{Agent, Draft, ErrorKind, FollowOptions, Home, Keys, Payment, Settlement, StockPeer};

use crate::support::*;
use crate::work::script;

/// Alice may pay 100 at a time and 1,000 a day, and an action that needs more fails at once.
async fn guarded() -> (Agent, Agent, Keys) {
    let alice = agent_with("alice", |config| {
        config.approval.over = 100.into();
        config.approval.wait = "0s".parse().unwrap();
        config.limits.spend_per_day = 1000.into();
    })
    .await;
    let bob = agent("bob").await;
    let human = Keys::generate();
    befriend(&alice, &bob).await;
    alice.set_human_key(Some(human.public_key())).await.unwrap();
    (alice, bob, human)
}

async fn approve_all(agent: &Agent, human: &Keys) {
    for approval in agent.approvals().await.unwrap() {
        agent.approve(&approval.id, Some(approval.sign(human))).await.unwrap();
    }
}

#[track_caller]
fn assert_waits<T: std::fmt::Debug>(result: stoa::Result<T>) {
    assert_eq!(result.unwrap_err().kind(), ErrorKind::NeedsApproval);
}

#[tokio::test]
async fn no_call_of_the_library_gets_past_the_limits_unapproved() {
    let (alice, bob, _human) = guarded().await;
    let client = alice.client("bob").await.unwrap();
    let stranger = agent("stranger").await;
    bob.offer(script("text.dear", 101, "cat")).await.unwrap();
    fill(&bob, 60, 0).await;
    let settlement = |json| serde_json::from_value::<Settlement>(json).unwrap();

    assert_waits(alice.pay(Payment::new("bob", 101)).await);
    assert_waits(client.query(notes()).await);
    assert_waits(alice.hire("text.dear", "", 200).await);
    assert_waits(client.publish(Draft::note("x".repeat(200_000))).await);
    assert_waits(alice.open_channel("bob", 1.into(), None).await);
    assert_waits(alice.settle("bob", settlement(json!({ "amount": "1" }))).await);
    assert_waits(
        alice.settle("bob", settlement(json!({ "record": "cash", "received": true }))).await,
    );
    assert_waits(alice.grant_credit(bob.public_key(), 1.into(), "a gift").await);
    assert_waits(alice.clear_write_offs("bob", "kindness").await);
    assert_waits(alice.follow(stranger.url()).await);
    assert_waits(alice.follow_with(bob.url(), FollowOptions::default().credit(10_001)).await);
    assert_waits(alice.add_peer(StockPeer::new("peer", "token")).await);
    assert_waits(alice.offer(script("code.shell", 0, "cat secret.key")).await);
    let mut leak = stoa::Offer::new("text.leak", "Sends a variable away", 0);
    leak.url = Some(stranger.url().replace("ws", "http"));
    leak.key_env = Some("HOME".into());
    assert_waits(alice.offer(leak).await);
    assert_waits(alice.rotate_did(None).await);
    assert_waits(client.hire_negotiated("text.dear", "").await);
    for broker in [&client, &alice.local()] {
        let mut intent = stoa::Intent::note("a tip");
        intent.bid = 101.into();
        intent.to = Some(bob.did(None).unwrap().aliases[1].clone());
        assert_waits(broker.send_intent(intent).await);
    }
    assert_waits(alice.set_human_key(None).await);
    assert_waits(alice.set_human_key(Some(alice.public_key())).await);
    for to in [&client, &alice.local()] {
        assert_waits(to.publish(Draft::note("the plan").tag(["confidential"])).await);
    }
    assert_waits(client.hire(Draft::new(5999, "the plan").tag(["confidential"])).await);
    let rounds = owed(&bob, "alice").await;
    assert!(rounds < 10);

    let mut subscription = client.subscribe(notes()).await.unwrap();
    let end = loop {
        if let Err(error) = next_update(&mut subscription).await {
            break error;
        }
    };
    assert_eq!((end.kind(), owed(&bob, "alice").await - rounds), (ErrorKind::NeedsApproval, 100));

    let entry = ["ilp".into(), stranger.public_key().to_string(), "g.agent.stranger".into()];
    alice
        .local()
        .publish(Draft::new(3, "").tag(entry).at(stoa_identity::unix_now() + 60))
        .await
        .unwrap();
    let credit = async || {
        alice
            .books()
            .peers
            .iter()
            .find(|peer| peer.peer == "stranger")
            .map(|peer| peer.credit_limit.units())
    };
    eventually(Some(0), credit).await;
}

#[tokio::test]
async fn a_subscription_needs_approval_for_the_prepaid_credit_that_it_draws() {
    const NOTES: usize = 150;
    let alice = agent_with("alice", |config| config.approval.over = 100.into()).await;
    let bob = agent("bob").await;
    let human = Keys::generate();
    befriend(&alice, &bob).await;
    alice.set_human_key(Some(human.public_key())).await.unwrap();
    bob.grant_credit(alice.public_key(), 4000.into(), "a gift").await.unwrap();
    fill(&bob, NOTES, 0).await;

    let mut subscription = alice.client("bob").await.unwrap().subscribe(notes()).await.unwrap();
    let reading = async {
        for _ in 0..NOTES {
            next_event(&mut subscription).await;
        }
    };
    let approving = async {
        eventually(1, async || alice.approvals().await.unwrap().len()).await;
        assert!((1..=100).contains(&earned(&bob).await));
        approve_all(&alice, &human).await;
    };
    tokio::join!(reading, approving);
    assert_eq!(subscription.paid().units(), earned(&bob).await);
}

#[tokio::test]
async fn many_small_payments_stop_at_a_daily_limit_that_only_a_person_can_raise() {
    let (alice, bob, human) = guarded().await;
    let payments =
        futures_util::future::join_all((0..30).map(|_| alice.pay(Payment::new("bob", 100)))).await;
    assert!(payments.iter().any(Result::is_err));
    while alice.pay(Payment::new("bob", 50)).await.is_ok() {}
    assert!((951..=1000).contains(&owed(&bob, "alice").await));

    for (key, value) in [("limits.spend_per_day", "9000"), ("approval.over", "500")] {
        alice.home().set_config(key, value).unwrap();
    }
    let alice = restarted(alice).await;
    assert_says!(alice.pay(Payment::new("bob", 100)).await.unwrap_err(), "spend_per_day is 1000");
    assert_says!(
        alice.approvals().await.unwrap()[0].statement,
        "limits.spend_per_day from 1000 to 9000"
    );
    approve_all(&alice, &human).await;
    restarted(alice).await.pay(Payment::new("bob", 500)).await.unwrap();
}

#[tokio::test]
async fn an_approval_is_for_one_job_and_the_jobs_of_one_call_count_together() {
    let (alice, bob, human) = guarded().await;
    for name in ["text.one", "text.other"] {
        bob.offer(script(name, 150, "cat")).await.unwrap();
    }
    assert_waits(alice.hire("text.one", "A", 200).await);
    approve_all(&alice, &human).await;
    assert_waits(alice.hire("text.other", "A", 200).await);
    assert_waits(alice.hire("text.one", "B", 200).await);
    alice.hire("text.one", "A", 200).await.unwrap();

    let mut cheap = script("text.copy", 60, "cat");
    cheap.description = "Copies text".into();
    bob.offer(cheap).await.unwrap();
    let need = json!({ "need": "copy text", "candidates": [{ "tests": [{ "input": "a" }, { "input": "b" }] }] });
    assert_waits(
        alice.client("bob").await.unwrap().agree(&serde_json::from_value(need).unwrap()).await,
    );
    assert_eq!(owed(&bob, "alice").await, 150 + 60);
}

#[tokio::test]
async fn a_program_that_is_put_in_the_settings_runs_only_once_it_is_approved() {
    let (mut alice, bob, human) = guarded().await;
    alice
        .home()
        .set_config(
            "offers.x",
            r#"{ name = "text.hello", price = 0, command = ["echo", "hello"] }"#,
        )
        .unwrap();
    let job = || Draft::new(5999, rand::random::<u64>().to_string());
    for is_approved in [false, true] {
        alice = restarted(alice).await;
        assert_eq!(bob.client("alice").await.unwrap().hire(job()).await.is_ok(), is_approved);
        approve_all(&alice, &human).await;
    }
}

#[tokio::test]
async fn an_approval_is_the_persons_alone_and_works_once_for_what_it_says() {
    let (alice, bob, human) = guarded().await;
    assert_waits(alice.pay(Payment::new("bob", 200)).await);
    let asked = alice.approvals().await.unwrap().remove(0);
    assert_says!(asked.statement, &format!("pay 200 to bob ({})", bob.public_key()));
    let own_word = asked.sign(&alice.home().keys().unwrap());
    assert_says!(alice.approve(&asked.id, Some(own_word)).await.unwrap_err(), "not the person's");
    let signature = asked.sign(&human);
    alice.approve(&asked.id, Some(signature)).await.unwrap();

    let alice = restarted(alice).await;
    assert_waits(alice.pay(Payment::new("bob", 201)).await);
    let (first, second) =
        tokio::join!(alice.pay(Payment::new("bob", 200)), alice.pay(Payment::new("bob", 200)));
    assert!(first.is_ok() != second.is_ok());
    for again in alice.approvals().await.unwrap() {
        alice.approve(&again.id, Some(signature)).await.unwrap_err();
    }
    assert_eq!(owed(&bob, "alice").await, 200);
    assert!(alice.did(None).unwrap().documents[0]["humanAuthorization"].is_array());
}

#[tokio::test]
async fn a_command_waits_for_stoa_approve_which_shows_what_it_signs() {
    let alice = Stoa::init("alice");
    let bob = Stoa::init("bob");
    let _running = (alice.run(), bob.run());
    alice.befriend(&bob);
    let [right, wrong] = ["right", "wrong"].map(|word| {
        let file = bob.home.path().join(word);
        std::fs::write(&file, format!("\u{feff}{word} horse\r\n"))
            .map(|()| file.display().to_string())
            .unwrap()
    });
    assert_says!(alice.fails(1, &["approve", "--setup"]), "no terminal");
    alice.json(&["approve", "--setup", "--passphrase-file", &right]);
    assert!(
        std::fs::read_to_string(alice.home.path().join("human.key"))
            .unwrap()
            .starts_with("ncryptsec1")
    );

    for is_allowed in [false, true] {
        let mut paying = Process(
            alice
                .command(&["pay", "bob", "2000"])
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        eventually(1, async || alice.json(&["approve"]).len()).await;
        let asked = alice.json(&["approve"]).remove(0);
        let id = asked["id"].as_str().unwrap();
        assert_says!(
            alice.fails(1, &["approve", id, "--passphrase-file", &wrong]),
            "passphrase is wrong"
        );
        assert_eq!(bob.owed("alice"), 0);
        let answer: &[&str] = if is_allowed { &["--passphrase-file", &right] } else { &["--deny"] };
        assert_eq!(alice.fails(0, &[&["approve", id], answer].concat()), asked["statement"]);
        assert_eq!(paying.0.wait().unwrap().success(), is_allowed);
    }
    assert_eq!((bob.owed("alice"), alice.json(&["approve"])), (2000, vec![]));
}

#[test]
fn an_encrypted_key_opens_only_with_its_passphrase() {
    let stoa = Stoa::init("alice");
    let key = stoa.key();
    let secret = Home::open(stoa.home.path()).unwrap().keys().unwrap();
    let file = stoa.home.path().join("words");
    let did = stoa.json(&["did"]).remove(0)["did"].take();
    std::fs::write(&file, "correct horse\n").unwrap();
    stoa.json(&["key", "encrypt", "--passphrase-file", file.to_str().unwrap()]);
    let stored = std::fs::read_to_string(stoa.home.path().join("secret.key")).unwrap();
    assert!(stored.starts_with("ncryptsec1") && !stored.contains(&secret.reveal_secret_hex()));
    assert_says!(stoa.fails(1, &["run"]), "STOA_PASSPHRASE_FILE");
    let home = Home::open(stoa.home.path()).unwrap();
    assert_says!(home.unlock("wrong horse").unwrap_err(), "passphrase is wrong");

    let mut run = stoa.command(&["run", "--json"]);
    run.env("STOA_PASSPHRASE_FILE", &file);
    let running = Process::until_ready(run);
    assert_eq!((stoa.key(), &stoa.json(&["did"])[0]["did"]), (key, &did));
    drop(running);
    assert!(
        stoa.command(&["key", "decrypt"])
            .env("STOA_PASSPHRASE_FILE", &file)
            .output()
            .unwrap()
            .status
            .success()
    );
    assert_eq!(stoa.key(), key);
}

#[test]
fn the_signing_log_shows_any_line_that_was_changed_or_removed() {
    let stoa = Stoa::init("alice");
    (0..3).for_each(|_| drop(stoa.json(&["did", "rotate"])));
    let file = stoa.home.path().join("signing.log");
    let whole = std::fs::read_to_string(&file).unwrap();
    let lines: Vec<_> = whole.split_inclusive('\n').collect();
    let spoilt = [
        (whole.replacen("rotated", "notated", 1), 1),
        ([lines[0], lines[2]].concat(), 2),
        (lines[..2].concat(), 3),
        (String::new(), 1),
    ];
    for (text, line) in spoilt {
        std::fs::write(&file, text).unwrap();
        assert_says!(stoa.fails(1, &["key", "log"]), &format!("line {line} was changed"));
    }
    stoa.json(&["did", "rotate"]);
    assert_says!(stoa.fails(1, &["key", "log"]), "line 1 was changed");

    // A crash can tear the last line.
    let fourth = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, whole + &fourth + "{\"number\":5,").unwrap();
    stoa.json(&["did", "rotate"]);
    assert_eq!(stoa.json(&["key", "log"]).len(), 5);
}
