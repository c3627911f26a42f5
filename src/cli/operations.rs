//! `console`, `doctor`, `backup`, `restore` and `completions`.

use std::path::PathBuf;
use std::process::{self, Stdio};
use std::time::Duration;

use clap::{CommandFactory, Subcommand};
use serde_json::json;
use stoa_runtime::config::{self, LedgerBackend};
use stoa_runtime::{ErrorKind, Home, Mode, Result};

use stoa_settlement::LedgerError;

use super::output::{note, time_of};
use super::{Arguments, Context};
use crate::admin_client::Admin;

use crate::monitor::{Finding, Verdict, examine_home};
use crate::{backup, restore, verbs};

const STALE_BOOKS: &str = "Trade with other agents is reconciled. These are as they were then: \
    events, follows, others' prepaid credit, jobs and intents, stock peers' balances, \
    the day's spending, used approvals, and keys: retire again any DID or key that was retired \
    since. A debt is not paid unasked until the peer agrees on what was settled. \
    `stoa channel recover` finds deposits that were made since.";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Open the running agent's page in a browser
    Console {
        /// Only print its address
        #[arg(long)]
        no_open: bool,
    },
    /// Give a language model tools that work this agent, by MCP on standard input and output
    Mcp(crate::mcp::Allowance),
    /// Look for the usual mistakes, and say what to do
    Doctor {
        /// Let the agent start without a file that it has lost, and all that was in it
        #[arg(long, value_name = "FILE")]
        give_up: Vec<String>,
    },
    /// Copy the agent, running or not, into a new folder
    Backup { folder: PathBuf },
    /// Make a new home folder of a backup, and reconcile its books with its peers
    Restore { folder: PathBuf },
    /// Print a script that completes these verbs and flags in a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Console { no_open } => context.console(!no_open).await,
            Self::Mcp(allowance) => crate::mcp::serve(context.home()?, allowance).await,
            Self::Doctor { give_up } => context.doctor(&give_up).await,
            Self::Backup { folder } => context.backup(folder),
            Self::Restore { folder } => context.restore(folder).await,
            Self::Completions { shell } => context.completions(shell),
        }
    }
}

fn uses_tigerbeetle(home: &Home) -> bool {
    home.config().is_ok_and(|config| config.ledger.backend == LedgerBackend::TigerBeetle)
}

fn open_in_browser(url: &str) -> std::io::Result<()> {
    let usual = match std::env::consts::OS {
        "macos" => "open",
        "windows" => "explorer",
        _ => "xdg-open",
    };
    let mut browser = process::Command::new(std::env::var_os("BROWSER").unwrap_or(usual.into()));
    browser.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    browser.spawn().map(drop)
}

impl Context {
    async fn console(&self, opens: bool) -> Result<()> {
        let admin = Admin::connect(&self.home()?, super::START_PATIENCE, Mode::Serving).await?;
        let url = admin.console_url().await?;
        self.out.result(&json!({ "url": url }), &url)?;
        if opens && open_in_browser(&url).is_err() {
            note("no browser could be started; open that address, which works once");
        }
        Ok(())
    }

    async fn doctor(&self, lost_files: &[String]) -> Result<()> {
        let home = self.home()?;
        for name in lost_files {
            backup::give_up(&home, name)?;
            note(format_args!("{name} is given up, and begins again empty"));
        }
        let is_running = Admin::connect(&home, Duration::ZERO, Mode::Serving).await.is_ok();
        let mut findings = examine_home(&home, is_running).await;
        if is_running || home.config().is_ok() {
            match self.ask(&verbs::network::DOCTOR, &()).await {
                Ok(more) => findings.extend(more),
                Err(error) if error.cause::<LedgerError>().is_some() && uses_tigerbeetle(&home) => {
                    findings.push(Finding::ledger_down(error));
                }
                Err(error) => {
                    findings.push(Finding::problem(
                        "start",
                        error,
                        "mend that, or `stoa restore` a backup",
                    ));
                }
            }
        }
        for finding in &findings {
            let verdict = config::plain(&json!(finding.verdict));
            self.out.result(
                finding,
                format_args!("{verdict:8} {:9} {}", finding.check, finding.says),
            )?;
            finding
                .advice
                .iter()
                .try_for_each(|advice| self.out.text(format_args!("{:18} {advice}", "")))?;
        }
        match findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count() {
            0 => Ok(()),
            1 => Err(ErrorKind::Refused.because("found a problem")),
            count => Err(ErrorKind::Refused.because(format_args!("found {count} problems"))),
        }
    }

    fn backup(&self, folder: PathBuf) -> Result<()> {
        let manifest = backup::back_up(&self.home()?, &folder)?;
        let path = folder.display().to_string();
        self.out.result(
            &json!({ "backup": path, "time": manifest.time, "bytes": manifest.bytes }),
            format_args!("backed up {} bytes to {path}, the secret key among them", manifest.bytes),
        )
    }

    async fn restore(&self, folder: PathBuf) -> Result<()> {
        let target = self.home_path()?;
        let copy = Home::at(&folder).asking_passphrase_by(super::custody::agents_passphrase);
        let manifest = restore::restore_files(&copy, &target).await?;
        note(format_args!(
            "warning: the books are those of {}. {STALE_BOOKS}",
            time_of(manifest.time)
        ));
        let home = Home::open(&target)?.with_keys_of(&copy);
        let accounts = restore::catch_up(home).await?;
        self.out.table(&accounts, ["PEER", "IN THE BACKUP", "NOW", "NOTE"], |one| {
            let note = one.pending.clone().unwrap_or("reconciled".into());
            [one.peer.clone(), one.before.to_string(), one.balance.to_string(), note]
        })
    }

    fn completions(&self, shell: clap_complete::Shell) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "stoa", &mut script);
        self.out.whole_lines(&script)
    }
}
