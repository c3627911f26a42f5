//! `init`, `config`, `id` and `run`.

use std::io::Read;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_identity::Keys;
use stoa_runtime::config::{self, plain};
use stoa_runtime::home::ACCESS_FILE;
use stoa_runtime::{Config, Error, ErrorKind, Home, Identity, Mode, Result, text};

use super::Context;
use super::output::note;
use super::signals::{HangUps, Signals};
use crate::admin_client::Admin;
use crate::{Agent, Amount, verbs};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a new agent
    Init(Init),
    /// Read or change stoa.toml
    #[command(subcommand)]
    Config(ConfigVerb),
    /// Run the agent until SIGINT or SIGTERM; SIGHUP has it read stoa.toml again
    Run {
        /// Also stop when standard input closes, as it does if the program that started this ends
        #[arg(long)]
        until_stdin_closes: bool,
    },
    /// Show the agent's name, address, key and URL
    Id,
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Init(arguments) => context.init(arguments),
            Self::Config(verb) => context.config(verb).await,
            Self::Run { until_stdin_closes } => context.serve(until_stdin_closes).await,
            Self::Id => context.id().await,
        }
    }
}

#[derive(Args)]
pub(super) struct Init {
    name: String,
    /// The public port; port 0 picks a free one and keeps it [default: 127.0.0.1:7700]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// A secret key, as hex or an nsec, or - to read it from standard input [default: a new one]
    #[arg(long, value_name = "KEY")]
    sec: Option<String>,
}

#[derive(Subcommand)]
pub(super) enum ConfigVerb {
    /// Show one key, one table, or every key
    Get { key: Option<String> },
    /// Change a key, at once if it is a price, a limit or an offer's; "" restores the default
    Set {
        key: String,
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

fn secret_from_standard_input() -> std::io::Result<String> {
    std::io::read_to_string(text::decoded(std::io::stdin())?.take(1024))
}

async fn stdin_closed() {
    let _ = tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await;
}

impl Context {
    fn init(&self, Init { name, listen, sec }: Init) -> Result<()> {
        let keys = match sec.as_deref() {
            None => Keys::generate(),
            Some("-") => secret_from_standard_input()
                .map_err(Error::invalid)?
                .parse()
                .map_err(Error::invalid)?,
            Some(secret) => secret.parse().map_err(Error::invalid)?,
        };
        let mut config = Config::new(name);
        if let Some(listen) = listen {
            config.listen = config::with_fixed_port(&listen).map_err(|error| {
                ErrorKind::Network.because(format_args!("cannot listen on {listen}: {error}"))
            })?;
        }
        let home = Home::init(self.home_path()?, &config, &keys)?;
        note(format_args!("made {} in {}", config.name, home.path().display()));
        self.show_identity(&Identity::new(&config, &keys, None)?)
    }

    async fn id(&self) -> Result<()> {
        let home = self.home()?;
        // A running agent saves asking for the passphrase.
        if home.is_encrypted()
            && let Ok(admin) = Admin::connect(&home, Duration::ZERO, Mode::Serving).await
        {
            return self.show_identity(&admin.call(&verbs::network::STATUS, &()).await?.identity);
        }
        self.show_identity(&Identity::new(&home.config()?, &home.keys()?, None)?)
    }

    fn show_identity(&self, identity: &Identity) -> Result<()> {
        self.out.json(identity)?;
        let rows = [
            ("name", identity.name.clone()),
            ("address", identity.address.to_string()),
            ("pubkey", identity.pubkey.to_string()),
            ("npub", identity.npub.clone()),
            ("url", identity.url.clone()),
        ];
        self.out.columns(&rows.map(|(name, value)| [name.into(), value]))
    }

    async fn config(&self, verb: ConfigVerb) -> Result<()> {
        let home = self.home()?;
        match verb {
            ConfigVerb::Get { key } => self.show_config(&home.config()?, key),
            ConfigVerb::Set { key, value } => {
                home.set_config(&key, &value)?;
                if home.try_lock()?.is_none() && home.file(ACCESS_FILE).exists() {
                    self.reload_for(&key).await?;
                }
                let variable = config::variable_for(&key);
                if std::env::var_os(&variable).is_some() {
                    note(format_args!("{variable} is set, and counts in place of the file"));
                }
                let value = home.config()?.get(&key).unwrap_or_default();
                let amount =
                    plain(&value).parse::<Amount>().ok().filter(|_| config::is_amount(&key));
                let shown = amount.map_or(plain(&value), |amount| self.out.money(amount));
                self.out
                    .result(&json!({ "key": key, "value": value }), format_args!("{key} = {shown}"))
            }
        }
    }

    async fn reload_for(&self, key: &str) -> Result<()> {
        let reloaded = self.ask(&verbs::network::RELOAD, &()).await;
        let reloaded =
            reloaded.map_err(|it| it.hint("the file is changed, and the agent is not"))?;
        let has_key =
            |keys: &[String]| keys.iter().any(|it| it.starts_with(key) || key.starts_with(it));
        if has_key(&reloaded.needs_approval) {
            note("this waits for `stoa approve`");
        } else if has_key(&reloaded.needs_restart) {
            note(
                "this key needs a restart: the agent is running, and will use it from its next start",
            );
        }
        Ok(())
    }

    fn show_config(&self, config: &Config, key: Option<String>) -> Result<()> {
        let prefix = key.as_ref().map_or(String::new(), |table| format!("{table}."));
        let mut entries = config.entries();
        entries.retain(|(name, _)| name.starts_with(&prefix));
        if let Some(key) = key.filter(|_| entries.is_empty()) {
            let value = config.get(&key)?;
            return self.out.result(&json!({ "key": key, "value": value }), plain(&value));
        }
        entries.iter().try_for_each(|(key, value)| {
            let entry = json!({ "key": key, "value": value });
            self.out.result(&entry, format_args!("{key} = {}", plain(value)))
        })
    }

    async fn serve(&self, until_stdin_closes: bool) -> Result<()> {
        let mut signals = Signals::catch()?;
        let hang_ups = HangUps::catch()?;
        super::allow_many_files();
        let agent = Agent::start(self.home()?).await?;
        let Identity { name, address, url, .. } = agent.identity();
        tracing::info!("{name} is running as {address} at {url}");
        // Nobody need be reading: the agent's work is not its output.
        let _ = self.out.json(agent.identity());
        tokio::select! {
            () = signals.next() => {}
            () = stdin_closed(), if until_stdin_closes => {}
            () = hang_ups.reload_at_each(std::slice::from_ref(&agent)) => {}
        }
        tracing::info!("stopping");
        tokio::select! {
            () = agent.stop() => Ok(()),
            () = signals.next() => Err(ErrorKind::Stopped.because("stopped with packets in flight")),
        }
    }
}
