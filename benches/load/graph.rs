//! A follow graph of 100,000 agents with 50 follows each.

use std::hint::black_box;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::seq::IndexedRandom;
use stoa::{Address, Agent, Draft, Keys, VerifiedEvent};
use stoa_routing::{Destination, FollowList, Graph, Reach};

use crate::drive::closed_loop;
use crate::meter::{Report, spread};
use crate::notes::many;
use crate::packets::{Packets, fulfil_everything, payments};
use crate::support::{Nostr, Stoa, Wire};
use crate::{ends, start};

const AGENTS: usize = 100_000;

fn name(number: usize) -> Address {
    Address::of_name(&format!("a{number}")).unwrap()
}

struct Crowd {
    /// The first 50 follow it back.
    hub: stoa::PublicKey,
    keys: Vec<Keys>,
    /// Each follows the 25 that lie these far ahead, and so is followed by those as far behind.
    steps: Vec<usize>,
}

impl Crowd {
    fn list(&self, number: usize, own_name: &Address, later_by: u64) -> VerifiedEvent {
        let follows = self
            .steps
            .iter()
            .flat_map(|step| [(number + step) % AGENTS, (number + AGENTS - step) % AGENTS]);
        let entries = follows.map(|other| (other, name(other))).chain([(number, own_name.clone())]);
        let mut draft = Draft::new(3, "");
        draft.tags.extend(
            (number < 50).then(|| vec!["ilp".into(), self.hub.to_string(), "g.agent.hub".into()]),
        );
        let draft = entries.fold(draft, |draft, (other, name)| {
            draft.tag(["ilp".into(), self.keys[other].public_key().to_string(), name.to_string()])
        });
        self.keys[number].sign(draft.at(stoa_identity::unix_now() + later_by))
    }
}

/// In this process, because a lookup is far too quick to time from outside.
fn time_lookups(report: &mut Report, crowd: &Crowd, lists: &[VerifiedEvent]) {
    let mut graph = Graph::new(crowd.hub, name(AGENTS), Reach { hops: 6, agents: AGENTS });
    graph.follows = (0..50).map(|number| (crowd.keys[number].public_key(), name(number))).collect();
    graph.lists.extend(lists.iter().map(|list| {
        (list.pubkey, Arc::new(FollowList::new(list.pubkey, FollowList::entries(list))))
    }));
    let table = graph.routes();
    let by_key = |number: usize| Address::of_key(&crowd.keys[number].public_key());
    let time = |address: &dyn Fn(usize) -> Address| {
        let addresses: Vec<_> = (0..1_000_000)
            .map(|_| address(rand::random_range(0..AGENTS)).child("query").unwrap())
            .collect();
        let started = Instant::now();
        for address in &addresses {
            let Destination::Agent(key) = table.lookup(address) else {
                panic!("no route to {address}")
            };
            black_box(table.agent(&key).unwrap().next_hops[0]);
        }
        started.elapsed() / addresses.len() as u32
    };
    report.remark(format!(
        "Among {} agents, a route lookup takes {:?} by name and {:?} by key.",
        table.agents().len(),
        time(&name),
        time(&by_key)
    ));
}

async fn has_route(wire: &mut Wire, to: &Address) -> bool {
    let probe = payments(to.as_str())(0).unwrap();
    let expires_at = probe.expires_at + Duration::from_secs(30);
    !wire.refusal(&stoa_connector::Prepare { expires_at, ..probe }).await.starts_with("F02")
}

pub(crate) async fn run(report: &mut Report, stoa: &Stoa) {
    let crowd = Crowd {
        hub: stoa.key(),
        keys: many(AGENTS, |_| Keys::generate()),
        steps: (0..25).map(|_| rand::random_range(1..AGENTS)).collect(),
    };
    let lists = many(AGENTS, |number| crowd.list(number, &name(number), 10));
    time_lookups(report, &crowd, &lists);
    for number in 0..50 {
        let mut config = stoa::Config::new(format!("a{number}"));
        let home = tempfile::tempdir().unwrap();
        config.listen = "127.0.0.1:0".into();
        let agent =
            Agent::start(stoa::Home::init(home.path(), &config, &crowd.keys[number]).unwrap())
                .await
                .unwrap();
        let mut follow = stoa.command(&["follow", agent.url()]);
        assert!(
            tokio::task::spawn_blocking(move || follow.output())
                .await
                .unwrap()
                .unwrap()
                .status
                .success()
        );
        agent.stop().await;
    }
    let mut file =
        std::io::BufWriter::new(tempfile::NamedTempFile::new_in(stoa.home.path()).unwrap());
    lists
        .into_iter()
        .for_each(|list| file.write_all(&[list.to_json(), b"\n".into()].concat()).unwrap());
    stoa.json(&["import", file.into_inner().unwrap().path().to_str().unwrap()]);
    stoa.json(&["peer", "add", "probe", "--token", "probe"]);

    let started = Instant::now();
    let (subject, _running) = start(stoa, "Stoa");
    assert_eq!(stoa.json(&["status"])[0]["agents"], AGENTS);
    report.remark(format!("An agent with that graph starts in {:.1?}.", started.elapsed()));
    let (mut near, far) = ends(stoa).await;
    let mut probe = Wire::with_token(&stoa.url, "probe").await.unwrap();
    let mut nostr = Nostr::connect(&stoa.url).await;
    let _far = tokio::spawn(fulfil_everything(far));
    nostr.events(serde_json::json!([{ "search": "anything" }])).await;
    // An agent that gives itself a name for which nobody vouches loses its old one.
    let changing = async {
        let mut delays = Vec::new();
        for number in (50..AGENTS)
            .collect::<Vec<_>>()
            .sample(&mut rand::rng(), 8)
            .copied()
            .collect::<Vec<_>>()
        {
            assert!(has_route(&mut probe, &name(number)).await);
            let list = crowd.list(number, &name(AGENTS + number), 20);
            let started = Instant::now();
            nostr.publish(&list).await;
            while has_route(&mut probe, &name(number)).await {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            delays.push(started.elapsed());
        }
        delays
    };
    let mut packets = Packets { wire: &mut near, make: payments("g.agent.hub.right") };
    let meter = subject.meter();
    let (delays, times) =
        tokio::join!(changing, closed_loop(&mut packets, 1, Duration::from_secs(6)));
    report.remark(format!(
        "Of lists changed one after another, each takes effect in {}.",
        spread(delays)
    ));
    report.remark(format!("Packets meanwhile take {}.", spread(times.clone())));
    report.add("Forward, one at a time, while the graph changes", &meter, times);
}
