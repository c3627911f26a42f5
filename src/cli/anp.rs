//! `did`, `discover`, `register` and `agree`.

use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};
use stoa_anp::Discovery;
use stoa_client::DEFAULT_MAX;
use stoa_runtime::config::plain;
use stoa_runtime::{Error, ErrorKind, Result, text};
use stoa_settlement::Amount;
use stoa_trade::AgreeRequest;

use super::Context;
use super::output::note;
use crate::Need;
use crate::verbs::identity::DidRequest;
use crate::verbs::{self, Name};

const MAX_NEED_BYTES: u64 = 1024 * 1024;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Settle on a protocol with a provider, test it, and trade by it
    Agree(Agree),
    /// Read a domain's directory, A2A card and x402 resources, for `find` to search
    Discover { domain: String },
    /// Ask the search agent at a domain to list this one
    Register { domain: String },
    /// Manage this agent's DIDs, or resolve another's
    Did {
        #[command(subcommand)]
        verb: Option<DidVerb>,
    },
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Agree(arguments) => context.agree(arguments).await,
            Self::Discover { domain } => context.discover(domain).await,
            Self::Register { domain } => context.register(domain).await,
            Self::Did { verb } => context.did(verb).await,
        }
    }
}

#[derive(Subcommand)]
pub(super) enum DidVerb {
    /// List the identities
    List,
    /// Print an identity's document, and those of the DIDs that it replaced
    Show { purpose: Option<String> },
    /// Make an identity that nothing links to the main one
    New {
        /// What it is for, as one word
        purpose: String,
        /// Make it a did:wba, whose document you put on this host [default: a did:key]
        #[arg(long, value_name = "DOMAIN")]
        host: Option<String>,
    },
    /// Replace an identity's key
    Rotate { purpose: Option<String> },
    /// End an identity's key for good; the agent's own is called main
    Deactivate { purpose: String },
    /// Print the checked document of any did:key, did:web or did:wba
    Resolve { did: String },
}

#[derive(Args)]
pub(super) struct Agree {
    /// The provider; without it, the agreements are listed
    #[arg(requires = "file")]
    agent: Option<String>,
    /// A JSON file with the need and its candidate protocols
    file: Option<PathBuf>,
    /// A job to have done under the agreement, as JSON or text
    input: Option<String>,
    /// The most to spend on the tests and the job, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    max: Amount,
    /// Publish the protocol, for other buyers to reuse
    #[arg(long, requires = "agent")]
    share: bool,
}

impl Context {
    fn pretty(&self, json: &Value) -> Result<()> {
        self.out.json(json).and_then(|()| self.out.document(&format!("{json:#}")))
    }

    async fn did(&self, verb: Option<DidVerb>) -> Result<()> {
        let ask = async |verb, purpose, host| self.ask(verb, &DidRequest { purpose, host }).await;
        let own = match verb.unwrap_or(DidVerb::List) {
            DidVerb::List => return self.list_dids().await,
            DidVerb::Show { purpose } => {
                return ask(&verbs::identity::SHOW_DID, purpose, None)
                    .await?
                    .documents
                    .iter()
                    .try_for_each(|json| self.pretty(json));
            }
            DidVerb::Resolve { did } => {
                return self.pretty(
                    &self.ask(&verbs::identity::RESOLVE_DID, &Name { name: did }).await?.0,
                );
            }
            DidVerb::New { purpose, host } => {
                ask(&verbs::identity::NEW_DID, Some(purpose), host).await?
            }
            DidVerb::Rotate { purpose } => ask(&verbs::identity::ROTATE_DID, purpose, None).await?,
            DidVerb::Deactivate { purpose } => {
                ask(&verbs::identity::DEACTIVATE_DID, Some(purpose), None).await?
            }
        };
        if own.purpose != "main" && own.did.starts_with("did:wba:") {
            note(format_args!(
                "put each document from `stoa did show {}` on its host",
                own.purpose
            ));
        }
        self.out.result(
            &own,
            format_args!("{}{}", own.did, if own.deactivated { " is deactivated" } else { "" }),
        )
    }

    async fn list_dids(&self) -> Result<()> {
        let all = self.ask(&verbs::identity::DIDS, &()).await?;
        self.out.table(&all, ["PURPOSE", "STATE", "DIDS"], |own| {
            let names = [std::slice::from_ref(&own.did), &own.aliases].concat().join(" ");
            [
                own.purpose.clone(),
                if own.deactivated { "deactivated" } else { "active" }.into(),
                names,
            ]
        })
    }

    async fn discover(&self, domain: String) -> Result<()> {
        let found = self.ask(&verbs::identity::DISCOVER, &Name { name: domain }).await?;
        found.problems.iter().for_each(|problem| note(format_args!("skipped {problem}")));
        let Discovery { pages, agents, verified, skipped, a2a_skills, x402_resources, .. } = found;
        let summary = format!(
            "pages: {pages}, agents: {agents} ({verified} verified as Stoa agents), skipped: {skipped}, \
             A2A skills: {a2a_skills}, x402 resources: {x402_resources}"
        );
        self.out.result(&found, summary)?;
        found.cut_off.map_or(Ok(()), |cause| {
            Err(ErrorKind::Network.because(format_args!("the walk was cut off: {cause}")))
        })
    }

    async fn register(&self, domain: String) -> Result<()> {
        self.ask(&verbs::identity::REGISTER, &Name { name: domain.clone() }).await?;
        self.out.result(&json!({ "registered": domain }), format_args!("registered with {domain}"))
    }

    async fn agree(&self, Agree { agent, file, input, max, share }: Agree) -> Result<()> {
        let Some((agent, file)) = agent.zip(file) else {
            let all = self.ask(&verbs::trade::AGREEMENTS, &()).await?;
            return self.out.table(&all, ["HASH", "PROVIDER", "CAPABILITY", "NEED"], |one| {
                [
                    format!("{:.12}", one.hash),
                    format!("{:.12}", plain(&one.protocol["provider"])),
                    plain(&one.protocol["capability"]),
                    format!("{:.80}", one.need),
                ]
            });
        };
        let text =
            text::read_file(&file, MAX_NEED_BYTES).map_err(|error| Error::file(&file, error))?;
        let need: Need = serde_json::from_str(&text).map_err(|error| Error::file(&file, error))?;
        let is_text = need
            .candidates
            .iter()
            .all(|candidate| candidate.interface().input_schema["type"] == "string");
        let read = |text: String| match serde_json::from_str(&text) {
            Ok(json) if !is_text => Ok(json),
            Err(error) if !is_text => {
                Err(stoa_runtime::invalid(format_args!("the input is not JSON: {error}")))
            }
            _ => Ok(Value::String(text)),
        };
        let input = input.map(read).transpose()?;
        let has_job = input.is_some();
        let deal = self
            .ask(&verbs::trade::AGREE, &AgreeRequest { agent, need, input, max: Some(max), share })
            .await?;
        note(format_args!(
            "{} {:.12}; paid {}",
            if deal.negotiated { "agreed on" } else { "kept to" },
            deal.agreement.hash,
            deal.paid
        ));
        self.out.json(&deal)?;
        self.out.document(&if has_job {
            stoa_trade::text_of(deal.output)
        } else {
            deal.agreement.hash
        })
    }
}
