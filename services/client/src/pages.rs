//! A query's answer, page by page.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use stoa_connector::Code;
use stoa_handlers::Rejected;
use stoa_handlers::wire::{Answer, Envelope, LargeEvent, QueryContent, RefusalKind, service};
use stoa_identity::{Event, EventId, MAX_EVENT_BYTES, SharedKey, VerifiedEvent};
use stoa_relay::{Filter, Position, Query, Store};
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;

use crate::Client;
use crate::client::{KeepAlive, query_payload, read_answer};
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order, Reply, quoted};

const LOCAL_PAGE_BYTES: usize = 256 * 1024;
const REMEMBERED_IDS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// A long search gives empty pages, but a provider that gives nothing else must not hold us for ever.
const MAX_EMPTY_PAGES: u32 = 10_000;

/// Lets through what was asked for, is well signed, and has not come before.
pub(crate) struct EventCheck {
    pub(crate) query: Arc<Query>,
    seen: LruCache<EventId, ()>,
}

impl EventCheck {
    pub(crate) fn new(query: Arc<Query>) -> Self {
        Self { query, seen: LruCache::sparse(REMEMBERED_IDS) }
    }

    pub(crate) fn admit(&mut self, event: Event) -> Option<VerifiedEvent> {
        if self.seen.contains(&event.id) {
            return None;
        }
        let is_wanted = self.query.filters().iter().any(|filter| filter.matches(&event));
        let Some(event) = is_wanted.then(|| event.verify().ok()).flatten() else {
            tracing::warn!("dropped an event that was badly signed or not asked for");
            return None;
        };
        self.seen.put(event.id, ());
        Some(event)
    }
}

/// An answer that is being read. Each page is paid for when it is asked for.
pub struct Pages {
    store: Store,
    _keep_alive: Option<KeepAlive>,
    check: EventCheck,
    /// `None` for the agent's own store.
    budget: Option<Budget>,
    after: Option<String>,
    /// What is left of the filters' limits together.
    room: u64,
    is_done: bool,
}

impl Client {
    /// Begins a query for the stored events that match any of the filters.
    pub fn pages(&self, filters: impl IntoIterator<Item = Filter>) -> Result<Pages> {
        let query = self.checked(filters)?;
        let limits = query.filters().iter().map(|filter| filter.limit.unwrap_or(u64::MAX));
        Ok(Pages {
            store: self.buyer.store.clone(),
            _keep_alive: self.keep_alive.clone(),
            room: limits.fold(0, u64::saturating_add),
            budget: self.budget_for(&query),
            check: EventCheck::new(query),
            after: None,
            is_done: false,
        })
    }

    pub fn checked(&self, filters: impl IntoIterator<Item = Filter>) -> Result<Arc<Query>> {
        let reader = Some(self.buyer.identity.pubkey);
        Query::new(filters.into_iter().collect(), reader).map(Arc::new).map_err(Error::invalid)
    }
}

impl Pages {
    /// What the pages so far have cost, fees included.
    pub fn paid(&self) -> Amount {
        self.budget.as_ref().map_or(Amount::ZERO, |budget| budget.spent)
    }

    /// The next events, newest first, or `None` at the end. After an error, calling it again asks
    /// for the same page.
    pub async fn next(&mut self) -> Result<Option<Vec<VerifiedEvent>>> {
        for _ in 0..MAX_EMPTY_PAGES {
            if self.is_done || self.room == 0 {
                return Ok(None);
            }
            let (mut events, next) = match &mut self.budget {
                Some(budget) => {
                    let filters = self.check.query.filters().to_vec();
                    let content =
                        QueryContent { filters, after: self.after.clone(), ..Default::default() };
                    let Answer { events, next, .. } = buy_page(budget, content).await?;
                    (events.into_iter().filter_map(|event| self.check.admit(event)).collect(), next)
                }
                None => self.read_page().await?,
            };
            self.is_done = next.is_none();
            self.after = next;
            events.truncate(usize::try_from(self.room).unwrap_or(usize::MAX));
            self.room -= events.len() as u64;
            if !events.is_empty() {
                return Ok(Some(events));
            }
        }
        Err(garbled(format_args!("{MAX_EMPTY_PAGES} pages in a row were empty")))
    }

    async fn read_page(&self) -> Result<(Vec<VerifiedEvent>, Option<String>)> {
        let store = &self.store;
        let query = &self.check.query;
        let from = match &self.after {
            Some(after) => Position::parse(after, query).map_err(Error::invalid)?,
            None => store.start(query),
        };
        let page = store.page(query, from, LOCAL_PAGE_BYTES).await?;
        let events = page.events.iter().map(|stored| stored.event().clone()).collect();
        Ok((events, page.next.map(|next| next.to_string())))
    }
}

fn order(content: &QueryContent) -> Result<Order> {
    Ok(Order::new(service::QUERY, query_payload(content)?, Envelope::default()))
}

/// Pays for the very answer that was quoted.
async fn buy(budget: &mut Budget, content: &mut QueryContent) -> Result<Reply> {
    let reply = budget.send(order(content)?).await?;
    let Some(quote) = quoted(&reply) else { return Ok(reply) };
    content.after = content.after.take().or(quote.after.clone());
    budget.pay(order(content)?, &quote).await
}

fn says(rejected: &Rejected, kind: RefusalKind) -> bool {
    rejected.reject.code == Code::APPLICATION
        && RefusalKind::of(&rejected.reject.message) == Some(kind)
}

async fn buy_page(budget: &mut Budget, mut content: QueryContent) -> Result<Answer> {
    match buy(budget, &mut content).await? {
        Ok(data) => read_answer(&data),
        Err(rejected) if says(&rejected, RefusalKind::Large) => {
            let large: LargeEvent = stoa_toon::decode(&rejected.reject.data).map_err(garbled)?;
            let after = Some(large.after);
            let content = QueryContent { after: after.clone(), large: Some(large.id), ..content };
            match buy_large(budget, content, large.parts).await? {
                Ok(answer) => Ok(answer),
                // It was replaced or deleted meanwhile, and the answer goes on from the same place.
                Err(gone) if says(&gone, RefusalKind::Gone) => {
                    Ok(Answer { next: after, ..Answer::default() })
                }
                Err(rejected) => Err(refused(&rejected)),
            }
        }
        Err(rejected) => Err(refused(&rejected)),
    }
}

/// Fetches the encrypted parts, which are free, and then buys their key.
async fn buy_large(
    budget: &mut Budget,
    mut content: QueryContent,
    part_count: usize,
) -> Result<Result<Answer, Rejected>> {
    if part_count > MAX_EVENT_BYTES.div_ceil(LargeEvent::PART_BYTES) {
        return Err(garbled(format_args!("it offers an event of over {MAX_EVENT_BYTES} bytes")));
    }
    let mut parts: Vec<Bytes> = Vec::new();
    for part in 0..part_count {
        match budget.send(order(&QueryContent { part: Some(part), ..content.clone() })?).await? {
            Ok(data) => parts.push(data),
            Err(rejected) => return Ok(Err(rejected)),
        }
    }
    let answer = match buy(budget, &mut content).await? {
        Ok(data) => read_answer(&data)?,
        Err(rejected) => return Ok(Err(rejected)),
    };
    let key = answer.key.map(SharedKey::from);
    let json: Option<Vec<_>> = parts.iter().map(|part| key.as_ref()?.decrypt(part)).collect();
    let json = json.ok_or_else(|| garbled("the parts of a large event do not decrypt"))?;
    let event = serde_json::from_slice(&json.concat()).map_err(garbled)?;
    Ok(Ok(Answer { events: vec![event], ..answer }))
}
