//! `publish`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use clap::{Args, Subcommand};
use stoa_client::{DEFAULT_MAX, Receipt, is_events_fault};
use stoa_identity::{Draft, Event, kind};
use stoa_runtime::event_file::EventFile;
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid};
use stoa_settlement::Amount;

use super::Context;
use super::filter::parse_tag;
use super::output::note;
use crate::admin_client::Admin;
use crate::verbs;
use crate::verbs::events::{PublishManyRequest, PublishRequest, Publishable, Published};

const MAX_BATCH_EVENTS: usize = 1024;
/// A file's next line comes sooner than this. A slow pipe's events are not held back for longer.
const BATCH_PATIENCE: Duration = Duration::from_millis(5);

/// Lines of the input, each with its number.
type Batch = Vec<(usize, Result<Event>)>;

/// Empty at the end of the input.
async fn next_batch(file: &mut EventFile) -> Batch {
    let lines = file.next_batch(BATCH_PATIENCE).await.into_iter();
    lines
        .map(|(number, event)| (number, event.map_err(|it| ErrorKind::Refused.because(it))))
        .collect()
}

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
            let request = PublishRequest {
                agent: arguments.to.clone(),
                max: Some(arguments.max),
                hops: arguments.hops,
                content: Publishable::Draft(draft),
            };
            let receipt = admin.call(&verbs::events::PUBLISH, &request).await?;
            self.show_receipt(&receipt)?;
            let paid = receipt.paid;
            arguments.to.iter().for_each(|agent| {
                note(format_args!(
                    "paid {paid} to publish it at {agent} ({})",
                    self.out.worth(paid)
                ))
            });
            Ok(())
        })
        .await
    }

    fn show_receipt(&self, receipt: &Receipt) -> Result<()> {
        if receipt.duplicate {
            note(format_args!("duplicate: {} was already stored", receipt.id));
        }
        self.out.result(receipt, receipt.id)
    }

    /// A bad event is reported and the rest go on. What would fail them all stops it.
    async fn publish_input(&self, admin: &Admin, arguments: &Publish) -> Result<()> {
        let mut file = EventFile::read(io::stdin(), MAX_BATCH_EVENTS);
        let mut left = arguments.max;
        let mut stored = 0;
        let mut failed = 0;
        let mut stopped = None;
        while stopped.is_none()
            && let batch @ [_, ..] = &next_batch(&mut file).await[..]
        {
            for (number, outcome) in publish_batch(admin, arguments, batch, left).await {
                match outcome.and_then(|receipt| self.show_receipt(&receipt).map(|()| receipt.paid))
                {
                    Ok(paid) => {
                        left = left.excess_over(paid);
                        stored += 1;
                    }
                    Err(_) if stopped.is_some() => {}
                    Err(error) if is_events_fault(&error) => {
                        note(format_args!("line {number}: {error}"));
                        failed += 1;
                    }
                    Err(error) => {
                        stopped = Some(error.hint(format_args!("stopped at line {number}")))
                    }
                }
            }
        }
        note(format_args!(
            "published {stored}, and paid {}",
            self.out.money(arguments.max.excess_over(left))
        ));
        stopped.map_or(Ok(()), Err)?;
        file.end().await?;
        match failed {
            0 => Ok(()),
            _ => Err(ErrorKind::Refused.because(format_args!("{failed} could not be stored"))),
        }
    }
}

/// Gives each line's number and outcome.
async fn publish_batch(
    admin: &Admin,
    arguments: &Publish,
    batch: &[(usize, Result<Event>)],
    max: Amount,
) -> Vec<(usize, Result<Receipt>)> {
    let events = batch.iter().filter_map(|(_, event)| event.clone().ok());
    let request = PublishManyRequest {
        agent: arguments.to.clone(),
        max: Some(max),
        hops: arguments.hops,
        events: events.map(Publishable::Event).collect(),
    };
    let mut published =
        admin.call(&verbs::events::PUBLISH_MANY, &request).await.map(Vec::into_iter);
    let mut next = || match published.as_mut().map_err(|error| error.clone())?.next() {
        Some(Published::Receipt(receipt)) => Ok(receipt),
        Some(Published::Error(error)) => Err(error),
        None => Err(Error::stopped()),
    };
    let outcome = |(number, event): &(usize, Result<Event>)| {
        (*number, event.as_ref().map_err(Error::clone).and_then(|_| next()))
    };
    batch.iter().map(outcome).collect()
}
