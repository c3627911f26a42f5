//! One job, as its handler sees it.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_identity::{Digest, PublicKey, VerifiedEvent};
use stoa_settlement::Amount;
use stoa_spool::{Assembly, Chunks, FileRef, Held, Spool, SpoolError};

use super::HandlerError;
use super::stream::Stream;
use crate::wire::file_tag;

/// One request for work.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Job {
    /// What is asked for.
    pub event: VerifiedEvent,
    /// Who pays.
    pub payer: PublicKey,
    /// The event's tags, with those that were encrypted in its content (NIP-90).
    pub tags: Vec<Vec<String>>,
    pub(crate) shared: Arc<Shared>,
}

/// What changes while a job runs. Its handler and its payer's further requests both reach it.
pub(crate) struct Shared {
    cost: AtomicU64,
    /// Is set once the job is paid for, if it has these.
    pub(crate) upload: OnceLock<Arc<Assembly>>,
    pub(crate) stream: OnceLock<Arc<Stream>>,
    pub(crate) result_place: OnceLock<ResultPlace>,
    pub(crate) result_file: Mutex<Option<(FileRef, Arc<Held>)>>,
}

/// Where a result that is a file goes, and how large it may be.
pub(crate) struct ResultPlace {
    pub(crate) spool: Spool,
    pub(crate) name: Digest,
    pub(crate) max_bytes: u64,
}

impl fmt::Debug for Shared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shared").field("cost", &self.cost).finish_non_exhaustive()
    }
}

// Each change is made whole under a lock, and runs none of a handler's code.
impl UnwindSafe for Shared {}
impl RefUnwindSafe for Shared {}

impl From<SpoolError> for HandlerError {
    fn from(error: SpoolError) -> Self {
        match error {
            SpoolError::TooLarge(most) => Self::too_much_output(most),
            SpoolError::Source(_) => Self::failed("the output broke off"),
            SpoolError::WrongHash => Self::invalid(error),
            _ => {
                tracing::warn!("a job's file was not spooled: {error}");
                Self::failed("the agent has no room for the file")
            }
        }
    }
}

impl Job {
    pub(crate) fn new(event: VerifiedEvent, payer: PublicKey, tags: Vec<Vec<String>>) -> Self {
        let shared = Shared {
            cost: u64::MAX.into(),
            upload: OnceLock::new(),
            stream: OnceLock::new(),
            result_place: OnceLock::new(),
            result_file: Mutex::default(),
        };
        Self { event, payer, tags, shared: Arc::new(shared) }
    }

    /// Charges less than the price, for metered work. The change becomes the payer's prepaid credit.
    /// Streamed work calls it with the cost so far, before each [`Job::emit`].
    pub fn charge(&self, cost: Amount) {
        self.shared.cost.store(cost.units(), Ordering::Relaxed);
    }

    pub(crate) fn cost_within(&self, price: Amount) -> Amount {
        price.min(self.shared.cost.load(Ordering::Relaxed).into())
    }

    /// Whether the payer is reading the output as it comes.
    pub fn is_streamed(&self) -> bool {
        self.shared.stream.get().is_some()
    }

    /// Gives the payer the next piece of the output, if the job is streamed. The result must still be
    /// the whole. This waits until the work so far is paid for. If the payer stops, the handler's
    /// future is dropped, and what was emitted is the result.
    pub async fn emit(&self, text: &str) -> Result<(), HandlerError> {
        match self.shared.stream.get().filter(|_| !text.is_empty()) {
            Some(stream) => stream.add(text, self.cost_within(stream.price)).await,
            None => Ok(()),
        }
    }

    /// The file that is the job's input, if it has one.
    pub fn file(&self) -> Option<FileRef> {
        FileRef::from_tags(&self.event.tags, file_tag::INPUT)
    }

    /// Where that file is while the job runs. It is not to be changed.
    pub fn file_path(&self) -> Option<PathBuf> {
        self.shared.upload.get().map(|upload| upload.held().path())
    }

    /// Whether the payer can take a file as the result.
    pub fn takes_file(&self) -> bool {
        self.shared.result_place.get().is_some()
    }

    /// Makes all that can be read from `bytes` the job's result, as a file, in place of what the
    /// offer's function returns. It is an error unless the payer [takes one](Job::takes_file).
    pub async fn give_file(
        &self,
        media_type: &str,
        bytes: impl io::Read + Send + 'static,
    ) -> Result<(), HandlerError> {
        self.give_chunks(media_type, stoa_spool::chunks_of(bytes)).await
    }

    #[doc(hidden)]
    pub async fn give_chunks(
        &self,
        media_type: &str,
        chunks: impl futures_util::Stream<Item = io::Result<Bytes>>,
    ) -> Result<(), HandlerError> {
        let ResultPlace { spool, name, max_bytes } =
            self.shared.result_place.get().ok_or_else(|| {
                HandlerError::invalid("the result is a file, so ask for one, as with --output")
            })?;
        let written = spool.write(Some(*name), media_type, chunks, *max_bytes).await?;
        *self.shared.result_file.lock() = Some(written);
        Ok(())
    }

    #[doc(hidden)]
    pub fn has_given_file(&self) -> bool {
        self.shared.result_file.lock().is_some()
    }

    /// Whether the payer wants a file even for short text.
    #[doc(hidden)]
    pub fn wants_file(&self) -> bool {
        self.takes_file() && self.event.tags.iter().any(|tag| *tag == file_tag::ALWAYS)
    }

    /// The size and the bytes of the input's file.
    #[doc(hidden)]
    pub async fn file_chunks(&self) -> Result<(u64, Chunks), HandlerError> {
        let upload = self.shared.upload.get();
        let upload =
            upload.ok_or_else(|| HandlerError::invalid("a file comes only with a direct hire"))?;
        Ok(upload.held().chunks().await?)
    }
}
