//! `token`.

use clap::Subcommand;
use stoa_runtime::Result;
use stoa_settlement::Amount;

use super::Context;
use super::output::{note, time_of};
use crate::verbs::tokens::TokenRequest;
use crate::verbs::{self, Name};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Manage lasting tokens, by which programs use the admin API
    #[command(subcommand)]
    Token(TokenVerb),
}

#[derive(Subcommand)]
pub(super) enum TokenVerb {
    /// Make one, and print it; it is not shown again
    New {
        name: String,
        /// All that it may ever spend; it can then only find, hire, fetch and query [default: it can do everything]
        #[arg(long)]
        budget: Option<Amount>,
    },
    /// List them, with what each has spent
    List,
    /// End one
    Revoke { name: String },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        let Self::Token(verb) = self;
        match verb {
            TokenVerb::New { name, budget } => {
                context.new_token(TokenRequest { name, budget }).await
            }
            TokenVerb::List => context.list_tokens().await,
            TokenVerb::Revoke { name } => {
                let token = context.ask(&verbs::tokens::REVOKE, &Name { name }).await?;
                context.out.result(&token, format_args!("revoked {}", token.name))
            }
        }
    }
}

impl Context {
    async fn new_token(&self, request: TokenRequest) -> Result<()> {
        let made = self.ask(&verbs::tokens::NEW, &request).await?;
        self.out.result(&made, made.token.as_deref().unwrap_or_default())?;
        note(match made.budget {
            Some(budget) => {
                format!("it can find, hire, fetch and query, for {} in all", self.out.money(budget))
            }
            None => "it can do all that you can; --budget makes one that cannot".into(),
        });
        Ok(())
    }

    async fn list_tokens(&self) -> Result<()> {
        let tokens = self.ask(&verbs::tokens::LIST, &()).await?;
        self.out.table(&tokens, ["NAME", "BUDGET", "SPENT", "MADE"], |token| {
            let [budget, spent] = match token.budget {
                Some(budget) => [budget, token.spent].map(|amount| self.out.money(amount)),
                None => ["none".into(), String::new()],
            };
            [token.name.clone(), budget, spent, time_of(token.created_at)]
        })
    }
}
