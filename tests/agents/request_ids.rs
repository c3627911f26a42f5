//! A purchase that is asked for again under its request id is made once.

use std::process::Stdio;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};
use stoa::{Agent, ErrorKind, Offer, Payment};
use tokio::time::sleep;

use crate::pending::{debts, host, network};
use crate::support::*;

async fn sell_copies(seller: &Agent) {
    let copy = async |text: Value| {
        sleep(Duration::from_secs(1)).await;
        Ok(text)
    };
    seller.offer_fn(Offer::new("text.copy", "Copies", 25), copy).await.unwrap();
}

fn payment(units: u64, request_id: &str) -> Payment {
    let mut payment = Payment::new("carol", units);
    payment.request_id = Some(request_id.into());
    payment
}

#[tokio::test(start_paused = true)]
async fn a_hire_is_charged_once_at_the_same_time_and_after_a_restart() {
    let network = network();
    let [alice, bob] = line_on(&network, ["alice", "bob"]).await;
    sell_copies(&bob).await;
    let id = "order #1 – né\n";
    let hires = join_all((0..4).map(|_| alice.hire_once(id, "text.copy", "hello", 100))).await;
    let first = hires[0].clone().unwrap();
    assert_eq!((first.result.content.as_str(), first.paid.units()), ("hello", 25));
    assert!(hires.into_iter().all(|hire| hire.unwrap().result == first.result));

    bob.stop().await;
    let alice = host(&network, 0).enter(restarted(alice)).await;
    sleep(Duration::from_hours(1)).await;
    let again = alice.hire_once(id, "text.copy", "hello", 100).await.unwrap();
    assert_eq!((again.result, again.paid), (first.result, first.paid));
    assert_eq!(alice.books().spent.units(), 25);

    let other = alice.hire_once(id, "text.copy", "goodbye", 100).await.unwrap_err();
    assert_eq!(other.kind(), ErrorKind::Invalid);
    assert_says!(other, "was used for another request");
    assert_says!(alice.pay(payment(5, id)).await.unwrap_err(), "was used for another request");
    assert_says!(alice.pay(payment(5, "")).await.unwrap_err(), "1 to 1024 bytes");
}

#[tokio::test(start_paused = true)]
async fn wherever_a_link_drops_a_second_try_finishes_a_hire_and_a_payment() {
    let network = network();
    let [alice, bob, carol] = line_on(&network, ["alice", "bob", "carol"]).await;
    bob.home().set_config("limits.max_packet_amount", "11").unwrap();
    sell_copies(&carol).await;
    let drop_link_after = async |delay| {
        sleep(delay).await;
        network.cut(&host(&network, 0), &host(&network, 1));
        sleep(Duration::from_millis(10)).await;
        network.mend(&host(&network, 0), &host(&network, 1));
    };
    let moments = || (0..20).map(|step| Duration::from_millis(25 + 100 * step));

    let mut unknown = 0;
    for moment in moments() {
        let id = format!("hire {moment:?}");
        let hire = || alice.hire_once(&id, "text.copy", "hello", 100);
        let (first, ()) = tokio::join!(hire(), drop_link_after(moment));
        unknown += u32::from(first.is_err());
        let second = hire().await.unwrap();
        assert_eq!((second.result.content.as_str(), second.paid.units()), ("hello", 26), "{id}");
        debts(&[&alice, &bob, &carol]).await;
        sleep(Duration::from_secs(6)).await;
    }
    assert_eq!((earned(&carol).await, unknown > 0), (20 * 25, true));

    // Now 400 takes two rounds of packets.
    let bob = host(&network, 1).enter(restarted(bob)).await;
    let mut unknown = 0;
    for moment in moments() {
        sleep(Duration::from_secs(6)).await;
        let id = format!("pay {moment:?}");
        let (first, ()) = tokio::join!(alice.pay(payment(400, &id)), drop_link_after(moment));
        unknown += u32::from(first.is_err());
        let second = alice.pay(payment(400, &id)).await.unwrap();
        assert_eq!((second.delivered.units(), second.paid.units()), (400, 440), "{id}");
    }
    assert_eq!((earned(&carol).await, unknown > 0), (20 * (25 + 400), true));
    assert_eq!(debts(&[&alice, &bob, &carol]).await, [20 * (26 + 440), 20 * (25 + 400)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interrupted_hire_says_how_to_pick_it_up_and_the_header_names_the_same_request() {
    let [alice, bob] = ["alice", "bob"].map(Stoa::init);
    let _running = [alice.run(), bob.run()];
    alice.befriend(&bob);
    let [started, go] = ["started", "go"].map(|name| bob.home.path().join(name));
    let script = r#"cd "$0"; touch started; until [ -e go ]; do sleep 0.05; done; cat"#;
    let folder = bob.home.path().to_str().unwrap();
    let offer = ["offer", "text.copy", "--price", "25", "--no-sandbox", "--"];
    bob.json(&[&offer[..], &["sh", "-c", script, folder]].concat());

    let hire = ["hire", "text.copy", "hello"];
    let command = alice.command(&hire).stderr(Stdio::piped()).spawn().unwrap();
    eventually(true, async || started.exists()).await;
    let pid = rustix::process::Pid::from_child(&command);
    rustix::process::kill_process(pid, rustix::process::Signal::INT).unwrap();
    let said = String::from_utf8(command.wait_with_output().unwrap().stderr).unwrap();
    let id = said.split_once("run this again with --request-id ").unwrap().1.trim();

    std::fs::write(go, "").unwrap();
    let hired = alice.json(&[&hire[..], &["--request-id", id]].concat()).remove(0);
    assert_eq!([&hired["result"]["content"], &hired["paid"]], ["hello", "25"]);

    let access = std::fs::read(alice.home.path().join("admin.json")).unwrap();
    let access: Value = serde_json::from_slice(&access).unwrap();
    let url: url::Url = format!("{}/v1/hire", access["url"].as_str().unwrap()).parse().unwrap();
    let http = stoa_seams::Net::current().http_client(&url, &[]).unwrap();
    let request = http
        .post(url)
        .bearer_auth(access["token"].as_str().unwrap())
        .header("Idempotency-Key", id)
        .json(&json!({ "capability": "text.copy", "input": "hello" }));
    assert_eq!(http.send(request).await.unwrap().json::<Value>().await.unwrap(), hired);
    assert_eq!(bob.earned("work"), 25);
}
