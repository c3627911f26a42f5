//! Reads a relay that has no negentropy, by paging back through time.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use stoa_identity::{Event, EventId, PublicKey, unix_now};
use stoa_relay::{Filter, Query};
use stoa_runtime::{Error, Result};
use tokio::time::Instant;

use super::{Closed, Direction, Sync};
use crate::nostr::remote::text;

/// Each is asked for until a relay refuses so many.
const PAGE_SIZES: [u64; 3] = [500, 100, 20];
/// No relay is taken to give fewer at a time, unless it is seen to.
const SHORTEST_PAGE: u64 = 10;
const COUNT_PATIENCE: Duration = Duration::from_secs(5);

/// What one answer had.
#[derive(Default)]
struct Page {
    count: u64,
    seconds: BTreeSet<u64>,
    authors: BTreeSet<PublicKey>,
    kinds: BTreeSet<u16>,
}

/// The relay's events that have been read.
struct Seen {
    /// With when each was made.
    ids: HashMap<EventId, u64>,
    most: u64,
    page_size: u64,
    /// The relay leaves out the very seconds that `since` and `until` name.
    has_open_bounds: bool,
}

impl Seen {
    fn is_full(&self) -> bool {
        self.ids.len() as u64 >= self.most
    }
}

/// Relays have no set words for a `limit` that is too high.
fn blames_limit(error: &Error) -> bool {
    let said = error.cause::<Closed>().map_or("", |Closed(reason)| reason);
    said.contains("limit") && !said.starts_with("rate-limited:")
}

impl Sync<'_> {
    pub(super) async fn by_time(&mut self, filter: &Filter, query: &Arc<Query>) -> Result<()> {
        let mut seen = Seen {
            ids: HashMap::new(),
            most: filter.limit.unwrap_or(u64::MAX),
            page_size: PAGE_SIZES[0],
            has_open_bounds: false,
        };
        // Only to send, it is cheaper to offer everything than to read everything.
        if self.direction != Direction::Up {
            self.page_back(filter, &mut seen).await?;
            self.page_forward(filter, &mut seen).await?;
        }
        self.upload_where(query, |id| !seen.ids.contains_key(id)).await
    }

    /// Finds out on what terms the relay answers.
    async fn first_page(&mut self, filter: &Filter, seen: &mut Seen) -> Result<Page> {
        let mut smaller = PAGE_SIZES.into_iter().skip(1);
        loop {
            match self.read_page(filter, seen).await {
                Ok(page) if page.count == 0 && self.remote.log_in_if_challenged().await => {}
                Err(error) if blames_limit(&error) => {
                    seen.page_size = smaller.next().ok_or(error)?;
                }
                outcome => return outcome,
            }
        }
    }

    /// For a relay that fills a page from its oldest events. Any other has nothing more to give.
    async fn page_forward(&mut self, filter: &Filter, seen: &mut Seen) -> Result<()> {
        let mut rest = filter.clone();
        // Or a busy relay would have new events for ever.
        rest.until = filter.until.or(Some(unix_now()));
        let mut newest = seen.ids.values().max().copied();
        while newest > rest.since && newest <= rest.until && !seen.is_full() {
            rest.since = newest;
            newest = self.read_page(&rest, seen).await?.seconds.last().copied();
        }
        Ok(())
    }

    async fn page_back(&mut self, filter: &Filter, seen: &mut Seen) -> Result<()> {
        let mut rest = filter.clone();
        let mut longest = 0;
        let mut page = self.first_page(filter, seen).await?;
        while let Some(&oldest) = page.seconds.first().filter(|_| !seen.is_full()) {
            let is_one_second = page.seconds.len() == 1;
            // Otherwise the oldest second is read again, in case the page ended inside it.
            rest.until = oldest.checked_sub(is_one_second.into());
            let mut next = match rest.until {
                Some(_) => self.read_page(&rest, seen).await?,
                None => Page::default(),
            };
            if !is_one_second && !next.seconds.contains(&oldest) && !seen.has_open_bounds {
                seen.has_open_bounds = true;
                next = self.read_page(&rest, seen).await?;
            }
            let was_cut = next.count > 0 || page.count == longest || page.count >= SHORTEST_PAGE;
            if is_one_second && was_cut && page.count >= longest.max(next.count) {
                self.read_crowded(filter, oldest, &page, seen).await?;
            }
            longest = longest.max(page.count);
            page = next;
        }
        Ok(())
    }

    /// Gets what it can of a second that has filled a page, and warns unless that is known to be all.
    async fn read_crowded(
        &mut self,
        filter: &Filter,
        time: u64,
        full: &Page,
        seen: &mut Seen,
    ) -> Result<()> {
        let mut second = filter.clone();
        second.since = Some(time);
        second.until = Some(time);
        if self.read_in_parts(&second, full, seen).await? || seen.is_full() {
            return Ok(());
        }
        let had = seen.ids.values().filter(|created_at| **created_at == time).count() as u64;
        second.limit = None;
        if self.count_there(&second).await? == Some(had) {
            return Ok(());
        }
        let cause = format!(
            "the relay gave {} events at a time, and more may share this second",
            full.count
        );
        self.fail(format!("created_at {time}"), &cause).await
    }

    /// `None` unless the relay counts exactly (NIP-45).
    async fn count_there(&mut self, filter: &Filter) -> Result<Option<u64>> {
        let id = self.new_id();
        self.remote.send(json!(["COUNT", id, filter])).await?;
        let deadline = Instant::now() + COUNT_PATIENCE;
        loop {
            match self.remote.next_by(deadline).await {
                Ok(Some(reply)) if text(&reply, 1) == id || text(&reply, 0) == "NOTICE" => {
                    return Ok(reply[2]["count"]
                        .as_u64()
                        .filter(|_| reply[2]["approximate"] != true));
                }
                Ok(Some(_)) => {}
                Ok(None) => return Ok(None),
                Err(_) => return self.remote.reconnect().await.map(|()| None),
            }
        }
    }

    /// Asks for a second that has filled a page by each author and kind. Says whether that is surely all.
    async fn read_in_parts(
        &mut self,
        second: &Filter,
        full: &Page,
        seen: &mut Seen,
    ) -> Result<bool> {
        let of_kind = |filter: &Filter, kind: &u16| {
            let mut part = filter.clone();
            part.kinds = Some([*kind].into());
            part
        };
        let kinds = second.kinds.as_ref().unwrap_or(&full.kinds);
        let mut is_whole = second.authors.is_some();
        let mut crowded = Vec::from_iter(second.authors.is_none().then(|| second.clone()));
        for author in second.authors.as_ref().unwrap_or(&full.authors) {
            let mut part = second.clone();
            part.authors = Some([*author].into());
            if self.read_page(&part, seen).await?.count >= full.count {
                crowded.push(part);
            }
        }
        for filter in &crowded {
            is_whole &= second.kinds.is_some();
            for kind in kinds {
                is_whole &= self.read_page(&of_kind(filter, kind), seen).await?.count < full.count;
            }
        }
        Ok(is_whole)
    }

    /// Stores its new events.
    async fn read_page(&mut self, filter: &Filter, seen: &mut Seen) -> Result<Page> {
        let mut asked = filter.clone().limit(seen.page_size.min(seen.most));
        if seen.has_open_bounds {
            asked.since = asked.since.map(|time| time.saturating_sub(1));
            asked.until = asked.until.map(|time| time.saturating_add(1));
        }
        let mut page = Page::default();
        let is_new = |event: &Event| {
            if !filter.matches(event) || seen.is_full() {
                return false;
            }
            page.seconds.insert(event.created_at);
            page.authors.insert(event.pubkey);
            page.kinds.insert(event.kind);
            seen.ids.insert(event.id, event.created_at).is_none()
        };
        page.count = self.fetch(&asked, is_new).await?;
        self.check_size(seen.ids.len()).map(|()| page)
    }
}
