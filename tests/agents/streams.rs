//! Output that is read as it comes, from each kind of offer, and what a buyer that stops has paid.

use std::convert::Infallible;
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::json;
use stoa::{Agent, ErrorKind, Hire, Hiring, Job, Offer, PricingModel, Progress};
use tokio::time::{Instant, sleep};

use crate::support::*;

/// What llama.cpp's server sent, with SmolLM2-135M-Instruct, when asked for the capital of France.
const RECORDING: &str = include_str!("../data/llama_cpp.sse");
const TOKEN_TIME: Duration = Duration::from_millis(300);
const ROUND_TRIP: Duration = Duration::from_millis(100);

/// Sends the pieces one by one, and counts those that it has sent.
fn trickle(media_type: &str, pieces: Vec<String>, sent: Arc<AtomicUsize>) -> Response {
    let send = move |piece| {
        let sent = sent.clone();
        async move {
            sleep(TOKEN_TIME).await;
            sent.fetch_add(1, Ordering::Relaxed);
            Ok::<_, Infallible>(piece)
        }
    };
    let body = Body::from_stream(stream::iter(pieces).then(send));
    ([("content-type", media_type.to_owned())], body).into_response()
}

/// Alice can buy `text.chat` from Carol, across Bob, for 1 a token.
struct Chat {
    alice: Agent,
    carol: Agent,
    events_sent: Arc<AtomicUsize>,
    bob: Agent,
    _network: Simulation,
}

impl Chat {
    async fn sending(events: Vec<String>) -> Self {
        Self::offering(events, |_| {}).await
    }

    async fn offering(events: Vec<String>, adjust: impl FnOnce(&mut Offer)) -> Self {
        let network = Simulation::start();
        network.set_latency(ROUND_TRIP / 4);
        let hosts = [1, 2, 3].map(|number| network.host([10, 0, 0, number]));
        let alice = agent_at(&hosts[0], "alice").await;
        let bob = agent_at(&hosts[1], "bob").await;
        let carol = agent_at(&hosts[2], "carol").await;
        let [alice, bob, carol] = in_line(vec![alice, bob, carol]).await;
        let events_sent = Arc::<AtomicUsize>::default();
        let counter = events_sent.clone();
        let answer = move |_, _| {
            std::future::ready(trickle("text/event-stream", events.clone(), counter.clone()))
        };
        let web = hosts[2].enter(Web::serve(answer)).await;
        let mut offer = Offer::new("text.chat", "Talks", 1);
        offer.chat = Some(web.url);
        offer.model = Some("smollm2".into());
        offer.pricing = PricingModel::PerToken;
        offer.cap = Some(4000.into());
        offer.time_limit = "10m".parse().unwrap();
        adjust(&mut offer);
        carol.offer(offer).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        Self { alice, carol, events_sent, bob, _network: network }
    }

    async fn of_words(count: usize) -> Self {
        Self::sending(events_of(&vec!["word "; count])).await
    }

    fn ask(&self, adjust: impl FnOnce(&mut Hire)) -> Hiring {
        let mut hire = streamed("text.chat", "Talk");
        adjust(&mut hire);
        self.alice.begin_hire(hire)
    }

    fn escrow(&self) -> u64 {
        self.carol.books().escrow.values().map(|amount| amount.units()).sum()
    }
}

fn events_of(pieces: &[&str]) -> Vec<String> {
    let event =
        |piece| format!("data: {}\n\n", json!({ "choices": [{ "delta": { "content": piece } }] }));
    pieces.iter().map(event).chain(["data: [DONE]\n\n".into()]).collect()
}

fn streamed(capability: &str, input: &str) -> Hire {
    let mut hire = Hire::new(capability, input);
    hire.stream = true;
    hire
}

async fn next_delta(hiring: &mut Hiring) -> Option<String> {
    match hiring.next().await? {
        Progress::Delta(text) => Some(text),
        other => panic!("{other:?}"),
    }
}

async fn deltas(hiring: &mut Hiring) -> Vec<String> {
    let mut all = Vec::new();
    while let Some(text) = next_delta(hiring).await {
        all.push(text);
    }
    all
}

fn recorded_events() -> Vec<String> {
    RECORDING.split_inclusive("\n\n").map(String::from).collect()
}

#[tokio::test(start_paused = true)]
async fn llama_cpps_first_token_comes_one_round_trip_late_and_its_usage_is_paid() {
    let chat = Chat::sending(recorded_events()).await;
    chat.ask(|hire| hire.input = "Warm".into()).finish().await.unwrap();

    let started = Instant::now();
    let mut hiring = chat.ask(|_| {});
    assert_eq!(next_delta(&mut hiring).await.unwrap(), "The");
    // The first event has only the role.
    let lateness = started.elapsed() - 2 * TOKEN_TIME;
    assert!(lateness < ROUND_TRIP * 5 / 4, "{lateness:?}");
    assert_eq!(deltas(&mut hiring).await, [" capital", " of", " France", " is", " Paris", "."]);
    let outcome = hiring.finish().await.unwrap();
    assert_eq!(outcome.result.content, "The capital of France is Paris.");
    assert_eq!((outcome.paid.units(), outcome.was_stopped()), (45 + 1, false));
    assert_eq!(earned(&chat.carol).await, 2 * 45);
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_breaks_off_is_refunded() {
    let chat = Chat::sending(recorded_events()[..4].to_vec()).await;
    let mut hiring = chat.ask(|_| {});
    assert_eq!(deltas(&mut hiring).await.concat(), "The capital of");
    assert_says!(hiring.finish().await.unwrap_err(), "broke off");
    assert_eq!((earned(&chat.carol).await, chat.escrow()), (0, 0));
    assert_eq!(chat.carol.books().prepaid[&chat.alice.public_key()].units(), 256);
}

#[tokio::test(start_paused = true)]
async fn a_long_answer_is_paid_in_instalments_that_keep_ahead_of_it() {
    let chat = Chat::of_words(700).await;
    let mut hiring = chat.ask(|_| {});
    let mut escrows = Vec::new();
    let mut words = 0;
    while let Some(text) = next_delta(&mut hiring).await {
        words += text.matches("word").count() as u64;
        if words < 700 {
            assert!(chat.escrow() >= words);
            escrows.push(chat.escrow());
        }
    }
    escrows.dedup();
    assert_eq!(escrows, [256, 512, 1024]);
    let outcome = hiring.finish().await.unwrap();
    assert_eq!((words, outcome.paid.units(), outcome.change.units()), (700, 701 + 3, 1024 - 701));
    assert_eq!((earned(&chat.carol).await, chat.escrow()), (701, 0));
}

#[tokio::test(start_paused = true)]
async fn an_instalment_shrinks_to_the_credit_that_is_left() {
    let chat = Chat::of_words(700).await;
    let credit = stoa::FollowOptions::default().credit(800);
    chat.bob.follow_with(chat.alice.url(), credit).await.unwrap();
    let outcome = chat.ask(|_| {}).finish().await.unwrap();
    assert_eq!((outcome.result.content.len(), outcome.was_stopped()), (5 * 700, false));
}

#[tokio::test(start_paused = true)]
async fn json_is_streamed_as_it_was_written_and_paid_for_though_it_was_cut_short() {
    for (pieces, is_whole) in
        [(&[r#"{"a": "#, "1, ", r#""b": 2}"#][..], true), (&[r#"{"a": "#], false)]
    {
        // All but the first come at once, and so as the job ends.
        let events = events_of(pieces);
        let events = vec![events[0].clone(), events[1..].concat()];
        let schema = Some(r#"{"type": "object"}"#.into());
        let chat = Chat::offering(events, |offer| offer.output_schema = schema).await;
        let mut hiring = chat.ask(|_| {});
        assert_eq!(deltas(&mut hiring).await.concat(), pieces.concat());
        let outcome = hiring.finish().await.unwrap();
        assert_eq!(
            (outcome.result.content.clone(), !outcome.was_stopped()),
            (pieces.concat(), is_whole)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_buyer_that_stops_pays_for_what_it_got_and_the_work_stops() {
    let chat = Chat::of_words(700).await;
    let mut hiring = chat.ask(|_| {});
    for _ in 0..10 {
        next_delta(&mut hiring).await.unwrap();
    }
    let outcome = hiring.stop().await.unwrap();
    assert!(outcome.was_stopped());
    assert_eq!((outcome.result.content.clone(), outcome.paid.units()), ("word ".repeat(10), 12));

    // To drop a hire is to stop it too.
    next_delta(&mut chat.ask(|hire| hire.input = "More".into())).await.unwrap();
    sleep(100 * TOKEN_TIME).await;
    assert!(chat.events_sent.load(Ordering::Relaxed) <= 11 + 2);
    assert_eq!((earned(&chat.carol).await, chat.escrow()), (11 + 2, 0));
}

#[tokio::test(start_paused = true)]
async fn a_buyer_that_vanishes_is_charged_no_more_than_it_has_paid_in() {
    let chat = Chat::of_words(700).await;
    let mut hiring = chat.ask(|_| {});
    next_delta(&mut hiring).await.unwrap();
    chat.bob.stop().await;
    sleep(700 * TOKEN_TIME).await;
    assert_eq!((earned(&chat.carol).await, chat.escrow()), (256, 0));
    assert!(chat.events_sent.load(Ordering::Relaxed) < 400);
}

#[tokio::test(start_paused = true)]
async fn a_job_reserves_what_its_max_tokens_can_cost_and_not_the_cap() {
    let chat = Chat::of_words(5).await;
    let error = chat.ask(|hire| hire.max = 300).finish().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OverLimit);
    assert_says!(error, "asks 1280");
    let short = chat.ask(|hire| {
        hire.max = 300;
        hire.params.push(("max_tokens".into(), "20".into()));
    });
    assert_eq!(short.finish().await.unwrap().paid.units(), 6 + 1);
}

#[tokio::test(start_paused = true)]
async fn an_endpoint_and_a_function_stream_only_if_their_offers_say_so() {
    let _network = Simulation::start();
    let [alice, bob] = line(["alice", "bob"]).await;
    let pieces = || ["één ", "twee ", "drie"].map(String::from);
    let web =
        Web::serve(
            move |_, _| async move { trickle("text/plain", pieces().into(), Arc::default()) },
        )
        .await;
    let count = move |_, job: Job| async move {
        for piece in pieces() {
            sleep(TOKEN_TIME).await;
            job.emit(&piece).await?;
        }
        Ok(pieces().concat().into())
    };
    for (stream, expected) in [(None, vec![pieces().concat()]), (Some(true), pieces().into())] {
        let mut offer = Offer::new("text.count", "Counts", 5);
        offer.stream = stream;
        bob.offer_job_fn(offer.clone(), count).await.unwrap();
        offer.name = Some("text.fetch".into());
        offer.url = Some(web.url.clone());
        bob.offer(offer).await.unwrap();
        for capability in ["text.count", "text.fetch"] {
            let mut hiring = alice.begin_hire(streamed(capability, &format!("{stream:?}")));
            assert_eq!(deltas(&mut hiring).await, expected, "{capability}");
            assert_eq!(hiring.finish().await.unwrap().paid.units(), 5);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_line_prints_a_programs_output_at_once_and_stops_it_when_interrupted() {
    let buyer = Stoa::init("buyer");
    let seller = Stoa::init("seller");
    let pid_file = seller.home.path().join("pid");
    let script =
        format!("echo $$ > {}; printf 'one\\033[2J\\n'; exec sleep 50", pid_file.display());
    let offer = ["offer", "text.slow", "Is slow", "--price", "9", "--stream", "--no-sandbox", "--"];
    seller.json(&[&offer[..], &["sh", "-c", &script]].concat());
    let _running = [buyer.run(), seller.run()];
    buyer.befriend(&seller);

    let mut command = buyer.command(&["hire", "text.slow", "go", "--stream", "--json"]);
    let mut hire = Process(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(hire.0.stdout.take().unwrap()).lines();
    let mut next = || serde_json::from_str::<serde_json::Value>(&lines.next().unwrap().unwrap());
    assert_eq!(next().unwrap(), json!({ "delta": "one\u{1b}[2J\n" }));

    assert!(hire.stop_with("INT").success());
    assert_eq!(next().unwrap()["result"]["content"], "one\u{1b}[2J\n");
    let mut said = String::new();
    hire.0.stderr.take().unwrap().read_to_string(&mut said).unwrap();
    assert_says!(said, "paid 9");
    assert_says!(said, "stopped before its end");
    let pid = std::fs::read_to_string(pid_file).unwrap();
    let is_running = async || {
        let mut probe = std::process::Command::new("sh");
        probe.args(["-c", &format!("kill -0 {pid}")]).output().unwrap().status.success()
    };
    eventually(false, is_running).await;
    assert_eq!(seller.earned("work"), 9);
}
