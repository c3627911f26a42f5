//! `.work`: runs the handler registered for an event's kind, once, and signs its result.

use std::collections::HashMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use stoa_connector::{MAX_DATA_BYTES, Reject, Served};
use stoa_identity::{Digest, Draft, Event, PublicKey, VerifiedEvent, kind, unix_now};
use stoa_settlement::{Amount, Memo, Service};
use stoa_toon::Batch;

use crate::billing::Charge;
use crate::gate::Gate;
use crate::request::{Request, internal, refusal};
use crate::{Provider, prices};

const RESULT_MEMORY_SECONDS: u64 = 86_400;
/// Leaves room for the proof beside a kept result.
const MAX_RESULT_BYTES: usize = MAX_DATA_BYTES - 128;

/// One request for work.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// What is asked for.
    pub event: VerifiedEvent,
    /// Who pays.
    pub payer: PublicKey,
}

/// Why a job was not done. The payer reads it, and is not charged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HandlerError(String);

impl HandlerError {
    /// The job is at fault.
    pub fn invalid(reason: impl fmt::Display) -> Self {
        Self(format!("invalid: {reason}"))
    }

    /// The handler is at fault.
    pub fn failed(reason: impl fmt::Display) -> Self {
        Self(format!("error: {reason}"))
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for HandlerError {}

/// Work that an agent sells, for one kind of event.
pub trait Handler: Send + Sync + 'static {
    /// What this job costs. Quotes are free, so this must be quick and give the same answer twice.
    fn price(&self, job: &Job) -> Amount;

    /// Does the job. The agent tags the result with the job and its payer, and signs it. The future
    /// is dropped if the packet expires, which is after 30 seconds at most.
    fn handle(&self, job: Job) -> impl Future<Output = Result<Draft, HandlerError>> + Send;

    /// How many jobs may run at once. The rest wait.
    fn parallel_jobs(&self) -> usize {
        16
    }
}

/// A handler from a fixed price and an async function.
pub fn handler_fn<F, Done>(price: u64, work: F) -> impl Handler
where
    F: Fn(Job) -> Done + Send + Sync + 'static,
    Done: Future<Output = Result<Draft, HandlerError>> + Send,
{
    struct FixedPrice<F>(Amount, F);
    impl<F, Done> Handler for FixedPrice<F>
    where
        F: Fn(Job) -> Done + Send + Sync + 'static,
        Done: Future<Output = Result<Draft, HandlerError>> + Send,
    {
        fn price(&self, _: &Job) -> Amount {
            self.0
        }

        fn handle(&self, job: Job) -> impl Future<Output = Result<Draft, HandlerError>> + Send {
            self.1(job)
        }
    }
    FixedPrice(price.into(), work)
}

/// [`Handler`] in a form that can be boxed. `None` stands for a panic.
trait Guarded: Send + Sync {
    fn guarded_price(&self, job: &Job) -> Option<Amount>;
    fn guarded_handle(&self, job: Job) -> BoxFuture<'_, Option<Result<Draft, HandlerError>>>;
}

impl<H: Handler> Guarded for H {
    fn guarded_price(&self, job: &Job) -> Option<Amount> {
        std::panic::catch_unwind(AssertUnwindSafe(|| self.price(job))).ok()
    }

    fn guarded_handle(&self, job: Job) -> BoxFuture<'_, Option<Result<Draft, HandlerError>>> {
        AssertUnwindSafe(async { self.handle(job).await }).catch_unwind().map(Result::ok).boxed()
    }
}

#[derive(Clone)]
struct Worker {
    handler: Arc<dyn Guarded>,
    gate: Arc<Gate>,
}

#[derive(Default)]
pub(crate) struct Workers(RwLock<HashMap<u16, Worker>>);

impl Workers {
    pub(crate) fn has(&self, kind: u16) -> bool {
        self.0.read().contains_key(&kind)
    }
}

impl Provider {
    /// Replaces any earlier handler for the kind.
    pub fn add_handler(&self, kind: u16, handler: impl Handler) {
        let gate = Gate::new(handler.parallel_jobs());
        self.workers.0.write().insert(kind, Worker { handler: Arc::new(handler), gate });
    }

    pub(crate) async fn work(
        &self,
        request: &Request<'_>,
        event: VerifiedEvent,
    ) -> Result<Served, Reject> {
        request.may_bring(&event)?;
        let worker = self.workers.0.read().get(&event.kind).cloned();
        let worker = worker.ok_or_else(|| {
            refusal("blocked", format_args!("nothing here handles kind {}", event.kind))
        })?;
        let (job_id, payer) = (event.id, request.payer);
        let key = Digest::of(&[b"work", payer.as_bytes(), job_id.as_bytes()]);
        let claim = self.claims.claim(key)?;
        if let Some(kept) = self.ledger.memo(key).await? {
            let kept = deliverable(request, &serde_json::from_slice(&kept).map_err(internal)?)?;
            return Err(request.duplicate("the work was already done", &kept.to_field()));
        }

        let (job, panicked) = (Job { event, payer }, || refusal("error", "the handler failed"));
        let price = worker.handler.guarded_price(&job).ok_or_else(panicked)?;
        let price = prices::total(price, self.prices.priority, request.envelope.priority.into());
        let mut bill = self.bill(request, Charge::new(Service::Work, price)).await?;
        let turn = worker.gate.enter(request.envelope.priority).await?;
        let draft = worker.handler.guarded_handle(job).await.ok_or_else(panicked)?;
        let draft =
            draft.map_err(|error| Reject::new(stoa_connector::Code::APPLICATION, error.0))?;
        drop(turn);

        let result =
            self.sender.keys.own().sign(
                draft.tag(["e".into(), job_id.to_string()]).tag(["p".into(), payer.to_string()]),
            );
        let data = deliverable(request, &result)?.to_array();
        let keep_until = Some(unix_now() + RESULT_MEMORY_SECONDS);
        bill.posting = bill.posting.memo(Memo { key, value: result.to_json(), keep_until });
        Ok(bill.served_then(request.fulfill(data), || drop(claim)))
    }
}

fn deliverable(request: &Request<'_>, result: &Event) -> Result<Batch, Reject> {
    if result.kind == kind::AUTH || !result.is_visible_to(request.reader().as_ref()) {
        return Err(refusal("blocked", "the result is private, and needs a direct link"));
    }
    let mut batch = Batch::default();
    match batch.push_within(result, MAX_RESULT_BYTES) {
        true => Ok(batch),
        false => Err(refusal(
            "error",
            format_args!("the result is larger than {MAX_RESULT_BYTES} bytes"),
        )),
    }
}
