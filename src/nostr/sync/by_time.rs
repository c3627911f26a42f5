//! Reads a relay that has no negentropy, by paging back through time.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use stoa_identity::{Event, EventId, PublicKey};
use stoa_relay::{Filter, Query};
use stoa_runtime::Result;

use super::{Direction, Sync};

const EVENTS_PER_PAGE: u64 = 500;

/// What one answer had.
#[derive(Default)]
struct Page {
    count: u64,
    seconds: BTreeSet<u64>,
    authors: BTreeSet<PublicKey>,
    kinds: BTreeSet<u16>,
}

impl Page {
    /// Whether its length looks like a relay's limit, which need not be published.
    fn is_round(&self) -> bool {
        self.count >= 20 && (self.count.is_multiple_of(10) || self.count.is_power_of_two())
    }
}

/// The relay's events that have been read.
struct Seen {
    ids: HashSet<EventId>,
    most: u64,
}

impl Seen {
    fn is_full(&self) -> bool {
        self.ids.len() as u64 >= self.most
    }
}

impl Sync<'_> {
    pub(super) async fn by_time(&mut self, filter: &Filter, query: &Arc<Query>) -> Result<()> {
        let mut seen = Seen { ids: HashSet::new(), most: filter.limit.unwrap_or(u64::MAX) };
        // Only to send, it is cheaper to offer everything than to read everything.
        if self.direction != Direction::Up {
            self.page_back(filter, &mut seen).await?;
        }
        self.upload_where(query, |id| !seen.ids.contains(id)).await
    }

    async fn page_back(&mut self, filter: &Filter, seen: &mut Seen) -> Result<()> {
        let mut rest = filter.clone();
        let mut longest = 0;
        let mut page = self.read_page(&rest, seen).await?;
        while let Some(&oldest) = page.seconds.first().filter(|_| !seen.is_full()) {
            let is_one_second = page.seconds.len() == 1;
            // Otherwise the oldest second is read again, in case the page ended inside it.
            rest.until = oldest.checked_sub(is_one_second.into());
            let next = match rest.until {
                Some(_) => self.read_page(&rest, seen).await?,
                None => Page::default(),
            };
            let was_cut = next.count > 0 || page.count == longest || page.is_round();
            if is_one_second && was_cut && page.count >= longest.max(next.count) {
                let mut second = filter.clone();
                second.since = Some(oldest);
                second.until = Some(oldest);
                if !self.read_in_parts(&second, &page, seen).await? && !seen.is_full() {
                    let cause = format!(
                        "the relay gives {} events at a time, and more may share this second",
                        page.count
                    );
                    self.fail(format!("created_at {oldest}"), &cause).await?;
                }
            }
            longest = longest.max(page.count);
            page = next;
        }
        Ok(())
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
        let asked = filter.clone().limit(EVENTS_PER_PAGE.min(seen.most));
        let mut page = Page::default();
        let is_new = |event: &Event| {
            if !asked.matches(event) || seen.is_full() {
                return false;
            }
            page.seconds.insert(event.created_at);
            page.authors.insert(event.pubkey);
            page.kinds.insert(event.kind);
            seen.ids.insert(event.id)
        };
        page.count = self.fetch(&asked, is_new).await?;
        self.check_size(seen.ids.len()).map(|()| page)
    }
}
