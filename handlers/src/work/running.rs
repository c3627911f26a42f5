//! A job from its admission to its price, whichever way it is paid for.

use std::sync::Arc;
use std::time::Duration;

use stoa_connector::{Code, Reject};
use stoa_identity::{Draft, MAX_EVENT_BYTES, VerifiedEvent, kind};
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount, LedgerError, Posting, Service};
use tokio_util::sync::CancellationToken;

use super::usage::UsageLock;
use super::{JobState, Ticket, files, ticket};
use crate::Provider;
use crate::jobs::{HandlerError, Job, Jobs, Keep, OpenJob, Stream, Worker};
use crate::wire::{STOPPED, UNTIL_TAKEN};

/// What the inputs of all waiting and running jobs may take.
const MAX_INPUT_BYTES: usize = 256 * 1024 * 1024;
/// The longest that a job waits for its turn, or for its agent to come back.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(3600);

/// A job's place among the open ones, until it is dropped.
pub(super) struct AdmittedJob {
    pub(super) worker: Arc<Worker>,
    pub(super) job: Job,
    pub(super) cancel: CancellationToken,
    /// The most that the work costs, and what is added for priority.
    pub(super) quote: (Amount, Amount),
    /// The least that is earned if it succeeds, however little it used.
    pub(super) least: Amount,
    pub(super) is_direct: bool,
    jobs: Arc<Jobs>,
    /// Its key among the open jobs.
    place: u128,
}

impl Drop for AdmittedJob {
    fn drop(&mut self) {
        self.jobs.open.lock().remove(&self.place);
        let name = (self.job.payer, self.job.event.id);
        let mut live = self.jobs.live.lock();
        if live.get(&name).is_some_and(|shared| Arc::ptr_eq(shared, &self.job.shared)) {
            live.remove(&name);
        }
    }
}

impl AdmittedJob {
    pub(super) fn price(&self) -> Amount {
        self.quote.0.saturating_add(self.quote.1)
    }

    /// Lets its payer's requests about its file or its output find it.
    pub(super) fn make_reachable(&self) {
        self.jobs.live.lock().insert((self.job.payer, self.job.event.id), self.job.shared.clone());
    }

    pub(super) fn ticket(&self, paid: Amount) -> Ticket {
        let now = Clock::now();
        let event = &self.job.event;
        Ticket {
            id: event.id,
            payer: self.job.payer,
            kind: event.kind,
            capability: self.worker.name(),
            state: JobState::Running,
            taken_at: now,
            deadline: now + files::upload_time(&self.job) + MAX_QUEUE_TIME + self.worker.time_limit,
            paid,
            refunded: Amount::ZERO,
            reason: None,
            collect_by: self.worker.terms.keep.until(),
            is_fleeting: matches!(self.worker.terms.keep, Keep::Nothing | Keep::UntilDelivered),
            is_direct: self.is_direct,
        }
    }
}

#[derive(Clone)]
pub(super) enum Failure {
    Busy(Reject),
    Failed(HandlerError),
}

/// A result, and where the money for it goes.
pub(super) struct Sale {
    pub(super) result: VerifiedEvent,
    pub(super) ticket: Ticket,
    pub(super) posting: Posting,
    pub(super) turn: UsageLock,
}

impl Provider {
    /// Prices a job, and counts it against its payer's session and the room for inputs.
    pub(super) async fn admit(
        &self,
        worker: Arc<Worker>,
        job: Job,
        extra: Amount,
    ) -> Result<AdmittedJob, Reject> {
        let price = worker.handler.quote(&job)?;
        let (usage, _turn) = self.usage(&worker, job.payer).await?;
        let admitted = self.take(worker, job, (usage.due(price), extra));
        let open = self.jobs.open.lock();
        let name = admitted.worker.name();
        let payers = open
            .values()
            .filter(|one| one.job.payer == admitted.job.payer && one.capability == name);
        let room = usage.check_room(
            &admitted.worker.terms,
            payers.map(|one| one.price).fold(Amount::ZERO, Amount::saturating_add),
        );
        let is_full = open.values().map(|one| one.bytes).sum::<usize>() > MAX_INPUT_BYTES;
        drop(open);
        if is_full {
            return Err(Reject::new(Code::BUSY, "too many jobs are waiting"));
        }
        room.map(|()| admitted)
    }

    pub(super) fn take(
        &self,
        worker: Arc<Worker>,
        job: Job,
        quote: (Amount, Amount),
    ) -> AdmittedJob {
        let place = rand::random();
        let cancel = CancellationToken::new();
        let open = OpenJob {
            job: job.clone(),
            cancel: cancel.clone(),
            capability: worker.name(),
            price: quote.0.saturating_add(quote.1),
            bytes: job.event.to_json().len(),
        };
        self.jobs.open.lock().insert(place, open);
        AdmittedJob {
            worker,
            job,
            cancel,
            quote,
            least: Amount::ZERO,
            is_direct: false,
            jobs: self.jobs.clone(),
            place,
        }
    }

    /// Runs a job to its end, or until it is stopped.
    pub(super) async fn run(
        self,
        worker: Arc<Worker>,
        job: Job,
        rank: u16,
    ) -> Result<Draft, Failure> {
        let working = run_in_turn(&worker, &job, rank);
        let draft = match job.shared.stream.get() {
            None => working.await?,
            Some(stream) => {
                let paid_for = async {
                    let draft = working.await?;
                    stream.await_payment(job.cost_within(stream.price)).await;
                    Ok(draft)
                };
                match stream.stopped.run_until_cancelled(paid_for).await {
                    // Or a payer could read the output, and then have it refunded.
                    Some(Err(Failure::Failed(error)))
                        if error.may_be_payers_doing() && stream.has_output() =>
                    {
                        stopped_result(&job, stream)?
                    }
                    Some(done) => done?,
                    None => stopped_result(&job, stream)?,
                }
            }
        };
        self.as_result(&job, draft).and_then(checked).map_err(Failure::Failed)
    }

    /// Runs a job whose money is kept elsewhere. Gives the result's content, and what it cost.
    pub async fn run_paid_elsewhere(
        &self,
        event: VerifiedEvent,
        payer: stoa_identity::PublicKey,
        rank: u16,
    ) -> Result<(String, Amount), HandlerError> {
        let worker = self.workers.for_event(&event).map_err(HandlerError::invalid)?;
        if worker.terms.subscription.is_some() || worker.terms.session.is_some() {
            return Err(HandlerError::invalid(
                "this is sold by subscription or by session, and so only when hired directly",
            ));
        }
        let busy = |reject: Reject| HandlerError::failed(reject.message);
        let job = self.read_job(event, payer)?;
        worker.handler.quote(&job)?;
        let admitted = self.admit(worker.clone(), job.clone(), Amount::ZERO).await.map_err(busy)?;
        match self.clone().run(worker, job.clone(), rank).await {
            Ok(draft) => Ok((draft.content, job.cost_within(admitted.price()))),
            Err(Failure::Failed(error)) => Err(error),
            Err(Failure::Busy(reject)) => Err(busy(reject)),
        }
    }

    /// Shares what was paid between earnings and change. `posting` has the debits.
    pub(super) async fn sell(
        &self,
        admitted: &AdmittedJob,
        paid: Amount,
        draft: Draft,
        posting: Posting,
    ) -> Result<Sale, LedgerError> {
        let AdmittedJob { worker, job, .. } = admitted;
        let (price, extra) = admitted.quote;
        let (usage, turn) = self.usage(worker, job.payer).await?;
        let cost = usage.due(job.cost_within(price));
        // Not from the price, which may have fallen since the quote, as when a period was bought.
        let change = paid.excess_over(cost.saturating_add(extra).max(admitted.least));
        let ticket = Ticket { state: JobState::Done, refunded: change, ..admitted.ticket(paid) };
        let posting = usage
            .write(posting, worker, job.payer, cost, cost.saturating_add(extra))
            .credit(Account::Earnings(Service::Work), paid.excess_over(change))
            .credit(Account::Prepaid(job.payer), change);
        let draft =
            if worker.terms.keep == Keep::UntilDelivered { draft.tag(UNTIL_TAKEN) } else { draft };
        Ok(Sale { result: self.signed_for(&ticket, draft), ticket, posting, turn })
    }

    /// Ties a result or feedback to its job, and says what went back to the payer's credit.
    pub(super) fn signed_for(&self, ticket: &Ticket, draft: Draft) -> VerifiedEvent {
        let mut draft = draft
            .tag(["e".into(), ticket.id.to_string()])
            .tag(["p".into(), ticket.payer.to_string()]);
        if !ticket.refunded.is_zero() {
            draft = draft.tag(["refund".into(), ticket.refunded.to_string()]);
        }
        self.sender.keys.own().sign(draft)
    }
}

/// Waits for the job's file and for its turn, and runs it within the time limit.
pub(super) async fn run_in_turn(worker: &Worker, job: &Job, rank: u16) -> Result<Draft, Failure> {
    files::await_upload(job).await.map_err(Failure::Failed)?;
    let _turn = worker.gate.enter(rank).await.map_err(Failure::Busy)?;
    let done = tokio::time::timeout(worker.time_limit, worker.handler.run(job.clone())).await;
    let done = done.unwrap_or_else(|_| {
        let limit = worker.time_limit;
        Err(HandlerError::over_limit(format_args!("it ran past its time limit of {limit:?}")))
    });
    done.map(|draft| files::with_result_file(job, draft)).map_err(Failure::Failed)
}

/// The output so far, at what that costs. With none, the job costs nothing.
fn stopped_result(job: &Job, stream: &Stream) -> Result<Draft, Failure> {
    let (text, cost) = stream.so_far();
    if text.is_empty() {
        return Err(Failure::Failed(HandlerError::invalid(ticket::STOPPED_EARLY)));
    }
    job.charge(cost);
    Ok(Draft::new(job.event.kind.saturating_add(1000), text).tag(STOPPED))
}

fn checked(draft: Draft) -> Result<Draft, HandlerError> {
    /// For the fields and tags that signing adds.
    const MOST_BYTES: usize = MAX_EVENT_BYTES - 1024;
    if matches!(draft.kind, kind::AUTH | kind::JOB_FEEDBACK) {
        return Err(HandlerError::failed(format_args!(
            "a result cannot be of kind {}",
            draft.kind
        )));
    }
    match serde_json::to_vec(&draft).is_ok_and(|json| json.len() <= MOST_BYTES) {
        true => Ok(draft),
        false => Err(HandlerError::failed(format_args!("the result is over {MOST_BYTES} bytes"))),
    }
}
