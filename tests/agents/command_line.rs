//! The `stoa` command.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};
use stoa::{Draft, Keys};

use crate::support::*;

fn contents(events: &[Value]) -> Vec<&str> {
    events.iter().map(|event| event["content"].as_str().unwrap()).collect()
}

#[test]
fn the_demo_shows_every_step_and_books_that_agree() {
    let steps = Stoa::init("unused").json(&["demo"]);
    let step = |name| steps.iter().find(|step| step["step"] == name).unwrap();
    assert_eq!([&step("store")["paid"], &step("query")["paid"]], ["10", "12"]);
    assert_eq!(step("underpay")["code"], "F03");
    assert_eq!(step("push")["event"]["content"], "Storm warning!");
    let books = steps.iter().filter_map(|step| step["books"]["peers"].as_array()).flatten();
    let balances: Vec<_> = books.map(|account| &account["balance"]).collect();
    assert_eq!(balances, ["-181", "181", "-168", "168"]);
    assert_eq!([&step("hire")["result"]["content"], &step("hire")["paid"]], ["6", "151"]);
}

#[test]
fn init_keeps_a_given_key_private_and_never_overwrites() {
    let stoa = Stoa::init("first");
    let keys = Keys::generate();
    let before = stoa.json(&["id"]);
    assert_says!(stoa.fails(1, &["init", "second"]), "already an agent");
    assert_eq!(stoa.json(&["id"]), before);

    let home = stoa.home.path().join("new folder");
    let in_home =
        |arguments: &[&'static str]| [&["--home", home.to_str().unwrap()], arguments].concat();
    assert_says!(stoa.fails(1, &in_home(&["id"])), "stoa init");
    for wrong in [&["init", "key"][..], &["init", "a.b"], &["init", "a", "--listen", "7700"]] {
        stoa.fails(2, &in_home(wrong));
    }
    assert!(!stoa.fails(2, &in_home(&["init", "a", "--sec", "hunter2"])).contains("hunter2"));
    let secret = format!("\u{feff}{}\r\n", keys.reveal_secret_hex());
    stoa.piped(
        &in_home(&["init", "a", "--sec", "-", "--listen", "127.0.0.1:0"]),
        secret.as_bytes(),
    );
    let id = &stoa.json(&in_home(&["id"]))[0];
    assert_eq!([&id["pubkey"], &id["address"]], [&json!(keys.public_key()), &json!("g.agent.a")]);
    assert!(!id["url"].as_str().unwrap().ends_with(":0"));

    stoa.json(&in_home(&["peer", "add", "p", "--token", "t"]));
    for file in std::fs::read_dir(&home).unwrap() {
        let mode = std::os::unix::fs::MetadataExt::mode(&file.unwrap().metadata().unwrap());
        assert_eq!(mode & 0o777, 0o600);
    }
}

#[test]
fn config_is_set_read_and_checked() {
    let stoa = Stoa::init("a");
    stoa.set("prices.store", "3");
    stoa.set("relay.read", "open");
    assert_eq!(stoa.output(&["config", "get", "prices.store"]).stdout, b"3\n");
    assert_eq!(
        stoa.json(&["config", "get", "relay"])[0],
        json!({ "key": "relay.read", "value": "open" })
    );
    assert_says!(stoa.fails(2, &["config", "set", "prices.stor", "3"]), "no key prices.stor");
    assert_says!(
        stoa.fails(2, &["config", "set", "prices.store", "-1"]),
        "prices.store: an amount"
    );

    let file = stoa.home.path().join("stoa.toml");
    std::fs::write(&file, "\u{feff}name = \"a\"\r\n\r\n[limits]\r\nrate = \"fast\"\r\n").unwrap();
    assert_says!(stoa.fails(1, &["run"]), "stoa.toml: line 4: limits.rate: ");
    stoa.set("limits.rate", "0");
    assert_eq!(stoa.json(&["config", "get", "limits.rate"])[0]["value"], 0);
}

#[test]
fn a_home_takes_one_agent_and_status_fails_without_it() {
    let stoa = Stoa::init("a");
    assert_says!(stoa.fails(1, &["status"]), "not running");
    let running = stoa.run();
    assert_says!(stoa.fails(1, &["run"]), "already running");
    assert_eq!(stoa.json(&["status"])[0]["url"], stoa.url);
    let rival = Stoa::init("b");
    rival.set("listen", &stoa.url["ws://".len()..]);
    assert_says!(rival.fails(1, &["run"]), "cannot listen on");
    drop(running);
    assert_says!(stoa.fails(1, &["status"]), "not running");
}

#[test]
fn a_newer_home_is_refused_untouched() {
    let stoa = Stoa::init("a");
    let newer = r#"{"version": 2, "follows": 7}"#;
    let file = stoa.home.path().join("peers.json");
    std::fs::write(&file, newer).unwrap();
    assert_says!(stoa.fails(1, &["routes"]), "upgrade Stoa");
    assert_eq!(std::fs::read_to_string(file).unwrap(), newer);
}

#[test]
fn each_filter_flag_narrows_a_query_and_text_stays_text() {
    let stoa = Stoa::init("a");
    let id = &stoa.json(&["publish", "-t", "t=x=y", "red \u{1b}[2J\u{9b}"])[0]["id"];
    stoa.json(&["publish", "-k", "7", "blue"]);
    let npub = stoa.json(&["id"])[0]["npub"].clone();
    for (flags, count) in [
        (&["-k", "1", "-k", "7", "-a", npub.as_str().unwrap(), "--since", "1h"][..], 2),
        (&["-i", id.as_str().unwrap()], 1),
        (&["-t", "t=x=y"], 1),
        (&["-l", "1"], 1),
        (&["--search", "BLUE"], 1),
        (&["-k", "1", "--until", "2020-01-01"], 0),
        (&["--filter", r#"{"kinds":[7]}"#], 1),
    ] {
        assert_eq!(stoa.json(&[&["query"], flags].concat()).len(), count, "{flags:?}");
    }
    assert_eq!(contents(&stoa.json(&["query", "-k", "1"])), ["red \u{1b}[2J\u{9b}"]);
    for format in [&["query"][..], &["query", "--json"]] {
        assert!(
            !String::from_utf8(stoa.output(format).stdout).unwrap().contains(['\u{1b}', '\u{9b}'])
        );
    }
    assert_says!(stoa.fails(2, &["query", "--filter", r#"{"kind":[1]}"#]), "no such field");
}

#[test]
fn publish_reports_each_bad_line_and_goes_on() {
    let stoa = Stoa::init("a");
    let keys = Keys::generate();
    let line = |text: &str| {
        String::from_utf8(keys.sign(Draft::note(text).at(text.len() as u64)).to_json()).unwrap()
    };
    let forged = line("xyz").replace("xyz", "forged");
    let text = format!("\u{feff}{}\r\n\r\nnonsense\r\n{forged}\r\n{}", line("é"), line("last"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let output = stoa.piped(&["publish"], &utf16);
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says!(said, "line 3: not a signed event");
    assert_says!(said, "line 4: invalid: the id is not the hash");
    assert_eq!(contents(&stoa.json(&["query", "-k", "1"])), ["last", "é"]);
}

#[test]
fn commands_pay_within_their_limit_whether_or_not_the_agent_is_running() {
    let alice = Stoa::init("alice");
    let bob = Stoa::init("bob");
    let _bob = bob.run();
    let running = alice.run();
    assert_says!(alice.fails(0, &["follow", &bob.url, "--as", "b"]), "does not follow back");
    assert_eq!(bob.json(&["follow", &alice.url, "--credit", "500"])[0]["follows_back"], true);
    assert_says!(alice.fails(1, &["publish", "--to", "b", "--max", "9", "x"]), "limit of 9");

    let keys = Keys::generate();
    let lines =
        (0..3).flat_map(|n| [keys.sign(Draft::note(n.to_string())).to_json(), b"\n".into()]);
    let output =
        alice.piped(&["publish", "--to", "b", "--max", "25"], &lines.flatten().collect::<Vec<_>>());
    assert_says!(String::from_utf8(output.stderr).unwrap(), "published 2, and paid 20");

    let mut subscribing = alice.command(&["subscribe", "b", "-k", "1", "--json"]);
    let mut subscribing =
        Process(subscribing.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let mut lines = BufReader::new(subscribing.0.stdout.take().unwrap()).lines();
    assert_eq!(lines.by_ref().take(2).count(), 2);
    assert!(subscribing.stop_with("INT").success());

    drop(running);
    // From what the subscription left as credit.
    assert_says!(alice.fails(0, &["query", "b", "-k", "1"]), "paid 9 for 2 events");
    let account = json!({
        "peer": "alice", "pubkey": alice.key(), "balance": "120", "held": "0", "credit_limit": "500",
        "written_off": "0", "flagged": false
    });
    let mut accounts = bob.json(&["balances"]);
    accounts[0].as_object_mut().unwrap().remove("unconfirmed").unwrap();
    assert_eq!((alice.owed("b"), accounts), (-120, vec![account]));
    alice.json(&["unfollow", "b"]);
    assert!(alice.json(&["routes"]).is_empty());
}

#[tokio::test]
async fn a_stock_peer_is_added_listed_without_its_token_and_removed() {
    let stoa = Stoa::init("a");
    let _running = stoa.run();
    let url = format!("btp+ws://me:s3cret@127.0.0.1:{}", free_port());
    stoa.json(&["peer", "add", "up", "--token", "s3cret", "--address", "test.up", "--url", &url]);
    assert_says!(
        stoa.fails(2, &["peer", "add", "two", "--token", "s3cret"]),
        "already has that token"
    );
    assert_says!(stoa.fails(2, &["peer", "add", "query", "--token", "t"]), "itself answers");
    let listed = stoa.json(&["peer", "list"]);
    assert!(listed[0]["address"] == "test.up" && !json!(listed).to_string().contains("s3cret"));

    let mut wire = Wire::with_token(&stoa.url, "s3cret").await.unwrap();
    stoa.json(&["peer", "remove", "up"]);
    assert!(wire.next_packet().await.is_none());
    assert!(Wire::with_token(&stoa.url, "s3cret").await.is_none());
}
