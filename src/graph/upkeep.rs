//! The tasks that turn stored lists and the state of the links into routes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use stoa_identity::{PeerId, PublicKey, kind};
use stoa_relay::{Feed, Filter, Query, Stored};
use stoa_routing::LinkNotice;
use stoa_runtime::{Error, Mode, Result, invalid};
use stoa_seams::blocking;
use tokio::time::{Instant, sleep};

use super::notice;
use crate::Agent;

const LISTS_PER_READ: usize = 1000;
const BYTES_PER_READ: usize = 1024 * 1024;
/// Changes that come closer together than this are handled as one.
const PACE: Duration = Duration::from_millis(10);
/// How long rebuilds may follow each other with no rest.
const SPARE_WORK: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);

pub(super) fn lists_by(authors: BTreeSet<PublicKey>) -> Filter {
    let mut filter = Filter::new().kind(kind::FOLLOW_LIST);
    filter.authors = Some(authors);
    filter
}

fn query(filter: Filter) -> Result<Arc<Query>> {
    Query::new(vec![filter], None).map(Arc::new).map_err(Error::invalid)
}

impl Agent {
    /// Builds the routes from what is stored, and starts the tasks that keep them current.
    pub(crate) async fn keep_graph(&self) -> Result<()> {
        let changes =
            Filter::new().kind(kind::FOLLOW_LIST).kind(kind::DELETION).kind(kind::VANISH).limit(0);
        let feed = self.core.store.feed(query(changes)?, None);
        self.heed_own_list().await?;
        self.core.tasks.spawn("watch store", self.for_task().watch_store(feed));
        self.core.tasks.spawn("keep routes", self.for_task().keep_routes());
        if self.core.mode == Mode::Serving {
            let agent = self.for_task();
            self.core.tasks.spawn("claim a name once followed", async move {
                agent.core.atlas.has_followers.cancelled().await;
                agent.heed_own_list().await
            });
            self.core.tasks.spawn("keep notice", self.for_task().keep_notice());
        }
        Ok(())
    }

    pub(crate) async fn stored_list(&self, author: PublicKey) -> Result<Option<Arc<Stored>>> {
        let store = &self.core.store;
        let query = query(lists_by([author].into()))?;
        let page = store.page(&query, store.start(&query), BYTES_PER_READ).await;
        Ok(page?.events.pop())
    }

    /// Each round may bring in agents whose stored lists lead further.
    pub(crate) async fn rebuild_routes(&self) -> Result<()> {
        let _turn = self.core.atlas.rebuilding.lock().await;
        loop {
            let graph = self.core.atlas.graph();
            let table = blocking(move || graph.routes()).await?;
            let joined = self.core.atlas.admit(&table);
            self.core.connector.set_routes(table);
            if joined.is_empty() {
                return Ok(());
            }
            for authors in joined.chunks(LISTS_PER_READ) {
                self.load_lists(authors.iter().copied().collect()).await?;
            }
        }
    }

    async fn load_lists(&self, authors: BTreeSet<PublicKey>) -> Result<()> {
        let store = &self.core.store;
        let query = query(lists_by(authors))?;
        let mut next = Some(store.start(&query));
        while let Some(from) = next {
            let page = store.page(&query, from, BYTES_PER_READ).await?;
            page.events.iter().for_each(|list| self.core.atlas.take_list(list.event()));
            next = page.next;
        }
        Ok(())
    }

    async fn keep_routes(self) {
        let mut work_left = SPARE_WORK;
        loop {
            let idle_since = Instant::now();
            self.core.atlas.routes_are_stale.notified().await;
            let started = Instant::now();
            work_left = SPARE_WORK.min(work_left + (started - idle_since));
            if let Err(error) = self.rebuild_routes().await {
                tracing::warn!("the routes were not rebuilt: {error}");
            }
            // However fast a member changes its word, this takes at most half of one core for long.
            let taken = started.elapsed();
            sleep(PACE.max(taken.saturating_sub(work_left))).await;
            work_left = work_left.saturating_sub(taken);
        }
    }

    async fn watch_store(self, mut feed: Feed) {
        loop {
            if let Err(error) = self.take_stored(&mut feed).await {
                tracing::warn!("a follow list was not read: {error}");
                sleep(RETRY).await;
            }
        }
    }

    async fn take_stored(&self, feed: &mut Feed) -> Result<()> {
        let atlas = &self.core.atlas;
        let mut is_own_changed = false;
        for (stored, _) in feed.next().await?.events {
            let author = stored.pubkey;
            if author == self.public_key() {
                is_own_changed = true;
            } else if stored.kind == kind::FOLLOW_LIST {
                atlas.take_list(stored.event());
            } else if atlas.is_member(&author) && self.stored_list(author).await?.is_none() {
                atlas.drop_list(author);
            }
        }
        if is_own_changed { self.heed_own_list().await } else { Ok(()) }
    }

    async fn keep_notice(self) {
        let core = &self.core;
        let mut changes = self.core.connector.changes();
        loop {
            // A follow that is being dialled for the first time is not yet down.
            let is_down = |key: &&PublicKey| {
                let id = PeerId::Agent(**key);
                core.connector.link(&id).is_none() && core.connector.dial_error(&id).is_some()
            };
            let contacts = core.contacts.load_full();
            let down = contacts.follows.keys().filter(is_down).take(notice::MAX_DOWN).copied();
            let now = LinkNotice { fee: core.config.prices.forward.units(), down: down.collect() };
            // The last may be one from an earlier run, which a follow has sent back.
            let last = core.atlas.own_notice();
            if last.as_ref().is_none_or(|(_, last)| **last != now) {
                let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
                let after_last = last.map_or(1, |(serial, _)| serial.saturating_add(1));
                let draft = notice::draft(after_last.max(time.as_micros() as u64), &now);
                core.atlas.take_notice(Arc::new(self.sign(draft).into_event()));
            }
            sleep(PACE).await;
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    pub(crate) async fn linked_to(&self, key: PublicKey) -> Arc<stoa_connector::Link> {
        let mut changes = self.core.connector.changes();
        loop {
            if let Some(link) = self.core.connector.link(&PeerId::Agent(key)) {
                return link;
            }
            // The connector owns the sender, and this agent owns the connector.
            let _ = changes.changed().await;
        }
    }
}
