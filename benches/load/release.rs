//! This build beside a released one. They take short turns, so that both meet the machine at each
//! of its speeds.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::drive::closed_loop;
use crate::meter::{Report, Subject};
use crate::notes::Notes;
use crate::packets::Packets;
use crate::relay::{self, AN_HOUR, await_search_index};
use crate::support::Stoa;
use crate::{as_hub, paid, start};

const TURNS: usize = 10;
const QUERY_TURN: Duration = Duration::from_millis(300);
const STORES_A_TURN: usize = 4000;
const SETTLING_DOWN: Duration = Duration::from_secs(3);

/// What one build has done in its turns.
#[derive(Default)]
struct Tally {
    operations: usize,
    time: Duration,
    cpu: Duration,
}

impl Tally {
    async fn add(&mut self, servers: &[Subject], turn: impl Future<Output = Vec<Duration>>) {
        let cpu = || servers.iter().map(Subject::cpu_time).sum::<Duration>();
        let cpu_before = cpu();
        let started = Instant::now();
        self.operations += turn.await.len();
        self.time += started.elapsed();
        self.cpu += cpu() - cpu_before;
    }

    fn rate(&self) -> f64 {
        self.operations as f64 / self.time.as_secs_f64()
    }

    fn cpu_micros(&self) -> f64 {
        self.cpu.as_secs_f64() * 1e6 / self.operations as f64
    }
}

fn compare(report: &mut Report, work: &str, [ours, released]: &[Tally; 2]) {
    report.remark(format!(
        "{work}: {:.0} a second against {:.0} ({:.2}), at {:.1} µs of CPU against {:.1} ({:.2}).",
        ours.rate(),
        released.rate(),
        ours.rate() / released.rate(),
        ours.cpu_micros(),
        released.cpu_micros(),
        ours.cpu_micros() / released.cpu_micros(),
    ));
}

/// Which build has each turn. Each goes first as often as the other.
fn turns() -> impl Iterator<Item = (usize, usize)> {
    (0..TURNS).flat_map(|turn| [(turn, turn % 2), (turn, 1 - turn % 2)])
}

fn both(name: &str, released: &Path) -> [Stoa; 2] {
    [Stoa::init(name), Stoa::init_by(released.into(), name)].map(as_hub)
}

pub(crate) async fn relays(report: &mut Report, released: &Path) {
    let homes = both("hub", released);
    let running = homes.each_ref().map(|stoa| start(stoa, "Stoa"));
    let servers = running.each_ref().map(|(subject, _)| [*subject]);
    tokio::time::sleep(SETTLING_DOWN).await;
    let memory = || servers.map(|[it]| format!("{} ({})", it.resident_mib(), it.memory_mib()));
    report.remark(format!("Idle, in MiB (apart from files): {}.", memory().join(" against ")));

    let notes = Notes::new(100_000);
    let mut tallies = <[Tally; 2]>::default();
    for (turn, build) in turns() {
        let url = &homes[build].url;
        let messages = notes.messages.chunks(notes.messages.len() / TURNS).nth(turn).unwrap();
        tallies[build].add(&servers[build], relay::publish_all(url, messages)).await;
        await_search_index(url).await;
    }
    compare(report, "Ingest", &tallies);

    for shape in relay::shapes(&notes) {
        let mut tallies = <[Tally; 2]>::default();
        for (_, build) in turns() {
            let asking = async { shape.ask(&homes[build].url, QUERY_TURN).await.0 };
            tallies[build].add(&servers[build], asking).await;
        }
        compare(report, shape.work, &tallies);
    }
    report.remark(format!("After that load, in MiB: {}.", memory().join(" against ")));
}

/// The payer is an agent, so this build's payments are durable on every link.
pub(crate) async fn stores_over_three_hops(report: &mut Report, released: &Path) {
    let [first, second, provider] = ["first", "second", "provider"].map(|it| both(it, released));
    let lines: Vec<_> =
        first.into_iter().zip(second).zip(provider).map(|((a, b), c)| [a, b, c]).collect();
    let notes = Notes::new(0);
    let mut builds = Vec::new();
    for line in &lines {
        let running = line.each_ref().map(|stoa| start(stoa, "Stoa"));
        paid::link_up(line).await;
        let count = TURNS * STORES_A_TURN;
        let orders = paid::orders(line[2].key(), ("storage", 12), count, &|| notes.note(None));
        builds.push((running, paid::as_an_agent(&line[0]).await, orders));
    }

    let mut tallies = <[Tally; 2]>::default();
    for (_, build) in turns() {
        let (running, wire, orders) = &mut builds[build];
        let servers = running.each_ref().map(|(subject, _)| *subject);
        let make = |number| (number < STORES_A_TURN).then(|| orders(number)).flatten();
        tallies[build].add(&servers, closed_loop(&mut Packets { wire, make }, 256, AN_HOUR)).await;
        await_search_index(&lines[build][2].url).await;
    }
    compare(report, "Stores over three hops, with 256 in flight", &tallies);
}
