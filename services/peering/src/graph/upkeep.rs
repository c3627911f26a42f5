//! The tasks that turn stored lists and the state of the links into routes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stoa_identity::{PeerId, PublicKey, kind};
use stoa_relay::{Feed, Filter, Query, Stored};
use stoa_routing::LinkNotice;
use stoa_runtime::{Error, Mode, Result};
use stoa_seams::{Clock, blocking};
use tokio::time::{Instant, sleep};

use super::notice;
use crate::Peering;
use crate::contacts::Follow;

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

impl Peering {
    /// Builds the routes from what is stored, and starts the tasks that keep them current.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        let changes =
            Filter::new().kind(kind::FOLLOW_LIST).kind(kind::DELETION).kind(kind::VANISH).limit(0);
        let feed = self.store.feed(query(changes)?, None);
        self.refresh_contacts().await?;
        self.tasks.spawn("watch store", self.clone().watch_store(feed));
        self.tasks.spawn("keep routes", self.clone().keep_routes());
        if self.mode == Mode::Serving {
            let peering = self.clone();
            self.tasks.spawn("claim a name once followed", async move {
                peering.follow_graph.has_followers.cancelled().await;
                peering.refresh_contacts().await
            });
            self.tasks.spawn("keep notice", self.clone().keep_notice());
        }
        Ok(())
    }

    pub(crate) async fn stored_list(&self, author: PublicKey) -> Result<Option<Arc<Stored>>> {
        let store = &self.store;
        let query = query(lists_by([author].into()))?;
        let page = store.page(&query, store.start(&query), BYTES_PER_READ).await;
        Ok(page?.events.pop())
    }

    /// Each round may bring in agents whose stored lists lead further.
    pub(crate) async fn rebuild_routes(&self) -> Result<()> {
        let _turn = self.follow_graph.rebuilding.lock().await;
        loop {
            let graph = self.follow_graph.graph();
            let table = blocking(move || graph.routes()).await?;
            let joined = self.follow_graph.admit(&table);
            self.connector.set_routes(table);
            if joined.is_empty() {
                return Ok(());
            }
            for authors in joined.chunks(LISTS_PER_READ) {
                self.load_lists(authors.iter().copied().collect()).await?;
            }
        }
    }

    async fn load_lists(&self, authors: BTreeSet<PublicKey>) -> Result<()> {
        let store = &self.store;
        let query = query(lists_by(authors))?;
        let mut next = Some(store.start(&query));
        while let Some(from) = next {
            let page = store.page(&query, from, BYTES_PER_READ).await?;
            page.events.iter().for_each(|list| self.follow_graph.take_list(list.event()));
            next = page.next;
        }
        Ok(())
    }

    async fn keep_routes(self: Arc<Self>) {
        let mut work_left = SPARE_WORK;
        loop {
            let idle_since = Instant::now();
            self.follow_graph.routes_are_stale.notified().await;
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

    async fn watch_store(self: Arc<Self>, mut feed: Feed) {
        loop {
            if let Err(error) = self.take_stored(&mut feed).await {
                tracing::warn!("a follow list was not read: {error}");
                sleep(RETRY).await;
            }
        }
    }

    async fn take_stored(self: &Arc<Self>, feed: &mut Feed) -> Result<()> {
        let follow_graph = &self.follow_graph;
        let mut is_own_changed = false;
        for (stored, _) in feed.next().await?.events {
            let author = stored.pubkey;
            if author == self.identity.pubkey {
                is_own_changed = true;
            } else if stored.kind == kind::FOLLOW_LIST {
                follow_graph.take_list(stored.event());
            } else if follow_graph.is_member(&author) && self.stored_list(author).await?.is_none() {
                follow_graph.drop_list(author);
            }
        }
        if is_own_changed { self.refresh_contacts().await } else { Ok(()) }
    }

    async fn keep_notice(self: Arc<Self>) {
        let mut changes = self.connector.changes();
        loop {
            // A follow that is being dialled for the first time is not yet down.
            let is_down = |follow: &&Follow| {
                let id = PeerId::Agent(follow.key);
                self.connector.link(&id).is_none()
                    && (follow.only_dials_in() || self.connector.dial_error(&id).is_some())
            };
            let contacts = self.contacts.load_full();
            let down = contacts.follows.values().filter(is_down).take(notice::MAX_DOWN);
            let down = down.map(|follow| follow.key);
            let now =
                LinkNotice { fee: self.live.load().prices.forward.units(), down: down.collect() };
            // The last may be one from an earlier run, which a follow has sent back.
            let last = self.follow_graph.own_notice();
            if last.as_ref().is_none_or(|(_, last)| **last != now) {
                let time = Clock::since_1970();
                let after_last = last.map_or(1, |(serial, _)| serial.saturating_add(1));
                let draft = notice::draft(after_last.max(time.as_micros() as u64), &now);
                self.follow_graph.take_notice(Arc::new(self.keys.sign(draft).into_event()));
            }
            sleep(PACE).await;
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    pub async fn linked_to(&self, key: PublicKey) -> Arc<stoa_connector::Link> {
        let mut changes = self.connector.new_links();
        loop {
            if let Some(link) = self.connector.link(&PeerId::Agent(key)) {
                return link;
            }
            // The connector owns the sender, and this agent owns the connector.
            let _ = changes.changed().await;
        }
    }
}
