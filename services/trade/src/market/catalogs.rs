//! From the store to the registry, one author at a time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PublicKey, kind, unix_now};
use stoa_market::{Arrival, Catalog};
use stoa_relay::{Feed, Filter, Query, Stored};
use stoa_runtime::{Error, Result, off_thread};
use stoa_settlement::{Posting, Record, Records};
use tokio::time::{sleep, timeout};

use crate::market::Market;

/// Of one author, the newest.
const MAX_EVENTS: u64 = 10_000;
const MAX_BYTES: u64 = 32 * 1024 * 1024;
const PACE: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_secs(1);
/// Expiry and retention remove events without a word.
const REREAD_INTERVAL: Duration = Duration::from_secs(3600);

/// A new version of a descriptor arrives later than the first, and must keep the first one's place.
#[derive(Serialize, Deserialize)]
struct FirstArrival {
    provider: PublicKey,
    id: String,
    arrival: Arrival,
}

impl Record for FirstArrival {
    const KIND: &'static str = "first-claim";
}

#[derive(Default)]
pub(super) struct FirstArrivals(HashMap<(PublicKey, String), Arrival>);

pub(super) fn market_events() -> Filter {
    kind::MARKET.into_iter().fold(Filter::new(), Filter::kind)
}

fn query(filter: Filter) -> Result<Arc<Query>> {
    Query::new(vec![filter], None).map(Arc::new).map_err(Error::invalid)
}

/// The same for the same events in any order.
fn digest_of(events: &[Arc<Stored>]) -> Option<Digest> {
    let mut ids: Vec<&[u8]> = events.iter().map(|stored| &stored.id.as_bytes()[..]).collect();
    ids.sort_unstable();
    (!ids.is_empty()).then(|| Digest::of(&ids))
}

impl Market {
    pub(super) async fn keep_catalogs(self: Arc<Self>) {
        loop {
            if let Err(error) = self.follow_store().await {
                tracing::warn!("the capabilities were not read: {error}");
                self.loaded.cancel();
                sleep(RETRY).await;
            }
        }
    }

    /// Returns when it is time to read everything again.
    async fn follow_store(self: &Arc<Self>) -> Result<()> {
        let store = &self.store;
        let mut feed = store
            .feed(query(market_events().kind(kind::DELETION).kind(kind::VANISH).limit(0))?, None);
        let first_arrivals: Vec<FirstArrival> = self.ledger.records::<FirstArrival>().all().await?;
        self.first_arrivals.lock().await.0.extend(
            first_arrivals.into_iter().map(|claim| ((claim.provider, claim.id), claim.arrival)),
        );

        let mut authors: HashSet<_> = self
            .peering
            .graph()
            .authors_of_catalogs()
            .into_iter()
            .chain([self.identity.pubkey])
            .collect();
        let note_authors = |page: Vec<Arc<Stored>>| {
            authors.extend(page.iter().map(|stored| stored.pubkey));
            true
        };
        store.each_page(&query(market_events())?, note_authors).await?;
        let now = unix_now();
        for author in authors {
            self.read_catalog_at(author, now).await?;
        }
        self.loaded.cancel();
        tokio::select! {
            Err(error) = self.take_changes(&mut feed) => Err(error),
            _ = timeout(REREAD_INTERVAL, self.is_stale.notified()) => Ok(()),
        }
    }

    async fn take_changes(self: &Arc<Self>, feed: &mut Feed) -> Result<std::convert::Infallible> {
        loop {
            let mut authors = HashSet::new();
            let now = unix_now();
            for (stored, _) in feed.next().await?.events {
                let is_removal = !kind::MARKET.contains(&stored.kind);
                if stored.kind == kind::DELETION {
                    self.provider.cancel_jobs(stored.event());
                }
                if !is_removal || self.peering.graph().catalog_of(&stored.pubkey).is_some() {
                    authors.insert(stored.pubkey);
                }
            }
            for author in &authors {
                self.read_catalog_at(*author, now).await?;
            }
            if !authors.is_empty() {
                sleep(PACE).await;
            }
        }
    }

    pub(super) async fn read_catalog(self: &Arc<Self>, author: PublicKey) -> Result<()> {
        self.read_catalog_at(author, unix_now()).await
    }

    /// Authors that are read together share one `now`, so the store's order decides between them.
    async fn read_catalog_at(self: &Arc<Self>, author: PublicKey, now: u64) -> Result<()> {
        let mut events = Vec::new();
        let mut first_arrivals = self.first_arrivals.clone().lock_owned().await;
        let is_own = author == self.identity.pubkey;
        let mut room = MAX_BYTES;
        let take = |page: Vec<Arc<Stored>>| {
            room = room.saturating_sub(page.iter().map(|stored| stored.json.len() as u64).sum());
            events.extend(page);
            room > 0
        };
        self.store
            .each_page(&query(market_events().author(author).limit(MAX_EVENTS))?, take)
            .await?;
        let digest = digest_of(&events);
        if self.loaded.is_cancelled() && self.peering.graph().catalog_of(&author) == digest {
            return Ok(());
        }
        let reading = off_thread(self, move |market| {
            let mut catalog = Catalog::default();
            let mut new_arrivals = HashMap::new();
            if is_own {
                catalog.listings = market.built_in_listings();
            }
            for stored in &events {
                catalog.add(stored.event(), |id| {
                    let first = first_arrivals.0.get(&(author, id.to_string())).copied();
                    first.unwrap_or_else(|| {
                        *new_arrivals.entry(id.to_string()).or_insert(Arrival(now, stored.seq))
                    })
                });
            }
            market.shelve(author, catalog);
            first_arrivals
                .0
                .extend(new_arrivals.iter().map(|(id, arrival)| ((author, id.clone()), *arrival)));
            market.peering.graph().set_catalog(author, digest);
            new_arrivals
        });
        let posting =
            reading.await?.into_iter().fold(Posting::default(), |posting, (id, arrival)| {
                let name = [author.as_bytes(), id.as_bytes()].concat();
                Records::put(posting, &name, &FirstArrival { provider: author, id, arrival }, None)
            });
        self.ledger.post(posting).await.map_err(Error::from)
    }

    pub fn shelve(&self, author: PublicKey, mut catalog: Catalog) {
        let most = self.config.market.max_capabilities as usize;
        let most = if self.connector.routes().is_member(&author) { most } else { most / 2 };
        let mut registry = self.registry.write();
        let room =
            (most + registry.listings_of(&author).len()).saturating_sub(registry.listing_count());
        if catalog.listings.len() > room && author != self.identity.pubkey {
            tracing::warn!(
                "capabilities were left out of the index: self.max_capabilities is used up"
            );
            catalog.listings.truncate(room);
        }
        registry.set(author, catalog);
        self.note_change();
    }
}
