//! `.file`: a job's input comes in parts once its price is in escrow, and its result goes in parts.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stoa_connector::{Code, Reject, Served};
use stoa_identity::{Digest, Draft, EventId, PublicKey};
use stoa_settlement::{DecodeError, RawRecord};
use stoa_spool::{FileRef, SpoolError};

use super::running::AdmittedJob;
use super::{JobState, ticket};
use crate::Provider;
use crate::jobs::{HandlerError, Job, ResultPlace, Worker};
use crate::request::{Request, internal, invalid, refusal};
use crate::wire::{FileProgress, FileRequest, RefusalKind, file_tag};

/// A job whose file stands still for so long is refunded.
const UPLOAD_PATIENCE: Duration = Duration::from_mins(15);
/// A job's deadline and its result's retention allow for a file to move this slowly.
const SLOWEST_BYTES_A_SECOND: u64 = 50_000;
const LONGEST_MOVE: Duration = Duration::from_hours(22);
/// A file that nothing keeps stays so long after its last use.
const IDLE_FILE_LIFE: Duration = Duration::from_mins(10);

/// Says that the spool's file of this name is to be kept, for as long as the record is.
pub struct KeptFile {
    /// How many jobs have it as a result that has not yet been read.
    pub unread: u32,
}

impl RawRecord for KeptFile {
    type Name = Digest;
    const KIND: &'static str = "kept file";

    fn key(name: &Digest) -> Digest {
        Digest::of(&[b"kept file", name.as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.unread.to_le_bytes().into()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self { unread: u32::from_le_bytes(bytes.as_slice().try_into()?) })
    }
}

pub(super) fn input_name(payer: PublicKey, id: EventId) -> Digest {
    ticket::key("input file", payer, id)
}

pub(super) fn result_name(payer: PublicKey, id: EventId) -> Digest {
    ticket::key("result file", payer, id)
}

/// Refuses a file before the job is quoted.
pub(super) fn check(worker: &Worker, job: &Job) -> Result<(), HandlerError> {
    if job.event.tag_values(file_tag::INPUT).next().is_none() {
        return Ok(());
    }
    let file = job.file().ok_or_else(|| {
        HandlerError::invalid("a file is named by its SHA-256, its size and its media type")
    })?;
    match worker.terms.files {
        None => Err(HandlerError::invalid("this work takes no file")),
        Some(most) if file.size > most.input => Err(HandlerError::invalid(format_args!(
            "the input is over {} bytes, the limit by the offer's max_input_bytes",
            most.input
        ))),
        Some(_) => Ok(()),
    }
}

pub(super) fn upload_time(job: &Job) -> Duration {
    job.file().as_ref().map_or(Duration::ZERO, time_to_move)
}

pub(super) fn time_to_move(file: &FileRef) -> Duration {
    Duration::from_secs(file.size / SLOWEST_BYTES_A_SECOND).min(LONGEST_MOVE)
}

/// Returns once the job's file is whole, if it has one.
pub(super) async fn await_upload(job: &Job) -> Result<(), HandlerError> {
    let Some(upload) = job.shared.upload.get() else { return Ok(()) };
    let mut may_begin_again = true;
    loop {
        if !upload.wait_for_parts(UPLOAD_PATIENCE).await {
            return Err(HandlerError::invalid("its file did not come"));
        }
        match upload.finish().await {
            // A power cut here may have spoilt it.
            Err(SpoolError::WrongHash) if std::mem::take(&mut may_begin_again) => {}
            finished => return Ok(finished?),
        }
    }
}

/// Names the result's file in it, if it has one.
pub(super) fn with_result_file(job: &Job, draft: Draft) -> Draft {
    match &*job.shared.result_file.lock() {
        Some((file, _)) => draft.tag(file.to_tag(file_tag::OUTPUT)),
        None => draft,
    }
}

fn not_moved(error: SpoolError) -> Reject {
    match error {
        SpoolError::Gone => refusal(RefusalKind::Gone, error),
        SpoolError::Misshapen => invalid(error),
        SpoolError::TooFarAhead => Reject::new(Code::BUSY, error.to_string()),
        _ => internal(error),
    }
}

impl Provider {
    /// Makes room for the files of a job that is paid for.
    pub(super) async fn prepare_files(&self, admitted: &AdmittedJob) -> Result<(), HandlerError> {
        let AdmittedJob { worker, job, .. } = admitted;
        if worker.terms.files.is_none() {
            return Ok(());
        }
        self.make_place_for_result(worker, job);
        if let Some(file) = job.file() {
            let upload = self.spool.assemble(input_name(job.payer, job.event.id), &file).await?;
            let _ = job.shared.upload.set(upload);
            admitted.make_reachable();
        }
        Ok(())
    }

    /// Lets the job's result be a file, if its payer takes one.
    pub(super) fn make_place_for_result(&self, worker: &Worker, job: &Job) {
        let takes_file = job.event.tag_values(file_tag::ALWAYS[0]).next().is_some();
        if let Some(most) = worker.terms.files.filter(|_| takes_file) {
            let name = result_name(job.payer, job.event.id);
            let place = ResultPlace { spool: self.spool.clone(), name, max_bytes: most.output };
            let _ = job.shared.result_place.set(place);
        }
    }

    pub(crate) async fn move_file_part(
        &self,
        request: &Request<'_>,
        asked: FileRequest,
        part: Bytes,
    ) -> Result<Served, Reject> {
        request.must_be_unpaid()?;
        if request.reader().is_none() {
            return Err(refusal(RefusalKind::Blocked, "a file needs a seal or a direct link"));
        }
        if let Some(offset) = asked.get {
            return self.give_result_part(request, asked.job, offset).await;
        }
        let live = self.jobs.live.lock().get(&(request.payer, asked.job)).cloned();
        let Some(upload) = live.as_ref().and_then(|job| job.upload.get()) else {
            return Err(match self.ticket(request.payer, asked.job).await? {
                Some(job) if job.state == JobState::Running => {
                    Reject::new(Code::BUSY, "the job is not yet ready for a file")
                }
                _ => refusal(RefusalKind::Gone, "no such job is waiting for a file"),
            });
        };
        if let Some(offset) = asked.put {
            upload.write(offset, part).await.map_err(not_moved)?;
            return Ok(request.fulfill("").into());
        }
        let progress = FileProgress { received: upload.received() };
        Ok(request.fulfill(stoa_toon::encode(&progress).map_err(internal)?).into())
    }

    async fn give_result_part(
        &self,
        request: &Request<'_>,
        id: EventId,
        offset: u64,
    ) -> Result<Served, Reject> {
        let name = result_name(request.payer, id);
        // The file is there before its price is booked, and this record only after.
        if self.ledger.raw_records::<KeptFile>().get(&name).await?.is_none() {
            return Err(not_moved(SpoolError::Gone));
        }
        let part = Arc::new(self.spool.hold(name)).read_part(offset).await.map_err(not_moved)?;
        Ok(request.fulfill(part).into())
    }

    /// Removes a file of the spool that nothing keeps. If that fails, a sweep tries again.
    pub async fn remove_file(&self, name: Digest) {
        if let Ok(None) = self.ledger.raw_records::<KeptFile>().get(&name).await
            && let Err(error) = self.spool.remove(name).await
        {
            tracing::warn!("a spooled file was not removed: {error}");
        }
    }

    /// Removes the files of the spool that nothing keeps or has used lately.
    pub async fn sweep_spool(&self) {
        for name in self.spool.idle_for(IDLE_FILE_LIFE).await.unwrap_or_default() {
            self.remove_file(name).await;
        }
    }
}
