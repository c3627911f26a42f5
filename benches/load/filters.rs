//! Filters that no single index serves, and one client beside another's slow queries.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::{Value, json};
use stoa::Draft;

use crate::distance::median;
use crate::meter::{Report, spread};
use crate::notes::Notes;
use crate::relay::{self, QUERY_TIME, Socket, await_search_index, publish_all};
use crate::start;
use crate::support::Stoa;

const TRIES: usize = 21;
const RARE: usize = 10;
const SLOW_REQS: usize = 8;

/// The oldest events: a profile and two lists for each author, and a few with a rare kind or tag.
fn rarities(notes: &Notes) -> Vec<String> {
    let own = |keys| [0, 3, 10_002].map(|kind| (keys, Draft::new(kind, "{}")));
    let rare = [Draft::new(1111, ""), Draft::note("").tag(["l", "rare"])];
    let rare = notes.authors[..RARE]
        .iter()
        .flat_map(|keys| rare.clone().map(|draft| (keys, draft.tag(["t", "common"]))));
    let message = |(keys, draft): (&stoa::Keys, Draft)| {
        serde_json::to_string(&("EVENT", keys.sign(draft.at(notes.first_at - 1)))).unwrap()
    };
    notes.authors.iter().flat_map(own).chain(rare).map(message).collect()
}

async fn time(mut work: impl AsyncFnMut()) -> String {
    let mut times = Vec::new();
    for _ in 0..TRIES {
        let started = Instant::now();
        work().await;
        times.push(started.elapsed());
    }
    format!("{:.1?}, and {:.1?} the first time", median(times.clone()), times[0])
}

pub(crate) async fn run(report: &mut Report, stoa: &Stoa) {
    let _running = start(stoa, "Stoa");
    let mut notes = Notes::new(0);
    notes.messages = notes.more(100_000, Some("common"));
    publish_all(&stoa.url, &Vec::from_iter(rarities(&notes).into_iter().map(Into::into))).await;
    publish_all(&stoa.url, &notes.messages).await;
    await_search_index(&stoa.url).await;

    let authors = Vec::from_iter(notes.authors[..500].iter().map(stoa::Keys::public_key));
    let mut socket = Socket::connect(&stoa.url).await;
    for (work, filter, expected) in [
        (
            "500 authors with kinds 0, 3 and 10002",
            json!({ "authors": authors, "kinds": [0, 3, 10_002] }),
            1500,
        ),
        ("A common tag with a rare kind", json!({ "#t": ["common"], "kinds": [1111] }), RARE),
        ("A common tag with a rare tag", json!({ "#t": ["common"], "#l": ["rare"] }), RARE),
    ] {
        let took = time(async || assert_eq!(socket.subscribe(0, &filter).await, expected)).await;
        report.remark(format!("{work}: {took}."));
    }
    for (work, filter) in [
        ("COUNT of a kind", json!({ "kinds": [1] })),
        ("COUNT of a kind with a common tag", json!({ "kinds": [1], "#t": ["common"] })),
    ] {
        let took = time(async || assert_eq!(socket.count(&filter).await, 100_010)).await;
        report.remark(format!("{work}: {took}."));
    }
    beside_slow_queries(report, &stoa.url, &notes).await;
}

async fn beside_slow_queries(report: &mut Report, url: &str, notes: &Notes) {
    let filter =
        |_| json!({ "authors": [notes.any_author().public_key()], "kinds": [1], "limit": 20 });
    let filters: Vec<Value> = (0..1000).map(filter).collect();
    let asking = async || relay::ask(Socket::connect(url).await, &filters, 20, QUERY_TIME).await.0;
    let mean = |times: &[Duration]| times.iter().sum::<Duration>() / times.len() as u32;
    asking().await;
    let alone = asking().await;

    // No index has a tag with so long a name, so each of these reads every event.
    let slow = json!({ "kinds": [1], "#unindexed": ["nothing"] });
    for (whose, connections) in [("one connection", 1), ("a connection each", SLOW_REQS)] {
        let keep_busy = async |_| {
            let mut socket = Socket::connect(url).await;
            loop {
                socket.subscribe_many(SLOW_REQS / connections, &slow).await;
            }
        };
        let beside = tokio::select! {
            times = asking() => times,
            _ = join_all((0..connections).map(keep_busy)) => unreachable!(),
        };
        report.remark(format!(
            "Beside eight slow REQs on {whose}, a query takes {:.2} times as long: {}, against {}.",
            mean(&beside).div_duration_f64(mean(&alone)),
            spread(beside),
            spread(alone.clone()),
        ));
    }
}
