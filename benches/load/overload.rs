//! One peer sends twice what the agent can serve, while another sends one request at a time.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;

use crate::drive::{Requests, closed_loop, open_loop};
use crate::meter::{Report, Subject, spread};
use crate::notes::Notes;
use crate::packets::Packets;
use crate::paid::orders;
use crate::relay::{self, AN_HOUR, Publisher, Socket};
use crate::support::Stoa;
use crate::{ends, start};

const SECONDS: u32 = 6;
const SAMPLE: usize = 30_000;

async fn capacity(requests: &mut impl Requests) -> f64 {
    let started = std::time::Instant::now();
    closed_loop(requests, 512, AN_HOUR).await.len() as f64 / started.elapsed().as_secs_f64()
}

fn flood_size(capacity: f64) -> usize {
    (2.0 * capacity) as usize * SECONDS as usize
}

async fn flood(
    report: &mut Report,
    what: &str,
    subject: Subject,
    capacity: f64,
    mut rude: impl Requests,
    mut polite: impl Requests,
) {
    let watching = async {
        let mut memory = Vec::new();
        for _ in 0..SECONDS {
            tokio::time::sleep(Duration::from_secs(1)).await;
            memory.push(subject.memory_mib());
        }
        memory
    };
    let flooding = open_loop(&mut rude, flood_size(capacity), 2.0 * capacity);
    let ([served, refused], times, memory) = tokio::join!(
        flooding,
        closed_loop(&mut polite, 1, Duration::from_secs(SECONDS.into())),
        watching
    );
    report.remark(format!(
        "{what} at {:.0} a second: {} served, and {} refused in {}. The other peer's {} took {}. MiB by the second: {memory:?}.",
        2.0 * capacity, served.len(), refused.len(), spread(refused), times.len(), spread(times)
    ));
}

pub(crate) async fn run(report: &mut Report, stoa: &Stoa) {
    let notes = Notes::new(SAMPLE);
    let (subject, _running) = start(stoa, "Stoa");
    let url = &stoa.url;
    let rate =
        relay::ingest(report, "Ingest, before the flood", subject, url, &notes.messages).await;
    let many = notes.more(flood_size(rate), None);
    let few = notes.more(SAMPLE, None);
    flood(
        report,
        "Nostr events",
        subject,
        rate,
        Publisher::connect(url, &many).await,
        Publisher::connect(url, &few).await,
    )
    .await;

    let (left, right) = &mut ends(stoa).await;
    let key = stoa.key();
    let stores = |count| orders(key, ("storage", 10), count, &|| notes.note(None));
    let rate = capacity(&mut Packets { wire: left, make: stores(SAMPLE) }).await;
    let rude = Packets { wire: left, make: stores(flood_size(rate)) };
    let polite = Packets { wire: right, make: stores(SAMPLE) };
    flood(report, "Paid stores", subject, rate, rude, polite).await;

    // No index has this tag, so each reads every event.
    let scan = async |_| {
        let mut socket = Socket::connect(url).await;
        loop {
            socket.subscribe(0, &json!({ "#unindexed": ["x"] })).await;
        }
    };
    let profiles = Vec::from_iter(
        notes.authors.iter().map(|keys| json!({ "authors": [keys.public_key()], "kinds": [0] })),
    );
    tokio::select! {
        _ = join_all((0..16).map(scan)) => {}
        (times, _) = relay::ask(Socket::connect(url).await, &profiles, 0, relay::QUERY_TIME) => {
            report.remark(format!("Beside 16 queries that each read the whole store, one for a profile takes {}.", spread(times)));
        }
    }
}
