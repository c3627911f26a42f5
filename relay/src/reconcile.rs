//! Finds which events only one of two stores has, by negentropy (NIP-77).

use std::sync::Arc;

use negentropy::{Id, Negentropy, NegentropyStorageVector};
use stoa_identity::EventId;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{Query, Store, StoreError};

/// Each takes 40 bytes of memory while it is being reconciled.
pub const MAX_RECONCILED_EVENTS: usize = 2_000_000;
/// In hex it still fits the 128 KiB messages of common relays.
const FRAME_BYTES: u64 = 60_000;

/// For all reconciliations together.
static ROOM: Semaphore = Semaphore::const_new(2 * MAX_RECONCILED_EVENTS);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ReconcileError {
    #[error("blocked: the filter matches more than {MAX_RECONCILED_EVENTS} events")]
    TooMany,
    #[error("rate-limited: too many events are being reconciled")]
    Busy,
    #[error("invalid: not a negentropy message: {0}")]
    Message(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

fn unreadable(error: impl ToString) -> ReconcileError {
    ReconcileError::Message(error.to_string())
}

/// What one round found.
#[derive(Debug, Default)]
pub struct Differences {
    pub only_here: Vec<EventId>,
    pub only_there: Vec<EventId>,
    /// To send on, unless the comparison is complete.
    pub next: Option<String>,
}

/// One side of one comparison. Messages are in hex.
pub struct Reconciler {
    state: Negentropy<'static, NegentropyStorageVector>,
    _room: Vec<SemaphorePermit<'static>>,
}

fn from_hex(message: &str) -> Result<Vec<u8>, ReconcileError> {
    let mut bytes = vec![0; message.len() / 2];
    faster_hex::hex_decode(message.as_bytes(), &mut bytes).map_err(unreadable)?;
    Ok(bytes)
}

impl Reconciler {
    pub fn begin(&mut self) -> Result<String, ReconcileError> {
        Ok(faster_hex::hex_string(&self.state.initiate().map_err(unreadable)?))
    }

    /// For the side that did not begin.
    pub fn answer(&mut self, message: &str) -> Result<String, ReconcileError> {
        Ok(faster_hex::hex_string(&self.state.reconcile(&from_hex(message)?).map_err(unreadable)?))
    }

    /// For the side that began.
    pub fn compare(&mut self, message: &str) -> Result<Differences, ReconcileError> {
        let mut here = Vec::new();
        let mut there = Vec::new();
        let next = self.state.reconcile_with_ids(&from_hex(message)?, &mut here, &mut there);
        let ids =
            |ids: Vec<Id>| ids.into_iter().map(|id| EventId::from_bytes(id.to_bytes())).collect();
        let next = next.map_err(unreadable)?.map(|next| faster_hex::hex_string(&next));
        Ok(Differences { only_here: ids(here), only_there: ids(there), next })
    }
}

impl Store {
    /// Takes the ids of the events that match, as they are now.
    pub async fn reconciler(&self, query: &Arc<Query>) -> Result<Reconciler, ReconcileError> {
        let mut items = NegentropyStorageVector::new();
        let mut room = Vec::new();
        let mut count = 0;
        let mut refusal = None;
        let reading = self.each_page(query, |events| {
            count += events.len();
            let permit =
                ROOM.try_acquire_many(events.len() as u32).map_err(|_| ReconcileError::Busy);
            refusal = permit.map(|permit| room.push(permit)).err();
            refusal = refusal
                .take()
                .or((count > MAX_RECONCILED_EVENTS).then_some(ReconcileError::TooMany));
            for stored in events {
                // Only a sealed storage refuses.
                let _ = items.insert(stored.created_at, Id::from_byte_array(*stored.id.as_bytes()));
            }
            refusal.is_none()
        });
        reading.await?;
        refusal.map_or(Ok(()), Err)?;
        let sorting = stoa_seams::blocking(move || items.seal().map(|()| items));
        let items = sorting.await.map_err(|_| StoreError::closed())?.map_err(unreadable)?;
        Ok(Reconciler {
            state: Negentropy::owned(items, FRAME_BYTES).map_err(unreadable)?,
            _room: room,
        })
    }
}
