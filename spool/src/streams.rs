//! Whole files, to and from streams of bytes.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{BoxStream, try_unfold};
use futures_util::{Stream, StreamExt};
use sha2::{Digest as _, Sha256};
use stoa_identity::Digest;
use stoa_seams::blocking;

use crate::{ANY_MEDIA_TYPE, FileRef, Held, Spool, SpoolError};

/// What is read or written in one go.
const CHUNK_BYTES: usize = 512 * 1024;

/// A file's bytes.
pub type Chunks = BoxStream<'static, io::Result<Bytes>>;

/// Reads from where it stands, off the async threads.
pub fn chunks_of(source: impl Read + Send + 'static) -> Chunks {
    let next = |mut source: Box<dyn Read + Send>| async move {
        let reading = blocking(move || {
            let mut chunk = Vec::with_capacity(CHUNK_BYTES);
            source.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
            Ok((!chunk.is_empty()).then(|| (chunk.into(), source)))
        });
        reading.await.map_err(io::Error::other)?
    };
    try_unfold(Box::new(source) as Box<dyn Read + Send>, next).boxed()
}

/// The rest of an output whose first `streamed` bytes have been given as text.
pub fn after_streamed(chunks: Chunks, mut streamed: usize) -> Chunks {
    const BOM: &[u8] = "\u{feff}".as_bytes();
    let rest = chunks.enumerate().map(move |(place, chunk)| {
        let chunk = chunk?;
        // The text left a byte order mark out, and so did not count it.
        if place == 0 && streamed > 0 && chunk.starts_with(BOM) {
            streamed += BOM.len();
        }
        let start = streamed.min(chunk.len());
        streamed -= start;
        Ok(chunk.slice(start..))
    });
    rest.boxed()
}

/// Blocks.
pub(crate) fn hash_of(mut file: &File) -> io::Result<Digest> {
    let mut hasher = Sha256::new();
    let mut chunk = vec![0; CHUNK_BYTES];
    loop {
        match file.read(&mut chunk)? {
            0 => return Ok(Digest::from_bytes(hasher.finalize().into())),
            count => hasher.update(&chunk[..count]),
        }
    }
}

/// A file that is being written. Unless it is finished, it goes when this does.
struct Draft {
    held: Held,
    file: File,
    hasher: Sha256,
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.held.discard_unfinished();
    }
}

impl Spool {
    /// Writes a stream of at most `most` bytes to a file, and returns once that is on disk. Its name
    /// is `name`, or else its hash. A media type that cannot be one is replaced.
    pub async fn write(
        &self,
        name: Option<Digest>,
        media_type: &str,
        chunks: impl Stream<Item = io::Result<Bytes>>,
        most: u64,
    ) -> Result<(FileRef, Arc<Held>), SpoolError> {
        let held = self.hold(Digest::from_bytes(rand::random()));
        let opening =
            move || held.open_unfinished().map(|file| Draft { held, file, hasher: Sha256::new() });
        let mut draft = blocking(opening).await??;
        let mut chunks = std::pin::pin!(chunks.fuse());
        let mut size = 0_u64;
        loop {
            let mut gathered = Vec::new();
            while gathered.len() < CHUNK_BYTES
                && let Some(chunk) = chunks.next().await
            {
                gathered.extend_from_slice(&chunk.map_err(SpoolError::Source)?);
                if size.saturating_add(gathered.len() as u64) > most {
                    return Err(SpoolError::TooLarge(most));
                }
            }
            if gathered.is_empty() {
                break;
            }
            size += gathered.len() as u64;
            draft.held.reserve(size)?;
            let writing = move || {
                draft.hasher.update(&gathered);
                draft.file.write_all(&gathered).map(|()| draft)
            };
            draft = blocking(writing).await??;
        }

        let sha256 = Digest::from_bytes(draft.hasher.clone().finalize().into());
        let kept = self.hold(name.unwrap_or(sha256));
        let kept =
            blocking(move || draft.held.finish_as(&draft.file, &kept).map(|()| kept)).await??;
        let media_type =
            if FileRef::is_media_type(media_type) { media_type } else { ANY_MEDIA_TYPE };
        Ok((FileRef { sha256, size, media_type: media_type.into() }, Arc::new(kept)))
    }
}

impl Held {
    /// The whole file's size and bytes. It stays held until they are dropped.
    pub async fn chunks(self: &Arc<Self>) -> Result<(u64, Chunks), SpoolError> {
        let held = self.clone();
        blocking(move || {
            let file = held.open()?;
            let size = file.metadata()?.len();
            Ok((size, chunks_of(file).inspect(move |_| _ = &held).boxed()))
        })
        .await?
    }
}
