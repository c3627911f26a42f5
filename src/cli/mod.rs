//! The `stoa` command: one function for each verb.

mod anp;
mod archive;
mod args;
mod channels;
mod custody;
mod demo;
pub(crate) mod event_file;
pub(crate) mod filter;
mod intents;
mod ledger;
mod market;
mod money;
mod net;
mod offer;
mod operations;
mod output;
mod peers;
mod publish;
mod read;
mod reports;
mod setup;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_runtime::{ErrorKind, Home, Mode, Result, invalid};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::args::{Arguments, Verb};
use self::output::{Output, note};
use crate::admin_client::Admin;
use crate::verbs;

/// For `stoa run &` on the line before.
const START_PATIENCE: Duration = Duration::from_secs(2);

/// Runs the `stoa` command. Not part of the library's interface.
pub fn run_command_line() -> ExitCode {
    let Arguments { home, json, verb } = Arguments::parse();
    start_logging(matches!(verb, Verb::Run | Verb::Net(_)), json);

    let context = Context { home_path: home, out: Output::new(json) };
    let runtime =
        tokio::runtime::Runtime::new().map_err(|error| ErrorKind::Stopped.caused_by(error));
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(context.run(verb));
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has had enough.
        Err(_) if context.out.is_closed() => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("error: {error}"));
            ExitCode::from(if error.kind() == ErrorKind::Invalid { 2 } else { 1 })
        }
    }
}

/// Other crates say only what is wrong, as their details may hold a secret.
fn start_logging(is_server: bool, is_json: bool) {
    let level = std::env::var("STOA_LOG").ok().and_then(|level| level.parse().ok());
    let level = level.unwrap_or(if is_server { Level::INFO } else { Level::ERROR });
    let wanted = Targets::new().with_target("stoa", level).with_default(level.min(Level::WARN));
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    let lines = lines.log_internal_errors(false);
    let logs = tracing_subscriber::registry().with(wanted);
    match is_json {
        true => logs.with(lines.json().flatten_event(true)).init(),
        false => logs.with(lines).init(),
    }
}

/// The usual limit of 1,024 open files is far below `limits.connections`.
fn allow_many_files() {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("the limit on open files was not raised: {error}");
    }
}

struct Context {
    home_path: Option<PathBuf>,
    out: Output,
}

impl Context {
    async fn run(&self, verb: Verb) -> Result<()> {
        match verb {
            Verb::Demo { stay } => demo::run(&self.out, stay).await,
            Verb::Net(verb) => self.net(verb).await,
            Verb::Console { no_open } => self.console(!no_open).await,
            Verb::Mcp(allowance) => crate::mcp::serve(self.home()?, allowance).await,
            Verb::Doctor => self.doctor().await,
            Verb::Backup { folder } => self.backup(folder),
            Verb::Restore { folder } => self.restore(folder).await,
            Verb::Completions { shell } => self.completions(shell),
            Verb::Init(arguments) => self.init(arguments),
            Verb::Config(verb) => self.config(verb),
            Verb::Run => self.serve().await,
            Verb::Id => self.id().await,
            Verb::Did { verb } => self.did(verb).await,
            Verb::Key(verb) => self.key(verb).await,
            Verb::Approve(arguments) => self.approve(arguments).await,
            Verb::Fetch(arguments) => self.fetch(arguments).await,
            Verb::Discover { domain } => self.discover(domain).await,
            Verb::Register { domain } => self.register(domain).await,
            Verb::Agree(arguments) => self.agree(arguments).await,
            Verb::Status => self.status().await,
            Verb::Follow(arguments) => self.follow(arguments).await,
            Verb::Unfollow { agent } => self.unfollow(agent).await,
            Verb::Peer(verb) => self.peer(verb).await,
            Verb::Publish(arguments) => self.publish(arguments).await,
            Verb::Query { read, brief } => self.query(read, brief).await,
            Verb::Subscribe(arguments) => self.subscribe(arguments).await,
            Verb::Import { file } => self.import(file).await,
            Verb::Export(filter) => self.export(filter.into_filters()).await,
            Verb::Delete { filter, all } => self.delete(filter.into_filters(), all).await,
            Verb::Sync(arguments) => self.sync(arguments).await,
            Verb::Pay(arguments) => self.pay(arguments).await,
            Verb::Ping { agent } => self.ping(agent).await,
            Verb::Settle(arguments) => self.settle(arguments).await,
            Verb::Channel(verb) => self.channel(verb).await,
            Verb::Ledger(verb) => self.ledger(verb).await,
            Verb::Credit(verb) => self.credit(verb).await,
            Verb::Offer(arguments) => self.offer(*arguments).await,
            Verb::Find(arguments) => self.find(arguments).await,
            Verb::Hire(arguments) => self.hire(arguments).await,
            Verb::Jobs { id } => self.jobs(id).await,
            Verb::Rate(arguments) => self.rate(arguments).await,
            Verb::Intent(verb) => self.intent(verb).await,
            Verb::Routes => self.routes().await,
            Verb::Balances => self.balances().await,
        }
    }

    fn home_path(&self) -> Result<PathBuf> {
        let path = self.home_path.clone().or_else(|| Some(std::env::home_dir()?.join(".stoa")));
        path.ok_or_else(|| invalid("give a home folder with --home or STOA_HOME"))
    }

    fn home(&self) -> Result<Home> {
        Ok(Home::open(self.home_path()?)?.asking_passphrase_by(custody::agents_passphrase))
    }

    /// Has one verb done.
    async fn ask<Request: Serialize, Reply: DeserializeOwned>(
        &self,
        verb: &verbs::Verb<Request, Reply>,
        request: &Request,
    ) -> Result<Reply> {
        self.with_agent(verb.needs, async |admin| admin.call(verb, request).await).await
    }

    /// Works the running agent, or else one that is started in `mode` for this command alone.
    async fn with_agent<T>(
        &self,
        mode: Mode,
        work: impl AsyncFnOnce(&Admin) -> Result<T>,
    ) -> Result<T> {
        let admin = Admin::connect(&self.home()?, Duration::ZERO, mode).await?;
        let result = tokio::select! {
            result = work(&admin) => result,
            never = custody::announce_approvals(&admin), if admin.is_running() => match never {},
        };
        admin.close().await;
        result
    }
}

/// SIGINT and SIGTERM, caught from when this is made.
struct Signals {
    #[cfg(unix)]
    both: [tokio::signal::unix::Signal; 2],
}

impl Signals {
    #[cfg(unix)]
    fn catch() -> Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        let catch = |kind| signal(kind).map_err(|error| ErrorKind::Stopped.caused_by(error));
        Ok(Self { both: [catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?] })
    }

    #[cfg(unix)]
    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.both;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    #[cfg(not(unix))]
    fn catch() -> Result<Self> {
        Ok(Self {})
    }

    #[cfg(not(unix))]
    async fn next(&mut self) {
        let _ = tokio::signal::ctrl_c().await;
    }
}
