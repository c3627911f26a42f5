//! Reading connections.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, RwLock};
use stoa_migrations::{Db, DbError};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::StoreError;
use crate::cache::{Cache, View};
use crate::index::Recent;
use crate::indexer::Indexer;
use crate::replaced::Replaced;

const THREADS: usize = 4;
/// So many small reads in a row that each take this long have waited for the disk.
const SLOW: (u32, Duration) = (4, Duration::from_millis(2));
const SLOW_SPELL: Duration = Duration::from_secs(1);

/// A mapped file is read twice as fast, but SQLite maps it afresh after every write, which costs
/// more than that saves. So a connection maps it only after so many reads with no event stored.
const CALM_READS: u32 = 200;

/// Which reads a read waits behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    Quick,
    /// For a read that has already had a turn, or may need several. These take turns at half of the
    /// cores, so that the rest are left for everything else.
    Long,
}

struct Reader {
    db: Db,
    last_seen: Weak<Recent>,
    calm_reads: u32,
}

/// What a read has beside its connection, taken before its transaction begins.
pub(crate) struct Snapshot<'a> {
    pub(crate) recent: Arc<Recent>,
    pub(crate) cache: View<'a>,
    pub(crate) replaced: &'a Replaced,
}

pub(crate) struct Readers {
    path: PathBuf,
    recent: Arc<ArcSwap<Recent>>,
    cache: Arc<Cache>,
    replaced: Arc<Replaced>,
    idle: Mutex<Vec<Reader>>,
    turns: Arc<Semaphore>,
    long_turns: Arc<Semaphore>,
    /// Each read holds this.
    is_open: RwLock<bool>,
    /// The slow reads in a row, and the time until which small reads too go to a thread of their own.
    slowness: Mutex<(u32, Instant)>,
}

impl Readers {
    pub(crate) fn new(path: &Path, indexer: &Indexer) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            long_turns: Arc::new(Semaphore::new((cores / 2).clamp(1, THREADS / 2))),
            path: path.into(),
            recent: indexer.shared().clone(),
            cache: indexer.cache.clone(),
            replaced: indexer.replaced.clone(),
            idle: Mutex::default(),
            turns: Arc::new(Semaphore::new(THREADS)),
            is_open: true.into(),
            slowness: (0, Instant::now()).into(),
        }
    }

    fn run<T>(
        &self,
        work: impl FnOnce(&mut Db, &Snapshot<'_>) -> Result<T, DbError>,
    ) -> Result<T, StoreError> {
        let _open =
            self.is_open.try_read().filter(|is_open| **is_open).ok_or_else(StoreError::closed)?;
        let snapshot = Snapshot {
            recent: self.recent.load_full(),
            cache: self.cache.view(),
            replaced: &self.replaced,
        };
        let idle = self.idle.lock().pop();
        let seen = Arc::downgrade(&snapshot.recent);
        let open = || {
            Db::reader(&self.path).map(|db| Reader { db, last_seen: Weak::new(), calm_reads: 0 })
        };
        let Reader { mut db, last_seen, calm_reads: before } = idle.map_or_else(open, Ok)?;
        let calm_reads = if last_seen.ptr_eq(&seen) { CALM_READS.min(before + 1) } else { 0 };
        if (before == CALM_READS) != (calm_reads == CALM_READS) {
            db.set_mapped(calm_reads == CALM_READS)?;
        }
        let result = db.read(|db| work(db, &snapshot));
        self.idle.lock().push(Reader { db, last_seen: seen, calm_reads });
        Ok(result?)
    }

    /// Runs `work` against one snapshot, off the async threads.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Db, &Snapshot<'_>) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.read_in(Lane::Quick, work).await
    }

    pub(crate) async fn read_in<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        work: impl FnOnce(&mut Db, &Snapshot<'_>) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let long_turn = match lane {
            Lane::Long => self.long_turns.clone().acquire_owned().await.ok(),
            Lane::Quick => None,
        };
        let turn = self.turns.clone().acquire_owned().await.map_err(|_| StoreError::closed())?;
        let readers = self.clone();
        let task = stoa_seams::blocking(move || {
            let _turns = (turn, long_turn);
            readers.run(work)
        });
        task.await.map_err(|_| StoreError::closed())?
    }

    /// Runs a small read on this thread, because handing it to another would cost more than it does.
    /// `None` while the disk is slow.
    pub(crate) fn read_here<T>(
        &self,
        work: impl FnOnce(&mut Db, &Snapshot<'_>) -> Result<T, DbError>,
    ) -> Option<Result<T, StoreError>> {
        let started = Instant::now();
        let is_quick = started >= self.slowness.lock().1;
        let result = is_quick.then(|| self.run(work))?;
        let (count, until) = &mut *self.slowness.lock();
        *count = if started.elapsed() < SLOW.1 { 0 } else { *count + 1 };
        if *count >= SLOW.0 {
            *until = Instant::now() + SLOW_SPELL;
        }
        Some(result)
    }

    /// Waits for the reads under way, and refuses later ones.
    pub(crate) async fn close(&self) {
        let _all = self.turns.acquire_many(THREADS as u32).await;
        self.turns.close();
        *self.is_open.write() = false;
        self.idle.lock().clear();
    }
}
