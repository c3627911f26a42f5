//! A query's answer, page by page.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use stoa_handlers::wire::QueryContent;
use stoa_identity::{Event, EventId, VerifiedEvent};
use stoa_relay::{Filter, Position, Query, Store};
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;

use crate::Client;
use crate::client::KeepAlive;
use crate::errors::garbled;
use crate::page_buyer::{BoughtPage, PageBuyer};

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
        let verified = event.verify();
        let verified =
            verified.inspect_err(|_| tracing::warn!("dropped an event that was badly signed"));
        verified.ok().filter(|event| self.is_wanted_and_new(event))
    }

    fn is_wanted_and_new(&mut self, event: &VerifiedEvent) -> bool {
        if !self.query.filters().iter().any(|filter| filter.matches(event)) {
            tracing::warn!("dropped an event that was not asked for");
            return false;
        }
        self.seen.put(event.id, ()).is_none()
    }
}

/// An answer that is being read. Each page is paid for when it is asked for, unless it
/// [reads ahead](Pages::read_ahead).
pub struct Pages {
    store: Store,
    _keep_alive: Option<KeepAlive>,
    check: EventCheck,
    /// `None` for the agent's own store.
    buyer: Option<PageBuyer>,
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
        let guess = self.buyer.sellers.price_of_query(&self.provider(), &query);
        Ok(Pages {
            store: self.buyer.store.clone(),
            _keep_alive: self.keep_alive.clone(),
            room: limits.fold(0, u64::saturating_add),
            buyer: self.budget_for(&query).map(|budget| PageBuyer::new(budget, guess)),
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
    /// For an answer that will be read to its end. Up to 128 pages are then bought side by side, in
    /// one round trip, and are paid for even if they are never asked for.
    #[must_use]
    pub fn read_ahead(mut self) -> Self {
        if let Some(buyer) = &mut self.buyer {
            buyer.reads_ahead = true;
        }
        self
    }

    /// What the pages so far have cost, fees included.
    pub fn paid(&self) -> Amount {
        self.buyer.as_ref().map_or(Amount::ZERO, PageBuyer::spent)
    }

    /// The next events, newest first, or `None` at the end. After an error, calling it again asks
    /// for the same page, which for five minutes is free if it has been paid for.
    pub async fn next(&mut self) -> Result<Option<Vec<VerifiedEvent>>> {
        for _ in 0..MAX_EMPTY_PAGES {
            if self.is_done || self.room == 0 {
                return Ok(None);
            }
            let (mut events, next) = match &mut self.buyer {
                Some(buyer) => {
                    let filters = self.check.query.filters().to_vec();
                    let content =
                        QueryContent { filters, after: self.after.clone(), ..Default::default() };
                    let BoughtPage { mut events, next } = buyer.buy_page(content).await?;
                    events.retain(|event| self.check.is_wanted_and_new(event));
                    (events, next)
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
