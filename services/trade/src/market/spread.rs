//! Capabilities and opinions spread along the follow graph. A follow's news of a member gives a hash
//! of all that it holds of that member's, and where ours differs we read it from the follow, free.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use stoa_identity::{Digest, PublicKey};
use stoa_peering::CatalogListener;
use stoa_relay::{Sponsor, StoreError};
use stoa_runtime::{Error, Result};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::catalogs::market_events;
use crate::market::Market;

const AUTHORS_PER_QUERY: usize = 100;
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
const PACE: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(5);

/// For each follow, the hash that it gave for each author.
#[derive(Default)]
pub(super) struct Wanted {
    offered: Mutex<HashMap<PublicKey, HashMap<PublicKey, Digest>>>,
    has_more: Notify,
}

impl CatalogListener for Market {
    fn note_catalog(&self, follow: PublicKey, author: PublicKey, digest: Digest) {
        let wanted = &self.wanted;
        if author != self.identity.pubkey && self.peering.graph().is_member(&author) {
            wanted.offered.lock().entry(follow).or_default().insert(author, digest);
            wanted.has_more.notify_one();
        }
    }
}

impl Market {
    /// One fetch at a time from each follow, so that a slow one holds up no other.
    pub(super) async fn fetch_wanted_catalogs(self: Arc<Self>) {
        let mut busy = HashSet::new();
        let mut fetches = FuturesUnordered::new();
        self.loaded.cancelled().await;
        loop {
            let contacts = self.peering.contacts();
            self.wanted.offered.lock().retain(|follow, offered| {
                if !offered.is_empty() && busy.insert(*follow) {
                    let some = offered.extract_if(|_, _| true).take(AUTHORS_PER_QUERY).collect();
                    fetches.push(self.fetch_or_put_back(*follow, some));
                }
                !offered.is_empty() && contacts.follows.contains_key(follow)
            });
            tokio::select! {
                () = self.wanted.has_more.notified() => {}
                Some(follow) = fetches.next() => { busy.remove(&follow); }
            }
        }
    }

    async fn fetch_or_put_back(
        &self,
        follow: PublicKey,
        mut offered: Vec<(PublicKey, Digest)>,
    ) -> PublicKey {
        offered.retain(|(author, digest)| self.peering.graph().catalog_of(author) != Some(*digest));
        let fetching =
            self.fetch_catalogs(follow, offered.iter().map(|(author, _)| *author).collect());
        if offered.is_empty() || matches!(timeout(FETCH_TIMEOUT, fetching).await, Ok(Ok(()))) {
            sleep(PACE).await;
            return follow;
        }
        sleep(RETRY).await;
        if self.peering.contacts().follows.contains_key(&follow) {
            let mut all = self.wanted.offered.lock();
            let newer = all.insert(follow, offered.into_iter().collect());
            all.entry(follow).or_default().extend(newer.into_iter().flatten());
        }
        follow
    }

    async fn fetch_catalogs(&self, follow: PublicKey, authors: BTreeSet<PublicKey>) -> Result<()> {
        let mut filter = market_events();
        filter.authors = Some(authors);
        let mut pages = self.buyer.free_pages(follow, filter)?;
        while let Some(events) = pages.next().await? {
            let storing = events.into_iter().map(|event| {
                let sponsor = Sponsor {
                    key: event.pubkey,
                    quota_bytes: self.live.load().limits.member_bytes,
                };
                self.store.insert(event, Some(sponsor))
            });
            let mut failures = join_all(storing).await.into_iter().filter_map(Result::err);
            if let Some(failure) = failures.find(|error| matches!(error, StoreError::Failed(_))) {
                return Err(Error::from(failure));
            }
        }
        Ok(())
    }
}
