//! `query` and `subscribe`.

use clap::{Args, Subcommand};
use stoa_client::DEFAULT_MAX;
use stoa_runtime::{Mode, Result};
use stoa_settlement::Amount;

use super::filter::FilterFlags;
use super::output::{Output, note};
use super::{Context, START_PATIENCE, Signals};
use crate::admin_client::Admin;
use crate::verbs;
use crate::verbs::events::{Line, ReadRequest};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Fetch stored events
    Query {
        #[command(flatten)]
        read: Read,
        /// Print a TOON table for a language model: short ids, names, and no signatures
        #[arg(long)]
        brief: bool,
    },
    /// Print stored events, and then new ones as they come
    Subscribe(Read),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Query { read, brief } => context.query(read, brief).await,
            Self::Subscribe(arguments) => context.subscribe(arguments).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Read {
    /// Whom to ask [default: this agent, free]
    agent: Option<String>,
    #[command(flatten)]
    filter: FilterFlags,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    max: Amount,
}

#[derive(Default)]
struct Tally {
    events: u64,
    paid: Amount,
}

impl Tally {
    fn report(&self, out: &Output, request: &ReadRequest, result: &Result<()>) {
        if let Some(agent) =
            request.agent.as_ref().filter(|_| result.is_ok() || !self.paid.is_zero())
        {
            let plural = if self.events == 1 { "" } else { "s" };
            note(format_args!(
                "paid {} for {} event{plural} from {agent} ({})",
                self.paid,
                self.events,
                out.worth(self.paid)
            ));
        }
    }
}

impl From<Read> for ReadRequest {
    fn from(Read { agent, filter, max }: Read) -> Self {
        Self { agent, max: Some(max), filters: filter.into_filters() }
    }
}

impl Context {
    pub(super) async fn query(&self, arguments: Read, is_brief: bool) -> Result<()> {
        if is_brief && self.out.is_json() {
            return Err(stoa_runtime::invalid("give --brief or --json, and not both"));
        }
        let request = ReadRequest::from(arguments);
        let mut tally = Tally::default();
        let mode = if request.agent.is_some() { Mode::Visiting } else { Mode::Offline };
        let reading = async |admin: &Admin| {
            let mut kept = Vec::new();
            let take = |line| match line {
                Line::Event(event) if is_brief => {
                    kept.push(event);
                    Ok(())
                }
                line => self.show(line, &mut tally),
            };
            let ended = admin.stream(&verbs::events::QUERY, &request, take).await;
            // What was paid for is shown, even if a later page failed.
            if is_brief && (ended.is_ok() || !kept.is_empty()) {
                tally.events = kept.len() as u64;
                self.out.document(&crate::brief::table_of(admin, &kept).await?)?;
            }
            ended
        };
        let result = self.with_agent(mode, reading).await;
        tally.report(&self.out, &request, &result);
        result
    }

    pub(super) async fn subscribe(&self, arguments: Read) -> Result<()> {
        let request = ReadRequest::from(arguments);
        let mut tally = Tally::default();
        let admin = Admin::connect(&self.home()?, START_PATIENCE, Mode::Serving).await?;
        let mut signals = Signals::catch()?;
        let result = tokio::select! {
            ended = admin.stream(&verbs::events::SUBSCRIBE, &request, |line| self.show(line, &mut tally)) => ended,
            () = signals.next() => Ok(()),
        };
        tally.report(&self.out, &request, &result);
        result
    }

    fn show(&self, line: Line, tally: &mut Tally) -> Result<()> {
        match line {
            Line::Event(event) => {
                tally.events += 1;
                self.out.event(&event)?;
            }
            Line::Paid(paid) => tally.paid = paid,
            Line::EndOfStored(_) => note("end of stored events; waiting for new ones"),
            _ => {}
        }
        Ok(())
    }
}
