//! `net up`: the agents of one file, in this process.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use futures_util::future::join_all;
use serde_json::json;
use stoa_runtime::config::{self, Member};
use stoa_runtime::{Config, Error, ErrorKind, Home, Result, invalid, text};

use super::output::note;
use super::signals::HangUps;
use super::{Context, Signals};
use crate::{Agent, Keys};

const MAX_FILE_BYTES: u64 = 1024 * 1024;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run a local network of agents
    #[command(subcommand)]
    Net(NetVerb),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Net(verb) => context.net(verb).await,
        }
    }
}

#[derive(Subcommand)]
pub(super) enum NetVerb {
    /// Start the agents and follows that a TOML file describes, until SIGINT or SIGTERM
    Up {
        file: PathBuf,
        /// Where their homes are kept [default: the file's path without its extension]
        #[arg(long, value_name = "DIR")]
        dir: Option<PathBuf>,
    },
}

/// One that is already there keeps its key, port and books.
fn home_of(member: &Member, folder: &Path) -> Result<Home> {
    let path = folder.join(&member.name);
    let home = match path.join(stoa_runtime::home::CONFIG).exists() {
        true => Home::open(path)?.asking_passphrase_by(super::custody::agents_passphrase),
        false => {
            let mut config = Config::new(&member.name);
            config.listen = config::with_fixed_port("127.0.0.1:0")
                .map_err(|error| ErrorKind::Network.caused_by(error))?;
            Home::init(path, &config, &Keys::generate())?
        }
    };
    let failed = |fault| Error::file(home.path(), fault);
    home.edit_config(|text| member.applied_to(text).map_err(failed))?;
    Ok(home)
}

impl Context {
    async fn net(&self, NetVerb::Up { file, dir }: NetVerb) -> Result<()> {
        let text =
            text::read_file(&file, MAX_FILE_BYTES).map_err(|error| Error::file(&file, error))?;
        let members = config::parse_network(&text)
            .map_err(|fault| invalid(format_args!("{}: {fault}", file.display())))?;
        let beside = file.with_extension(if file.extension().is_some() { "" } else { "homes" });
        let folder = dir.unwrap_or(beside);
        let mut signals = Signals::catch()?;
        let hang_ups = HangUps::catch()?;
        let mut agents = Vec::new();
        super::allow_many_files();
        let running = async {
            self.bring_up(&members, &folder, &mut agents).await?;
            hang_ups.reload_at_each(&agents).await;
            Ok(())
        };
        let result = tokio::select! {
            result = running => result,
            () = signals.next() => Ok(()),
        };
        join_all(agents.iter().map(Agent::stop)).await;
        result
    }

    async fn bring_up(
        &self,
        members: &[Member],
        folder: &Path,
        agents: &mut Vec<Agent>,
    ) -> Result<()> {
        let that_is = |member: &Member| format!("that is {}", member.name);
        for member in members {
            let started = Agent::start(home_of(member, folder)?).await;
            agents.push(started.map_err(|error| error.hint(that_is(member)))?);
        }
        for (member, agent) in members.iter().zip(&*agents) {
            for other in &member.follows {
                let sibling = members.iter().position(|member| member.name == *other);
                let followed = agent.follow(sibling.map_or(other.as_str(), |at| agents[at].url()));
                match followed.await.map_err(|error| error.hint(that_is(member))) {
                    Err(error) if sibling.is_none() && error.kind() == ErrorKind::Network => {
                        note(format_args!("warning: {error}"));
                    }
                    followed => drop(followed?),
                }
            }
        }
        let row = |agent: &Agent| {
            let mut row = json!(agent.identity());
            row["home"] = agent.home().path().display().to_string().into();
            row
        };
        let rows: Vec<_> = agents.iter().map(row).collect();
        self.out.table(&rows, ["AGENT", "URL", "HOME"], |row| {
            ["name", "url", "home"].map(|field| config::plain(&row[field]))
        })?;
        note("the network is up; Ctrl-C stops it");
        Ok(())
    }
}
