//! `peer.stoa.graph.v1`: a follower asks its follow what has changed, and waits for the answer.
//! Asking, rather than being told, means that nobody can push word of the graph at an agent.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::{join, join_all};
use serde::{Deserialize, Serialize};
use stoa_connector::{Code, Incoming, Link, MAX_DATA_BYTES, Reject};
use stoa_identity::PublicKey;
use stoa_relay::{Refusal, Sponsor, StoreError};
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_seams::Backoff;
use tokio::time::{sleep, timeout};

use super::members::{Entry, FollowGraph};
use super::upkeep::lists_by;
use crate::Peering;

pub const PROTOCOL: &str = "stoa.graph.v1";
const MAX_WAIT: Duration = Duration::from_secs(20);
const MAX_KEYS: usize = 256;
/// Room for the fields beside the entries.
const FRAMING_BYTES: usize = 256;
const PACE: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(250);
/// Follows offer the same lists at about the same time, so they take turns, but not for a slow one.
const TURN_PATIENCE: Duration = Duration::from_secs(2);
const FETCH_TIMEOUT: Duration = Duration::from_secs(120);
/// No key is all zeros, so this quota is routing's alone.
const GRAPH_SPONSOR: PublicKey = PublicKey::from_bytes([0; 32]);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Question {
    epoch: String,
    since: u64,
    /// If there are any, the question is about these alone, and is answered at once.
    keys: Vec<PublicKey>,
}

#[derive(Serialize, Deserialize)]
struct News {
    epoch: String,
    /// The next `since`, or how many of the keys were answered for.
    through: u64,
    more: bool,
    entries: Vec<Entry>,
}

impl News {
    /// Takes members, each with the `through` that it brings, until the packet is full.
    fn of(
        follow_graph: &FollowGraph,
        start: u64,
        members: impl Iterator<Item = (u64, PublicKey)>,
    ) -> Self {
        let mut news = Self {
            epoch: follow_graph.epoch.clone(),
            through: start,
            more: false,
            entries: Vec::new(),
        };
        let mut bytes = FRAMING_BYTES;
        for (through, key) in members {
            let entry = follow_graph.entry(key);
            bytes += serde_json::to_vec(&entry).map_or(0, |json| json.len() + 1);
            if bytes > MAX_DATA_BYTES {
                return Self { more: true, ..news };
            }
            news.entries.extend(entry);
            news.through = through;
        }
        news
    }
}

impl Peering {
    /// Answers a follower's question about the graph.
    pub async fn answer_about_graph(&self, incoming: Incoming<'_>) -> Result<Vec<u8>, Reject> {
        let bad = |error| Reject::new(Code::BAD_REQUEST, format!("invalid: {error}"));
        let question: Question = serde_json::from_slice(&incoming.prepare.data).map_err(bad)?;
        let follow_graph = &self.follow_graph;
        follow_graph.has_followers.cancel();
        if !question.keys.is_empty() {
            return serde_json::to_vec(&News::of(follow_graph, 0, (1..).zip(question.keys)))
                .map_err(bad);
        }
        let since = if question.epoch == follow_graph.epoch { question.since } else { 0 };
        let mut news = follow_graph.news.subscribe();
        tokio::select! {
            _ = timeout(MAX_WAIT, async {
                while follow_graph.next_change(since).is_none() && news.changed().await.is_ok() {}
            }) => {}
            () = incoming.link.closed() => {}
            () = self.connector.tasks().stopping() => {}
        }
        let changes = std::iter::successors(follow_graph.next_change(since), |(at, _)| {
            follow_graph.next_change(*at)
        });
        serde_json::to_vec(&News::of(follow_graph, since, changes)).map_err(bad)
    }

    /// Learns from one follow, for ever.
    pub(crate) async fn track(self: Arc<Self>, follow: PublicKey) {
        // Boxed and begun late, so that a follow that is never linked takes little memory.
        self.linked_to(follow).await;
        Box::pin(join(self.track_changes(follow), self.track_newcomers(follow))).await;
    }

    async fn track_changes(&self, follow: PublicKey) {
        let mut question = Question::default();
        loop {
            let News { epoch, through, more, .. } = self.learn(follow, &question).await;
            question = Question { epoch: format!("{epoch:.64}"), since: through, keys: Vec::new() };
            if !more {
                sleep(PACE).await;
            }
        }
    }

    /// What was said of an agent before it came within reach was dropped, so it is asked again.
    async fn track_newcomers(&self, follow: PublicKey) {
        let mut clock = 0;
        let mut newcomers = self.follow_graph.newcomers.subscribe();
        loop {
            // Only for a link that is up, and a few at a time: each follow has a list of its own.
            self.linked_to(follow).await;
            let unasked = self.follow_graph.joined_since(clock, MAX_KEYS);
            if unasked.is_empty() {
                let _ = newcomers.changed().await;
                continue;
            }
            let keys = unasked.iter().map(|(_, key)| *key).collect();
            let answered =
                self.learn(follow, &Question { keys, ..Question::default() }).await.through;
            clock = unasked[answered.clamp(1, unasked.len() as u64) as usize - 1].0;
        }
    }

    /// Asks until there is an answer and its lists have been fetched.
    async fn learn(&self, follow: PublicKey, question: &Question) -> News {
        let mut backoff = Backoff::doubling(RETRY, MAX_WAIT);
        loop {
            let link = self.linked_to(follow).await;
            let learning = async {
                let news = Self::ask(&link, question).await?;
                self.absorb(follow, &news.entries).await.map(|()| news)
            };
            match Box::pin(learning).await {
                Ok(news) => return news,
                Err(error) => tracing::debug!("{follow} gave no news of the graph: {error}"),
            }
            let _ = timeout(backoff.next_delay(), link.closed()).await;
        }
    }

    async fn ask(link: &Link, question: &Question) -> Result<News> {
        let data = link.ask(PROTOCOL, serde_json::to_vec(question).map_err(Error::invalid)?).await;
        let data = data.map_err(|reject| Error::rejected(&reject))?;
        serde_json::from_slice(&data).map_err(|error| ErrorKind::Network.caused_by(error))
    }

    async fn absorb(&self, follow: PublicKey, entries: &[Entry]) -> Result<()> {
        let follow_graph = &self.follow_graph;
        let notices = entries.iter().filter_map(|entry| entry.notice.clone());
        notices.for_each(|notice| follow_graph.take_notice(notice));
        if let Some(listener) = self.catalog_listener.get() {
            for entry in entries {
                if let Some(digest) = entry.catalog {
                    listener.note_catalog(follow, entry.key, digest);
                }
            }
        }
        let is_lacking = |entry: &&Entry| {
            entry.key != self.identity.pubkey
                && entry.list.is_some_and(|list| follow_graph.lacks_list(&entry.key, list))
        };
        if !entries.iter().any(|entry| is_lacking(&entry)) {
            return Ok(());
        }
        let _turn = timeout(TURN_PATIENCE, follow_graph.fetching.lock()).await;
        let lacking = entries.iter().filter(is_lacking).map(|entry| entry.key).collect();
        let fetched = timeout(FETCH_TIMEOUT, self.fetch_lists(follow, lacking)).await;
        fetched.map_err(|_| ErrorKind::Network.because("the lists came too slowly"))?
    }

    /// Reads follow lists from a follow's store, which is free, into this agent's.
    pub(crate) async fn fetch_lists(
        &self,
        follow: PublicKey,
        authors: BTreeSet<PublicKey>,
    ) -> Result<()> {
        if authors.is_empty() {
            return Ok(());
        }
        let quota_bytes = self.live.load().limits.graph_bytes;
        let sponsor = Some(Sponsor { key: GRAPH_SPONSOR, quota_bytes });
        let reader = self.reader.get().ok_or_else(Error::stopped)?;
        let mut pages = reader.read_follow(follow, lists_by(authors))?;
        while let Some(lists) = pages.try_next().await? {
            let storing = lists.into_iter().map(|list| self.store.insert(list, sponsor));
            for stored in join_all(storing).await {
                match stored {
                    Ok(list) => self.follow_graph.take_list(list.event()),
                    Err(StoreError::Refused(Refusal::Quota)) => {
                        tracing::warn!("a follow list was dropped: limits.graph_bytes is used up");
                    }
                    Err(StoreError::Refused(_)) => {}
                    Err(error) => return Err(Error::from(error)),
                }
            }
        }
        Ok(())
    }
}
