//! Selling work.

use std::fmt::{Debug, Display};
use std::time::Duration;

use stoa::{
    Amount, Draft, Handler, HandlerError, Job, JobState, Prices, PublicKey, Result, VerifiedEvent,
    Withdrawn, handler_fn,
};

use crate::macros::{AllAuto, Serde};

implements!(Withdrawn: AllAuto + Clone + Debug + Default + Serde);
fields!(Withdrawn { withdrawn: Amount, received: Amount, left: Amount });

/// A user's implementation with only the required items.
struct LeastHandler;

impl Handler for LeastHandler {
    fn price(&self, _: &Job) -> Amount {
        Amount::ZERO
    }

    async fn handle(&self, _: Job) -> Result<Draft, HandlerError> {
        Ok(Draft::note(""))
    }
}

/// A user's implementation with every item, which wraps any other.
struct Wrapper<H>(H);

impl<H: Handler> Handler for Wrapper<H> {
    fn price(&self, job: &Job) -> Amount {
        self.0.price(job)
    }

    fn handle(&self, job: Job) -> impl Future<Output = Result<Draft, HandlerError>> + Send {
        self.0.handle(job)
    }

    fn check(&self, job: &Job) -> Result<(), HandlerError> {
        self.0.check(job)
    }

    fn parallel_jobs(&self) -> usize {
        self.0.parallel_jobs()
    }

    fn time_limit(&self) -> Duration {
        self.0.time_limit()
    }
}

fn shares_a_handler(handler: impl Handler) -> Box<dyn Send + Sync + 'static> {
    Box::new(handler)
}

implements!(HandlerError: AllAuto + Clone + Eq + std::error::Error);
methods!(HandlerError {
    fn invalid(reason: impl Display) -> HandlerError;
    fn failed(reason: impl Display) -> HandlerError;
});

implements!(Job: AllAuto + Clone + Debug);
fields!(Job { event: VerifiedEvent, payer: PublicKey, tags: Vec<Vec<String>> });
methods!(Job {
    fn charge(this: &Job, cost: Amount);
});

implements!(JobState: AllAuto + Copy + Debug + Eq + Serde);
variants!(JobState { Running, Done, Failed });

implements!(Prices: AllAuto + Clone + Debug + Default + Eq + Serde);
fields!(Prices {
    store: Amount,
    store_per_kib: Amount,
    query: Amount,
    query_per_event: Amount,
    subscribe: Amount,
    subscribe_per_event: Amount,
    priority: Amount,
    forward: Amount,
});

fn makes_a_handler<F, Done>(price: u64, work: F) -> impl Handler
where
    F: Fn(Job) -> Done + Send + Sync + 'static,
    Done: Future<Output = Result<Draft, HandlerError>> + Send,
{
    handler_fn::<F, Done>(price, work)
}
