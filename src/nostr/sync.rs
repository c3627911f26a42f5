//! Copies events to and from another relay: the differences that negentropy finds, or else
//! everything that paging back through time does.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use stoa_identity::{Event, EventId, VerifiedEvent, kind};
use stoa_relay::{Filter, MAX_RECONCILED_EVENTS, Query};
use stoa_runtime::{Error, ErrorKind, Result, config};
use stoa_seams::Backoff;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::remote::{PATIENCE, Remote, text};
use crate::services::Services;

/// Within what common relays take in one filter.
const IDS_PER_REQUEST: usize = 200;
const EVENTS_PER_PAGE: u64 = 500;
const EVENTS_IN_FLIGHT: usize = 64;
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

struct Sync<'a> {
    services: &'a Services,
    remote: Remote,
    direction: Direction,
    total: Synced,
    lines: &'a mpsc::Sender<Progress>,
    last_id: u64,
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
    let mut sync =
        Sync { services, remote, direction, total: Synced::default(), lines, last_id: 0 };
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

    fn new_id(&mut self) -> String {
        self.last_id += 1;
        format!("sync{}", self.last_id)
    }

    /// False if either side cannot do it.
    async fn by_negentropy(&mut self, filter: &Filter, query: &Arc<Query>) -> Result<bool> {
        let Ok(mut reconciler) = self.services.store.reconciler(query).await else {
            return Ok(false);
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
                let Some(reply) = self.remote.next_by(deadline).await? else { return Ok(false) };
                if text(&reply, 1) == id || text(&reply, 0) == "NOTICE" {
                    break reply;
                }
            };
            if text(&reply, 0) != "NEG-MSG" {
                match self.remote.may_retry(text(&reply, 2)).await? {
                    true => continue,
                    false => return Ok(false),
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
        if self.direction != Direction::Up {
            for ids in Vec::from_iter(only_there).chunks(IDS_PER_REQUEST) {
                self.download(ids.iter().copied().collect(), filter).await?;
            }
        }
        self.upload_where(query, |id| only_here.contains(id)).await.map(|()| true)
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
            self.fail(id, "the relay listed it, and did not send it").await?;
        }
        Ok(())
    }

    async fn by_time(&mut self, filter: &Filter, query: &Arc<Query>) -> Result<()> {
        let mut theirs = HashSet::new();
        let mut page = filter.clone();
        let most = filter.limit.unwrap_or(u64::MAX);
        // Only to send, it is cheaper to offer everything than to read everything.
        while self.direction != Direction::Up && (theirs.len() as u64) < most {
            let before = theirs.len();
            let mut oldest = None;
            let asked = page.clone().limit(EVENTS_PER_PAGE.min(most));
            let is_new = |event: &Event| {
                if !asked.matches(event) || theirs.len() as u64 >= most {
                    return false;
                }
                oldest = Some(event.created_at.min(oldest.unwrap_or(u64::MAX)));
                theirs.insert(event.id)
            };
            let count = self.fetch(&asked, is_new).await?;
            self.check_size(theirs.len())?;
            let Some(oldest) = oldest else { break };
            // The oldest second is read again, in case the page ended inside it.
            page.until = if theirs.len() > before { Some(oldest) } else { oldest.checked_sub(1) };
            if theirs.len() == before && count >= EVENTS_PER_PAGE {
                self.fail(
                    format!("created_at {oldest}"),
                    "more than a page of events may share this second",
                )
                .await?;
            }
            if page.until.is_none() {
                break;
            }
        }
        self.upload_where(query, |id| !theirs.contains(id)).await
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
            let mut message = self.remote.next().await?;
            match text(&message, 0) {
                _ if text(&message, 1) != id => {}
                "EVENT" => {
                    count += 1;
                    let event = message
                        .get_mut(2)
                        .map(|event| serde_json::from_value::<Event>(event.take()));
                    if let Some(event) = event.and_then(Result::ok).filter(&mut is_wanted) {
                        bytes += event.to_json().len();
                        batch.push(event);
                    }
                }
                "EOSE" => break,
                "CLOSED"
                    if self.remote.may_retry(text(&message, 2)).await?
                        || waited(text(&message, 2), &mut retries).await =>
                {
                    self.remote.send(json!(["REQ", id, filter])).await?;
                }
                "CLOSED" => {
                    self.store(batch).await?;
                    return Err(self.remote.error(text(&message, 2)));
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

    async fn upload_where(
        &mut self,
        query: &Arc<Query>,
        is_missing: impl Fn(&EventId) -> bool,
    ) -> Result<()> {
        let store = &self.services.store;
        let mut next = Some(store.start(query)).filter(|_| self.direction != Direction::Down);
        while let Some(from) = next {
            let page = store.page(query, from, BYTES_PER_BATCH).await?;
            let events = page.events.iter().map(|stored| stored.event());
            let events = events
                .filter(|e| is_missing(&e.id) && !kind::is_private(e.kind) && self.may_copy(e));
            for some in events.collect::<Vec<_>>().chunks(EVENTS_IN_FLIGHT) {
                self.upload(some.to_vec()).await?;
            }
            next = page.next;
        }
        Ok(())
    }

    async fn upload(&mut self, mut events: Vec<&VerifiedEvent>) -> Result<()> {
        let mut retries = 0;
        loop {
            let refused = self.offer(&events).await?;
            let wants = |prefix: &str| refused.iter().find(|(_, cause)| cause.starts_with(prefix));
            let is_mended = match (wants("auth-required:"), wants("rate-limited:")) {
                (Some((_, cause)), _) => self.remote.may_retry(cause).await?,
                (None, Some((_, cause))) => waited(cause, &mut retries).await,
                (None, None) => false,
            };
            if !is_mended {
                if let Some((_, cause)) = wants("restricted: payment required") {
                    return Err(ErrorKind::Refused.because(self.remote.error(cause)));
                }
                for (event, cause) in &refused {
                    self.fail(event.id, cause).await?;
                }
                return self.tell(Progress::Synced(self.total)).await;
            }
            events = refused.into_iter().map(|(event, _)| event).collect();
        }
    }

    /// Gives those that were refused, with the reasons.
    async fn offer<'e>(
        &mut self,
        events: &[&'e VerifiedEvent],
    ) -> Result<Vec<(&'e VerifiedEvent, String)>> {
        let mut awaited = HashMap::new();
        let mut refused = Vec::new();
        for event in events {
            self.remote.send(json!(["EVENT", event])).await?;
            awaited.insert(event.id.to_string(), *event);
        }
        while !awaited.is_empty() {
            let reply = self.remote.next().await?;
            let Some(event) =
                (text(&reply, 0) == "OK").then(|| awaited.remove(text(&reply, 1))).flatten()
            else {
                continue;
            };
            match text(&reply, 3) {
                cause if is_outdated(cause) => {}
                _ if reply[2] == true => self.total.sent += 1,
                cause => refused.push((event, cause.to_owned())),
            }
        }
        Ok(refused)
    }
}

/// The relay has it, or has rightly moved on from it. The words are Stoa's and strfry's.
fn is_outdated(cause: &str) -> bool {
    [
        "duplicate:",
        "replaced:",
        "deleted:",
        "blocked: a newer version",
        "blocked: the event was deleted",
    ]
    .iter()
    .any(|prefix| cause.starts_with(prefix))
}

/// Waits out a rate limit, longer each time, and says whether to ask again.
async fn waited(refusal: &str, retries: &mut u32) -> bool {
    *retries += 1;
    let may_retry = refusal.starts_with("rate-limited:") && *retries <= RATE_LIMIT_RETRIES;
    if may_retry {
        let backoff = Backoff::doubling(FIRST_RETRY, Duration::MAX);
        tokio::time::sleep(backoff.delay_after(*retries as usize - 1)).await;
    }
    may_retry
}
