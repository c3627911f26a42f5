//! A hub under steady work of every kind, while its peers come, go and are killed.

use std::time::{Duration, Instant};

use rand::RngExt;
use serde_json::json;
use stoa::{Agent, Config, Draft, Filter, Home, Keys};
use stoa_identity::did::DidKey;

use crate::meter::{Report, Subject};
use crate::support::{Ainp, Nostr, Stoa, Wire, succeed};

const SAMPLES: u32 = 10;
const MEMBERS: usize = 3;

/// Off this thread, on which the visitor must go on answering.
async fn tell(hub: &Stoa, arguments: &[&str]) {
    let command = hub.command(arguments);
    tokio::task::spawn_blocking(|| succeed(command)).await.unwrap();
}

/// A new key follows, is followed, trades and leaves.
async fn visit(hub: &Stoa) -> stoa::Result<()> {
    let name = format!("v{:.12}", stoa_identity::random_nonce());
    let mut config = Config::new(&name);
    config.listen = "127.0.0.1:0".into();
    config.market.model = "none".into();
    let visitor = Agent::start(Home::temporary(&config)?).await?;
    visitor.follow(&hub.url).await?;
    tell(hub, &["follow", visitor.url()]).await;
    let trading = async {
        let client = visitor.client("hub").await?;
        let mut news = client.subscribe(Filter::new().kind(1).limit(0)).await?;
        for number in 0..20 {
            client.publish(Draft::note(format!("{number:600}"))).await?;
            news.next().await?;
        }
        client.query(Filter::new().kind(1).limit(20)).await?;
        client.hire_for("text.copy", "a job").await.map(drop)
    };
    let traded = trading.await;
    tell(hub, &["unfollow", &name]).await;
    visitor.stop().await;
    traded
}

/// Clients of each protocol, which hang up without a word.
async fn drop_by(hub: &Stoa) {
    let mut client = Nostr::connect(&hub.url).await;
    client.send(json!(["REQ", "left open", { "kinds": [1], "limit": 20 }])).await;
    client.next().await;
    drop(Wire::with_key(&hub.url, &Keys::generate()).await);
    drop(Ainp::online(&hub.url, DidKey::generate()).await);
}

pub(crate) async fn run(report: &mut Report, hub: &Stoa, length: Duration) {
    hub.set("market.model", "none");
    // The caches of a store that grows for ever would take an hour to fill, and hide a leak meanwhile.
    hub.set("retention.max_bytes", "4000000");
    let running = hub.run();
    hub.json(&["offer", "text.copy", "Copies a text", "--price", "5", "--", "cat"]);
    let member = |number| {
        let member = Stoa::init(&format!("member{number}"));
        member.set("limits.spend_per_day", crate::PLENTY);
        let running = member.run();
        member.befriend(hub);
        (member, Some(running))
    };
    let mut members: Vec<_> = (0..MEMBERS).map(member).collect();
    let subject = Subject { name: "Stoa", pid: running.0.id() };
    let started = Instant::now();
    let mut visits = 0;
    let mut failures = 0;
    let mut memory = Vec::new();
    let mut ledger = Vec::new();
    let mut handles = Vec::new();
    for sample in 1..=SAMPLES {
        while started.elapsed() < length * sample / SAMPLES {
            let (member, process) = &mut members[rand::rng().random_range(0..MEMBERS)];
            drop(process.take());
            *process = Some(member.run());
            member.output(&["publish", "--to", "hub", "Back again"]);
            if let Err(error) = visit(hub).await {
                eprintln!("round {visits} failed: {error}");
                failures += 1;
            }
            for _ in 0..5 {
                drop_by(hub).await;
            }
            visits += 1;
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
        memory.push(subject.memory_mib());
        // SQLite keeps the pages that it writes in memory, until its cache is full.
        let bytes = std::fs::metadata(hub.home.path().join("ledger.db")).unwrap().len();
        ledger.push(bytes / (1024 * 1024));
        // Only root may list an agent's.
        let open = std::fs::read_dir(format!("/proc/{}/fd", subject.pid));
        handles.extend(open.map(Iterator::count));
    }
    hub.json(&["ledger", "audit"]);
    report.remark(format!(
        "soak of {length:?}: {visits} rounds, of which {failures} failed; MiB {memory:?}; ledger.db MiB {ledger:?}; file handles {handles:?}"
    ));
}
