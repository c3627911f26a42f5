//! The `stoa` command. Each file has the flags and the output of the verbs on one subject.

mod anp;
mod archive;
mod arguments;
mod bans;
mod chain;
mod channel_opening;
mod channels;
mod custody;
mod demo;
mod fetch;
pub(crate) mod filter;
mod hire;
mod intents;
mod invites;
mod ledger;
mod market;
mod money;
mod net;
mod offer;
mod operations;
mod output;
mod peers;
mod progress_bar;
mod publish;
mod read;
mod reports;
mod request_id;
mod setup;
mod signals;
mod tokens;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};
use serde::Serialize;
use serde::de::DeserializeOwned;
use stoa_runtime::{ErrorKind, Home, Mode, Result, invalid};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::output::{Output, note};
use self::signals::Signals;
use crate::admin_client::Admin;
use crate::verbs::Verb;

const BY_TASK: &str = "\
By task:
  Start           demo init run status id config
  Join others     invite join follow unfollow peer routes ping net
  Sell and buy    offer find discover hire fetch jobs rate intent agree
  Events          publish query subscribe import export delete sync ban unban
  Money           balances pay credit settle channel chain ledger
  Programs        token mcp console completions
  Identity        did register key approve
  Upkeep          doctor backup restore";
const AFTER_HELP: &str = "\
An AGENT is a petname, a name, an ILP address, an npub, a hex key, or KEY@ADDRESS.
An AMOUNT is whole units, such as 25, or money, such as 0.01USD or '$0.01'.";
/// For `stoa run &` on the line before.
const START_PATIENCE: Duration = Duration::from_secs(2);

/// Makes an AI agent a paid peer on an open network.
#[derive(Parser)]
#[command(name = "stoa", version, before_help = BY_TASK, after_help = AFTER_HELP)]
#[command(
    help_template = "{about}\n\n{usage-heading} {usage}\n\n{before-help}{all-args}{after-help}"
)]
struct Arguments {
    /// The agent's folder [default: ~/.stoa]
    #[arg(long, global = true, env = "STOA_HOME", value_name = "DIR")]
    home: Option<PathBuf>,
    /// Print each result as a line of JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Demo(demo::Command),
    #[command(flatten)]
    Setup(setup::Command),
    #[command(flatten)]
    Reports(reports::Command),
    #[command(flatten)]
    Invites(invites::Command),
    #[command(flatten)]
    Peers(peers::Command),
    #[command(flatten)]
    Publish(publish::Command),
    #[command(flatten)]
    Read(read::Command),
    #[command(flatten)]
    Offer(offer::Command),
    #[command(flatten)]
    Market(market::Command),
    #[command(flatten)]
    Hire(hire::Command),
    #[command(flatten)]
    Intents(intents::Command),
    #[command(flatten)]
    Anp(anp::Command),
    #[command(flatten)]
    Custody(custody::Command),
    #[command(flatten)]
    Archive(archive::Command),
    #[command(flatten)]
    Bans(bans::Command),
    #[command(flatten)]
    Money(money::Command),
    #[command(flatten)]
    Channels(channels::Command),
    #[command(flatten)]
    Chain(chain::Command),
    #[command(flatten)]
    Fetch(fetch::Command),
    #[command(flatten)]
    Ledger(ledger::Command),
    #[command(flatten)]
    Tokens(tokens::Command),
    #[command(flatten)]
    Operations(operations::Command),
    #[command(flatten)]
    Net(net::Command),
}

impl Command {
    async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Demo(command) => command.run(context).await,
            Self::Setup(command) => command.run(context).await,
            Self::Reports(command) => command.run(context).await,
            Self::Invites(command) => command.run(context).await,
            Self::Peers(command) => command.run(context).await,
            Self::Publish(command) => command.run(context).await,
            Self::Read(command) => command.run(context).await,
            Self::Offer(command) => command.run(context).await,
            Self::Market(command) => command.run(context).await,
            Self::Hire(command) => command.run(context).await,
            Self::Intents(command) => command.run(context).await,
            Self::Anp(command) => command.run(context).await,
            Self::Custody(command) => command.run(context).await,
            Self::Archive(command) => command.run(context).await,
            Self::Bans(command) => command.run(context).await,
            Self::Money(command) => command.run(context).await,
            Self::Channels(command) => command.run(context).await,
            Self::Chain(command) => command.run(context).await,
            Self::Fetch(command) => command.run(context).await,
            Self::Ledger(command) => command.run(context).await,
            Self::Tokens(command) => command.run(context).await,
            Self::Operations(command) => command.run(context).await,
            Self::Net(command) => command.run(context).await,
        }
    }
}

/// Runs the `stoa` command. Not part of the library's interface.
pub fn run_command_line() -> ExitCode {
    let (Arguments { home, json, command }, asset) = arguments::read();
    let is_server = matches!(command, Command::Setup(setup::Command::Run { .. }) | Command::Net(_));
    start_logging(is_server, json);
    stoa_runtime::hide_memory();

    let context = Context { home_path: home, out: Output::new(json, asset) };
    let runtime =
        tokio::runtime::Runtime::new().map_err(|error| ErrorKind::Stopped.caused_by(error));
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(command.run(&context));
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has had enough.
        Err(_) if context.out.is_closed() => ExitCode::SUCCESS,
        Err(error) => {
            // A relay's refusal may begin with the same word.
            note(format_args!("error: {}", error.to_string().trim_start_matches("error: ")));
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

fn home_or_usual(given: Option<PathBuf>) -> Result<PathBuf> {
    let given = given.map(|path| stoa_runtime::home::expanded(&path));
    let path = given.or_else(|| Some(std::env::home_dir()?.join(".stoa")));
    path.ok_or_else(|| invalid("give a home folder with --home or STOA_HOME"))
}

struct Context {
    home_path: Option<PathBuf>,
    out: Output,
}

impl Context {
    fn home_path(&self) -> Result<PathBuf> {
        home_or_usual(self.home_path.clone())
    }

    fn home(&self) -> Result<Home> {
        let home = Home::open(self.home_path()?)?.with_environment();
        Ok(home.asking_passphrase_by(custody::agents_passphrase))
    }

    /// Has one verb done.
    async fn ask<Request: Serialize, Reply: DeserializeOwned>(
        &self,
        verb: &Verb<Request, Reply>,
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
