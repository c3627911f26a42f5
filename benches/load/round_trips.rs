//! Counts the round trips of each purchase: what a delay adds to its time, divided by that delay.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::time::sleep;

use crate::PLENTY;
use crate::distance::{Delay, Distant, GOSSIP_TIME, ROUND_TRIP, median, read_lines};
use crate::meter::Report;
use crate::notes::Notes;
use crate::relay::publish_all;

const COPY: &[&str] = &["text.copy", "Copies", "--price", "25", "--", "cat"];
const LONG_ANSWER: usize = 5000;
const LIVE_EVENTS: usize = 30_000;
const TRIES: usize = 5;

#[derive(Clone, Copy)]
enum Case {
    SmallQuery,
    SmallHire,
    LongQuery,
    CatchUp,
    Publishing,
    LargeHire,
}

const CASES: [(Case, &str); 6] = [
    (Case::SmallQuery, "A query for 20"),
    (Case::SmallHire, "A small hire"),
    (Case::LongQuery, "A query for 5,000"),
    (Case::CatchUp, "A subscription catches up 5,000"),
    (Case::Publishing, "Publishing 1,000"),
    (Case::LargeHire, "A hire with 900 KiB each way"),
];

fn reading(filter: Value) -> Value {
    json!({ "agent": "seller", "max": PLENTY, "filters": [filter] })
}

fn hiring(padding: usize) -> Value {
    let input = stoa_identity::random_nonce() + &"x".repeat(padding);
    json!({ "capability": "text.copy", "input": input })
}

impl Case {
    /// The verb, its request, and how many lines its reply has.
    fn call(self, notes: &Notes) -> (&'static str, Value, Option<usize>) {
        let latest = |count| reading(json!({ "kinds": [1], "#t": ["old"], "limit": count }));
        match self {
            Self::SmallQuery => ("query", latest(20), Some(21)),
            Self::LongQuery => ("query", latest(LONG_ANSWER), Some(LONG_ANSWER + 1)),
            Self::CatchUp => ("subscribe", latest(LONG_ANSWER), Some(LONG_ANSWER + 1)),
            Self::SmallHire => ("hire", hiring(0), None),
            Self::LargeHire => ("hire", hiring(900 * 1024), None),
            Self::Publishing => {
                let events =
                    Vec::from_iter((0..1000).map(|_| json!({ "event": notes.note(None) })));
                (
                    "publish/many",
                    json!({ "agent": "seller", "max": PLENTY, "events": events }),
                    None,
                )
            }
        }
    }

    async fn time(self, buyer: &Distant, notes: &Notes) -> Duration {
        let (verb, request, lines) = self.call(notes);
        let started = Instant::now();
        let mut response = buyer.post(verb, &request).await;
        match lines {
            Some(count) => read_lines(&mut response, count).await,
            None => {
                while let Some(chunk) = response.chunk().await.unwrap() {
                    assert!(!String::from_utf8_lossy(&chunk).contains(r#"{"error""#));
                }
            }
        }
        let took = started.elapsed();
        drop(response);
        // For a subscription to close, which changes how the next purchase is paid.
        sleep(3 * ROUND_TRIP).await;
        took
    }
}

pub(crate) async fn run(report: &mut Report) {
    let notes = Notes::new(0);
    for (links, path) in [(1, "direct"), (2, "across a hop")] {
        let delay = Delay::default();
        let line = Distant::line(links, &delay, &[COPY]).await;
        let buyer = &line[0];
        let seller = &line[links as usize];
        publish_all(&seller.near_url, &notes.more(LONG_ANSWER, Some("old"))).await;
        for (case, work) in CASES {
            case.time(buyer, &notes).await;
            let mut near = Vec::new();
            let mut far = Vec::new();
            for _ in 0..TRIES {
                for (round_trip, times) in [(Duration::ZERO, &mut near), (ROUND_TRIP, &mut far)] {
                    delay.set(round_trip, links);
                    times.push(case.time(buyer, &notes).await);
                }
            }
            let [near, far] = [near, far].map(median);
            let count = far.saturating_sub(near).div_duration_f64(ROUND_TRIP);
            report.remark(format!(
                "{work}, {path}: {count:.1} round trips ({far:.0?}, and {near:.0?} with no delay)."
            ));
        }
        let rate = live_rate(buyer, seller, &notes).await;
        report.remark(format!("Live events, {path}: {rate:.0} a second."));
    }
    let took = time_round_a_silent_hop().await;
    report.remark(format!("A hire whose hop has gone silent takes {took:.1?} by another."));
}

async fn live_rate(buyer: &Distant, seller: &Distant, notes: &Notes) -> f64 {
    let messages = notes.more(LIVE_EVENTS, Some("live"));
    let mut news = buyer.post("subscribe", &reading(json!({ "#t": ["live"] }))).await;
    read_lines(&mut news, 1).await;
    let started = Instant::now();
    tokio::join!(publish_all(&seller.near_url, &messages), read_lines(&mut news, LIVE_EVENTS));
    LIVE_EVENTS as f64 / started.elapsed().as_secs_f64()
}

async fn time_round_a_silent_hop() -> Duration {
    let delay = Delay::default();
    let line = Distant::line(2, &delay, &[COPY]).await;
    let spare = Distant::start("spare", &delay);
    spare.stoa.befriend(&line[0].stoa);
    spare.stoa.befriend(&line[2].stoa);
    sleep(GOSSIP_TIME).await;
    delay.set(ROUND_TRIP, 2);
    line[0].post("hire", &hiring(0)).await;
    let hop = if spare.stoa.earned("forward") > 0 { &spare } else { &line[1] };
    hop.running.signal("STOP");
    let started = Instant::now();
    line[0].post("hire", &hiring(0)).await;
    started.elapsed()
}
