//! Brings a running store's search index up to date.

use super::{index_some, progress};
use crate::index::clamped;
use crate::{Store, StoreError};

impl Store {
    /// Brings the search index up to an arrival. Storing leaves that out, to be quick.
    pub(crate) async fn index_for_search(&self, through: u64) -> Result<(), StoreError> {
        self.index_while(through, || true).await
    }

    /// Does ahead what the next search would have to, unless events are pouring in.
    pub async fn prepare_for_search(&self) -> Result<(), StoreError> {
        const BUSY_EVENTS: u64 = 50;
        let mut seen = self.last_seq();
        self.index_while(seen, || {
            self.last_seq() < std::mem::replace(&mut seen, self.last_seq()) + BUSY_EVENTS
        })
        .await
    }

    async fn index_while(
        &self,
        through: u64,
        mut goes_on: impl FnMut() -> bool,
    ) -> Result<(), StoreError> {
        let goal = clamped(through.min(self.last_seq()));
        let mut done = self.readers.read(|db, _| progress(db)).await?;
        while done < goal && goes_on() {
            done = self.on_writer(move |writer| writer.db.write(|db| index_some(db, goal))).await?;
        }
        Ok(())
    }
}
