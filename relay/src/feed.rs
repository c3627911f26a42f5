//! One subscription's events: the stored ones, a mark, then live ones, with no gap and no repeat.

use std::sync::Arc;

use crate::live::Listener;
use crate::{Position, Query, Store, StoreError, Stored};

const BYTES_PER_READ: usize = 256 * 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Stored,
    EndOfStored,
    Live,
}

/// Events, each with the position just past it. Only the end-of-stored mark has none.
#[derive(Debug)]
pub struct Delivery {
    pub phase: Phase,
    pub events: Vec<(Arc<Stored>, Position)>,
}

pub struct Feed {
    store: Store,
    query: Arc<Query>,
    listener: Listener,
    position: Position,
    /// Arrivals up to here come from the disk, and later ones from the listener.
    read_through: u64,
    phase: Phase,
    bytes_per_read: usize,
}

impl Feed {
    pub(crate) fn new(
        store: Store,
        query: Arc<Query>,
        listener: Listener,
        from: Option<Position>,
    ) -> Self {
        let now = store.start(&query);
        let read_through = now.arrival;
        let mut position = from.unwrap_or(now);
        // A position from beyond the end belongs to a store that was since replaced.
        position.arrival = position.arrival.min(read_through);
        Self {
            store,
            query,
            listener,
            position,
            read_through,
            phase: Phase::Stored,
            bytes_per_read: BYTES_PER_READ,
        }
    }

    /// The position just past everything that [`Self::next`] has given.
    pub fn position(&self) -> &Position {
        &self.position
    }

    /// Whether its next events come from the disk.
    pub fn is_behind(&self) -> bool {
        !self.position.is_live() || self.position.arrival < self.read_through
    }

    /// Sets how much is read from the disk at a time, which is never less than at first.
    pub fn set_bytes_per_read(&mut self, bytes: usize) {
        self.bytes_per_read = bytes.max(BYTES_PER_READ);
    }

    /// Waits for the next events or the mark. Safe to cancel.
    pub async fn next(&mut self) -> Result<Delivery, StoreError> {
        loop {
            // Boxed, so that an idle subscription keeps no room for a read.
            let events = if !self.position.is_live() {
                Box::pin(self.read_stored()).await?
            } else if self.position.arrival < self.read_through {
                let reading = self.store.by_arrival(
                    &self.query,
                    self.position.arrival,
                    self.read_through,
                    self.bytes_per_read,
                );
                let (events, through) = Box::pin(reading).await?;
                let events = self.arrived(events);
                self.position.arrival = through;
                events
            } else if self.phase == Phase::Stored {
                self.phase = Phase::Live;
                return Ok(Delivery { phase: Phase::EndOfStored, events: Vec::new() });
            } else {
                let backlog = self.listener.take().await;
                if backlog.overflowed {
                    self.read_through = self.store.last_seq();
                }
                self.arrived(backlog.events)
            };
            if !events.is_empty() {
                return Ok(Delivery { phase: self.phase, events });
            }
        }
    }

    async fn read_stored(&mut self) -> Result<Vec<(Arc<Stored>, Position)>, StoreError> {
        let page = self.store.page(&self.query, self.position.clone(), self.bytes_per_read).await?;
        let events = page.events.into_iter().map(|stored| {
            self.position.pass(&self.query, &stored);
            (stored, self.position.clone())
        });
        let events = events.collect();
        self.position = page.next.unwrap_or(Position::live(self.position.arrival));
        Ok(events)
    }

    fn arrived(&mut self, events: Vec<Arc<Stored>>) -> Vec<(Arc<Stored>, Position)> {
        let unseen = events.into_iter().filter_map(|stored| {
            let is_new = stored.seq == Stored::EPHEMERAL || stored.seq > self.position.arrival;
            self.position.arrival = self.position.arrival.max(stored.seq);
            is_new.then(|| (stored, self.position.clone()))
        });
        unseen.collect()
    }
}

impl Store {
    /// Subscribes, from the beginning or from where an earlier feed had come.
    pub fn feed(&self, query: Arc<Query>, from: Option<Position>) -> Feed {
        // Listening first leaves no moment in which an event is neither stored nor live.
        let listener = self.hub.listen(query.clone());
        Feed::new(self.clone(), query, listener, from)
    }
}
