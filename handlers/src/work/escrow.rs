//! Jobs that outlast their packet. The posting that fills the escrow also stores the job, and the one
//! that empties it stores the result or the refund. So a kill at any moment ends in one of the two.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use stoa_connector::Reject;
use stoa_identity::{Draft, Event, PeerId, VerifiedEvent};
use stoa_routing::Address;
use stoa_seams::{Backoff, Clock, Timestamp};
use stoa_settlement::{Account, Amount, LedgerError, Posting, Record, Records};
use tokio::time::timeout;

use super::results::{self, with_expiry};
use super::running::{AdmittedJob, Failure};
use super::{JobState, Ticket, files, ticket};
use crate::Provider;
use crate::jobs::{HandlerError, Keep, gate};
use crate::wire::file_tag;

const RETRY: Duration = Duration::from_secs(1);

type Running = BoxFuture<'static, Result<Draft, Failure>>;

/// How the payer hears of the end.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum ReturnPath {
    Push {
        destination: Address,
        is_sealed: bool,
        /// The way back, if there is no route.
        #[serde(skip)]
        link: Option<PeerId>,
    },
    /// As an event in this relay, and in those that the request names.
    Relay,
    /// It asks, by the door that it came by.
    Fetch,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Escrow {
    pub(super) ticket: Ticket,
    request: Event,
    quote: (Amount, Amount),
    has_priority: bool,
    keep: Keep,
    way_back: ReturnPath,
    /// Its payer may have read some of its output, so it cannot be run again.
    #[serde(default)]
    is_streamed: bool,
    #[serde(default)]
    least: Amount,
}

impl Record for Escrow {
    const KIND: &'static str = "escrow";
}

impl Escrow {
    pub(super) fn new(
        admitted: &AdmittedJob,
        paid: Amount,
        has_priority: bool,
        way_back: ReturnPath,
    ) -> Self {
        Self {
            ticket: admitted.ticket(paid),
            request: Event::clone(&admitted.job.event),
            quote: admitted.quote,
            has_priority,
            keep: admitted.worker.terms.keep,
            way_back,
            is_streamed: admitted.job.is_streamed(),
            least: admitted.least,
        }
    }

    fn name(&self) -> Vec<u8> {
        ticket::name(self.ticket.payer, self.ticket.id)
    }

    pub(super) fn write(&self, posting: Posting) -> Posting {
        Records::put(self.ticket.write(posting), &self.name(), self, None)
    }

    fn erase(&self, posting: Posting) -> Posting {
        Records::<Escrow>::erase(posting, &self.name())
    }
}

impl Provider {
    /// Takes up the jobs that the last run left. One whose capability is withdrawn is refunded.
    pub async fn resume_jobs(&self, is_on_offer: impl Fn(&str) -> bool) -> Result<(), LedgerError> {
        let left: Vec<Escrow> = self.ledger.records::<Escrow>().all().await?;
        for mut escrow in left.into_iter().rev() {
            if !escrow.ticket.capability.as_deref().is_none_or(&is_on_offer) {
                escrow.ticket.deadline = Timestamp::MIN;
            }
            self.run_in_escrow(escrow, None);
        }
        Ok(())
    }

    /// What must be in escrow for each payer, by the stored jobs.
    pub async fn escrowed(&self) -> Result<Vec<Ticket>, LedgerError> {
        let all: Vec<Escrow> = self.ledger.records::<Escrow>().all().await?;
        Ok(all
            .into_iter()
            .map(|escrow| escrow.ticket)
            .filter(|job| job.state == JobState::Running)
            .collect())
    }

    pub(super) fn run_in_escrow(&self, mut escrow: Escrow, begun: Option<(AdmittedJob, Running)>) {
        let provider = self.clone();
        self.sender.connector.tasks().spawn("run a job in escrow", async move {
            if escrow.ticket.state == JobState::Running {
                let stream = begun.as_ref().and_then(|(it, _)| it.job.shared.stream.get().cloned());
                let time_left = escrow.ticket.deadline.since(Clock::now());
                let done = timeout(time_left, provider.finish_job(&escrow, begun)).await;
                let done =
                    done.unwrap_or_else(|_| Err(HandlerError::failed("it did not end in time")));
                if let Some(stream) = &stream {
                    let added = stream.close_funding().await;
                    escrow.ticket.paid = escrow.ticket.paid.saturating_add(added);
                }
                let mut backoff = Backoff::steady(RETRY);
                while let Err(reject) = provider.close(&mut escrow, &done).await {
                    tracing::warn!("a job's end is not yet booked: {}", reject.message);
                    backoff.wait().await;
                }
                stream.inspect(|stream| stream.end());
                provider.jobs.ended.notify_waiters();
                drop(done);
                if escrow.request.tag_values(file_tag::INPUT).next().is_some() {
                    let Ticket { payer, id, .. } = escrow.ticket;
                    provider.remove_file(files::input_name(payer, id)).await;
                }
            }
            provider.deliver_outcome(&escrow).await;
        });
    }

    async fn finish_job(
        &self,
        escrow: &Escrow,
        begun: Option<(AdmittedJob, Running)>,
    ) -> Result<(AdmittedJob, Draft), HandlerError> {
        let (admitted, running) = match begun {
            Some(begun) => begun,
            None if escrow.is_streamed => {
                return Err(HandlerError::failed("a restart of the agent cut its output short"));
            }
            None => {
                let Ticket { kind, capability, payer, id, .. } = &escrow.ticket;
                let _input = self.spool.hold(files::input_name(*payer, *id));
                let worker = self.workers.wait_for(*kind, capability).await;
                let job =
                    self.read_job(VerifiedEvent::assume_verified(escrow.request.clone()), *payer)?;
                let running =
                    self.clone().run(worker.clone(), job.clone(), gate::rank(escrow.has_priority));
                let mut admitted = self.take(worker, job, escrow.quote);
                admitted.least = escrow.least;
                if !matches!(escrow.way_back, ReturnPath::Relay) {
                    self.prepare_files(&admitted).await?;
                }
                (admitted, running.boxed())
            }
        };
        match admitted.cancel.run_until_cancelled(running).await {
            Some(Ok(draft)) => Ok((admitted, draft)),
            Some(Err(Failure::Failed(error))) => Err(error),
            Some(Err(Failure::Busy(reject))) => Err(HandlerError::failed(reject.message)),
            None => Err(HandlerError::invalid(ticket::CANCELLED)),
        }
    }

    /// Empties the escrow, into earnings or back to the payer's credit.
    async fn close(
        &self,
        escrow: &mut Escrow,
        done: &Result<(AdmittedJob, Draft), HandlerError>,
    ) -> Result<(), Reject> {
        let before = escrow.ticket.clone();
        let Ticket { payer, paid, .. } = before;
        let posting =
            Posting::default().debit(self.ledger.hold(Account::Escrow(payer), paid).await?);
        let (posting, _turn) = match done {
            Ok((admitted, draft)) => {
                let draft = match escrow.way_back {
                    ReturnPath::Push { .. } | ReturnPath::Fetch => draft.clone(),
                    ReturnPath::Relay => with_expiry(draft.clone(), escrow.keep),
                };
                let sale = self.sell(admitted, paid, draft, posting).await?;
                escrow.ticket.state = JobState::Done;
                escrow.ticket.refunded = sale.ticket.refunded;
                (results::keep(sale.posting, &before, &sale.result, escrow.keep), sale.turn)
            }
            Err(error) => {
                let reason = Some(error.to_string());
                escrow.ticket =
                    Ticket { state: JobState::Failed, refunded: paid, reason, ..before.clone() };
                (posting.credit(Account::Prepaid(payer), paid), None)
            }
        };
        // A payer can fetch what was not pushed, but must find a relay's answer in the relay.
        let posting = match escrow.way_back {
            ReturnPath::Push { .. } | ReturnPath::Fetch => {
                escrow.erase(escrow.ticket.write(posting))
            }
            ReturnPath::Relay => escrow.write(posting),
        };
        Ok(self.ledger.post(posting).await.inspect_err(|_| escrow.ticket = before)?)
    }

    async fn deliver_outcome(&self, escrow: &Escrow) {
        let posting = match &escrow.way_back {
            ReturnPath::Push { destination, link, is_sealed } => {
                if !self.push_news(&escrow.ticket, destination, link.as_ref(), *is_sealed).await {
                    return;
                }
                Posting::default()
            }
            ReturnPath::Relay => {
                let mut backoff = Backoff::steady(RETRY);
                while self.publish_end(&escrow.ticket, &escrow.request).await.is_err() {
                    backoff.wait().await;
                }
                escrow.erase(Posting::default())
            }
            ReturnPath::Fetch => return,
        };
        let Ticket { payer, id, is_fleeting, .. } = escrow.ticket;
        let posting = if is_fleeting { results::forget(posting, payer, id) } else { posting };
        // If this fails, the next start or the result's expiry does it.
        let _ = self.ledger.post(posting).await;
    }
}
