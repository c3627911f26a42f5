//! The event store's handle.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use lru::LruCache;
use parking_lot::Mutex;
use stoa_identity::{EventId, VerifiedEvent, kind};
use stoa_migrations::{BatchWriter, DbError, EVENTS};
use stoa_seams::Clock;
use tokio::sync::{mpsc, oneshot};

use crate::indexer::Indexer;
use crate::live::Hub;
use crate::readers::{Lane, Readers};
use crate::scan::{Effort, Scan};
use crate::writer::{Command, Insert, Writer};
use crate::{
    Filter, Page, Policy, Position, Query, Refusal, RelayNames, Retention, Sponsor, StoreError,
    Stored, rules, scan,
};

pub(crate) const BYTES_PER_PAGE: usize = 1024 * 1024;
/// A search that finds little gives a page after so many reads, which look at about 50,000 events.
const SLICES_PER_PAGE: usize = 25;
const REMEMBERED_EPHEMERALS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

/// The events in one file. Cheap to clone.
///
/// ```
/// use stoa_identity::{Draft, Keys};
/// use stoa_relay::{RelayNames, Retention, Store};
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// let keys = Keys::generate();
/// let retention = Retention {
///     owner: keys.public_key(),
///     max_age: None,
///     max_age_by_kind: Default::default(),
///     max_bytes: None,
/// };
/// let store = Store::open(&folder.path().join("events.db"), RelayNames::default(), retention)?;
/// let stored = store.insert(keys.sign(Draft::new(1, "hello")), None).await?;
/// assert!(store.contains(stored.id).await?);
/// store.close().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Store {
    writer: mpsc::Sender<Command>,
    pub(crate) readers: Arc<Readers>,
    pub(crate) policy: Arc<ArcSwap<Policy>>,
    pub(crate) hub: Arc<Hub>,
    ephemerals: Arc<Mutex<LruCache<EventId, ()>>>,
}

/// For a store that comes from a backup. Subscribers hold cursors from after that, and would take new
/// events at those positions for ones that they have seen. Blocks.
pub fn skip_lost_arrivals(path: &Path) -> Result<(), DbError> {
    // More than have ever arrived in a second, for each second since 1970, is past any earlier restore too.
    let past_all = crate::index::clamped(Clock::now().seconds().saturating_mul(1 << 20));
    let sql = "UPDATE progress SET last_seq = max(last_seq, ?)";
    EVENTS.open(path)?.write(|db| db.execute(sql, [past_all.into()])).map(drop)
}

impl Store {
    /// Opens or creates the file. Blocks.
    pub fn open(path: &Path, names: RelayNames, retention: Retention) -> Result<Self, DbError> {
        let mut db = EVENTS.open(path)?;
        let indexer = Indexer::load(&mut db)?;
        let hub = Arc::new(Hub::new(indexer.last_seq()));
        let readers = Arc::new(Readers::new(path, &indexer));
        let policy = Arc::new(ArcSwap::from_pointee(Policy::load(&mut db, names, retention)?));
        let writer =
            Writer { db, indexer, hub: hub.clone(), policy: policy.clone(), closers: Vec::new() }
                .start()?;
        let ephemerals = Arc::new(Mutex::new(LruCache::sparse(REMEMBERED_EPHEMERALS)));
        Ok(Self { writer, readers, policy, hub, ephemerals })
    }

    /// Returns once the event is on disk and with every live feed that wants it.
    pub async fn insert(
        &self,
        event: VerifiedEvent,
        sponsor: Option<Sponsor>,
    ) -> Result<Arc<Stored>, StoreError> {
        let stored = Stored::new(event);
        rules::screen(&stored, &self.policy.load(), Clock::now().seconds())?;
        if !kind::is_ephemeral(stored.kind) {
            return self
                .ask(|done| Command::Insert(Box::new(Insert { stored, sponsor, done })))
                .await?;
        }
        if self.ephemerals.lock().put(stored.id, ()).is_some() {
            return Err(Refusal::Duplicate.into());
        }
        let stored = Arc::new(stored);
        self.hub.publish([&stored]);
        Ok(stored)
    }

    async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, StoreError> {
        let (done, outcome) = oneshot::channel();
        // `send` may yield even when there is room, and then a later event could overtake.
        if let Err(unsent) = self.writer.try_send(command(done)) {
            self.writer.send(unsent.into_inner()).await.map_err(|_| StoreError::closed())?;
        }
        outcome.await.map_err(|_| StoreError::closed())
    }

    /// Runs `work` on the writer, between two batches of events.
    pub(crate) async fn on_writer<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> Result<T, DbError> + Send + 'static,
    ) -> Result<T, StoreError> {
        Ok(self
            .ask(|done| Command::Run(Box::new(|writer| drop(done.send(work(writer))))))
            .await??)
    }

    /// Everything that is stored by now has a `seq` up to this.
    pub fn last_seq(&self) -> u64 {
        self.hub.last_seq()
    }

    pub async fn contains(&self, id: EventId) -> Result<bool, StoreError> {
        let query = Arc::new(Query::of_everything(Filter::new().id(id)));
        Ok(!self.page(&query, self.start(&query), 1).await?.events.is_empty())
    }

    /// The beginning of an answer that holds only what is stored by now.
    pub fn start(&self, query: &Query) -> Position {
        Position::start(query, self.last_seq())
    }

    /// The next events of an answer, newest first and lowest id first within a second, until they
    /// pass `max_bytes` of JSON. A long search can give an empty page with more to come.
    pub async fn page(
        &self,
        query: &Arc<Query>,
        from: Position,
        max_bytes: usize,
    ) -> Result<Page, StoreError> {
        if query.has_search() {
            self.index_for_search(from.arrival).await?;
        }
        let policy = self.policy.load_full();
        if scan::is_small(query, &from, max_bytes) {
            let scan = Scan { query, policy: &policy, max_bytes, effort: Effort::SMALL };
            let page = self
                .readers
                .read_here(|db, snapshot| scan.newest_first(db, snapshot, from.clone()));
            if let Some((page, false)) = page.transpose()? {
                return Ok(page);
            }
        }
        // Boxed, so that the usual small read keeps no room for it.
        Box::pin(self.page_in_slices(query, policy, from, max_bytes)).await
    }

    /// Gives up its thread between slices, so that a long search holds up no other for long.
    async fn page_in_slices(
        &self,
        query: &Arc<Query>,
        policy: Arc<Policy>,
        from: Position,
        mut max_bytes: usize,
    ) -> Result<Page, StoreError> {
        let mut page = Page { events: Vec::new(), next: Some(from) };
        for number in 0..SLICES_PER_PAGE {
            let Some(from) = page.next.take() else { break };
            let query = query.clone();
            let policy = policy.clone();
            let lane = if number == 0 { Lane::Quick } else { Lane::Long };
            let reading = self.readers.read_in(lane, move |db, snapshot| {
                let effort = Effort::slice_for(&query);
                Scan { query: &query, policy: &policy, max_bytes, effort }
                    .newest_first(db, snapshot, from)
            });
            let (slice, is_cut_short) = reading.await?;
            let bytes = slice.events.iter().map(|stored| stored.json.len()).sum();
            max_bytes = max_bytes.saturating_sub(bytes);
            page.events.extend(slice.events);
            page.next = slice.next;
            if !is_cut_short {
                break;
            }
        }
        Ok(page)
    }

    /// Hands each page of an answer to `take`, until that returns false. Says whether it ran out first.
    pub async fn each_page(
        &self,
        query: &Arc<Query>,
        mut take: impl FnMut(Vec<Arc<Stored>>) -> bool,
    ) -> Result<bool, StoreError> {
        let mut from = self.start(query);
        loop {
            let Page { events, next } = self.page(query, from, BYTES_PER_PAGE).await?;
            match (take(events), next) {
                (true, Some(next)) => from = next,
                (_, next) => return Ok(next.is_none()),
            }
        }
    }

    /// The matching events that arrived after `after`, in that order, and how far it looked.
    /// Limits in the filters are not applied.
    pub async fn by_arrival(
        &self,
        query: &Arc<Query>,
        after: u64,
        through: u64,
        max_bytes: usize,
    ) -> Result<(Vec<Arc<Stored>>, u64), StoreError> {
        let query = query.clone();
        let policy = self.policy.load_full();
        self.readers
            .read(move |db, _| scan::by_arrival(db, &query, &policy, after, through, max_bytes))
            .await
    }

    /// Finishes the reads and writes under way, and refuses later ones.
    pub async fn close(&self) {
        // The last connection to close folds the log into the file, and that must be the writer.
        self.readers.close().await;
        let _ = self.ask(Command::Close).await;
    }
}
