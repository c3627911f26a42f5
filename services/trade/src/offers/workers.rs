//! Workers: programs that stay connected to the admin API, and are given an offer's jobs.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use stoa_handlers::HandlerError;
use stoa_market::CapabilityId;
use stoa_runtime::config::Offer;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_spool::{Chunks, FileRef};
use tokio::sync::mpsc;

use super::Offers;
use super::published::{Published, Source};
use super::service::{OfferHandler, Runner};
use super::tariff::Meter;
use super::worker_pool::{Assignments, Pool, WorkLine, Worker};

/// Some HTTP clients give up on a reply that stays quiet.
const SIGN_OF_LIFE: Duration = Duration::from_secs(15);

/// The next piece of a job's output.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Emitted {
    id: String,
    text: String,
}

/// How a worker's job has ended. A buyer reads the reason for a failure.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Finished {
    id: String,
    /// The whole result, with all that was emitted.
    #[serde(default)]
    output: Value,
    /// What is wrong with the input.
    invalid: Option<String>,
    /// What went wrong with the work.
    failed: Option<String>,
}

#[derive(Default)]
pub(super) struct Workers {
    pools: Mutex<BTreeMap<CapabilityId, Arc<Pool>>>,
    assignments: Assignments,
    /// For publishing an offer as up or down, so that the last word is the true one.
    turn: tokio::sync::Mutex<()>,
}

fn gone() -> Error {
    ErrorKind::Refused.because("the job has ended, or was never given")
}

fn refused(error: HandlerError) -> Error {
    ErrorKind::Refused.caused_by(error)
}

impl Workers {
    /// Sends away the workers of a capability, if it has any.
    pub(super) fn dismiss(&self, id: &CapabilityId, why: &'static str) {
        if let Some(pool) = self.pools.lock().remove(id) {
            pool.dismissal.send_replace(Some(why));
        }
    }

    pub(super) fn pool_of(&self, id: &CapabilityId) -> Option<Arc<Pool>> {
        self.pools.lock().get(id).cloned()
    }

    fn meter(&self, id: &str) -> Result<Meter> {
        self.assignments.lock().get(id).map(|assigned| assigned.meter.clone()).ok_or_else(gone)
    }
}

impl Offers {
    /// Publishes the offer, and gives its jobs to the caller for as long as that keeps the stream.
    pub async fn take_worker(
        self: &Arc<Self>,
        offer: Offer,
    ) -> Result<BoxStream<'static, WorkLine>> {
        let pool = Pool::new(offer.clone(), self.workers.assignments.clone());
        let service = OfferHandler::new(self, offer, Some(Runner::Worker(pool.clone())))?;
        let name = service.id.to_string();
        if self.home.config()?.named_offers().any(|(_, it)| it.id().as_ref() == Ok(&service.id)) {
            let error = invalid(format_args!("{name} is an offer in stoa.toml already"));
            return Err(error.hint(format_args!("`stoa offer {name} --withdraw` ends that one")));
        }
        self.spending.clear_worker(&name).await?;

        // A task of its own, so that a worker that hangs up meanwhile leaves no offer marked up.
        let unread = self.tasks.run("take a worker", self.clone().enlist(service, pool)).await??;
        let lines = stream::unfold(Some(unread), |unread| async move {
            let mut unread = unread?;
            let line = unread.recv().await?;
            let is_last = matches!(line, WorkLine::Error(_));
            Some((line, (!is_last).then_some(unread)))
        });
        Ok(stream::iter([WorkLine::Ready(name)]).chain(lines).boxed())
    }

    /// A worker with the very offer that is open joins its pool. Any other takes that one's place.
    async fn enlist(
        self: Arc<Self>,
        service: OfferHandler,
        new_pool: Arc<Pool>,
    ) -> Result<mpsc::Receiver<WorkLine>> {
        let _turn = self.workers.turn.lock().await;
        let id = service.id.clone();
        let descriptor = service.descriptor.clone();
        let published = Published { id: id.clone(), descriptor, source: Source::Worker };
        let same_pool = self.workers.pool_of(&id).filter(|pool| pool.offer == new_pool.offer);
        let pool = same_pool.clone().unwrap_or(new_pool);
        let (worker, unread) = pool.add_worker();
        let opened = match same_pool {
            Some(_) => {
                self.publish(&id, &published.descriptor, Source::Worker).await?;
                self.market.index_own_words().await
            }
            None => {
                self.workers.dismiss(&id, "another worker has offered it on other terms");
                self.workers.pools.lock().insert(id, pool.clone());
                self.open_for_business(service, Source::Worker).await
            }
        };
        self.tasks.spawn_to_finish("attend a worker", self.clone().attend(pool, worker, published));
        opened.map(|()| unread)
    }

    /// Ends when the worker has gone, or has been told to.
    async fn attend(self: Arc<Self>, pool: Arc<Pool>, worker: Arc<Worker>, offer: Published) {
        let mut dismissal = pool.dismissal.subscribe();
        let last_word = loop {
            let dismissed =
                async { dismissal.wait_for(Option::is_some).await.ok().and_then(|it| *it) };
            tokio::select! {
                biased;
                () = self.tasks.stopping() => break Error::stopped(),
                Some(why) = dismissed => {
                    break ErrorKind::Refused.because(format_args!("{} has ended: {why}", offer.id));
                }
                () = worker.lines.closed() => return self.mark_down_if_idle(&pool, &offer).await,
                () = tokio::time::sleep(SIGN_OF_LIFE) => {
                    let _ = worker.lines.try_send(WorkLine::Alive(true));
                }
            }
        };
        let _ = worker.lines.try_send(WorkLine::Error(last_word));
    }

    async fn mark_down_if_idle(&self, pool: &Pool, offer: &Published) {
        let _turn = self.workers.turn.lock().await;
        if pool.least_busy().is_ok() || pool.dismissal.borrow().is_some() {
            return;
        }
        tracing::info!("{} is down until its worker returns", offer.id);
        if let Err(error) = self.publish_as_down(offer).await {
            tracing::warn!("{} was not marked down: {error}", offer.id);
        }
    }

    /// Returns once the buyer has paid for the work so far.
    pub async fn emit_for_worker(&self, Emitted { id, text }: Emitted) -> Result<()> {
        let meter = self.workers.meter(&id)?;
        meter.emit(&text, 0).await.map_err(|error| self.fail_assignment(&id, error))
    }

    pub fn finish_for_worker(&self, finished: Finished) -> Result<()> {
        let outcome = match (finished.invalid, finished.failed) {
            (Some(reason), _) => Err(HandlerError::invalid(reason)),
            (None, Some(reason)) => Err(HandlerError::failed(reason)),
            (None, None) => Ok(finished.output),
        };
        let assigned = self.workers.assignments.lock().remove(&finished.id).ok_or_else(gone)?;
        assigned.done.send(outcome).map_err(|_| gone())
    }

    /// The size and the bytes of a job's input.
    pub async fn file_for_worker(&self, id: &str) -> Result<(u64, Chunks)> {
        self.workers.meter(id)?.job.file_chunks().await.map_err(refused)
    }

    /// Makes the bytes a job's result, once its worker has finished it.
    pub async fn take_file_of_worker(
        &self,
        id: &str,
        media_type: &str,
        chunks: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<()> {
        if !FileRef::is_media_type(media_type) {
            return Err(invalid("the Content-Type is a media type, such as image/png"));
        }
        let job = self.workers.meter(id)?.job;
        job.give_chunks(media_type, chunks).await.map_err(|error| self.fail_assignment(id, error))
    }

    /// Ends the job here, so that its buyer hears the real cause and not the worker's word for it.
    fn fail_assignment(&self, id: &str, error: HandlerError) -> Error {
        if let Some(assigned) = self.workers.assignments.lock().remove(id) {
            let _ = assigned.done.send(Err(error.clone()));
        }
        refused(error)
    }
}
