//! What the tests and the benchmark share: agents in this process or another, and a bare BTP peer.

#![allow(dead_code, unused_imports, reason = "each program uses a part of it")]

mod admin;
mod ainp;
mod chain;
#[cfg(feature = "tigerbeetle")]
#[path = "../../settlement/tests/cluster/mod.rs"]
mod cluster;
mod nostr;
mod process;
mod trader;
mod web;
mod wire;
mod x402;

use std::fmt::Debug;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::join_all;
use stoa::{
    Agent, Config, Draft, Filter, FollowOptions, Home, Keys, Subscription, Update, VerifiedEvent,
};
use tokio::time::{Instant, sleep, timeout};

pub(crate) use stoa_seams::{Host, Simulation};

pub(crate) use self::admin::{Api, ApiLines};
pub(crate) use self::ainp::{Ainp, note_payload};
pub(crate) use self::chain::{Anvil, Fault, Moment, USDC, quantity};
#[cfg(feature = "tigerbeetle")]
pub(crate) use self::cluster::TestCluster;
pub(crate) use self::nostr::Nostr;
pub(crate) use self::process::{Process, Stoa, binary, free_port, number, succeed};
pub(crate) use self::trader::Trader;
pub(crate) use self::web::{Asked, Web, get_json};
pub(crate) use self::wire::{Wire, btp_message, conditioned, conditioned_by, request};
pub(crate) use self::x402::{Answered, Payer, Shop, begin_post, post_to};

/// Long enough for the busiest machine. Only a failing test waits it out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// The address of a TigerBeetle on which every test's agents are to keep their books.
pub(crate) fn tigerbeetle_for_all() -> Option<String> {
    // A real cluster cannot keep virtual time.
    std::env::var("STOA_TEST_TIGERBEETLE").ok().filter(|_| !stoa_seams::is_simulated())
}

/// A number from the environment, for a test that can be run longer or with another seed.
pub(crate) fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Fails in CI. Elsewhere it writes straight to the terminal, because the harness hides what a
/// passing test prints.
pub(crate) fn skip(what: &str, remedy: &str) {
    let notice = format!("SKIPPED {what}: {remedy}");
    assert!(std::env::var_os("CI").is_none(), "{notice}");
    std::io::stderr().write_all(format!("\n*** {notice} ***\n").as_bytes()).unwrap();
}

/// The folder of other people's software, if that is installed.
pub(crate) fn interop_folder(needed_for: &str) -> Option<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop");
    if !folder.join("node_modules").exists() {
        skip(needed_for, "install Node 20, and run `npm ci` in tests/interop");
        return None;
    }
    Some(folder)
}

pub(crate) async fn agent(name: &str) -> Agent {
    agent_with(name, |_| {}).await
}

pub(crate) async fn agent_with(name: &str, adjust: impl FnOnce(&mut Config)) -> Agent {
    let mut config = Config::new(name);
    config.listen = format!("127.0.0.1:{}", free_port());
    if let Some(address) = tigerbeetle_for_all() {
        config.ledger.backend = stoa::LedgerBackend::TigerBeetle;
        config.ledger.addresses = vec![address];
    }
    adjust(&mut config);
    Agent::start(Home::temporary(&config).unwrap()).await.unwrap()
}

/// An agent on a host of a [`Simulation`].
pub(crate) async fn agent_at(host: &Host, name: &str) -> Agent {
    agent_at_with(host, name, |_| {}).await
}

pub(crate) async fn agent_at_with(
    host: &Host,
    name: &str,
    adjust: impl FnOnce(&mut Config),
) -> Agent {
    host.enter(agent_with(name, |config| {
        config.listen = format!("{}:7700", host.ip());
        config.market.model = "none".into();
        adjust(config);
    }))
    .await
}

pub(crate) async fn restarted(agent: Agent) -> Agent {
    agent.stop().await;
    Agent::start(agent.home().clone()).await.unwrap()
}

pub(crate) async fn befriend(one: &Agent, other: &Agent) {
    one.follow(other.url()).await.unwrap();
    other.follow(one.url()).await.unwrap();
    can_pay(one, other).await;
    can_pay(other, one).await;
}

/// Has `agent` follow a new one that then stops, so that a [`Wire`] can log in with its keys.
pub(crate) async fn follow_a_stand_in(agent: &Agent, name: &str, credit: u64) -> Keys {
    let keys = Keys::generate();
    let home = tempfile::tempdir().unwrap();
    let mut config = Config::new(name);
    config.listen = format!("127.0.0.1:{}", free_port());
    let real = Agent::start(Home::init(home.path(), &config, &keys).unwrap()).await.unwrap();
    let mut options = FollowOptions::default();
    options.credit = Some(credit.into());
    agent.follow_with(real.url(), options).await.unwrap();
    real.stop().await;
    keys
}

/// Waits until `from` knows a path of mutual follows to `to`, and every fee on it.
pub(crate) async fn can_pay(from: &Agent, to: &Agent) {
    eventually(true, async || {
        from.routes().iter().any(|route| {
            route.pubkey == Some(to.public_key())
                && route.mutual
                && route.address.as_str() == to.identity().address.as_str()
                && route.hops.is_some_and(|hops| route.fee.units() + 1 >= hops.into())
        })
    })
    .await;
}

/// Agents that each follow their neighbours.
pub(crate) async fn line<const N: usize>(names: [&str; N]) -> [Agent; N] {
    in_line(join_all(names.map(agent)).await).await
}

/// The same, with each agent on a simulated host of its own.
pub(crate) async fn line_on<const N: usize>(network: &Simulation, names: [&str; N]) -> [Agent; N] {
    let starting = names
        .into_iter()
        .zip(1..)
        .map(async |(name, number)| agent_at(&network.host([10, 0, 0, number]), name).await);
    in_line(join_all(starting).await).await
}

/// Has each of these follow its neighbours.
pub(crate) async fn in_line<const N: usize>(agents: Vec<Agent>) -> [Agent; N] {
    for pair in agents.windows(2) {
        befriend(&pair[0], &pair[1]).await;
    }
    for (from, to) in [(0, N - 1), (N - 1, 0)].into_iter().filter(|_| N > 1) {
        can_pay(&agents[from], &agents[to]).await;
    }
    agents.try_into().unwrap()
}

pub(crate) async fn eventually<T: PartialEq + Debug>(
    expected: T,
    mut read: impl AsyncFnMut() -> T,
) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let found = read().await;
        if found == expected || Instant::now() > deadline {
            return assert_eq!(found, expected);
        }
        sleep(Duration::from_millis(20)).await;
    }
}

/// What `peer` owes `agent`, when nothing is held.
pub(crate) async fn owed(agent: &Agent, peer: &str) -> i128 {
    let books = agent.books();
    let account = books.peers.iter().find(|account| account.peer == peer);
    assert!(account.is_none_or(|account| account.held.is_zero()), "{account:?}");
    account.map_or(0, |account| account.balance)
}

pub(crate) async fn earned(agent: &Agent) -> u64 {
    agent.books().earned.values().map(|amount| amount.units()).sum()
}

pub(crate) fn notes() -> Filter {
    Filter::new().kind(1)
}

/// Stores notes "0", "1", … in the agent's own store.
pub(crate) async fn fill(agent: &Agent, count: usize, padding: usize) {
    let local = agent.local();
    let drafts = (0..count).map(|n| Draft::note(format!("{n}{}", " ".repeat(padding))));
    futures_util::future::try_join_all(drafts.map(|draft| local.publish(draft))).await.unwrap();
}

pub(crate) async fn stored(agent: &Agent, filter: Filter) -> Vec<VerifiedEvent> {
    agent.local().query(filter).await.unwrap().events
}

pub(crate) async fn next_update(subscription: &mut Subscription) -> stoa::Result<Update> {
    timeout(PATIENCE, subscription.next()).await.unwrap().map(Option::unwrap)
}

pub(crate) async fn next_event(subscription: &mut Subscription) -> VerifiedEvent {
    loop {
        if let Update::Event(event) = next_update(subscription).await.unwrap() {
            return event;
        }
    }
}
