//! `import`, `export`, `delete`, `sync` and retention, and the store's rules on every way in.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::{Value, json};
use stoa::{Access, Draft, Event, Filter, Keys, VerifiedEvent};
use tokio::task::block_in_place;
use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

fn lines(events: &[VerifiedEvent]) -> Vec<u8> {
    events.iter().flat_map(|event| [event.to_json(), b"\n".into()]).flatten().collect()
}

fn numbered(keys: &Keys, numbers: std::ops::Range<u64>) -> Vec<VerifiedEvent> {
    numbers.map(|n| keys.sign(Draft::note(n.to_string()).at(1000 + n / 3))).collect()
}

fn import(stoa: &Stoa, events: &[VerifiedEvent]) -> Value {
    let output = stoa.piped(&["import", "--json"], &lines(events));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Hard events in their order of arrival, and those of them that a relay then holds.
fn hard_cases() -> (Vec<VerifiedEvent>, Vec<VerifiedEvent>) {
    let [a, b, c, wrapper] = [(); 4].map(|()| Keys::generate());
    let deletion =
        |keys: &Keys, of: &Event| keys.sign(Draft::new(5, "").tag(["e".into(), of.id.to_string()]));
    let profiles = |keys: &Keys| {
        let mut both = ["{}", "{ }"].map(|content| keys.sign(Draft::new(0, content).at(5)));
        both.sort_by_key(|event| event.id);
        both
    };
    let [a_low, a_high] = profiles(&a);
    let [b_low, b_high] = profiles(&b);
    let [again, late, kept] = ["again", "late", "kept"].map(|text| a.sign(Draft::note(text)));
    let wrap = wrapper.sign(Draft::new(1059, "").tag(["p".into(), b.public_key().to_string()]));
    let awkward =
        Draft::note("😀 / \u{2028} \n \u{0} \u{1b}    [2]: x").tag(["d", ""]).tag([""; 0]);
    let awkward = a.sign(awkward.tag(["t", "a"]).tag(["t", "b"]));
    let list = c.sign(
        (0..5000).fold(Draft::new(3, ""), |list, n| list.tag(["p".into(), format!("{n:064x}")])),
    );
    let deletions =
        [deletion(&a, &again), deletion(&a, &late), deletion(&b, &kept), deletion(&b, &wrap)];
    let held = [
        &[a_low.clone(), b_low.clone(), kept.clone(), awkward.clone(), list.clone()][..],
        &deletions,
    ]
    .concat();
    let first = [a_low, a_high, b_high, b_low, again.clone(), kept, wrap, awkward, list];
    ([&first[..], &deletions, &[again, late]].concat(), held)
}

#[tokio::test(flavor = "multi_thread")]
async fn the_same_events_are_kept_whether_they_come_by_ilp_by_nostr_or_by_import() {
    let (events, mut held) = hard_cases();
    held.sort_by_key(|event| event.id);
    for way in ["ilp", "nostr", "import"] {
        let alice = agent("alice").await;
        let relay = Stoa::init("relay");
        relay.set("relay.read", "open");
        relay.set("relay.write", "open");
        let _running = block_in_place(|| relay.run());
        block_in_place(|| relay.json(&["follow", alice.url()]));
        let paying = alice.client(&relay.key().to_string()).await.unwrap();
        let mut client = Nostr::connect(&relay.url).await;
        for event in &events {
            match way {
                "ilp" => drop(paying.publish_event(event.clone()).await),
                "nostr" => drop(client.publish(event).await),
                _ => drop(import(&relay, std::slice::from_ref(event))),
            }
        }
        let mut exported: Vec<Event> =
            serde_json::from_value(relay.json(&["export"]).into()).unwrap();
        exported.retain(|event| ![alice.public_key(), relay.key()].contains(&event.pubkey));
        exported.sort_by_key(|event| event.id);
        assert!(exported.iter().eq(held.iter().map(|event| &**event)), "{way}");

        assert_eq!(client.events(json!({ "kinds": [1], "authors": [] })).await, []);
        assert_eq!(client.events(json!([{ "#d": [""] }, { "#t": ["a", "b"] }])).await.len(), 1);
    }
}

#[test]
fn an_export_is_the_import_byte_for_byte() {
    let stoa = Stoa::init("a");
    let keys = Keys::generate();
    let mut events = numbered(&keys, 0..5000);
    events.extend(
        [Draft::new(4, "private"), Draft::note("\u{9b}").tag(["-"])].map(|draft| keys.sign(draft)),
    );
    assert_eq!(
        import(&stoa, &events),
        json!({ "stored": 5002, "duplicates": 0, "outdated": 0, "bad": 0 })
    );
    assert!(stoa.output(&["export"]).stdout == lines(&events));
    assert_eq!(import(&stoa, &events[..10])["duplicates"], 10);
    assert_eq!(stoa.json(&["export", "-k", "1", "--until", "1001", "-l", "4"]).len(), 4);
}

#[test]
fn import_names_each_bad_line_goes_on_and_fails() {
    let stoa = Stoa::init("a");
    let events = numbered(&Keys::generate(), 0..3);
    let mut forged = json!(events[0]);
    forged["sig"] = json!(events[1].sig);
    let text = format!(
        "\u{feff}{forged}\r\n\r\n{}\r\n{{oops\r\n{}\r\n",
        json!(["EVENT", events[1]]),
        json!([events[2]])
    );
    let file = stoa.home.path().join("events.json");
    std::fs::write(&file, text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>())
        .unwrap();
    let said = stoa.fails(1, &["import", file.to_str().unwrap()]);
    assert_says!(
        said,
        "line 1: invalid: the signature is not the author's\nline 4: not a signed event"
    );
    assert!(stoa.output(&["export"]).stdout == lines(&events[1..]));
    assert_says!(stoa.fails(1, &["import", "missing.jsonl"]), "missing.jsonl: No such file");
}

#[tokio::test]
async fn the_operator_deletes_by_filter_and_by_retention() {
    let stoa = Stoa::init("a");
    let keys = Keys::generate();
    import(&stoa, &numbered(&keys, 0..9));
    import(&stoa, &[Draft::new(7, "+").at(1), Draft::note("fresh")].map(|draft| keys.sign(draft)));
    for everything in [&["delete"][..], &["delete", "--search", " "], &["delete", "--filter", "{}"]]
    {
        assert_says!(stoa.fails(2, everything), "--all");
    }
    assert_says!(
        stoa.fails(2, &["delete", "-k", "1", "--search", "spam:word"]),
        "ignores spam:word"
    );
    assert_eq!(
        stoa.json(&["delete", "--since", "1002", "--until", "1002"]),
        [json!({ "deleted": 3 })]
    );
    assert_says!(stoa.fails(2, &["config", "set", "retention.kinds", "{ 7 = \"soon\" }"]), "30d");
    stoa.set("retention.max_age", "30d");
    stoa.set("retention.kinds", "{ 7 = \"forever\" }");
    let _running = stoa.run();
    eventually(2, async || stoa.json(&["export"]).len()).await;
    assert_eq!(stoa.json(&["delete", "--all"]), [json!({ "deleted": 2 })]);
}

#[tokio::test(flavor = "multi_thread")]
async fn sync_copies_only_the_differences_by_negentropy_and_logs_in_when_asked() {
    let stoa = Stoa::init("a");
    let keys = Keys::generate();
    let far = agent_with("far", |config| {
        config.relay.read = Access::Follows;
        config.relay.write = Access::Follows;
    })
    .await;
    far.local().publish(Draft::new(3, "").tag(["p".into(), stoa.key().to_string()])).await.unwrap();
    let events = numbered(&keys, 0..3000);
    let local = far.local();
    futures_util::future::try_join_all(
        events[..2500].iter().map(|e| local.publish_event(e.clone())),
    )
    .await
    .unwrap();
    import(&stoa, &events[700..]);
    import(
        &stoa,
        &[Draft::new(4, "private"), Draft::note("").tag(["-"])].map(|draft| keys.sign(draft)),
    );
    let sync = |flags: &[&str]| {
        block_in_place(|| stoa.json(&[&["sync", far.url(), "-k", "1,4"], flags].concat()).remove(0))
    };
    let did = |received, sent| json!({ "received": received, "sent": sent, "failed": 0, "by_negentropy": true });
    assert_eq!(sync(&["--dir", "down", "--until", "1009"]), did(30, 0));
    assert_eq!(sync(&[]), did(670, 500));
    assert_eq!(sync(&[]), did(0, 0));
    assert_eq!(stored(&far, notes()).await.len(), 3000);
    assert_says!(
        block_in_place(|| Stoa::init("stranger").fails(1, &["sync", far.url()])),
        "restricted:"
    );
}

/// A relay that knows only NIP-01, gives at most 7 events at a time, and stores one forgery.
async fn old_relay(events: Arc<Mutex<Vec<Event>>>) -> String {
    let port = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}", port.local_addr().unwrap());
    tokio::spawn(async move {
        let mut socket =
            tokio_tungstenite::accept_async(port.accept().await.unwrap().0).await.unwrap();
        while let Some(Ok(Message::Text(text))) = socket.next().await {
            let message: Value = serde_json::from_str(&text).unwrap();
            let replies = match message[0].as_str().unwrap() {
                "REQ" => {
                    let filter: Filter = serde_json::from_value(message[2].clone()).unwrap();
                    let events = events.lock();
                    let page = events.iter().rev().filter(|event| filter.matches(event)).take(7);
                    page.map(|event| json!(["EVENT", message[1], event]))
                        .chain([json!(["EOSE", message[1]])])
                        .collect()
                }
                "EVENT" => {
                    events.lock().push(serde_json::from_value(message[1].clone()).unwrap());
                    vec![json!(["OK", message[1]["id"], true, ""])]
                }
                "CLOSE" => Vec::new(),
                _ => vec![json!(["NOTICE", "could not parse command"])],
            };
            for reply in replies {
                socket.send(Message::text(reply.to_string())).await.unwrap();
            }
        }
    });
    url
}

#[tokio::test(flavor = "multi_thread")]
async fn sync_pages_back_through_a_relay_without_negentropy() {
    let stoa = Stoa::init("a");
    let events = numbered(&Keys::generate(), 0..60);
    let mut theirs: Vec<Event> =
        events[..50].iter().map(|event| event.clone().into_event()).collect();
    theirs[0].content = "forged".into();
    let theirs = Arc::new(Mutex::new(theirs));
    import(&stoa, &events[40..]);
    let url = old_relay(theirs.clone()).await;
    let output = block_in_place(|| stoa.output(&["sync", &url]));
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(1), &b"received 39; sent 10; failed 1\n"[..])
    );
    assert_eq!((stoa.json(&["export"]).len(), theirs.lock().len()), (59, 60));
}
