//! Runs a job for the agent's own operator, with no payment and no record.

use stoa_identity::{Draft, VerifiedEvent};

use super::running::{Failure, run_in_turn};
use crate::Provider;
use crate::jobs::{Handler, HandlerError, SaleTerms, Worker, gate};

impl Provider {
    /// Gives the result as a buyer would get it. The handler need not be registered. A file that the
    /// result names is not kept.
    pub async fn try_job(
        &self,
        terms: SaleTerms,
        handler: impl Handler,
        event: VerifiedEvent,
    ) -> Result<Draft, HandlerError> {
        let worker = Worker::new(event.kind, terms, handler);
        let payer = event.pubkey;
        let job = self.read_job(event, payer)?;
        worker.handler.quote(&job)?;
        self.make_place_for_result(&worker, &job);
        run_in_turn(&worker, &job, gate::rank(false)).await.map_err(|failure| match failure {
            Failure::Failed(error) => error,
            Failure::Busy(reject) => HandlerError::failed(reject.message),
        })
    }
}
