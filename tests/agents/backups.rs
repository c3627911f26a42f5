//! Backups, restores, and the home folders of releases.

use std::collections::HashSet;
use std::path::Path;

use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use stoa::{Agent, Draft, Filter, FollowOptions, Keys};
use stoa_connector::Fulfill;

use crate::support::*;

fn path_in(folder: &tempfile::TempDir, name: &str) -> String {
    folder.path().join(name).to_str().unwrap().into()
}

/// An empty folder for the same port.
fn successor(old: &Stoa) -> Stoa {
    Stoa::vacant(old.url.clone())
}

async fn agree(bob: &Stoa, others: [&Agent; 2]) {
    for other in others {
        let seen = async || {
            let account = other.books().peers.remove(0);
            let name = &other.identity().name;
            (
                account.balance + i128::from(bob.owed(name)),
                account.flagged,
                account.unconfirmed.units(),
                bob.account(name, "unconfirmed"),
            )
        };
        eventually((0, false, 0, 0), seen).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_to_an_agent_that_is_sound_and_trades_again() {
    let bob = Stoa::init("bob");
    let scratch = tempfile::tempdir().unwrap();
    let backup = path_in(&scratch, "backup");
    bob.set("credit.follow", "10000000");
    let running = bob.run();
    let rich = |config: &mut stoa::Config| config.limits.spend_per_day = 10_000_000.into();
    let alice = agent_with("alice", rich).await;
    let carol = agent("carol").await;
    for other in [&alice, &carol] {
        other.follow_with(&bob.url, FollowOptions::default().credit(10_000_000)).await.unwrap();
        bob.json(&["follow", other.url()]);
    }
    can_pay(&alice, &carol).await;

    // Alice pays Bob, and through him Carol, from before the backup until after it.
    let targets = [alice.client("bob").await.unwrap(), alice.client("carol").await.unwrap()];
    let store = |number: usize| {
        let target = targets[number % 2].clone();
        async move { (number, target.publish(Draft::note(number.to_string())).await.unwrap().id) }
    };
    let mut load = stream::iter(0..).map(store).buffered(32);
    let before: Vec<_> = load.by_ref().take(200).collect().await;
    let mut copying = tokio::process::Command::from(bob.command(&["backup", &backup]));
    let copying = copying.output();
    let mut during = load.by_ref().take_until(Box::pin(copying));
    while during.next().await.is_some() {}
    assert!(during.take_result().unwrap().unwrap().status.success());
    load.take(200).count().await;
    agree(&bob, [&alice, &carol]).await;
    let balances = ["alice", "carol"].map(|name| bob.owed(name));
    let mut news = targets[0].subscribe(notes().limit(0)).await.unwrap();
    next_update(&mut news).await.unwrap();

    let restored = successor(&bob);
    assert_says!(restored.fails(1, &["restore", &backup]), "still running");
    agree(&bob, [&alice, &carol]).await;
    drop(running);
    let output = restored.output(&["restore", &backup, "--json"]);
    assert_says!(String::from_utf8_lossy(&output.stderr), "the books are those of");
    let rows = str::from_utf8(&output.stdout)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let carols = rows.into_iter().find(|row| row["peer"] == "carol").unwrap();
    assert!(number(&carols["before"]) > balances[1] && carols["pending"].is_null(), "{carols}");
    assert_eq!(number(&carols["balance"]), balances[1]);

    // Stored before Alice is back with her cursor, which is from after the backup.
    restored.json(&["publish", "First news"]);
    let kept: HashSet<_> =
        restored.json(&["export"]).into_iter().map(|event| event["id"].to_string()).collect();
    assert!(before.iter().step_by(2).all(|(_, id)| kept.contains(&json!(id).to_string())));
    let _running = restored.run();
    assert_eq!(next_event(&mut news).await.content, "First news");
    eventually(true, async || targets[1].publish(Draft::note("And again")).await.is_ok()).await;
    restored.json(&["query", "carol", "-k", "1", "-l", "1"]);
    agree(&restored, [&alice, &carol]).await;
    assert_eq!(restored.owed("carol"), balances[1] - 10 - 7);
    restored.json(&["ledger", "audit"]);
    for other in [alice, carol] {
        assert_eq!(other.audit().await.unwrap(), [""; 0]);
    }
}

#[tokio::test]
async fn a_payee_cannot_make_up_payments_that_were_lost() {
    let payer = agent("payer").await;
    let keys = Keys::generate();
    let mut payee = Wire::with_key(payer.url(), &keys).await;
    let mut ask = async |admitted: Value| {
        let question = stoa_connector::Prepare {
            amount: 0.into(),
            expires_at: std::time::SystemTime::now() + PATIENCE,
            condition: Fulfill::between_peers("").condition(),
            destination: "peer.stoa.totals.v1".parse().unwrap(),
            data: json!({ "serial": 1, "admitted": admitted }).to_string().into(),
        };
        let asked = payee.start(&question).await;
        serde_json::from_slice::<Value>(&payee.reply_to(asked).await.unwrap().data).unwrap()
    };
    let signature = ask(Value::Null).await["signature"].take();
    assert!(signature.is_string());
    assert_eq!(ask(json!({ "paid": "500", "signature": signature })).await["paid"], "0");
    assert!(payer.books().peers.is_empty());
}

#[test]
fn nothing_is_overwritten_and_a_damaged_backup_makes_no_home() {
    let stoa = Stoa::init("alice");
    let scratch = tempfile::tempdir().unwrap();
    let backup = path_in(&scratch, "backup");
    stoa.json(&["publish", "kept"]);
    stoa.json(&["backup", &backup]);
    assert_says!(stoa.fails(1, &["backup", &backup]), "already there");
    assert_says!(stoa.fails(1, &["restore", &backup]), "already there");
    assert_says!(stoa.fails(1, &["--home", &backup, "run"]), "this is a backup");

    let mut bytes = std::fs::read(format!("{backup}/ledger.db")).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    std::fs::write(format!("{backup}/ledger.db"), bytes).unwrap();
    assert_says!(
        stoa.fails(1, &["--home", &path_in(&scratch, "new"), "restore", &backup]),
        "ledger.db: it has changed"
    );
    std::fs::remove_file(stoa.home.path().join("secret.key")).unwrap();
    assert_says!(stoa.fails(1, &["backup", &path_in(&scratch, "keyless")]), "secret.key");
    assert_eq!(std::fs::read_dir(&scratch).unwrap().count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_at_another_port_makes_no_twin_and_a_later_follow_returns_without_credit() {
    let bob = Stoa::init("bob");
    let scratch = tempfile::tempdir().unwrap();
    let backup = path_in(&scratch, "backup");
    let listen = format!("127.0.0.1:{}", free_port());
    let running = bob.run();
    let stranger = agent("stranger").await;
    bob.json(&["backup", &backup]);
    bob.json(&["follow", stranger.url(), "--credit", "0"]);
    let list = path_in(&scratch, "list.jsonl");
    std::fs::write(&list, bob.json(&["query", "-k", "3"])[0].to_string()).unwrap();
    std::fs::write(format!("{backup}/stoa.toml"), format!("name = 'bob'\nlisten = '{listen}'"))
        .unwrap();

    let restored = Stoa::vacant(format!("ws://{listen}"));
    assert_says!(restored.fails(1, &["restore", &backup]), "still running");
    drop(running);
    let mut in_place = restored.command(&["--home", ".", "restore", &backup]);
    assert!(in_place.current_dir(&restored.home).output().unwrap().status.success());
    restored.json(&["import", &list]);
    let _running = restored.run();
    assert_eq!(restored.json(&["status"])[0]["peers"][0]["credit_limit"], "0");
}

/// Each folder in tests/homes is as a release left it, with what its commands then printed.
#[tokio::test(flavor = "multi_thread")]
async fn the_home_of_each_release_opens_whole_and_trades() {
    let releases = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/homes");
    let releases: Vec<_> =
        std::fs::read_dir(releases).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!releases.is_empty());
    for release in releases {
        let listen = format!("127.0.0.1:{}", free_port());
        let stoa = Stoa::vacant(format!("ws://{listen}"));
        for file in std::fs::read_dir(release.join("home")).unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), stoa.home.path().join(file.file_name())).unwrap();
        }
        let printed = std::fs::read_to_string(release.join("printed.jsonl")).unwrap();
        for line in printed.lines() {
            let (command, expected): (Vec<String>, Vec<Value>) =
                serde_json::from_str(line).unwrap();
            let found = stoa.json(&Vec::from_iter(command.iter().map(String::as_str)));
            assert_eq!(found.len(), expected.len(), "{command:?}");
            // A later release may add fields.
            for (found, expected) in found.iter().zip(&expected) {
                for (name, value) in expected.as_object().unwrap() {
                    assert_eq!(&found[name], value, "{command:?}: {name}");
                }
            }
        }
        stoa.set("listen", &listen);
        // Nothing is to be dialled at the ports that its peers once had.
        stoa.json(&["unfollow", "alice"]);
        let _running = stoa.run();
        let visitor = agent("visitor").await;
        visitor.follow(&stoa.url).await.unwrap();
        stoa.json(&["follow", visitor.url()]);
        let client = visitor.client("bob").await.unwrap();
        assert_eq!(client.query(Filter::new().tag("t", "weather")).await.unwrap().events.len(), 1);
        assert_eq!(
            client.hire_for("text.shout", "still here").await.unwrap().result.content,
            "STILL HERE"
        );
        stoa.json(&["ledger", "audit"]);
    }
}
