//! `approve` and `key`, and asking for passphrases.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_identity::Keys;
use stoa_runtime::home::HUMAN_KEY;
use stoa_runtime::{Error, ErrorKind, Result, invalid, text};
use stoa_spending::Approval;

use super::Context;
use super::output::{note, time_of};
use crate::admin_client::Admin;
use crate::verbs;
use crate::verbs::identity::{ApproveRequest, HumanKey};

const PASSPHRASE_FILE: &str = "STOA_PASSPHRASE_FILE";
const MAX_SECRET_BYTES: u64 = 4096;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Encrypt the secret key, or check the log of its use
    #[command(subcommand)]
    Key(KeyVerb),
    /// Allow an action that waits for a person
    Approve(Approve),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Key(verb) => context.key(verb).await,
            Self::Approve(arguments) => context.approve(arguments).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Approve {
    /// What to allow, once; without it, all that waits is shown
    #[arg(group = "deed")]
    id: Option<String>,
    /// Refuse it
    #[arg(long, requires = "id")]
    deny: bool,
    /// Make the person's key, and turn human authorization on
    #[arg(long, group = "deed")]
    setup: bool,
    /// Ask to turn it off, which must itself be approved
    #[arg(long, group = "deed")]
    off: bool,
    /// Where the person's key is kept [default: human.key in the home folder]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Read its passphrase from here, and not from the terminal
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum KeyVerb {
    /// Put secret.key under a passphrase (NIP-49), or change that
    Encrypt {
        /// Read the new passphrase from here, and not from the terminal
        #[arg(long, value_name = "FILE")]
        passphrase_file: Option<PathBuf>,
    },
    /// Keep secret.key in the clear again
    Decrypt,
    /// Check the log of sensitive signing, and show its end
    Log,
}

/// The first line of the file, or else what is typed.
fn passphrase(file: Option<&Path>, whose: &str, remedy: &str) -> Result<String> {
    let text = match file {
        Some(file) => {
            text::read_file(file, MAX_SECRET_BYTES).map_err(|error| Error::file(file, error))?
        }
        None if std::io::stdin().is_terminal() => {
            rpassword::prompt_password(format!("{whose}: ")).map_err(Error::invalid)?
        }
        None => {
            return Err(ErrorKind::Config.because(format_args!(
                "a passphrase is needed, and there is no terminal: {remedy}"
            )));
        }
    };
    text.lines()
        .find(|line| !line.trim().is_empty())
        .map(String::from)
        .ok_or_else(|| invalid("the passphrase is empty"))
}

fn new_passphrase(file: Option<&Path>) -> Result<String> {
    let ask = |prompt| passphrase(file, prompt, "give --passphrase-file");
    let first = ask("New passphrase")?;
    // A pipe can be read only once.
    (file.is_some() || ask("Again")? == first)
        .then_some(first)
        .ok_or_else(|| invalid("the two passphrases differ"))
}

pub(super) fn agents_passphrase() -> Result<String> {
    let file = std::env::var_os(PASSPHRASE_FILE).filter(|path| !path.is_empty()).map(PathBuf::from);
    passphrase(
        file.as_deref(),
        "Passphrase of secret.key",
        &format!("name a file with it in {PASSPHRASE_FILE}"),
    )
}

/// Tells the user of a command that seems stuck what it is waiting for. Never returns.
pub(super) async fn announce_approvals(admin: &Admin) -> std::convert::Infallible {
    let mut told = std::collections::HashSet::new();
    let began = stoa_identity::unix_now();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        for Approval { id, action, approved, asked_at, .. } in
            admin.call(&verbs::identity::APPROVALS, &()).await.unwrap_or_default()
        {
            if !approved && asked_at >= began && told.insert(id.clone()) {
                note(format_args!("waiting for `stoa approve {id}`, to {action}"));
            }
        }
    }
}

impl Context {
    async fn approve(&self, approve: Approve) -> Result<()> {
        let key_file = approve.key_file.clone().unwrap_or(self.home()?.file(HUMAN_KEY));
        if approve.setup {
            return self.set_up_approvals(&key_file, approve.passphrase_file.as_deref()).await;
        }
        if approve.off {
            self.ask(&verbs::identity::SET_HUMAN_KEY, &HumanKey { key: None }).await?;
            return self.out.result(&HumanKey { key: None }, "human authorization is off");
        }
        let waiting = self.ask(&verbs::identity::APPROVALS, &()).await?;
        let Some(id) = approve.id else {
            return self.out.table(&waiting, ["ID", "STATE", "ACTION"], |one| {
                [
                    one.id.clone(),
                    if one.approved { "approved" } else { "waiting" }.into(),
                    one.action.clone(),
                ]
            });
        };
        let approval = waiting.iter().find(|one| one.id == id);
        let approval = approval.ok_or_else(|| {
            invalid(format_args!("nothing waits under {id:.40}"))
                .hint("`stoa approve` lists what does")
        })?;
        approval.statement.lines().for_each(note);
        let sign = || {
            let encrypted = text::read_file(&key_file, MAX_SECRET_BYTES)
                .map_err(|error| Error::file(&key_file, error))?;
            let passphrase = passphrase(
                approve.passphrase_file.as_deref(),
                "Your passphrase, to sign this",
                "give --passphrase-file",
            )?;
            Keys::decrypt(&encrypted, &passphrase)
                .map(|human| approval.sign(&human))
                .map_err(|error| Error::file(&key_file, error))
        };
        let signature = (!approve.deny).then(sign).transpose()?;
        self.ask(&verbs::identity::APPROVE, &ApproveRequest { id: id.clone(), signature }).await?;
        self.out.result(
            &json!({ "id": id, "approved": !approve.deny }),
            if approve.deny { "refused" } else { "approved" },
        )
    }

    async fn set_up_approvals(
        &self,
        key_file: &Path,
        passphrase_file: Option<&Path>,
    ) -> Result<()> {
        let human = match text::read_file(key_file, MAX_SECRET_BYTES) {
            Ok(encrypted) => Keys::decrypt(
                &encrypted,
                &passphrase(passphrase_file, "Your passphrase", "give --passphrase-file")?,
            )
            .map_err(|error| Error::file(key_file, error))?,
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                let human = Keys::generate();
                let encrypted =
                    human.encrypt(&new_passphrase(passphrase_file)?).map_err(Error::invalid)?;
                stoa_runtime::home::write_private(key_file, &format!("{encrypted}\n"))
                    .map(|()| human)?
            }
            Err(error) => return Err(Error::file(key_file, error)),
        };
        let key = HumanKey { key: Some(human.public_key()) };
        let config = self.home()?.config()?;
        self.ask(&verbs::identity::SET_HUMAN_KEY, &key).await?;
        note(format_args!(
            "keep a copy of {}: without it, nothing can be approved",
            key_file.display()
        ));
        let over = config.approval.over;
        let daily = config.limits.spend_per_day;
        self.out.result(&key, format_args!("human authorization is on, with approval.over = {over} and limits.spend_per_day = {daily}"))
    }

    async fn key(&self, verb: KeyVerb) -> Result<()> {
        let home = self.home()?;
        let new = match verb {
            KeyVerb::Log => {
                let lines = self.ask(&verbs::identity::SIGNING_LOG, &()).await?;
                return self.out.table(&lines, ["LINE", "TIME", "DEED"], |line| {
                    [line.number.to_string(), time_of(line.time), line.deed.clone()]
                });
            }
            KeyVerb::Encrypt { passphrase_file } => {
                Some(home.keys().and_then(|_| new_passphrase(passphrase_file.as_deref()))?)
            }
            KeyVerb::Decrypt => None,
        };
        home.set_passphrase(new.as_deref())?;
        self.out.result(
            &json!({ "encrypted": new.is_some() }),
            if new.is_some() { "secret.key is encrypted" } else { "secret.key is in the clear" },
        )
    }
}
