//! Drives real servers, each in a process of its own, over loopback. Every acknowledgement that is
//! counted for Stoa follows a disk flush. docs/performance.md gives the method and the figures.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark that fails should stop")]

#[path = "../../tests/support/mod.rs"]
mod support;

mod capabilities;
mod chart;
mod distance;
mod drive;
mod files;
mod filters;
mod first_token;
mod graph;
mod intents;
mod meter;
mod notes;
mod overload;
mod packets;
mod paid;
mod python;
mod relay;
mod release;
mod rivals;
mod round_trips;
mod scale;
mod sealing;
mod soak;
#[cfg(feature = "tigerbeetle")]
mod tigerbeetle;
mod toole;
mod x402;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

use self::meter::{Report, Subject};
use self::support::{Process, Stoa, Wire};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Suite {
    Relay,
    Connector,
    Paid,
    #[cfg(feature = "tigerbeetle")]
    Tigerbeetle,
    RoundTrips,
    Files,
    /// Needs --chat
    FirstToken,
    /// Needs --python
    Python,
    X402,
    Filters,
    Follows,
    Million,
    Idle,
    Graph,
    Overload,
    Capabilities,
    /// Needs --toole
    Toole,
    Sealing,
    Intents,
    Soak,
    /// Needs --released
    ReleasedRelay,
    /// Needs --released
    ReleasedHops,
}

#[derive(Parser)]
struct Arguments {
    /// [default: all but the soak, and those that lack --released, --chat, --python or --toole]
    suites: Vec<Suite>,
    /// Leave out nostr-rs-relay and ilp-connector
    #[arg(long)]
    alone: bool,
    /// A released build of the command, to measure beside this one
    #[arg(long, value_name = "FILE")]
    released: Option<PathBuf>,
    /// The base URL of a language model's server, such as llama.cpp's
    #[arg(long, value_name = "URL")]
    chat: Option<String>,
    /// A Python that has the dependencies of sdk/python
    #[arg(long, value_name = "FILE")]
    python: Option<PathBuf>,
    /// A folder with ToolE's tools.json and requests.json, as docs/market.md describes them
    #[arg(long, value_name = "FOLDER")]
    toole: Option<PathBuf>,
    /// The length of the soak
    #[arg(long, default_value_t = 30)]
    minutes: u64,
    /// Drive only this relay, which must be empty and open
    #[arg(long, value_name = "URL", requires = "pid")]
    relay: Option<String>,
    /// Drive only this connector, from one BTP peer to another
    #[arg(long, num_args = 5, value_names = ["URL", "TOKEN", "URL", "TOKEN", "DESTINATION"], requires = "pid")]
    connector: Option<Vec<String>>,
    /// The process of that relay or connector
    #[arg(long)]
    pid: Option<u32>,
    /// Draw the relay and connector rows
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

const PLENTY: &str = "1000000000000";

fn hub(name: &str) -> Stoa {
    as_hub(Stoa::init(name))
}

/// Makes it an open relay with the stock peers `left` and `right`, and no rate limit.
fn as_hub(stoa: Stoa) -> Stoa {
    let config = [
        ("limits.rate", "0"),
        ("relay.read", "open"),
        ("relay.write", "open"),
        ("credit.follow", PLENTY),
    ];
    config.into_iter().for_each(|(key, value)| stoa.set(key, value));
    for peer in ["left", "right"] {
        stoa.json(&["peer", "add", peer, "--token", peer, "--credit", PLENTY]);
    }
    stoa
}

fn start(stoa: &Stoa, name: &'static str) -> (Subject, Process) {
    let running = stoa.run();
    (Subject { name, pid: running.0.id() }, running)
}

async fn ends(stoa: &Stoa) -> (Wire, Wire) {
    let log_in = async |token| Wire::with_token(&stoa.url, token).await.unwrap();
    (log_in("left").await, log_in("right").await)
}

async fn run(suite: Suite, arguments: &Arguments, report: &mut Report) {
    let Arguments { alone: is_alone, minutes, .. } = *arguments;
    let released = || arguments.released.as_deref().unwrap_or_else(|| panic!("give --released"));
    let chat = || arguments.chat.as_deref().unwrap_or_else(|| panic!("give --chat"));
    let python = || arguments.python.as_deref().unwrap_or_else(|| panic!("give --python"));
    let toole = || arguments.toole.as_deref().unwrap_or_else(|| panic!("give --toole"));
    let stoa = hub("hub");
    match suite {
        Suite::Relay => {
            let notes = notes::Notes::new(100_000);
            let (subject, running) = start(&stoa, "Stoa");
            relay::run(report, subject, &stoa.url, &notes).await;
            drop(running);
            if !is_alone {
                let (subject, url, _running) = rivals::nostr_rs_relay().await;
                relay::run(report, subject, &url, &notes).await;
            }
        }
        Suite::Connector => {
            let (subject, _running) = start(&stoa, "Stoa");
            packets::forward(report, subject, ends(&stoa).await, "g.agent.hub.right").await;
            if !is_alone {
                let (subject, ends, _running) = rivals::ilp_connector().await;
                packets::forward(report, subject, ends, "g.hub.right").await;
            }
        }
        Suite::Paid => paid::run(report, "Stoa", &hub).await,
        #[cfg(feature = "tigerbeetle")]
        Suite::Tigerbeetle => tigerbeetle::run(report).await,
        Suite::RoundTrips => round_trips::run(report).await,
        Suite::Files => files::run(report).await,
        Suite::FirstToken => first_token::run(report, chat()).await,
        Suite::Python => python::run(report, python()),
        Suite::X402 => x402::run(report),
        Suite::Filters => filters::run(report, &stoa).await,
        Suite::Follows => scale::follows(report, &stoa).await,
        Suite::Million => scale::million(report, &stoa).await,
        Suite::Idle => scale::idle(report).await,
        Suite::Graph => graph::run(report, &stoa).await,
        Suite::Overload => overload::run(report, &stoa).await,
        Suite::Intents => intents::run(report).await,
        Suite::Soak => soak::run(report, &stoa, std::time::Duration::from_secs(60 * minutes)).await,
        Suite::ReleasedRelay => release::relays(report, released()).await,
        Suite::ReleasedHops => release::stores_over_three_hops(report, released()).await,
        Suite::Toole => toole::run(report, toole()).await,
        Suite::Sealing => sealing::run(report).await,
        Suite::Capabilities => capabilities::run(report).await,
    }
}

/// Cargo has built the command with this program's profile and test features. This puts in its place
/// the one that users get.
fn build_release() {
    let mut cargo = std::process::Command::new(env!("CARGO"));
    cargo.args(["build", "--release"]);
    if cfg!(feature = "tigerbeetle") {
        cargo.arg("--features=tigerbeetle");
    }
    assert!(cargo.status().unwrap().success());
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let arguments = Arguments::parse();
    let Arguments { relay, connector, pid, chart, .. } = &arguments;
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let mut report = Report::new();
    let given = Subject { name: "Given", pid: pid.unwrap_or(0) };
    if let Some(url) = relay {
        relay::run(&mut report, given, url, &notes::Notes::new(100_000)).await;
    } else if let Some([near, near_token, far, far_token, destination]) = connector.as_deref() {
        let ends =
            (Wire::at(near, near_token).await.unwrap(), Wire::at(far, far_token).await.unwrap());
        packets::forward(&mut report, given, ends, destination).await;
    } else {
        let is_usual = |suite: &Suite| match suite {
            Suite::Soak => false,
            Suite::Python => arguments.python.is_some(),
            Suite::Toole => arguments.toole.is_some(),
            Suite::FirstToken => arguments.chat.is_some(),
            Suite::ReleasedRelay | Suite::ReleasedHops => arguments.released.is_some(),
            _ => true,
        };
        let mut suites = arguments.suites.clone();
        if suites.is_empty() {
            suites.extend(Suite::value_variants().iter().copied().filter(is_usual));
        }
        if std::env::var_os("STOA_BINARY").is_none() {
            build_release();
        }
        for suite in suites {
            run(suite, &arguments, &mut report).await;
        }
    }
    if let Some(file) = chart {
        std::fs::write(file, chart::draw(&report.rows)).unwrap();
    }
}
