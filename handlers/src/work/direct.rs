//! Jobs that come by another door than a packet. The door finds the money, and says when it is there.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, MaybeDone, maybe_done};
use serde::{Deserialize, Serialize};
use stoa_connector::Reject;
use stoa_identity::{Draft, Event, EventId, PublicKey, VerifiedEvent};
use stoa_settlement::{Account, Amount, LedgerError, Posting, Record, Records};
use stoa_spool::{Held, SpoolError};

use super::escrow::{Escrow, ReturnPath};
use super::running::{AdmittedJob, Failure};
use super::{JobState, Ticket, files, results, ticket};
use crate::Provider;
use crate::jobs::{HandlerError, Job, Stream, Worker, gate};
use crate::request::refusal;
use crate::wire::RefusalKind;

/// Work that is done and waits for its payment, so that a restart does not have it done again.
#[derive(Serialize, Deserialize)]
struct UnpaidWork {
    result: Draft,
    cost: Amount,
}

impl Record for UnpaidWork {
    const KIND: &'static str = "unpaid work";
}

/// A job that is admitted and not yet paid for. It works only while [`DirectJob::work`] is awaited, and
/// dropping it stops it.
pub struct DirectJob {
    provider: Provider,
    admitted: AdmittedJob,
    running: MaybeDone<BoxFuture<'static, Result<Draft, Failure>>>,
}

/// What a job that is paid for has come to.
pub enum JobNews {
    /// More of its output.
    Output(String),
    /// It is done or has failed.
    Ended(Ticket),
}

impl From<Failure> for Reject {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Busy(reject) => reject,
            Failure::Failed(error) => error.into(),
        }
    }
}

impl DirectJob {
    pub fn id(&self) -> EventId {
        self.admitted.job.event.id
    }

    /// The most that it costs this payer.
    pub fn price(&self) -> Amount {
        self.admitted.price()
    }

    fn name(&self) -> Vec<u8> {
        ticket::name(self.admitted.job.payer, self.id())
    }

    /// Works until the job has ended, or has output to stream. Safe to cancel.
    pub async fn work(&mut self) -> Result<(), Reject> {
        let first_output = async {
            match self.admitted.job.shared.stream.get() {
                Some(stream) => stream.wait_for_news(0).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = &mut self.running => {}
            () = first_output => {}
        }
        let MaybeDone::Done(Err(failure)) = &self.running else { return Ok(()) };
        let failure = failure.clone();
        self.provider.note_failure(&self.admitted, &failure).await;
        Err(failure.into())
    }

    /// Works until the job has ended, whatever its outcome. Safe to cancel.
    pub async fn work_to_end(&mut self) {
        (&mut self.running).await;
    }

    /// Adds its result to a posting, if it has one, for when its payment outlasts this process.
    pub fn save_work(&self, posting: Posting) -> Posting {
        let AdmittedJob { job, worker, quote, .. } = &self.admitted;
        let MaybeDone::Done(Ok(result)) = &self.running else { return posting };
        let work = UnpaidWork { result: result.clone(), cost: job.cost_within(quote.0) };
        let keep = worker.terms.keep;
        let posting = results::keep_file(posting, job.payer, self.id(), &result.tags, keep);
        Records::put(posting, &self.name(), &work, keep.until())
    }

    /// Books the job, and sees it to its end if it has not got there. `posting` has debits of `paid`.
    /// Unless the job fails it costs at least `least`, and the rest becomes the payer's credit.
    pub async fn pay(
        self,
        paid: Amount,
        least: Amount,
        posting: Posting,
    ) -> Result<(), LedgerError> {
        let posting = Records::<UnpaidWork>::erase(posting, &self.name());
        let Self { provider, mut admitted, running } = self;
        let payer = admitted.job.payer;
        let posting = posting.credit(Account::Escrow(payer), paid);
        admitted.least = least;
        admitted.is_direct = true;
        let running = match running {
            MaybeDone::Done(Ok(result)) => {
                // By way of escrow, so that the journal has every sale under its payer.
                let from_escrow = Posting::default().debit_anyway(Account::Escrow(payer), paid);
                let sale = provider.sell(&admitted, paid, result, from_escrow).await?;
                let sold = sale.ticket.write(posting.and(sale.posting));
                let keep = admitted.worker.terms.keep;
                let sold = results::keep(sold, &sale.ticket, &sale.result, keep);
                return provider.ledger.post(sold).await;
            }
            MaybeDone::Done(failed) => std::future::ready(failed).boxed(),
            MaybeDone::Future(running) => running,
            MaybeDone::Gone => std::future::pending().boxed(),
        };
        let escrow = Escrow::new(&admitted, paid, false, ReturnPath::Fetch);
        provider.ledger.post(escrow.write(posting)).await?;
        provider.run_in_escrow(escrow, Some((admitted, running)));
        Ok(())
    }
}

impl Provider {
    fn read_direct_job(
        &self,
        event: VerifiedEvent,
        payer: PublicKey,
    ) -> Result<(Arc<Worker>, Job), Reject> {
        let worker = self.workers.for_event(&event);
        let worker = worker.map_err(|reason| refusal(RefusalKind::Blocked, reason))?;
        let job = self.read_job(event, payer)?;
        files::check(&worker, &job)?;
        Ok((worker, job))
    }

    /// The most that a job costs anybody. A job whose input is wrong is refused.
    pub fn quote_direct(&self, event: VerifiedEvent, payer: PublicKey) -> Result<Amount, Reject> {
        let (worker, job) = self.read_direct_job(event, payer)?;
        Ok(worker.handler.quote(&job)?)
    }

    /// `input` is the whole file that the event names, if it names one. With `streams`, the output can
    /// be read as it comes, where the offer allows that.
    pub async fn admit_direct(
        &self,
        event: VerifiedEvent,
        payer: PublicKey,
        input: Option<Arc<Held>>,
        streams: bool,
    ) -> Result<DirectJob, Reject> {
        let id = event.id;
        let (worker, job) = self.read_direct_job(event, payer)?;
        let admitted = self.admit(worker.clone(), job.clone(), Amount::ZERO).await?;
        let earlier = self.ledger.records::<UnpaidWork>().get(&ticket::name(payer, id)).await?;
        let running = match earlier {
            Some(UnpaidWork { result, cost }) => {
                job.charge(cost);
                MaybeDone::Done(Ok(result))
            }
            None => {
                let renaming = input.map(|file| file.rename(files::input_name(payer, id)));
                let input = futures_util::future::OptionFuture::from(renaming).await;
                let _input = input.transpose().map_err(HandlerError::from)?;
                self.prepare_files(&admitted).await?;
                if streams && worker.terms.streams {
                    let _ = job.shared.stream.set(Stream::new(admitted.price(), admitted.price()));
                    admitted.make_reachable();
                }
                maybe_done(self.clone().run(worker, job, gate::rank(false)).boxed())
            }
        };
        Ok(DirectJob { provider: self.clone(), admitted, running })
    }

    /// Waits for output past the first `from` bytes, or for the end. `None` if there is no such job.
    pub async fn news_of_job(
        &self,
        payer: PublicKey,
        id: EventId,
        from: usize,
    ) -> Result<Option<JobNews>, LedgerError> {
        loop {
            let any_ended = self.jobs.ended.notified();
            let live = self.jobs.live.lock().get(&(payer, id)).cloned();
            let stream = live.and_then(|job| job.stream.get().cloned());
            if let Some(stream) = stream {
                stream.wait_for_news(from).await;
                let (text, _) = stream.news(from);
                if !text.is_empty() {
                    return Ok(Some(JobNews::Output(text)));
                }
            }
            match self.ticket(payer, id).await? {
                Some(ticket) if ticket.state == JobState::Running => any_ended.await,
                ticket => return Ok(ticket.map(JobNews::Ended)),
            }
        }
    }

    /// The size and the bytes of the file that is a job's result, for as long as that is kept.
    pub async fn result_file(
        &self,
        payer: PublicKey,
        id: EventId,
    ) -> Result<(u64, stoa_spool::Chunks), SpoolError> {
        Arc::new(self.spool.hold(files::result_name(payer, id))).chunks().await
    }

    /// Stops and refunds a job in escrow. Output that has been streamed is still paid for.
    pub fn cancel_job(&self, payer: PublicKey, id: EventId) {
        self.cancel_where(|job| job.payer == payer && job.event.id == id);
    }

    /// The same for the jobs that a deletion request names (NIP-90).
    pub fn cancel_jobs(&self, deletion: &Event) {
        let ids: std::collections::HashSet<_> =
            deletion.tag_values("e").filter_map(|id| id.parse::<EventId>().ok()).collect();
        self.cancel_where(|job| job.event.pubkey == deletion.pubkey && ids.contains(&job.event.id));
    }

    fn cancel_where(&self, is_meant: impl Fn(&Job) -> bool) {
        for open in self.jobs.open.lock().values().filter(|open| is_meant(&open.job)) {
            open.job.shared.stream.get().map_or(&open.cancel, |it| &it.stopped).cancel();
        }
    }
}
