//! The workers that are connected for one offer, and the handing of a job to one of them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use stoa_handlers::HandlerError;
use stoa_identity::{EventId, PublicKey, random_nonce};
use stoa_runtime::Error;
use stoa_runtime::config::Offer;
use stoa_spool::FileRef;
use tokio::sync::{mpsc, oneshot, watch};

use super::tariff::Meter;

/// For a worker that is behind with its reading. A further job waits.
const QUEUED_LINES: usize = 1024;

/// One line to a worker.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WorkLine {
    /// The first line: the offer is published under this name.
    Ready(String),
    Job(Box<Assignment>),
    /// Nobody wants the job with this `id` any more.
    Cancel(String),
    /// Says only that the agent is there.
    Alive(bool),
    /// The last line. Only after one of the kind `stopped` should the worker connect again.
    Error(Error),
}

/// A job for a worker to do.
#[derive(Serialize, JsonSchema)]
pub struct Assignment {
    /// Names this run of the job in the worker's calls.
    id: String,
    /// The same for each run of the job, as after a restart.
    job_id: EventId,
    payer: PublicKey,
    /// It fits the offer's schema. It is null where the input is `file`.
    input: Value,
    params: BTreeMap<String, String>,
    file: Option<FileRef>,
    /// The buyer is reading what is emitted.
    is_streamed: bool,
    /// The result may be a file.
    takes_file: bool,
}

pub(super) type Outcome = Result<Value, HandlerError>;

pub(super) struct Assigned {
    pub(super) meter: Meter,
    pub(super) done: oneshot::Sender<Outcome>,
}

/// The jobs that workers have, by their assignments' ids.
pub(super) type Assignments = Arc<Mutex<HashMap<String, Assigned>>>;

/// One connection.
pub(super) struct Worker {
    pub(super) lines: mpsc::Sender<WorkLine>,
    jobs: AtomicUsize,
}

pub(super) struct Pool {
    pub(super) offer: Offer,
    workers: Mutex<Vec<Arc<Worker>>>,
    assignments: Assignments,
    /// Why its workers are no longer wanted.
    pub(super) dismissal: watch::Sender<Option<&'static str>>,
}

/// Ends an assignment, and tells its worker if that has not finished it.
struct InHand<'a> {
    id: &'a str,
    worker: &'a Worker,
    assignments: &'a Assignments,
}

impl Drop for InHand<'_> {
    fn drop(&mut self) {
        self.worker.jobs.fetch_sub(1, Ordering::Relaxed);
        if self.assignments.lock().remove(self.id).is_some() {
            let _ = self.worker.lines.try_send(WorkLine::Cancel(self.id.into()));
        }
    }
}

impl Pool {
    pub(super) fn new(offer: Offer, assignments: Assignments) -> Arc<Self> {
        let dismissal = watch::Sender::new(None);
        Arc::new(Self { offer, workers: Mutex::default(), assignments, dismissal })
    }

    /// The worker has gone once the receiver is dropped.
    pub(super) fn add_worker(&self) -> (Arc<Worker>, mpsc::Receiver<WorkLine>) {
        let (lines, unread) = mpsc::channel(QUEUED_LINES);
        let worker = Arc::new(Worker { lines, jobs: AtomicUsize::new(0) });
        self.workers.lock().push(worker.clone());
        (worker, unread)
    }

    pub(super) fn least_busy(&self) -> Result<Arc<Worker>, HandlerError> {
        let mut workers = self.workers.lock();
        workers.retain(|worker| !worker.lines.is_closed());
        let worker = workers.iter().min_by_key(|worker| worker.jobs.load(Ordering::Relaxed));
        worker.cloned().ok_or_else(|| HandlerError::failed("it is down, as its worker is away"))
    }

    pub(super) async fn run(
        &self,
        meter: &Meter,
        input: Value,
        params: &[(&str, &str)],
    ) -> Outcome {
        let job = &meter.job;
        let worker = self.least_busy()?;
        let id = random_nonce();
        let (done, outcome) = oneshot::channel();
        worker.jobs.fetch_add(1, Ordering::Relaxed);
        self.assignments.lock().insert(id.clone(), Assigned { meter: meter.clone(), done });
        let _in_hand = InHand { id: &id, worker: &worker, assignments: &self.assignments };

        let assignment = Assignment {
            id: id.clone(),
            job_id: job.event.id,
            payer: job.payer,
            file: job.file().filter(|_| input.is_null()),
            input,
            params: params.iter().map(|(name, text)| ((*name).into(), (*text).into())).collect(),
            is_streamed: job.is_streamed(),
            takes_file: job.takes_file(),
        };
        let _ = worker.lines.send(WorkLine::Job(assignment.into())).await;
        tokio::select! {
            biased;
            Ok(outcome) = outcome => outcome,
            () = worker.lines.closed() => Err(HandlerError::failed("its worker went away")),
        }
    }
}
