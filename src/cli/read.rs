//! `query` and `subscribe`.

use std::time::Duration;

use stoa_settlement::Amount;

use super::args::Read;
use super::output::note;
use super::{Context, Signals};
use crate::Result;
use crate::admin::{Admin, Line, ReadRequest};
use crate::agent::Mode;

/// For `stoa run &` on the line before.
const START_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Tally {
    events: u64,
    paid: Amount,
}

impl Tally {
    fn report(&self, request: &ReadRequest, result: &Result<()>) {
        if let Some(agent) =
            request.agent.as_ref().filter(|_| result.is_ok() || !self.paid.is_zero())
        {
            let plural = if self.events == 1 { "" } else { "s" };
            note(format_args!("paid {} for {} event{plural} from {agent}", self.paid, self.events));
        }
    }
}

impl From<Read> for ReadRequest {
    fn from(Read { agent, filter, max }: Read) -> Self {
        Self { agent, max: Some(max), filters: filter.into_filters() }
    }
}

impl Context {
    pub(super) async fn query(&self, arguments: Read) -> Result<()> {
        let (request, mut tally) = (ReadRequest::from(arguments), Tally::default());
        let mode = if request.agent.is_some() { Mode::Visiting } else { Mode::Offline };
        let reading = async |admin: &Admin| {
            admin.stream("query", &request, |line| self.show(line, &mut tally)).await
        };
        let result = self.with_agent(mode, reading).await;
        tally.report(&request, &result);
        result
    }

    pub(super) async fn subscribe(&self, arguments: Read) -> Result<()> {
        let (request, mut tally) = (ReadRequest::from(arguments), Tally::default());
        let admin = Admin::connect(&self.home()?, START_PATIENCE, None).await?;
        let mut signals = Signals::catch()?;
        let result = tokio::select! {
            ended = admin.stream("subscribe", &request, |line| self.show(line, &mut tally)) => ended,
            () = signals.next() => Ok(()),
        };
        tally.report(&request, &result);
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
