//! `publish`.

use std::io::{self, IsTerminal};

use clap::{Args, Subcommand};
use stoa_client::DEFAULT_MAX;
use stoa_identity::{Draft, kind};
use stoa_runtime::event_file::EventFile;
use stoa_runtime::{ErrorKind, Mode, Result, invalid};
use stoa_settlement::Amount;

use super::Context;
use super::filter::parse_tag;
use super::output::note;
use crate::admin_client::Admin;
use crate::verbs;
use crate::verbs::events::{PublishRequest, Publishable};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Store an event, here or at another agent
    Publish(Publish),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Publish(arguments) => context.publish(arguments).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Publish {
    /// Where to store it [default: this agent, free]
    #[arg(long, value_name = "AGENT")]
    to: Option<String>,
    /// The event's kind [default: 1]
    #[arg(short, long, requires = "text")]
    kind: Option<u16>,
    /// A tag; repeat for more
    #[arg(short, long = "tag", value_name = "NAME=VALUE", value_parser = parse_tag, requires = "text")]
    tags: Vec<(String, String)>,
    /// Have it passed on to follows this many times
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=3))]
    hops: u8,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    max: Amount,
    /// The content; without it, signed events are read from standard input, a JSON line each
    text: Option<String>,
}

impl Context {
    async fn publish(&self, arguments: Publish) -> Result<()> {
        if arguments.text.is_none() && io::stdin().is_terminal() {
            return Err(invalid("give the TEXT, or signed events on standard input"));
        }
        let is_local = arguments.to.is_none() && arguments.hops == 0;
        let mode = if is_local { Mode::Offline } else { Mode::Visiting };
        self.with_agent(mode, async |admin| {
            if arguments.to.is_none() && arguments.hops > 0 && !admin.is_running() {
                let error = ErrorKind::Stopped.because("only a running agent passes events on");
                return Err(error.hint("start it with `stoa run`"));
            }
            let Some(text) = &arguments.text else {
                return self.publish_input(admin, &arguments).await;
            };
            let mut draft = Draft::new(arguments.kind.unwrap_or(kind::NOTE), text);
            draft.tags =
                arguments.tags.iter().cloned().map(|tag| <[_; 2]>::from(tag).into()).collect();
            let paid = self
                .publish_one(admin, &arguments, Publishable::Draft(draft), arguments.max)
                .await?;
            arguments
                .to
                .iter()
                .for_each(|agent| note(format_args!("paid {paid} to publish it at {agent}")));
            Ok(())
        })
        .await
    }

    async fn publish_one(
        &self,
        admin: &Admin,
        arguments: &Publish,
        content: Publishable,
        max: Amount,
    ) -> Result<Amount> {
        let agent = arguments.to.clone();
        let hops = arguments.hops;
        let request = PublishRequest { agent, max: Some(max), hops, content };
        let receipt = admin.call(&verbs::events::PUBLISH, &request).await?;
        if receipt.duplicate {
            note(format_args!("duplicate: {} was already stored", receipt.id));
        }
        self.out.result(&receipt, receipt.id).map(|()| receipt.paid)
    }

    /// A bad event is reported and the rest go on. What would fail them all stops it.
    async fn publish_input(&self, admin: &Admin, arguments: &Publish) -> Result<()> {
        let mut file = EventFile::read(io::stdin(), 16);
        let mut left = arguments.max;
        let mut stored = 0;
        let mut failed = 0;
        let mut stopped = None;
        while let Some((number, event)) = file.items.recv().await {
            let published = match event {
                Ok((event, _)) => {
                    self.publish_one(admin, arguments, Publishable::Event(event), left).await
                }
                Err(cause) => Err(ErrorKind::Refused.because(cause)),
            };
            match published {
                Ok(paid) => (left, stored) = (left.excess_over(paid), stored + 1),
                Err(error)
                    if error.kind() == ErrorKind::Refused
                        && error.code().is_none_or(|code| code == "F99") =>
                {
                    note(format_args!("line {number}: {error}"));
                    failed += 1;
                }
                Err(error) => {
                    stopped = Some(error.hint(format_args!("stopped at line {number}")));
                    break;
                }
            }
        }
        note(format_args!("published {stored}, and paid {}", arguments.max.excess_over(left)));
        stopped.map_or(Ok(()), Err)?;
        file.end().await?;
        match failed {
            0 => Ok(()),
            _ => Err(ErrorKind::Refused.because(format_args!("{failed} could not be stored"))),
        }
    }
}
