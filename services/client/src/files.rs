//! The files that this agent sends with its jobs, and gets as their results. Each is spooled under its hash.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use stoa_handlers::KeptFile;
use stoa_identity::Digest;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::{Clock, blocking};
use stoa_settlement::{LedgerError, Posting, RawRecords};
use stoa_spending::Allowance;
use stoa_spool::{Chunks, FileRef, SpoolError};

use crate::Buyer;
use crate::errors::not_spooled;
use crate::purchases::RESULT_MEMORY;

impl Buyer {
    /// Takes in a job's input. It is kept while a job needs it, and for ten minutes after its last use.
    pub async fn add_file(
        &self,
        media_type: &str,
        chunks: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<FileRef> {
        self.add_file_for(None, media_type, chunks).await
    }

    /// The same for a token with a budget, which then owns the file. Such files leave half of the spool
    /// free, for results that have been paid for.
    pub async fn add_file_for(
        &self,
        allowance: Option<&Allowance>,
        media_type: &str,
        chunks: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<FileRef> {
        if !FileRef::is_media_type(media_type) {
            return Err(invalid(format_args!(
                "{media_type:.80} is no media type, such as text/csv"
            )));
        }
        // An agent that runs only for one command has had no time to tidy.
        self.provider.sweep_spool().await;
        let spool = self.provider.spool();
        let most = allowance.map_or(u64::MAX, |_| spool.room_below_half());
        let (file, _) =
            spool.write(None, media_type, chunks, most).await.map_err(|error| match error {
                SpoolError::TooLarge(_) => ErrorKind::OverLimit
                    .because("a token's file must leave half of limits.spool_bytes free"),
                error => not_spooled(error),
            })?;
        if let Some(allowance) = allowance {
            self.ledger
                .post(Allowance::with_file(Posting::default(), allowance.id(), file.sha256))
                .await?;
        }
        Ok(file)
    }

    /// Takes in a result that a seller on the web is sending, and keeps it as any other is kept. Its size is
    /// that seller's choice, so it must leave half of the spool free.
    pub async fn keep_bought_file(
        &self,
        allowance: Option<&Allowance>,
        media_type: &str,
        chunks: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<FileRef> {
        let spool = self.provider.spool();
        let written = spool.write(None, media_type, chunks, spool.room_below_half()).await;
        let (file, _held) = written.map_err(|error| match error {
            SpoolError::Source(_) => ErrorKind::Network.about("the result broke off", error),
            SpoolError::TooLarge(_) => ErrorKind::OverLimit
                .because("the result must leave half of limits.spool_bytes free"),
            error => not_spooled(error),
        })?;
        self.keep_result_file(Posting::default(), file.sha256, allowance.map(Allowance::id))
            .await?;
        Ok(file)
    }

    /// A file's size and bytes, which does not count as reading a result.
    pub async fn open_file(&self, sha256: Digest) -> Result<(u64, Chunks)> {
        Arc::new(self.provider.spool().hold(sha256)).chunks().await.map_err(not_spooled)
    }

    /// Refuses a job whose input is not here, before it is paid for.
    pub(crate) async fn check_file(&self, file: &FileRef) -> Result<()> {
        match Arc::new(self.provider.spool().hold(file.sha256)).chunks().await {
            Ok((size, _)) if size == file.size => Ok(()),
            Ok(_) | Err(SpoolError::Gone) => {
                Err(invalid("the agent has no such file").hint("give it the bytes first"))
            }
            Err(error) => Err(not_spooled(error)),
        }
    }

    /// Posts the end of a purchase, with what keeps its result's file. Two results may be one file.
    pub(crate) async fn keep_result_file(
        &self,
        mut posting: Posting,
        sha256: Digest,
        token: Option<Digest>,
    ) -> Result<(), LedgerError> {
        if let Some(token) = token {
            posting = Allowance::with_file(posting, token, sha256);
        }
        self.count_unread(posting, sha256, 1).await
    }

    async fn count_unread(
        &self,
        posting: Posting,
        sha256: Digest,
        change: i32,
    ) -> Result<(), LedgerError> {
        let _turn = self.file_turn.lock().await;
        let kept = self.ledger.raw_records::<KeptFile>().get(&sha256).await?;
        let posting = match kept.map_or(0, |kept| kept.unread).saturating_add_signed(change) {
            0 => RawRecords::<KeptFile>::erase(posting, &sha256),
            unread => {
                let until = Some(Clock::now() + RESULT_MEMORY);
                RawRecords::put(posting, &sha256, &KeptFile { unread }, until)
            }
        };
        self.ledger.post(posting).await
    }

    /// A file's size and bytes. Once it has been read to its end for each job that gave it, it is kept
    /// for ten minutes more.
    pub async fn read_file(self: &Arc<Self>, sha256: Digest) -> Result<(u64, Chunks)> {
        let (size, chunks) = self.open_file(sha256).await?;
        let buyer = self.clone();
        let mut unread = size;
        // Before the last chunk, because a reader that knows the size asks for nothing after it.
        let note_the_end = move |chunk: Bytes| {
            unread = unread.saturating_sub(chunk.len() as u64);
            let buyer = (unread == 0).then(|| buyer.clone());
            async move {
                if let Some(buyer) = buyer {
                    // If this fails, the file is kept for longer.
                    let _ = buyer.count_unread(Posting::default(), sha256, -1).await;
                }
                Ok(chunk)
            }
        };
        Ok((size, chunks.and_then(note_the_end).boxed()))
    }
}

/// Writes a file whole or not at all, and returns once it is on disk. A device or a pipe is just written to.
pub async fn save_to(path: &Path, chunks: impl Stream<Item = io::Result<Bytes>>) -> Result<()> {
    let saving = async {
        let mut target = Target::open(path)?;
        let mut chunks = std::pin::pin!(chunks);
        while let Some(chunk) = chunks.next().await.transpose()? {
            let writing = move || io::Write::write_all(&mut target.file, &chunk).map(|()| target);
            target = blocking(writing).await.map_err(io::Error::other)??;
        }
        blocking(move || target.finish()).await.map_err(io::Error::other)?
    };
    saving.await.map_err(|error| Error::file(path, error))
}

/// Fails as [`save_to`] would at its start, so that nothing is paid for a result that cannot be saved.
pub fn check_saving(path: &Path) -> Result<()> {
    let is_special = path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
    if is_special {
        Ok(())
    } else if path.parent().is_some_and(|folder| folder != "" && !folder.exists()) {
        Err(Error::file(path, "its folder does not exist"))
    } else {
        Target::open(path).map(drop).map_err(|it| Error::file(path, it))
    }
}

struct Target {
    file: std::fs::File,
    /// The file's name for now, and the one that it is to have.
    names: Option<(tempfile::TempPath, std::path::PathBuf)>,
}

impl Target {
    fn open(path: &Path) -> io::Result<Self> {
        let old = path.metadata().ok();
        let names_folder = path.to_string_lossy().ends_with(std::path::is_separator);
        if names_folder || old.as_ref().is_some_and(|found| !found.is_file()) {
            return Ok(Self { file: std::fs::File::create(path)?, names: None });
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let mut draft = tempfile::Builder::new();
        #[cfg(unix)]
        draft.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        // Only the kind, as the message would name the draft.
        let draft = draft.tempfile_in(path.parent().unwrap_or(&path)).map_err(|it| it.kind())?;
        let (file, name) = draft.into_parts();
        if let Some(old) = old {
            file.set_permissions(old.permissions())?;
        }
        Ok(Self { file, names: Some((name, path)) })
    }

    fn finish(self) -> io::Result<()> {
        let Some((draft, path)) = self.names else { return Ok(()) };
        self.file.sync_all()?;
        Ok(draft.persist(path)?)
    }
}
