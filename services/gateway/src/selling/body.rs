//! Reads strangers' request bodies, within a limit of time for each and of memory for all.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use stoa_spool::Chunks;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::failure::Failure;

/// Of the bodies that are in memory at once. A request may hold a few copies of its own.
const MAX_HELD_BYTES: usize = 32 * 1024 * 1024;
const PAUSE_LIMIT: Duration = Duration::from_secs(30);
/// For what is kept in memory. A file may take as long as it keeps coming.
const START_LIMIT: Duration = Duration::from_secs(45);

pub(super) struct Bodies(Arc<Semaphore>);

/// The start of a body, which counts against the memory for all until it is dropped.
pub(super) struct Start {
    pub(super) bytes: Vec<u8>,
    /// `None` if that was all.
    pub(super) rest: Option<Chunks>,
    pub(super) room: Room,
}

pub(super) type Room = Option<OwnedSemaphorePermit>;

impl Default for Bodies {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_HELD_BYTES)))
    }
}

fn chunks_of(body: Body) -> Chunks {
    let next = async |mut chunks: axum::body::BodyDataStream| {
        let chunk: io::Result<Bytes> = match timeout(PAUSE_LIMIT, chunks.next()).await {
            Ok(chunk) => chunk?.map_err(io::Error::other),
            Err(_) => Err(io::ErrorKind::TimedOut.into()),
        };
        Some((chunk, chunks))
    };
    stream::unfold(body.into_data_stream(), next).boxed()
}

pub(super) fn broke_off(error: &io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::TimedOut => Failure::TooSlow(PAUSE_LIMIT.as_secs()),
        _ => Failure::Invalid("the body broke off".into()),
    }
}

impl Bodies {
    /// Reads until the body ends, or has passed `most` bytes.
    pub(super) async fn start_of(&self, body: Body, most: usize) -> Result<Start, Failure> {
        let reading = async {
            let mut chunks = chunks_of(body);
            let mut start = Start { bytes: Vec::new(), rest: None, room: None };
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|error| broke_off(&error))?;
                self.take_room(&mut start.room, chunk.len())?;
                start.bytes.extend_from_slice(&chunk);
                if start.bytes.len() > most {
                    return Ok(Start { rest: Some(chunks), ..start });
                }
            }
            Ok(start)
        };
        timeout(START_LIMIT, reading).await.map_err(|_| Failure::TooSlow(START_LIMIT.as_secs()))?
    }

    /// `limit` names where `most` comes from.
    pub(super) async fn whole(
        &self,
        body: Body,
        most: usize,
        limit: &'static str,
    ) -> Result<Start, Failure> {
        let start = self.start_of(body, most).await?;
        if start.rest.is_some() { Err(Failure::TooLarge(most as u64, limit)) } else { Ok(start) }
    }

    fn take_room(&self, room: &mut Room, bytes: usize) -> Result<(), Failure> {
        let more = u32::try_from(bytes)
            .ok()
            .and_then(|bytes| self.0.clone().try_acquire_many_owned(bytes).ok());
        let more = more.ok_or_else(|| {
            Failure::Busy(format!(
                "the bodies of other requests take up all of {MAX_HELD_BYTES} bytes"
            ))
        })?;
        match room {
            Some(room) => room.merge(more),
            None => *room = Some(more),
        }
        Ok(())
    }
}

/// Reads and drops up to `most` bytes, because many clients hear no answer until they have sent all.
pub(super) async fn discard(mut chunks: Chunks, most: u64) {
    let mut read = 0;
    while let Some(Ok(chunk)) = chunks.next().await.filter(|_| read <= most) {
        read += chunk.len() as u64;
    }
}
