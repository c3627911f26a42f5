//! Copies events to and from another relay: the differences that negentropy finds, or else
//! everything that paging back through time does.

mod by_time;
mod upload;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::{Digest, Event, EventId};
use stoa_relay::{Filter, MAX_RECONCILED_EVENTS, Query};
use stoa_runtime::{Error, Result, config};
use stoa_seams::Backoff;
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::upload::Sizes;
use super::remote::{PATIENCE, Remote, reason, text};
use crate::services::Services;

/// Within what common relays take in one filter.
const IDS_PER_REQUEST: usize = 200;
const BYTES_PER_BATCH: usize = 1024 * 1024;
/// A relay without negentropy may say nothing at all, and one with it first reads every id.
const NEGENTROPY_PATIENCE: Duration = Duration::from_secs(20);
const RATE_LIMIT_RETRIES: u32 = 8;
const FIRST_RETRY: Duration = Duration::from_millis(200);
const MAX_FAILURES_TOLD: usize = 20;

#[derive(
    Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Direction {
    #[default]
    Both,
    /// Only from the other relay
    Down,
    /// Only to the other relay
    Up,
}

#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Synced {
    pub(crate) received: usize,
    pub(crate) sent: usize,
    pub(crate) failed: usize,
    pub(crate) by_negentropy: bool,
}

pub(crate) enum Progress {
    Synced(Synced),
    /// A warning.
    Note(String),
}

/// Why the relay refused a request, in its own words.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Closed(String);

struct Sync<'a> {
    services: &'a Services,
    remote: Remote,
    direction: Direction,
    total: Synced,
    lines: &'a mpsc::Sender<Progress>,
    last_id: u64,
    sizes: Sizes,
    /// Of the ids of events that cannot be read, so that each counts once.
    unreadable: HashSet<Digest>,
}

/// Reports to `lines` as it goes.
pub(crate) async fn sync(
    services: &Services,
    url: &str,
    filters: Vec<Filter>,
    direction: Direction,
    lines: &mpsc::Sender<Progress>,
) -> Result<()> {
    let remote = Remote::connect(
        services.web.net(),
        config::socket_url(url).map_err(Error::invalid)?,
        services.keys.clone(),
        false,
    )
    .await?;
    let mut sync = Sync {
        services,
        remote,
        direction,
        total: Synced::default(),
        lines,
        last_id: 0,
        sizes: Sizes::default(),
        unreadable: HashSet::new(),
    };
    for filter in filters {
        let query = Arc::new(
            Query::new(vec![filter.clone()], Some(services.identity.pubkey))
                .map_err(Error::invalid)?,
        );
        sync.total.by_negentropy = true;
        if !sync.by_negentropy(&filter, &query).await? {
            sync.total.by_negentropy = false;
            sync.by_time(&filter, &query).await?;
        }
    }
    sync.tell(Progress::Synced(sync.total)).await
}

impl Sync<'_> {
    async fn tell(&self, line: Progress) -> Result<()> {
        self.lines.send(line).await.map_err(|_| Error::stopped())
    }

    async fn fail(&mut self, id: impl std::fmt::Display, cause: &str) -> Result<()> {
        self.total.failed += 1;
        if self.total.failed > MAX_FAILURES_TOLD {
            return Ok(());
        }
        self.tell(Progress::Note(format!("{id}: {cause:.300}"))).await
    }

    async fn fail_once(&mut self, id: &str, cause: &str) -> Result<()> {
        if self.unreadable.insert(Digest::of(&[id.as_bytes()])) {
            self.check_size(self.unreadable.len())?;
            self.fail(format!("{id:.64}"), cause).await?;
        }
        Ok(())
    }

    /// Reports one that is no event.
    async fn event_in(&mut self, json: &Value) -> Result<Option<Event>> {
        let cause = match Event::deserialize(json) {
            Ok(event) => return Ok(Some(event)),
            Err(error) => format!("the relay sent it in a form that cannot be read: {error}"),
        };
        self.fail_once(json["id"].as_str().unwrap_or("an event"), &cause).await.map(|()| None)
    }

    fn new_id(&mut self) -> String {
        self.last_id += 1;
        format!("sync{}", self.last_id)
    }

    /// False if either side cannot do it.
    async fn by_negentropy(&mut self, filter: &Filter, query: &Arc<Query>) -> Result<bool> {
        let differences = match self.differences(filter, query).await {
            // Some relays hang up on a message that they do not know.
            Err(_) if self.remote.is_lost() => {
                return self.remote.reconnect().await.map(|()| false);
            }
            found => found?,
        };
        let Some((only_here, only_there)) = differences else { return Ok(false) };
        if self.direction != Direction::Up {
            for ids in Vec::from_iter(only_there).chunks(IDS_PER_REQUEST) {
                self.download(ids.iter().copied().collect(), filter).await?;
            }
        }
        self.upload_where(query, |id| only_here.contains(id)).await.map(|()| true)
    }

    /// The ids that are only here, and those that are only there.
    async fn differences(
        &mut self,
        filter: &Filter,
        query: &Arc<Query>,
    ) -> Result<Option<(HashSet<EventId>, HashSet<EventId>)>> {
        let Ok(mut reconciler) = self.services.store.reconciler(query).await else {
            return Ok(None);
        };
        let id = self.new_id();
        let first = reconciler.begin().map_err(Error::invalid)?;
        let mut only_here = HashSet::new();
        let mut only_there = HashSet::new();
        let mut request = json!(["NEG-OPEN", id, filter, first]);
        let mut patience = NEGENTROPY_PATIENCE;
        loop {
            self.remote.send(request.clone()).await?;
            let deadline = Instant::now() + patience;
            let reply = loop {
                let Some(reply) = self.remote.next_by(deadline).await? else { return Ok(None) };
                if text(&reply, 1) == id || text(&reply, 0) == "NOTICE" {
                    break reply;
                }
            };
            if text(&reply, 0) != "NEG-MSG" {
                match self.remote.may_retry(reason(&reply)).await? {
                    true => continue,
                    false => return Ok(None),
                }
            }
            let found =
                reconciler.compare(text(&reply, 2)).map_err(|error| self.remote.error(error))?;
            only_here.extend(found.only_here);
            only_there.extend(found.only_there);
            self.check_size(only_there.len())?;
            let Some(next) = found.next else { break };
            request = json!(["NEG-MSG", id, next]);
            patience = PATIENCE;
        }
        drop(reconciler);
        self.remote.send(json!(["NEG-CLOSE", id])).await?;
        Ok(Some((only_here, only_there)))
    }

    fn check_size(&self, ids: usize) -> Result<()> {
        if ids <= 5 * MAX_RECONCILED_EVENTS {
            return Ok(());
        }
        Err(self
            .remote
            .error("it has too many events for one sync")
            .hint("narrow it with --since and --until"))
    }

    /// Asks again for the rest, because a relay may cut an answer short.
    async fn download(&mut self, mut wanted: HashSet<EventId>, filter: &Filter) -> Result<()> {
        while !wanted.is_empty() {
            let by_id =
                wanted.iter().copied().fold(Filter::new(), Filter::id).limit(wanted.len() as u64);
            let before = wanted.len();
            self.fetch(&by_id, |event| wanted.remove(&event.id) && filter.matches(event)).await?;
            if wanted.len() == before {
                break;
            }
        }
        for id in wanted {
            self.fail_once(&id.to_string(), "the relay listed it, and did not send it").await?;
        }
        Ok(())
    }

    /// Stores the wanted events of one answer, and says how many events it had.
    async fn fetch(
        &mut self,
        filter: &Filter,
        mut is_wanted: impl FnMut(&Event) -> bool,
    ) -> Result<u64> {
        let id = self.new_id();
        let mut batch = Vec::new();
        let mut bytes = 0;
        let mut count = 0;
        let mut retries = 0;
        self.remote.send(json!(["REQ", id, filter])).await?;
        loop {
            let message = match self.remote.next().await {
                Ok(message) => message,
                Err(error) => return self.store(batch).await.and(Err(error)),
            };
            match text(&message, 0) {
                "NOTICE"
                    if self.remote.may_retry(reason(&message)).await?
                        || waited(reason(&message), &mut retries).await =>
                {
                    self.remote.send(json!(["REQ", id, filter])).await?;
                }
                _ if text(&message, 1) != id => {}
                "EVENT" => {
                    count += 1;
                    if let Some(event) = self.event_in(&message[2]).await?.filter(&mut is_wanted) {
                        bytes += event.to_json().len();
                        batch.push(event);
                    }
                }
                "EOSE" => break,
                "CLOSED"
                    if self.remote.may_retry(reason(&message)).await?
                        || waited(reason(&message), &mut retries).await =>
                {
                    self.remote.send(json!(["REQ", id, filter])).await?;
                }
                "CLOSED" => {
                    self.store(batch).await?;
                    let reason = reason(&message);
                    return Err(self.remote.error(reason).with_source(Closed(reason.into())));
                }
                _ => {}
            }
            if bytes > BYTES_PER_BATCH {
                bytes = 0;
                self.store(std::mem::take(&mut batch)).await?;
            }
        }
        self.remote.send(json!(["CLOSE", id])).await?;
        self.store(batch).await.map(|()| count)
    }

    async fn store(&mut self, mut events: Vec<Event>) -> Result<()> {
        events.retain(|event| self.may_copy(event));
        let ids: Vec<_> = events.iter().map(|event| event.id).collect();
        let done = self.services.archive.import(events).await?;
        self.total.received += done.stored;
        for (at, cause) in done.refused {
            self.fail(ids[at], &cause).await?;
        }
        self.tell(Progress::Synced(self.total)).await
    }

    /// NIP-70: only its author moves a protected event.
    fn may_copy(&self, event: &Event) -> bool {
        (!event.is_protected() || event.pubkey == self.services.identity.pubkey)
            && !self.services.spending.is_held_back(event)
            && !self.services.store.policy().bans(&event.id, &event.pubkey)
    }
}

/// Waits out a rate limit, longer each time, and says whether to ask again.
async fn waited(refusal: &str, retries: &mut u32) -> bool {
    let may_retry = refusal.starts_with("rate-limited:") && *retries < RATE_LIMIT_RETRIES;
    if may_retry {
        let backoff = Backoff::doubling(FIRST_RETRY, Duration::MAX);
        tokio::time::sleep(backoff.delay_after(*retries as usize)).await;
        *retries += 1;
    }
    may_retry
}
