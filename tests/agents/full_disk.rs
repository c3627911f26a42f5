//! An agent whose home is on a small file system of its own, which the test fills.

use std::collections::HashSet;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;
use stoa::{Draft, Keys};

use crate::support::*;

const ON_A_SMALL_DISK: &str = r#"cd "$STOA_HOME" && mount -t tmpfs -o size=16m none "$STOA_HOME" &&
    cp -p ./* "$STOA_HOME" && exec "$0" run --json"#;

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_gives_errors_and_no_false_acknowledgement_and_room_mends_it() {
    let has_mounts = Command::new("unshare").args(["-Urm", "true"]).status();
    if !has_mounts.is_ok_and(|status| status.success()) {
        return skip("the full disk", "it needs Linux with user namespaces");
    }
    let alice = agent("alice").await;
    let bob = Stoa::init("bob");
    let carol = agent("carol").await;
    bob.set("relay.write", "open");
    for url in [alice.url(), carol.url()] {
        bob.json(&["follow", url]);
    }
    let mut confined = Command::new("unshare");
    confined
        .args(["-Urm", "sh", "-c", ON_A_SMALL_DISK, env!("CARGO_BIN_EXE_stoa")])
        .env("STOA_HOME", bob.home.path());
    let running = Process::until_ready(confined);
    let disk = PathBuf::from(format!("/proc/{}/root{}", running.0.id(), bob.home.path().display()));
    for end in [&alice, &carol] {
        end.follow(&bob.url).await.unwrap();
    }
    can_pay(&alice, &carol).await;
    let near = alice.client("bob").await.unwrap();
    let far = alice.client("carol").await.unwrap();
    let mut nostr = Nostr::connect(&bob.url).await;
    let keys = Keys::generate();
    let mut acknowledged = HashSet::new();
    let mut paid = 0;

    for is_full in [false, true, false] {
        let mut ballast = std::fs::File::create(disk.join("ballast")).unwrap();
        while is_full && ballast.write_all(&[1; 4096]).is_ok() {}
        let text = || Draft::note(stoa_identity::random_nonce().repeat(500));
        let event = keys.sign(text());
        let (stored, forwarded, query, ok) = tokio::join!(
            near.publish(text()),
            far.publish(text()),
            near.query(notes().limit(1)),
            nostr.publish(&event)
        );
        if is_full {
            assert_eq!(stored.unwrap_err().code(), Some("T00"));
            assert!(forwarded.is_err() && query.is_err());
            // Once it knows, it runs up no more debts that it cannot book.
            let owed_before = earned(&carol).await;
            assert!(far.publish(text()).await.is_err() && earned(&carol).await == owed_before);
            assert_says!(ok, "error:");
        } else {
            assert_eq!(ok, "true ");
            let stored = stored.unwrap();
            acknowledged.extend([event.id, stored.id].map(|id| json!(id)));
            paid +=
                stored.paid.units() + forwarded.unwrap().paid.units() + query.unwrap().paid.units();
        }
    }

    // What a crash at this moment would leave.
    running.signal("STOP");
    for file in std::fs::read_dir(&disk).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), bob.home.path().join(file.file_name())).unwrap();
    }
    drop(running);
    let _running = bob.run();
    let kept = bob.json(&["query", "-k", "1"]).into_iter().map(|mut event| event["id"].take());
    assert_eq!(kept.collect::<HashSet<_>>(), acknowledged);
    assert_eq!([i128::from(bob.owed("alice")), -owed(&alice, "bob").await], [paid.into(); 2]);
    eventually(true, async || i128::from(bob.owed("carol")) == -owed(&carol, "bob").await).await;
    bob.json(&["ledger", "audit"]);
}
