//! The folder: which files it has, the room that they take, and which are in use.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_identity::Digest;
use stoa_seams::{Clock, blocking};
use tokio::sync::Semaphore;

use crate::{Assembly, PART_BYTES, SpoolError};

/// Ends the name of a file that is not yet whole.
const UNFINISHED: &str = "part";
/// A thread for each part of a window would take far more memory than the parts do.
const PART_THREADS: usize = 2;

#[derive(Default)]
pub(crate) struct Entry {
    /// What it takes, or will once it is whole.
    bytes: u64,
    holders: usize,
    pub(crate) assembly: Weak<Assembly>,
}

pub(crate) struct Folder {
    path: PathBuf,
    quota: u64,
    part_turns: Semaphore,
    pub(crate) entries: Mutex<BTreeMap<Digest, Entry>>,
}

/// A folder of files, each under a name that its user chooses. Cheap to clone.
#[derive(Clone)]
pub struct Spool(pub(crate) Arc<Folder>);

/// A name that is in use. No sweep removes its file while this lives.
pub struct Held {
    pub(crate) spool: Spool,
    pub(crate) name: Digest,
}

fn unless_missing(removed: io::Result<()>) -> io::Result<()> {
    removed
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl Spool {
    /// The folder is made when it is first needed. Blocks.
    pub fn open(path: &Path, quota: u64) -> io::Result<Self> {
        let mut entries = BTreeMap::<Digest, Entry>::new();
        for file in path.exists().then(|| fs::read_dir(path)).transpose()?.into_iter().flatten() {
            let file = file?;
            if let Some(name) = file.path().file_stem().and_then(|stem| stem.to_str()?.parse().ok())
            {
                entries.entry(name).or_default().bytes += file.metadata()?.len();
            }
        }
        Ok(Self(Arc::new(Folder {
            path: std::path::absolute(path)?,
            quota,
            part_turns: Semaphore::new(PART_THREADS),
            entries: entries.into(),
        })))
    }

    /// How many more bytes would take it to half of its quota.
    pub fn room_below_half(&self) -> u64 {
        let used =
            self.0.entries.lock().values().map(|entry| entry.bytes).fold(0, u64::saturating_add);
        (self.0.quota / 2).saturating_sub(used)
    }

    /// Keeps whatever has this name, or is about to.
    pub fn hold(&self, name: Digest) -> Held {
        self.0.entries.lock().entry(name).or_default().holders += 1;
        Held { spool: self.clone(), name }
    }

    /// Runs the reading or writing of one part, off the async threads.
    pub(crate) async fn move_part<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, SpoolError> + Send + 'static,
    ) -> Result<T, SpoolError> {
        let _turn = self.0.part_turns.acquire().await;
        blocking(work).await?
    }

    fn path_of(&self, name: Digest) -> PathBuf {
        self.0.path.join(name.to_string())
    }

    /// The names that nobody holds, and whose files have not been written or opened for so long.
    pub async fn idle_for(&self, time: Duration) -> Result<Vec<Digest>, SpoolError> {
        let mut names = Vec::new();
        names
            .extend(self.0.entries.lock().iter().filter(|(_, it)| it.holders == 0).map(|it| *it.0));
        let spool = self.clone();
        let now = Clock::system_time();
        let is_recent = move |path: PathBuf| {
            let touched = fs::metadata(path).and_then(|file| file.modified());
            touched.is_ok_and(|at| now.duration_since(at).unwrap_or_else(|it| it.duration()) < time)
        };
        Ok(blocking(move || {
            names.retain(|name| {
                let whole = spool.path_of(*name);
                !is_recent(whole.with_extension(UNFINISHED)) && !is_recent(whole)
            });
            names
        })
        .await?)
    }

    /// Removes a file, whole or not, unless it is held.
    pub async fn remove(&self, name: Digest) -> Result<(), SpoolError> {
        let spool = self.clone();
        blocking(move || {
            // Moved aside under the lock, because deleting a large file takes long.
            let aside = spool.path_of(Digest::from_bytes(rand::random()));
            let mut entries = spool.0.entries.lock();
            if entries.get(&name).is_none_or(|entry| entry.holders > 0) {
                return Ok(());
            }
            let whole = spool.path_of(name);
            let unfinished = aside.with_extension(UNFINISHED);
            unless_missing(fs::rename(whole.with_extension(UNFINISHED), &unfinished))?;
            unless_missing(fs::rename(whole, &aside))?;
            entries.remove(&name);
            drop(entries);
            unless_missing(fs::remove_file(unfinished))?;
            Ok(unless_missing(fs::remove_file(aside))?)
        })
        .await?
    }
}

impl Held {
    /// The name that is held.
    pub fn name(&self) -> Digest {
        self.name
    }

    /// Where the file is, once it is whole.
    pub fn path(&self) -> PathBuf {
        self.spool.path_of(self.name)
    }

    pub(crate) fn unfinished_path(&self) -> PathBuf {
        self.path().with_extension(UNFINISHED)
    }

    /// Opens the whole file, and counts that as a use. Blocks.
    pub fn open(&self) -> Result<File, SpoolError> {
        let file = self.open_quietly()?;
        file.set_modified(Clock::system_time())?;
        Ok(file)
    }

    fn open_quietly(&self) -> Result<File, SpoolError> {
        File::open(self.path()).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => SpoolError::Gone,
            _ => error.into(),
        })
    }

    /// The part of the whole file that begins at an offset.
    pub async fn read_part(self: &Arc<Self>, offset: u64) -> Result<Bytes, SpoolError> {
        let held = self.clone();
        self.spool
            .move_part(move || {
                let mut file = held.open_quietly()?;
                let length =
                    file.metadata()?.len().checked_sub(offset).ok_or(SpoolError::Misshapen)?;
                let mut part = vec![0; length.min(PART_BYTES) as usize];
                file.seek(SeekFrom::Start(offset))?;
                file.read_exact(&mut part)?;
                Ok(part.into())
            })
            .await
    }

    /// Sets room aside for the file, if the quota has it.
    pub(crate) fn reserve(&self, bytes: u64) -> Result<(), SpoolError> {
        let quota = self.spool.0.quota;
        let mut entries = self.spool.0.entries.lock();
        let others = entries.iter().filter(|(name, _)| **name != self.name);
        let used = others.fold(0_u64, |sum, (_, entry)| sum.saturating_add(entry.bytes));
        if bytes > quota.saturating_sub(used) {
            return Err(SpoolError::Full { quota, used });
        }
        entries.entry(self.name).or_default().bytes = bytes;
        Ok(())
    }

    /// Opens the unfinished file, which is made if need be. Blocks.
    pub(crate) fn open_unfinished(&self) -> io::Result<File> {
        let mut folder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        folder.recursive(true).create(&self.spool.0.path)?;
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.unfinished_path())
    }

    /// Makes the unfinished file the whole one of `to`, and returns once that is on disk. Blocks.
    pub(crate) fn finish_as(&self, file: &File, to: &Self) -> io::Result<()> {
        self.move_to(&self.unfinished_path(), file, to)
    }

    fn move_to(&self, path: &Path, file: &File, to: &Self) -> io::Result<()> {
        // The real disk outlasts any simulated crash.
        let is_flushing = !stoa_seams::is_simulated();
        file.set_modified(Clock::system_time())?;
        if is_flushing {
            file.sync_all()?;
        }
        fs::rename(path, to.path())?;
        let bytes = file.metadata()?.len();
        let mut entries = self.spool.0.entries.lock();
        entries.entry(self.name).or_default().bytes = 0;
        entries.entry(to.name).or_default().bytes = bytes;
        drop(entries);
        if is_flushing && cfg!(unix) {
            File::open(&self.spool.0.path)?.sync_all()?;
        }
        Ok(())
    }

    /// Gives the whole file another name, and returns once that is on disk.
    pub async fn rename(self: Arc<Self>, name: Digest) -> Result<Self, SpoolError> {
        let to = self.spool.hold(name);
        blocking(move || {
            let file = self.open()?;
            self.move_to(&self.path(), &file, &to)?;
            Ok(to)
        })
        .await?
    }

    /// Throws the unfinished file away. Blocks.
    pub(crate) fn discard_unfinished(&self) {
        if fs::remove_file(self.unfinished_path()).is_ok() || !self.unfinished_path().exists() {
            self.spool.0.entries.lock().entry(self.name).or_default().bytes = 0;
        }
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        let mut entries = self.spool.0.entries.lock();
        let Some(entry) = entries.get_mut(&self.name) else { return };
        entry.holders -= 1;
        if entry.holders == 0 && entry.bytes == 0 {
            let is_empty_file = self.path().exists() || self.unfinished_path().exists();
            if !is_empty_file {
                entries.remove(&self.name);
            }
        }
    }
}
