//! What a program implements to sell work.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use stoa_identity::Draft;
use stoa_settlement::Amount;

use super::Job;
use crate::wire::RefusalKind;

/// Why a job was not done. The payer reads it, and is not charged.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HandlerError {
    kind: RefusalKind,
    reason: String,
    /// A limit on its time, its output or its tokens cut the job short.
    is_over_limit: bool,
    /// What the operator may know of it, and the payer may not.
    private_cause: Option<String>,
}

impl HandlerError {
    /// The job is at fault.
    pub fn invalid(reason: impl fmt::Display) -> Self {
        Self::new(RefusalKind::Invalid, reason)
    }

    /// The handler is at fault.
    pub fn failed(reason: impl fmt::Display) -> Self {
        Self::new(RefusalKind::Error, reason)
    }

    /// Whether the job is at fault, and not the handler.
    #[doc(hidden)]
    pub fn is_invalid(&self) -> bool {
        self.kind == RefusalKind::Invalid
    }

    fn new(kind: RefusalKind, reason: impl fmt::Display) -> Self {
        let reason = format!("{:.1000}", reason.to_string());
        Self { kind, reason, is_over_limit: false, private_cause: None }
    }

    #[doc(hidden)]
    pub fn with_private_cause(self, cause: impl Into<String>) -> Self {
        Self { private_cause: Some(cause.into()).filter(|cause| !cause.is_empty()), ..self }
    }

    /// The reason with its private cause, for the operator's eyes.
    #[doc(hidden)]
    pub fn in_full(&self) -> String {
        match &self.private_cause {
            Some(cause) => format!("{}: {cause}", self.reason),
            None => self.reason.clone(),
        }
    }

    #[doc(hidden)]
    pub fn too_much_output(most_bytes: u64) -> Self {
        Self::over_limit(format_args!("the output is over {most_bytes} bytes"))
    }

    #[doc(hidden)]
    pub fn over_limit(reason: impl fmt::Display) -> Self {
        Self { is_over_limit: true, ..Self::failed(reason) }
    }

    /// Whether a payer could have brought it about on purpose.
    pub(crate) fn may_be_payers_doing(&self) -> bool {
        self.is_invalid() || self.is_over_limit
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.kind.message(&self.reason))
    }
}

impl std::error::Error for HandlerError {}

/// Work that an agent sells, for one kind of event.
pub trait Handler: Send + Sync + 'static {
    /// The most that this job costs. Quotes are free, so this must be quick and give the same answer
    /// twice.
    fn price(&self, job: &Job) -> Amount;

    /// Does the job. The agent tags the result with the job and its payer, and signs it. The future
    /// is dropped at the time limit. A job that a restart cuts short is run again.
    fn handle(&self, job: Job) -> impl Future<Output = Result<Draft, HandlerError>> + Send;

    /// Refuses a job before it is quoted or queued.
    fn check(&self, _job: &Job) -> Result<(), HandlerError> {
        Ok(())
    }

    /// What a streamed job pays in at first, if less than its price.
    #[doc(hidden)]
    fn first_instalment(&self, job: &Job) -> Amount {
        self.price(job)
    }

    /// How many jobs may run at once. The rest wait.
    fn parallel_jobs(&self) -> usize {
        16
    }

    /// How long one job may run.
    fn time_limit(&self) -> Duration {
        Duration::from_secs(60)
    }
}

/// A handler from a fixed price and an async function.
///
/// ```
/// # use stoa_handlers::{Handler, HandlerError, Job, handler_fn};
/// # use stoa_identity::Draft;
/// let shout = handler_fn(25, |job: Job| async move {
///     if job.event.content.is_empty() {
///         return Err(HandlerError::invalid("there is nothing to shout"));
///     }
///     Ok(Draft::note(job.event.content.to_uppercase()))
/// });
/// assert_eq!(shout.parallel_jobs(), 16);
/// ```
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

/// [`Handler`] in a form that can be boxed, and in which a panic is a failure.
pub(crate) trait Guarded: Send + Sync {
    fn quote(&self, job: &Job) -> Result<Amount, HandlerError>;
    fn first_instalment(&self, job: &Job) -> Result<Amount, HandlerError>;
    fn run(&self, job: Job) -> BoxFuture<'_, Result<Draft, HandlerError>>;
}

fn panicked<T, Panic>(_: Panic) -> Result<T, HandlerError> {
    Err(HandlerError::failed("the handler failed"))
}

impl<H: Handler> Guarded for H {
    fn quote(&self, job: &Job) -> Result<Amount, HandlerError> {
        let quoting = AssertUnwindSafe(|| self.check(job).map(|()| self.price(job)));
        std::panic::catch_unwind(quoting).unwrap_or_else(panicked)
    }

    fn first_instalment(&self, job: &Job) -> Result<Amount, HandlerError> {
        let quoting = AssertUnwindSafe(|| Ok(Handler::first_instalment(self, job)));
        std::panic::catch_unwind(quoting).unwrap_or_else(panicked)
    }

    fn run(&self, job: Job) -> BoxFuture<'_, Result<Draft, HandlerError>> {
        let running = AssertUnwindSafe(async { self.handle(job).await }).catch_unwind();
        running.map(|outcome| outcome.unwrap_or_else(panicked)).boxed()
    }
}
