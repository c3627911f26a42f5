//! `invite` and `join`.

use clap::{Args, Subcommand};
use stoa_peering::{Invite, InviteOptions};
use stoa_runtime::config::Age;
use stoa_runtime::{Error, Mode, Result, text};
use stoa_settlement::Amount;

use super::Context;
use super::output::{note, time_of};
use crate::verbs::network::JoinRequest;
use crate::verbs::{self, Name};

const MAX_INVITE_BYTES: u64 = 16 * 1024;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a secret word, by which another agent joins this one
    Invite(InviteArguments),
    /// Link up with the agent that made an invite; each then gives the other credit
    Join {
        /// The word from `stoa invite`, or - to read it from standard input
        invite: String,
        /// How much the other may owe [default: credit.follow]
        #[arg(long, value_name = "AMOUNT")]
        credit: Option<Amount>,
    },
}

#[derive(Args)]
pub(super) struct InviteArguments {
    /// How much each agent that joins may owe [default: credit.follow]
    #[arg(long, value_name = "AMOUNT")]
    credit: Option<Amount>,
    /// How many agents may join by it [default: 1]
    #[arg(long, value_name = "N")]
    uses: Option<u32>,
    /// How long it lasts [default: 7d]
    #[arg(long, value_name = "AGE")]
    expires: Option<Age>,
    /// List those that can still be used
    #[arg(long, conflicts_with_all = ["credit", "uses", "expires", "revoke"])]
    list: bool,
    /// End one, by its id or its word
    #[arg(long, value_name = "ID", conflicts_with_all = ["credit", "uses", "expires"])]
    revoke: Option<String>,
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Invite(InviteArguments { list: true, .. }) => context.list_invites().await,
            Self::Invite(InviteArguments { revoke: Some(name), .. }) => {
                let invite = context.ask(&verbs::network::REVOKE_INVITE, &Name { name }).await?;
                context.out.result(&invite, format_args!("revoked {}", invite.id))
            }
            Self::Invite(arguments) => context.invite(arguments).await,
            Self::Join { invite, credit } => context.join(invite, credit).await,
        }
    }
}

fn expiry(invite: &Invite) -> String {
    invite.expires_at.map_or("never".into(), time_of)
}

impl Context {
    async fn invite(&self, arguments: InviteArguments) -> Result<()> {
        let mut options = InviteOptions::default();
        options.credit = arguments.credit;
        options.uses = arguments.uses;
        options.expires = arguments.expires;
        self.with_agent(Mode::Offline, async |admin| {
            let invite = admin.call(&verbs::network::INVITE, &options).await?;
            self.out.result(&invite, invite.invite.as_deref().unwrap_or_default())?;
            let Invite { id, uses_left, .. } = &invite;
            let credit = self.out.money(invite.credit);
            note(format_args!(
                "invite {id}: {uses_left} may join and owe up to {credit} each; it expires {}",
                expiry(&invite)
            ));
            let url = admin.call(&verbs::network::STATUS, &()).await?.identity.url;
            if ["://127.", "://localhost", "://[::1]", "://0.0.0.0"]
                .iter()
                .any(|it| url.contains(it))
            {
                note(format_args!(
                    "it names {url}, so for another machine set `listen` and `url` first"
                ));
            }
            if !admin.is_running() {
                note("it can be used once the agent runs");
            }
            Ok(())
        })
        .await
    }

    async fn list_invites(&self) -> Result<()> {
        let invites = self.ask(&verbs::network::INVITES, &()).await?;
        self.out.table(&invites, ["ID", "CREDIT", "USES LEFT", "EXPIRES"], |invite| {
            [
                invite.id.clone(),
                self.out.money(invite.credit),
                invite.uses_left.to_string(),
                expiry(invite),
            ]
        })
    }

    async fn join(&self, invite: String, credit: Option<Amount>) -> Result<()> {
        let invite = match invite == "-" {
            true => text::read_all(std::io::stdin(), MAX_INVITE_BYTES).map_err(Error::invalid)?,
            false => invite,
        };
        self.show_followed(&self.ask(&verbs::network::JOIN, &JoinRequest { invite, credit }).await?)
    }
}
