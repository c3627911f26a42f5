//! A lock for each of any number of things, which is there only while somebody wants it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};

/// The sole right to act on one thing, until it is dropped.
pub type Turn = OwnedMutexGuard<()>;

pub struct Turns<Key>(parking_lot::Mutex<HashMap<Key, Weak<Mutex<()>>>>);

impl<Key> Default for Turns<Key> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<Key: Hash + Eq> Turns<Key> {
    fn lock_for(&self, key: Key) -> Arc<Mutex<()>> {
        let mut locks = self.0.lock();
        if let Some(lock) = locks.get(&key).and_then(Weak::upgrade) {
            return lock;
        }
        if locks.len() == locks.capacity() {
            locks.retain(|_, lock| lock.strong_count() > 0);
        }
        let lock = Arc::default();
        locks.insert(key, Arc::downgrade(&lock));
        lock
    }

    pub async fn take(&self, key: Key) -> Turn {
        self.lock_for(key).lock_owned().await
    }

    /// `None` while somebody has it.
    pub fn try_take(&self, key: Key) -> Option<Turn> {
        self.lock_for(key).try_lock_owned().ok()
    }
}
