//! `ban` and `unban`.

use clap::{Args, Subcommand};
use stoa_identity::EventId;
use stoa_runtime::{Mode, Result};

use super::Context;
use crate::verbs::bans::{self, Ban};
use crate::verbs::{self, Name, Verb};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Refuse and hide the events of a key, or one event; with neither, list the bans
    Ban {
        #[command(flatten)]
        subject: Subject,
        /// Why, for the list
        #[arg(long, requires = "Subject")]
        reason: Option<String>,
    },
    /// Lift a ban
    #[command(arg_required_else_help = true)]
    Unban(Subject),
}

#[derive(Args)]
#[group(multiple = false)]
pub(super) struct Subject {
    /// An npub, a hex key, or an agent's name
    key: Option<String>,
    /// An event's id, as hex, a note or an nevent
    #[arg(long, value_name = "ID", value_parser = EventId::parse_lenient)]
    event: Option<EventId>,
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Ban { subject: Subject { key: None, event: None }, .. } => {
                context.list_bans().await
            }
            Self::Ban { subject, reason } => {
                context.rule(&bans::BAN, "banned", subject, reason).await
            }
            Self::Unban(subject) => context.rule(&bans::UNBAN, "unbanned", subject, None).await,
        }
    }
}

fn subject_of(ban: &Ban) -> String {
    let key = ban.pubkey.map(|key| format!("the key {key}"));
    key.or(ban.id.map(|id| format!("the event {id}"))).unwrap_or_default()
}

impl Context {
    async fn rule(
        &self,
        verb: &Verb<Ban, Ban>,
        done: &str,
        subject: Subject,
        reason: Option<String>,
    ) -> Result<()> {
        self.with_agent(Mode::Offline, async |admin| {
            let mut ban =
                Ban { pubkey: None, id: subject.event, reason: reason.unwrap_or_default() };
            if let Some(name) = subject.key {
                ban.pubkey = Some(admin.call(&verbs::network::KEY, &Name { name }).await?);
            }
            let ban = admin.call(verb, &ban).await?;
            self.out.result(&ban, format_args!("{done} {}", subject_of(&ban)))
        })
        .await
    }

    async fn list_bans(&self) -> Result<()> {
        let bans = self.ask(&bans::LIST, &()).await?;
        self.out.table(&bans, ["BANNED", "REASON"], |ban| [subject_of(ban), ban.reason.clone()])
    }
}
