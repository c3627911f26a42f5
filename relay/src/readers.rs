//! Reading connections, used off the async threads.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use stoa_migrations::{Db, DbError};
use tokio::sync::Semaphore;

use crate::StoreError;

const READERS: u32 = 4;

pub(crate) struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Db>>,
    turns: Arc<Semaphore>,
}

impl Readers {
    pub(crate) fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            idle: Mutex::default(),
            turns: Arc::new(Semaphore::new(READERS as usize)),
        }
    }

    /// Runs `work` against one snapshot.
    pub(crate) async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Db) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let turn = self.turns.clone().acquire_owned().await.map_err(|_| StoreError::closed())?;
        let readers = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let idle = readers.idle.lock().pop();
            let mut db = idle.map_or_else(|| Db::reader(&readers.path), Ok)?;
            let result = db.read(work);
            readers.idle.lock().push(db);
            drop(turn);
            result
        });
        Ok(task.await.map_err(|_| StoreError::closed())??)
    }

    /// Waits for the reads under way, and refuses later ones.
    pub(crate) async fn close(&self) {
        let _all = self.turns.acquire_many(READERS).await;
        self.turns.close();
        self.idle.lock().clear();
    }
}
