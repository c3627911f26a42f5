//! Puts a file together from its parts.
//!
//! Parts are not flushed one by one, and nothing records which have come. None is taken that lies far
//! ahead of a gap, so after a restart all is there but perhaps the last stretch. The hash settles the rest.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_identity::Digest;
use stoa_seams::blocking;
use tokio::sync::watch;

use crate::streams::hash_of;
use crate::{FileRef, Held, PART_BYTES, Spool, SpoolError};

/// How many parts may be on their way at once.
pub const MAX_PARTS_AHEAD: u64 = 256;
const MAX_BYTES_AHEAD: u64 = MAX_PARTS_AHEAD * PART_BYTES;

struct Unfinished {
    file: File,
    /// The offsets of the parts that have come after a gap.
    ahead: BTreeSet<u64>,
}

/// A file that is coming in.
pub struct Assembly {
    held: Arc<Held>,
    expected: FileRef,
    /// `None` once the file is whole and checked.
    unfinished: Mutex<Option<Unfinished>>,
    received: watch::Sender<u64>,
}

impl Spool {
    /// Sets room aside for a file, or goes on with what has come of it. All who do so at once for one
    /// name share one assembly.
    pub async fn assemble(
        &self,
        name: Digest,
        file: &FileRef,
    ) -> Result<Arc<Assembly>, SpoolError> {
        let held = Arc::new(self.hold(name));
        let expected = file.clone();
        let new = Arc::new(blocking(move || Assembly::open(held, expected)).await??);
        let mut entries = self.0.entries.lock();
        let entry = entries.entry(name).or_default();
        let assembly = entry.assembly.upgrade().unwrap_or_else(|| new.clone());
        entry.assembly = Arc::downgrade(&assembly);
        drop(entries);
        Ok(assembly)
    }
}

impl Assembly {
    fn open(held: Arc<Held>, expected: FileRef) -> Result<Self, SpoolError> {
        if held.path().metadata().is_ok_and(|whole| whole.len() == expected.size) {
            // A name that is a hash is a stranger's word, and could be that of any file here.
            if held.name() == expected.sha256 && hash_of(&held.open()?)? != expected.sha256 {
                return Err(SpoolError::WrongHash);
            }
            let received = watch::Sender::new(expected.size);
            return Ok(Self { held, expected, unfinished: Mutex::new(None), received });
        }
        held.reserve(expected.size)?;
        let file = held.open_unfinished()?;
        let sure = file.metadata()?.len().min(expected.size).saturating_sub(MAX_BYTES_AHEAD);
        let unfinished = Mutex::new(Some(Unfinished { file, ahead: BTreeSet::new() }));
        Ok(Self {
            held,
            expected,
            unfinished,
            received: watch::Sender::new(sure - sure % PART_BYTES),
        })
    }

    /// The file that it is to be.
    pub fn expected(&self) -> &FileRef {
        &self.expected
    }

    /// Its place in the spool.
    pub fn held(&self) -> &Arc<Held> {
        &self.held
    }

    /// How many bytes have come, from the start and with no gap.
    pub fn received(&self) -> u64 {
        *self.received.borrow()
    }

    /// Whether any part is still to come.
    pub fn lacks_parts(&self) -> bool {
        self.received() < self.expected.size
    }

    /// Takes a part. One that has come before changes nothing.
    pub async fn write(self: &Arc<Self>, offset: u64, part: Bytes) -> Result<(), SpoolError> {
        let length = self.expected.size.saturating_sub(offset).min(PART_BYTES);
        if !offset.is_multiple_of(PART_BYTES) || length == 0 || part.len() as u64 != length {
            return Err(SpoolError::Misshapen);
        }
        let assembly = self.clone();
        self.held.spool.move_part(move || assembly.write_here(offset, &part)).await
    }

    fn write_here(&self, offset: u64, part: &[u8]) -> Result<(), SpoolError> {
        let mut unfinished = self.unfinished.lock();
        let mut received = self.received();
        let Some(Unfinished { file, ahead }) = unfinished.as_mut().filter(|_| offset >= received)
        else {
            return Ok(());
        };
        if offset - received >= MAX_BYTES_AHEAD {
            return Err(SpoolError::TooFarAhead);
        }
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(part)?;
        ahead.insert(offset);
        while ahead.remove(&received) {
            received = self.expected.size.min(received + PART_BYTES);
        }
        self.received.send_if_modified(|old| std::mem::replace(old, received) != received);
        Ok(())
    }

    /// Waits for the last part. False if the file stands still for so long.
    pub async fn wait_for_parts(&self, patience: Duration) -> bool {
        let mut changes = self.received.subscribe();
        while self.lacks_parts() {
            if tokio::time::timeout(patience, changes.changed()).await.is_err() {
                return false;
            }
        }
        true
    }

    /// Checks the hash, and returns once the whole file is on disk. After a wrong hash it begins again.
    pub async fn finish(self: &Arc<Self>) -> Result<(), SpoolError> {
        let assembly = self.clone();
        blocking(move || {
            let mut unfinished = assembly.unfinished.lock();
            let Some(Unfinished { file, ahead }) = unfinished.as_mut() else { return Ok(()) };
            file.rewind()?;
            if hash_of(file)? != assembly.expected.sha256 {
                file.set_len(0)?;
                ahead.clear();
                assembly.received.send_replace(0);
                return Err(SpoolError::WrongHash);
            }
            assembly.held.finish_as(file, &assembly.held)?;
            *unfinished = None;
            Ok(())
        })
        .await?
    }
}
