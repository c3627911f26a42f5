//! Whom the relay lets in beside its rule, and whom it keeps out: the owner's inbox, its other names, bans.

use serde_json::json;
use stoa::{Draft, Keys};

use crate::support::{Nostr, Stoa};

fn relay(settings: &[(&str, &str)]) -> Stoa {
    let stoa = Stoa::init("relay");
    settings.iter().for_each(|(key, value)| stoa.set(key, value));
    stoa
}

#[tokio::test]
async fn a_client_that_asks_for_private_kinds_among_others_is_told_to_log_in() {
    let stoa = relay(&[("relay.read", "open"), ("relay.write", "open")]);
    let _running = stoa.run();
    let keys = Keys::generate();
    let mut client = Nostr::connect(&stoa.url).await;
    for kind in [1, 4] {
        assert_eq!(client.publish(&keys.sign(Draft::new(kind, "hello"))).await, "true ");
    }
    for filters in [json!({ "kinds": [1, 4] }), json!([{ "kinds": [1] }, { "kinds": [1059] }])] {
        let (public, closed) = client.read(filters).await;
        assert_eq!(Vec::from_iter(public.iter().map(|event| event.kind)), [1]);
        assert_says!(closed.unwrap_or_default(), "auth-required:");
    }
    assert_says!(client.ask(json!(["COUNT", "a", { "kinds": [1, 4] }])).await, "auth-required:");
    client.log_in(&keys).await;
    assert_eq!(client.events(json!({ "kinds": [1, 4] })).await.len(), 2);
}

#[tokio::test]
async fn an_inbox_takes_what_strangers_send_the_owner_up_to_its_quota() {
    let stoa = relay(&[("relay.write", "follows")]);
    let owner = stoa.key().to_string();
    let letter = |kind, to: &str| Keys::generate().sign(Draft::new(kind, "x").tag(["p", to]));
    let running = stoa.run();
    assert_says!(Nostr::connect(&stoa.url).await.publish(&letter(1059, &owner)).await, "false");
    drop(running);

    stoa.set("relay.inbox", "true");
    stoa.set("relay.inbox_bytes", "1000");
    let _running = stoa.run();
    let mut client = Nostr::connect(&stoa.url).await;
    let other = Keys::generate().public_key().to_string();
    for (kind, to, verdict) in [
        (1059, &owner, "true"),
        (9735, &owner, "true"),
        (1059, &other, "false auth-required:"),
        (1, &owner, "false auth-required:"),
        (1059, &owner, "false blocked: the inbox is full"),
    ] {
        assert_says!(client.publish(&letter(kind, to)).await, verdict);
    }
    stoa.json(&["delete", "-k", "9735"]);
    assert_says!(client.publish(&letter(1059, &owner)).await, "true");
}

#[tokio::test]
async fn a_login_may_name_any_of_the_relays_names() {
    let stoa = relay(&[("relay.names", "wss://second.example.com,third.example.com")]);
    let _running = stoa.run();
    let mut client = Nostr::connect(&stoa.url).await;
    for (name, verdict) in [("second", "true"), ("third", "true"), ("fourth", "false")] {
        let login = Draft::new(22242, "").tag(["relay", &format!("wss://{name}.example.com/")]);
        let login = Keys::generate().sign(login.tag(["challenge", &client.challenge]));
        assert_says!(client.verdict(json!(["AUTH", login])).await, verdict);
    }
    assert_says!(stoa.fails(2, &["config", "set", "relay.names", "not a name"]), "relay.names");
}

#[tokio::test]
async fn a_ban_is_a_verb() {
    let stoa = relay(&[("relay.read", "open"), ("relay.write", "open")]);
    let keys = Keys::generate();
    let key = keys.public_key().to_string();
    stoa.json(&["ban", &key, "--reason", "spam"]);
    assert_eq!(stoa.json(&["ban"]), [json!({ "pubkey": key, "reason": "spam" })]);
    let _running = stoa.run();
    let mut client = Nostr::connect(&stoa.url).await;
    let note = keys.sign(Draft::note("hello"));
    assert_says!(client.publish(&note).await, "false blocked:");
    stoa.json(&["unban", &key]);
    assert_eq!(client.publish(&note).await, "true ");

    stoa.json(&["ban", "--event", &note.id.to_string()]);
    assert_eq!(client.events(json!({ "kinds": [1] })).await, []);
    assert_says!(stoa.fails(2, &["ban", &stoa.key().to_string()]), "own key");
    assert_says!(stoa.fails(2, &["unban", &key]), "not banned");
}

#[test]
fn an_event_is_named_as_nostr_clients_show_it() {
    // Computed by nostr-tools.
    const NAMES: [&str; 2] = [
        "note14w46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w4sfreljc",
        "nostr:nevent1qvzqqqqqqyqzp2at4w46h2at4w46h2at4w46h2at4w46h2at4w46h2at4w46h2atp4jzkt",
    ];
    let stoa = relay(&[]);
    let id = "ab".repeat(32);
    for name in NAMES {
        assert_eq!(stoa.json(&["ban", "--event", name])[0]["id"], id);
        stoa.json(&["unban", "--event", &id.to_uppercase()]);
        assert_eq!(stoa.json(&["query", "--id", name]).len(), 0);
    }
    assert_says!(stoa.fails(2, &["ban", "--event", &stoa.key().to_npub()]), "64 hex digits");
}

#[tokio::test]
async fn a_ban_ends_the_subscriptions_that_the_key_has_open() {
    let stoa = relay(&[("relay.read", "open"), ("relay.write", "open")]);
    let _running = stoa.run();
    let keys = Keys::generate();
    let key = keys.public_key().to_string();
    let mut reader = Nostr::logged_in(&stoa.url, &keys).await;
    assert_eq!(reader.ask(json!(["REQ", "mail", { "kinds": [4] }])).await[0], "EOSE");
    stoa.json(&["ban", &key]);

    let letter = Keys::generate().sign(Draft::new(4, "hello").tag(["p", &key]));
    assert_eq!(Nostr::connect(&stoa.url).await.publish(&letter).await, "true ");
    let closed = json!(["CLOSED", "mail", "blocked: the operator has banned this key"]);
    assert_eq!(reader.next().await, Some(closed));
}

#[test]
fn a_banned_agent_cannot_hire() {
    let [buyer, seller] = ["buyer", "seller"].map(Stoa::init);
    seller.json(&["offer", "text.copy", "Copies", "--price", "1", "--", "cat"]);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    buyer.json(&["hire", "text.copy", "before"]);
    seller.json(&["ban", "buyer"]);
    assert_says!(buyer.fails(1, &["hire", "text.copy", "after"]), "banned");
}
