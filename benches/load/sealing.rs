//! What sealing adds to a request. Both agents run in this process, so the CPU is that of both ends.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use stoa::{Agent, Sealing};
use stoa_identity::Keys;
use stoa_identity::seal::{Hello, Session};

use crate::meter::{Report, Subject};
use crate::support::{agent_with, befriend, fill, notes};

const QUERIES: usize = 4000;
const HANDSHAKES: usize = 5000;
const ROUNDS: usize = 3;

async fn unlimited(name: &str, sealing: Sealing) -> Agent {
    agent_with(name, |config| {
        config.sealing = sealing;
        config.limits.rate = 0;
        config.limits.free_rate = 0;
        config.limits.spend_per_day = u64::MAX.into();
        config.credit.follow = (u64::MAX / 2).into();
    })
    .await
}

fn timed(work: impl FnOnce()) -> Duration {
    let started = Instant::now();
    work();
    started.elapsed()
}

pub(crate) async fn run(report: &mut Report) {
    let both = Subject { name: "Both ends", pid: std::process::id() };
    let keys = Keys::generate();
    let meter = both.meter();
    let meet = || {
        let (hello, message) = Hello::new(keys.public_key()).unwrap();
        let (theirs, answer) = Session::accept(&keys, &message).unwrap();
        (hello.finish(&answer).unwrap(), theirs)
    };
    report.add(
        "Handshake, once in 10 minutes",
        &meter,
        (0..HANDSHAKES).map(|_| timed(|| drop(meet()))).collect(),
    );
    for (what, answer_bytes) in [("20 events", 12_000), ("a full packet", 32_000)] {
        let (ours, theirs) = meet();
        let answer = vec![0; answer_bytes];
        let meter = both.meter();
        let exchange = || {
            theirs.open(&ours.seal(&answer[..600]).unwrap()).unwrap();
            ours.open(&theirs.seal(&answer).unwrap()).unwrap();
        };
        report.add(
            &format!("Sealing a request and {what}"),
            &meter,
            (0..50_000).map(|_| timed(exchange)).collect(),
        );
    }

    let provider = unlimited("provider", Sealing::Hops).await;
    fill(&provider, 20, 250).await;
    let buyers =
        [unlimited("plain", Sealing::Hops).await, unlimited("sealed", Sealing::Always).await];
    for buyer in &buyers {
        befriend(buyer, &provider).await;
    }
    for buyer in buyers.iter().cycle().take(2 * ROUNDS) {
        let client = &buyer.client("provider").await.unwrap();
        let meter = both.meter();
        let query = |_| async move {
            let started = Instant::now();
            assert_eq!(client.query(notes()).await.unwrap().events.len(), 20);
            started.elapsed()
        };
        let times = stream::iter(0..QUERIES).map(query).buffer_unordered(32).collect().await;
        report.add(&format!("Quote and 20-event query, {}", buyer.identity().name), &meter, times);
    }
}
