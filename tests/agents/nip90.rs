//! Jobs from plain Nostr clients.

use axum::response::IntoResponse;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;
use stoa::{Access, Agent, Draft, Event, Keys};
use stoa_identity::SharedKey;

use crate::support::{Nostr, Web, agent, agent_with, earned, eventually, stored};
use crate::work::script;

async fn machine(allows_private_urls: bool) -> Agent {
    let agent = agent_with("machine", |config| {
        config.relay.read = Access::Open;
        config.relay.write = Access::Open;
        config.allow_private_urls = allows_private_urls;
    })
    .await;
    let mut offer = script("text.shout", 20, r#"tr a-z A-Z; echo "$STOA_PARAMS""#);
    offer.kind = 5001;
    agent.offer(offer).await.unwrap();
    agent
}

fn request(to: &Agent, content: &str) -> Draft {
    Draft::new(5001, content).tag(["p", &to.public_key().to_string()])
}

/// Publishes a request, and gives the first answer that `is_it` takes.
async fn answer(to: &Agent, job: &Event, is_it: impl Fn(&Event) -> bool) -> Event {
    let mut client = Nostr::connect(to.url()).await;
    assert_says!(client.publish(job).await, "true");
    client.send(json!(["REQ", "answers", { "#e": [job.id] }])).await;
    loop {
        let event = serde_json::from_value::<Event>(client.next().await.unwrap()[2].clone()).ok();
        if let Some(event) = event.filter(&is_it) {
            return event;
        }
    }
}

fn has_status(status: &str) -> impl Fn(&Event) -> bool {
    move |event| event.kind == 7000 && event.tag_values("status").eq([status])
}

async fn customer(of: &Agent, credit: u64) -> Keys {
    let keys = Keys::generate();
    of.grant_credit(keys.public_key(), credit.into(), "a test").await.unwrap();
    keys
}

#[tokio::test]
async fn a_published_request_is_told_the_price_and_then_answered_once_from_credit() {
    let machine = machine(false).await;
    let keys = Keys::generate();
    let job =
        keys.sign(request(&machine, "").tag(["i", "hello", "text"]).tag(["param", "tone", "loud"]));
    let asking = answer(&machine, &job, has_status("payment-required")).await;
    assert!(asking.tag_values("price").eq(["20"]));

    machine.grant_credit(keys.public_key(), 100.into(), "a test").await.unwrap();
    for _ in 0..2 {
        let result = answer(&machine, &job, |event| event.kind == 6001).await;
        assert_eq!(result.content, r#"HELLO{"tone":"loud"}"#);
        assert!(
            result.tag_values("p").eq([keys.public_key().to_string()])
                && result.tag_values("i").eq(["hello"])
        );
        assert_eq!(
            serde_json::from_str::<Event>(result.tag_values("request").next().unwrap()).unwrap(),
            *job
        );
    }
    let chained = keys.sign(request(&machine, "").tag(["i", &job.id.to_string(), "job"]));
    assert_says!(
        answer(&machine, &chained, |event| event.kind == 6001).await.content,
        r#"HELLO{"TONE""#
    );
    assert_eq!(earned(&machine).await, 40);
}

#[tokio::test]
async fn a_request_that_could_be_for_several_offers_buys_none() {
    let machine = machine(false).await;
    let keys = customer(&machine, 1000).await;
    let ask = async |cap: Option<&str>| {
        let mut draft = request(&machine, "hello").tag(["nonce", &stoa_identity::random_nonce()]);
        draft.kind = 5999;
        draft.tags.extend(cap.map(|name| vec!["cap".into(), name.into()]));
        let is_end = |event: &Event| event.kind == 6999 || has_status("error")(event);
        answer(&machine, &keys.sign(draft), is_end).await
    };
    machine.offer(script("text.copy", 5, "cat")).await.unwrap();
    assert_eq!(ask(None).await.content, "hello");

    machine.offer(script("audio.reverse", 300, "rev")).await.unwrap();
    assert_says!(json!(ask(None).await), "a `cap` tag must name one of audio.reverse, text.copy");
    assert_eq!(ask(Some("text.copy")).await.content, "hello");
    assert_eq!(earned(&machine).await, 10);
}

#[tokio::test]
async fn an_author_is_told_why_a_request_is_not_taken_and_may_hide_which_offer_it_is_for() {
    let machine = machine(false).await;
    let keys = customer(&machine, 100).await;
    let mut client = Nostr::connect(machine.url()).await;
    client.log_in(&keys).await;
    let late = request(&machine, "hello").at(stoa_identity::unix_now() - 700);
    let mut unserved = request(&machine, "hello");
    unserved.kind = 5002;
    let hidden = keys.encrypt_nip04(&machine.public_key(), r#"[["cap","text.other"]]"#).unwrap();
    let secretive = request(&machine, &hidden).tag(["encrypted"]);
    let unmarked = request(&machine, &hidden);
    for (draft, cause) in [
        (late, "clock"),
        (unserved, "handles kind 5002"),
        (secretive, "text.other is not offered"),
        (unmarked, "no `encrypted` tag"),
    ] {
        let job = keys.sign(draft);
        client.publish(&job).await;
        assert_says!(json!(answer(&machine, &job, has_status("error")).await), cause);
    }
    assert_eq!(earned(&machine).await, 0);
}

#[tokio::test]
async fn encrypted_parameters_get_an_encrypted_result() {
    let machine = machine(false).await;
    let keys = customer(&machine, 20).await;
    let theirs = machine.public_key();
    let hidden = keys.encrypt_nip04(&theirs, r#"[["i","secret","text"]]"#).unwrap();
    let job = keys.sign(request(&machine, &hidden).tag(["encrypted"]));
    let result = answer(&machine, &job, |event| event.kind == 6001).await;
    assert_eq!(keys.decrypt_nip04(&theirs, &result.content).unwrap(), "SECRET{}");
}

#[tokio::test]
async fn parameters_under_nip_44_get_a_result_under_nip_44() {
    let machine = machine(false).await;
    let keys = customer(&machine, 40).await;
    let shared = SharedKey::derive(&keys, &machine.public_key()).unwrap();
    let result_for = async |tags: serde_json::Value| {
        let hidden = STANDARD.encode(shared.encrypt(tags.to_string().as_bytes()).unwrap());
        let job = keys.sign(request(&machine, &hidden).tag(["encrypted"]));
        let is_end = |event: &Event| event.kind == 6001 || has_status("error")(event);
        let result = answer(&machine, &job, is_end).await;
        (job.id, shared.decrypt(&STANDARD.decode(result.content).unwrap()).unwrap())
    };
    let (first, output) = result_for(json!([["i", "secret", "text"]])).await;
    assert_eq!(output, b"SECRET{}");
    assert_eq!(result_for(json!([["i", first, "job"]])).await.1, b"SECRET{}{}");
}

#[tokio::test]
async fn an_offer_is_announced_free_by_nip_89_until_it_is_withdrawn() {
    let machine = agent("machine").await;
    let mut offer = script("text.shout", 20, "tr a-z A-Z");
    offer.kind = 5001;
    machine.offer(offer).await.unwrap();
    let mut client = Nostr::connect(machine.url()).await;
    let found = client.events(json!({ "kinds": [31990], "#k": ["5001"] })).await;
    let about: serde_json::Value = serde_json::from_str(&found[0].content).unwrap();
    assert_eq!([&about["name"], &about["about"]], ["text.shout", "Runs a script"]);
    machine.withdraw_offer("text.shout").await.unwrap();
    assert_eq!(client.events(json!({ "kinds": [31990] })).await, []);
}

#[tokio::test]
async fn a_private_url_is_an_input_only_if_the_operator_allows_it() {
    let web = Web::serve(async |_, _| "a page".into_response()).await;
    for is_allowed in [false, true] {
        let machine = machine(is_allowed).await;
        let job =
            customer(&machine, 20).await.sign(request(&machine, "").tag(["i", &web.url, "url"]));
        let end =
            answer(&machine, &job, |event| event.kind == 6001 || has_status("error")(event)).await;
        assert_eq!(end.content == "A PAGE{}", is_allowed);
        assert_eq!(earned(&machine).await > 0, is_allowed);
        assert_eq!(web.asked.lock().len(), usize::from(is_allowed));
    }
}

#[tokio::test]
async fn a_deletion_cancels_a_job_and_answers_reach_the_relays_that_it_names() {
    let elsewhere = machine(false).await;
    let machine = machine(true).await;
    let mut endless = script("text.shout", 20, "sleep 600");
    endless.kind = 5001;
    machine.offer(endless).await.unwrap();
    let keys = customer(&machine, 20).await;
    let job = keys.sign(request(&machine, "").tag(["relays", elsewhere.url()]));
    answer(&machine, &job, has_status("processing")).await;
    Nostr::connect(machine.url())
        .await
        .publish(&keys.sign(Draft::new(5, "").tag(["e", &job.id.to_string()])))
        .await;
    let errors = async || {
        stored(&elsewhere, stoa::Filter::new().kind(7000))
            .await
            .iter()
            .filter(|event| has_status("error")(event))
            .count()
    };
    eventually(1, errors).await;
    assert_eq!(machine.job(&job.id.to_string()).await.unwrap().refunded.units(), 20);
}
