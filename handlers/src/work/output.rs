//! `.output`: the payer of a streamed job reads its output as it comes, pays its instalments, and may
//! stop it. The payer asks and the answer waits, so no way back is needed, and a break loses nothing.

use std::sync::Arc;
use std::time::Duration;

use stoa_connector::{Reject, Served};
use stoa_identity::EventId;
use stoa_settlement::{Account, Amount, Posting};
use stoa_toon::Batch;
use tokio::time::{sleep, timeout};

use super::escrow::Escrow;
use super::{JobState, ticket};
use crate::Provider;
use crate::jobs::Stream;
use crate::request::{Request, internal, invalid, refusal};
use crate::wire::{Answer, OutputRequest, RefusalKind};

/// Shorter than the silence after which a payer tries another way.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// A job that is in escrow and has no stream is about to end.
const ENDING_TIME: Duration = Duration::from_millis(20);

/// The data of an answer, with a stream's output past `from`.
pub(super) fn with_output(
    events: &Batch,
    stream: &Stream,
    from: usize,
    paid: Amount,
) -> Result<String, Reject> {
    let (text, wanted) = stream.news(from);
    let rest = stoa_toon::encode(&Answer { text, wanted, paid, ..Answer::default() });
    Ok(stoa_toon::join(events.to_field(), &rest.map_err(internal)?))
}

impl Provider {
    pub(crate) async fn give_output(
        &self,
        request: &Request<'_>,
        asked: OutputRequest,
    ) -> Result<Served, Reject> {
        let live = self.jobs.live.lock().get(&(request.payer, asked.job)).cloned();
        let stream = live.and_then(|job| job.stream.get().cloned());
        if !request.amount.is_zero() {
            return self.take_instalment(request, asked.job, stream).await;
        }
        match &stream {
            Some(stream) if asked.stop => {
                stream.stopped.cancel();
                let _ = timeout(LONGEST_WAIT, stream.wait_for_end()).await;
            }
            Some(stream) => _ = timeout(LONGEST_WAIT, stream.wait_for_news(asked.from)).await,
            None => sleep(ENDING_TIME).await,
        }
        let ticket = self.ticket(request.payer, asked.job).await?;
        let ticket = ticket
            .ok_or_else(|| refusal(RefusalKind::Gone, "no such job was taken from this payer"))?;
        let data = match stream {
            Some(stream) if ticket.state == JobState::Running => {
                with_output(&Batch::default(), &stream, asked.from, ticket.paid)?
            }
            _ => {
                let news = self.news_of(&ticket, request.reader()).await?;
                let paid = stoa_toon::encode(&Answer { paid: ticket.paid, ..Answer::default() });
                stoa_toon::join(news.to_field(), &paid.map_err(internal)?)
            }
        };
        Ok(request.fulfill(data).into())
    }

    /// Adds the packet's amount to the job's escrow. What the job does not use goes back with its change.
    async fn take_instalment(
        &self,
        request: &Request<'_>,
        id: EventId,
        stream: Option<Arc<Stream>>,
    ) -> Result<Served, Reject> {
        if request.envelope.min.is_none() {
            return Err(invalid("an instalment needs `min`, or a hop could keep most of it"));
        }
        let over = || refusal(RefusalKind::Gone, "the job takes no more money");
        let funding = stream.ok_or_else(over)?.begin_funding().await.ok_or_else(over)?;
        let name = ticket::name(request.payer, id);
        let mut escrow = self.ledger.records::<Escrow>().get(&name).await?.ok_or_else(over)?;
        let amount = request.amount;
        let paid = escrow.ticket.paid.checked_add(amount);
        escrow.ticket.paid = paid.ok_or_else(|| invalid("the escrow cannot hold so much"))?;
        Ok(Served {
            is_kept: false,
            fulfill: request.fulfill(""),
            posting: escrow
                .write(Posting::default().credit(Account::Escrow(request.payer), amount)),
            then: Some(Box::new(move || funding.note_paid(amount))),
        })
    }
}
