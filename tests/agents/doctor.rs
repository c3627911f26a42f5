//! What the doctor, `status` and `jobs` say of an agent that is failing, and of one that is not.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use serde_json::json;
use stoa::{Draft, Keys};

use crate::operations::problems;
use crate::support::*;

fn problem_with(stoa: &Stoa, check: &str) -> String {
    let found = problems(stoa).into_iter().find(|(name, _)| name == check);
    found.map(|(_, says)| says).unwrap_or_default()
}

#[test]
fn a_zeroed_page_is_found_in_either_database() {
    const PAGE: usize = 4096;
    let stoa = Stoa::init("alice");
    let keys = Keys::generate();
    let notes = (0..50).map(|number| Draft::note(format!("note {number}")));
    let drafts = notes.chain([Draft::note("long ".repeat(2500) + "its end")]);
    let events = json!(Vec::from_iter(drafts.map(|draft| keys.sign(draft))));
    assert!(stoa.piped(&["import"], events.to_string().as_bytes()).status.success());
    stoa.json(&["credit", "grant", &keys.public_key().to_string(), "5", "--reason", "a present"]);
    assert_eq!(problems(&stoa), []);

    for (name, words) in
        [("events.db", "note 7"), ("events.db", "its end"), ("ledger.db", "a present")]
    {
        let path = stoa.home.path().join(name);
        let whole = std::fs::read(&path).unwrap();
        let at = whole.windows(words.len()).rposition(|it| it == words.as_bytes()).unwrap();
        let file = std::fs::OpenOptions::new().write(true).open(&path).unwrap();
        file.write_all_at(&[0; PAGE], (at - at % PAGE) as u64).unwrap();
        assert_says!(problem_with(&stoa, "files"), name);
        std::fs::write(&path, whole).unwrap();
    }
}

#[test]
fn a_key_that_is_blank_or_on_two_lines_counts_as_missing() {
    let seller = Stoa::init("seller");
    let url = format!("http://127.0.0.1:{}", free_port());
    seller.json(&["offer", "text.web", "Asks", "--price", "1", "--url", &url, "--key-env", "KEY"]);
    for key in ["", " \r\n", "one\ntwo"] {
        let mut running = seller.command(&["run", "--json"]);
        running.env("KEY", key);
        let _running = Process::until_ready(running);
        assert_says!(problem_with(&seller, "offer"), "KEY is not set");
    }
}

#[test]
fn a_missing_key_and_jobs_that_keep_failing_are_shown() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let url = format!("http://127.0.0.1:{}", free_port());
    let endpoint = ["--url", &url, "--key-env", "UNSET_KEY"];
    seller.json(&[&["offer", "text.web", "Asks", "--price", "1"], &endpoint[..]].concat());
    seller.json(&["offer", "text.true", "Tests", "--price", "1", "--", "grep", "true"]);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    assert_says!(problem_with(&seller, "offer"), "UNSET_KEY");
    buyer.fails(1, &["hire", "text.web", "x", "--from", "seller"]);
    seller.json(&["offer", "text.web", "--withdraw"]);

    for number in 0..6 {
        buyer.fails(1, &["hire", "text.true", &number.to_string(), "--from", "seller"]);
    }
    assert_says!(problem_with(&seller, "offer"), "6 jobs");
    let jobs = seller.json(&["jobs"]);
    assert_eq!(jobs.iter().filter(|job| job["state"] == "failed").count(), 7);
    assert_says!(seller.fails(1, &["jobs", jobs[0]["id"].as_str().unwrap()]), "error:");
    buyer.json(&["hire", "text.true", "true", "--from", "seller"]);
    assert_eq!(problems(&seller), []);
}

#[test]
fn hires_that_fail_for_want_of_credit_are_a_problem_at_both_ends() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    seller.set("credit.follow", "1000");
    seller.json(&["offer", "text.copy", "Copies", "--price", "290", "--", "cat"]);
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);
    for input in ["1", "2", "3"] {
        buyer.json(&["hire", "text.copy", input]);
    }
    assert_eq!([problems(&buyer), problems(&seller)], [[], []]);
    buyer.fails(1, &["hire", "text.copy", "4"]);
    buyer.json(&["publish", "--to", "seller", "A small thing still fits"]);
    assert_says!(problem_with(&buyer, "credit"), "seller");
    assert_says!(problem_with(&seller, "credit"), "buyer");

    seller.json(&["follow", &buyer.url, "--credit", "2000"]);
    assert_eq!(problems(&seller), []);
    buyer.json(&["hire", "text.copy", "4"]);
    assert_eq!(problems(&buyer), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_working_channel_is_no_problem_though_the_follow_is_not_returned() {
    let Some(chain) = Anvil::start("coin", 1031, "1").await else { return };
    let alice = Trader::start("alice", &[&chain], &[]).await;
    let bob = Trader::start("bob", &[&chain], &[]).await;
    alice.json(&["follow", &bob.url]);
    assert_says!(problem_with(&alice, "follow"), "channel open");
    alice.json(&["channel", "open", "bob", "500"]);
    alice.buy_from("bob", 1);
    assert_eq!(problems(&alice), []);
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_two_minutes_behind_is_named_and_nothing_is_paid() {
    let network = Simulation::start();
    let hosts = [1, 2].map(|number| network.host([10, 0, 0, number]));
    let alice = agent_at(&hosts[0], "alice").await;
    let bob = agent_at(&hosts[1], "bob").await;
    befriend(&alice, &bob).await;
    fill(&bob, 1, 0).await;
    hosts[1].set_clock_behind(Duration::from_secs(120));
    tokio::time::sleep(Duration::from_secs(60)).await;

    let subscribing = async { alice.client("bob").await?.subscribe(notes()).await.map(drop) };
    assert_says!(hosts[0].enter(subscribing).await.unwrap_err(), "clock");
    assert_eq!(owed(&bob, "alice").await, 0);
    let lead_seen_by =
        |agent: &stoa::Agent| json!(agent.status())["peers"][0]["clock_ahead"].take();
    assert_eq!([lead_seen_by(&alice), lead_seen_by(&bob)], [-120, 120]);

    hosts[1].set_clock_behind(Duration::ZERO);
    tokio::time::sleep(Duration::from_secs(60)).await;
    assert_eq!([lead_seen_by(&alice), lead_seen_by(&bob)], [json!(null), json!(null)]);
}

#[tokio::test(start_paused = true)]
async fn events_from_a_clock_that_was_fast_are_named_with_the_way_to_replace_them() {
    let network = Simulation::start();
    let host = network.host([10, 0, 0, 1]);
    let alice = agent_at(&host, "alice").await;
    let bob = agent_at(&network.host([10, 0, 0, 2]), "bob").await;
    befriend(&alice, &bob).await;
    host.set_clock_behind(Duration::from_hours(2));
    let mending = async {
        assert_says!(alice.unfollow("bob").await.unwrap_err(), "stoa delete");
        let api = Api::of(alice.home());
        let findings = api.send(reqwest::Method::GET, "doctor", Vec::new()).await;
        let findings = findings.text().await.unwrap();
        assert_says!(findings, "its own events are dated");

        let since = findings.split("--since ").nth(1).unwrap().split('`').next().unwrap();
        let since: u64 = since.parse().unwrap();
        let filter = json!({ "authors": [alice.public_key()], "kinds": [3], "since": since });
        api.ask("delete", json!({ "filters": [filter] })).await;
        restarted(alice).await.unfollow("bob").await.unwrap();
    };
    host.enter(mending).await;
}
