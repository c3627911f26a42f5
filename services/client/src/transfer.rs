//! Moves a job's files in parts, from disk to disk. After a break each goes on from what the other end has.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use stoa_connector::Reject;
use stoa_handlers::Payload;
use stoa_handlers::wire::{Envelope, FileProgress, FileRequest, RefusalKind, service};
use stoa_identity::EventId;
use stoa_runtime::{Error, Result};
use stoa_seams::Backoff;
use stoa_spool::{Assembly, FileRef, Held, MAX_PARTS_AHEAD, PART_BYTES, SpoolError};
use tokio::time::Instant;

use crate::errors::{garbled, not_spooled, refused};
use crate::payment::{Budget, Order};
use crate::watching::{Progress, Transferred, Watcher};

/// A transfer is given up once it has stood still for so long. It can be taken up again.
const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
const FIRST_WINDOW: usize = 32;
/// A part that takes longer has queued behind others, and more of them would only hold up other packets.
const SLOW_PART: Duration = Duration::from_secs(1);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Whether the provider says that it has no such file, or wants none.
pub(crate) fn is_gone(error: &Error) -> bool {
    error
        .cause::<Reject>()
        .is_some_and(|it| RefusalKind::of(&it.message) == Some(RefusalKind::Gone))
}

/// The file at this end.
#[derive(Clone)]
enum Local {
    Source(Arc<Held>),
    Sink(Arc<Assembly>),
}

/// One end of one job's file.
#[derive(Clone)]
struct Mover {
    budget: Budget,
    job: EventId,
    local: Local,
}

struct Transfer<'a> {
    mover: Mover,
    size: u64,
    watcher: &'a Watcher,
    window: usize,
    moved_at: Instant,
    shown_at: Instant,
}

impl Budget {
    /// Returns once the provider has all of the job's input, or wants no more of it.
    pub(crate) async fn upload(
        &self,
        job: EventId,
        file: &FileRef,
        watcher: &Watcher,
    ) -> Result<()> {
        let source = Local::Source(Arc::new(self.buyer.provider.spool().hold(file.sha256)));
        match self.transfer(job, source, file.size, watcher).run().await {
            Err(error) if is_gone(&error) => Ok(()),
            outcome => outcome,
        }
    }

    /// Returns once the job's result is whole in the spool, under its hash.
    pub(crate) async fn download(
        &self,
        job: EventId,
        file: &FileRef,
        watcher: &Watcher,
    ) -> Result<()> {
        let spool = self.buyer.provider.spool();
        let assembly = spool.assemble(file.sha256, file).await.map_err(not_spooled)?;
        // A power cut may have spoilt what was here before.
        let mut may_begin_again = assembly.received() > 0;
        loop {
            self.transfer(job, Local::Sink(assembly.clone()), file.size, watcher).run().await?;
            match assembly.finish().await {
                Err(SpoolError::WrongHash) if std::mem::take(&mut may_begin_again) => {}
                finished => return finished.map_err(not_spooled),
            }
        }
    }

    fn transfer<'a>(
        &self,
        job: EventId,
        local: Local,
        size: u64,
        watcher: &'a Watcher,
    ) -> Transfer<'a> {
        let mover = Mover { budget: Self { patience: Duration::ZERO, ..self.clone() }, job, local };
        let now = Instant::now();
        Transfer { mover, size, watcher, window: FIRST_WINDOW, moved_at: now, shown_at: now }
    }
}

impl Transfer<'_> {
    async fn run(mut self) -> Result<()> {
        let mut backoff = Backoff::doubling(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let moved_at = self.moved_at;
            let Err(error) = self.move_the_rest().await else { return Ok(()) };
            let is_stopping = self.mover.budget.buyer.tasks.is_stopping();
            if !error.is_outage() || self.moved_at.elapsed() > PATIENCE || is_stopping {
                return Err(error);
            }
            if self.moved_at != moved_at {
                backoff.reset();
            }
            self.window = self.window.div_ceil(2);
            backoff.wait().await;
        }
    }

    async fn move_the_rest(&mut self) -> Result<()> {
        let mut done = self.mover.clone().already_moved().await?.min(self.size);
        let mut offsets = (done..self.size).step_by(PART_BYTES as usize);
        let mut moving = FuturesOrdered::new();
        loop {
            for offset in offsets.by_ref().take(self.window.saturating_sub(moving.len())) {
                moving.push_back(self.mover.clone().move_part(offset));
            }
            self.show(done);
            let Some(took) = moving.next().await.transpose()? else { return Ok(()) };
            self.window = if took < SLOW_PART { self.window + 1 } else { self.window - 1 };
            self.window = self.window.clamp(1, MAX_PARTS_AHEAD as usize);
            self.moved_at = Instant::now();
            done = self.size.min(done + PART_BYTES);
        }
    }

    fn show(&mut self, bytes: u64) {
        if bytes == self.size || self.shown_at.elapsed() >= PROGRESS_INTERVAL {
            self.shown_at = Instant::now();
            let so_far = Transferred { bytes, size: self.size };
            self.watcher.show(match self.mover.local {
                Local::Source(_) => Progress::Sent(so_far),
                Local::Sink(_) => Progress::Received(so_far),
            });
        }
    }
}

impl Mover {
    async fn already_moved(mut self) -> Result<u64> {
        if let Local::Sink(assembly) = &self.local {
            return Ok(assembly.received());
        }
        let data = self.ask(FileRequest { job: self.job, put: None, get: None }, None).await?;
        stoa_toon::decode(&data).map(|FileProgress { received }| received).map_err(garbled)
    }

    /// Says how long it took.
    async fn move_part(mut self, offset: u64) -> Result<Duration> {
        let started = Instant::now();
        let job = self.job;
        match self.local.clone() {
            Local::Source(file) => {
                let part = file.read_part(offset).await.map_err(not_spooled)?;
                self.ask(FileRequest { job, put: Some(offset), get: None }, Some(part)).await?;
            }
            Local::Sink(assembly) => {
                let part =
                    self.ask(FileRequest { job, put: None, get: Some(offset) }, None).await?;
                assembly.write(offset, part).await.map_err(not_spooled)?;
            }
        }
        Ok(started.elapsed())
    }

    async fn ask(&mut self, request: FileRequest, part: Option<Bytes>) -> Result<Bytes> {
        let payload = Payload::of_record(&request, part).map_err(Error::invalid)?;
        let order = Order::new(service::FILE, payload, Envelope::default()).repeatable();
        self.budget.send(Order { is_private: true, ..order }).await?.map_err(|it| refused(&it))
    }
}
