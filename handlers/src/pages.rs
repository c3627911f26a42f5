//! Cuts a query's answer into pages that each fit a packet, and sells them.

use std::sync::Arc;

use stoa_connector::{MAX_DATA_BYTES, Reject, Served, Shortfall};
use stoa_identity::SharedKey;
use stoa_relay::{Position, Query, Stored};
use stoa_seams::Timestamp;
use stoa_settlement::{Amount, RawRecord, RawRecords, Service};
use stoa_toon::Batch;

use crate::billing::Charge;
use crate::paid_page::{PageName, PaidPage};
use crate::request::{Request, internal, invalid, refusal, store_failure, with_fields};
use crate::wire::{
    Answer, LargeEvent, MAX_WINDOW, PagePlan, PlannedPage, QueryContent, RefusalKind,
};
use crate::{Provider, prices};

/// Room for `events[N]:`, `next:` and what a position gains along a page.
const FRAMING_BYTES: usize = 64;
/// What the list of pages may take of a quote. Positions are long if there are many filters.
const MAX_PLAN_BYTES: usize = MAX_DATA_BYTES / 2;

/// One page of an answer.
struct Cut {
    batch: Batch,
    /// In place of a batch: an event that fits no packet, and the position past it.
    large: Option<(Arc<Stored>, Position)>,
    price_of_events: Amount,
    next: Option<Position>,
}

impl Provider {
    pub(crate) async fn answer_page(
        &self,
        request: &Request<'_>,
        content: QueryContent,
        name: PageName,
        stale_at: Timestamp,
    ) -> Result<Served, Reject> {
        let is_once = request.envelope.once && !request.is_free();
        let lock = is_once.then(|| self.locks.try_lock(PaidPage::key(&name))).transpose()?;
        let paid_page = match request.envelope.again || is_once {
            true => self.ledger.raw_records::<PaidPage>().get(&name).await?,
            false => None,
        };
        if is_once && paid_page.is_some() {
            return Err(request.duplicate("the page was already paid for", ""));
        }
        let reader =
            request.reader().filter(|_| paid_page.as_ref().is_none_or(|it| it.has_private_events));
        let query = Arc::new(Query::new(content.filters.clone(), reader).map_err(invalid)?);
        let position = |text: Option<&String>| {
            text.map(|text| Position::parse(text, &query)).transpose().map_err(invalid)
        };
        let after = paid_page.as_ref().map(|page| &page.from).or(content.after.as_ref());
        let from = position(after)?.unwrap_or_else(|| self.store.start(&query));
        let from = from.no_later_than(self.store.last_seq());
        let cut = self.cut_page(&query, &from, position(content.through.as_ref())?).await?;

        let key = match &cut.large {
            Some((large, past)) if content.large != Some(large.id) => {
                return Err(offer(large, &from, past));
            }
            Some((large, _)) => {
                let subject = [*large.id.as_bytes(), *request.payer.as_bytes()].concat();
                let key = self.sender.keys.private_secret("stoa/large/v1", &subject);
                if let Some(part) = content.part {
                    return encrypted_part(request, large, part, key.into());
                }
                Some(key)
            }
            None if content.large.is_some() => {
                let reason = "the large event is no longer at this position";
                return Err(refusal(RefusalKind::Gone, reason));
            }
            None => None,
        };
        let next = cut.next.as_ref().map(Position::to_string);
        let data = || match (key, next) {
            (None, None) => Ok(cut.batch.to_array()),
            (key, next) => stoa_toon::encode(&Answer { key, next, ..Answer::default() })
                .map(|rest| stoa_toon::join(cut.batch.to_field(), &rest))
                .map_err(internal),
        };
        if paid_page.is_some() {
            request.must_be_unpaid()?;
            return Ok(request.fulfill(data()?).into());
        }

        let price = self.price_of_page(&query, &cut);
        if let Some(shortfall) = self.shortfall(request, price) {
            let quote = Shortfall { after: Some(from.to_string()), ..shortfall }.into();
            if request.envelope.pages < 2 || cut.next.is_none() || cut.large.is_some() {
                return Err(quote);
            }
            let plan = Box::pin(self.plan_pages(request, &query, from, cut)).await?;
            return Err(with_fields(quote, &plan));
        }
        let charge = Charge { stale_at: Some(stale_at), ..Charge::new(Service::Query, price) };
        let mut bill = self.bill(request, charge).await?;
        if !price.is_zero() {
            let page = PaidPage { from: from.to_string(), has_private_events: reader.is_some() };
            bill.posting = RawRecords::put(bill.posting, &name, &page, Some(stale_at));
        }
        Ok(bill.served_then(request.fulfill(data()?), || drop(lock)))
    }

    fn price_of_page(&self, query: &Query, cut: &Cut) -> Amount {
        let base = prices::unless_free(query, self.prices.load().query);
        base.saturating_add(cut.price_of_events)
    }

    /// With `through`, a page that has lost events since it was planned takes none of the next one's.
    async fn cut_page(
        &self,
        query: &Arc<Query>,
        from: &Position,
        through: Option<Position>,
    ) -> Result<Cut, Reject> {
        let page =
            self.store.page(query, from.clone(), MAX_DATA_BYTES).await.map_err(store_failure)?;
        let room = MAX_DATA_BYTES
            - FRAMING_BYTES
            - crate::sealing::ANSWER_OVERHEAD
            - from.to_string().len();
        let mut cut = Cut {
            batch: Batch::default(),
            large: None,
            price_of_events: Amount::ZERO,
            next: page.next,
        };
        let mut at = from.clone();
        let price_list = self.prices.load();
        for stored in &page.events {
            if through.as_ref().is_some_and(|end| !end.has_passed(stored)) {
                return Ok(Cut { next: through, ..cut });
            }
            let fits = cut.large.is_none()
                && stored.json.len() <= 2 * room
                && cut.batch.push_within(stored.event(), room);
            if !fits && (cut.large.is_some() || !cut.batch.is_empty()) {
                return Ok(Cut { next: Some(at), ..cut });
            }
            at.pass(query, stored);
            let price = prices::to_return(&price_list, stored.kind);
            cut.price_of_events = cut.price_of_events.saturating_add(price);
            if !fits {
                cut.large = Some((stored.clone(), at.clone()));
            }
        }
        Ok(cut)
    }

    /// Lists a page and those after it, as far as a large event. Each counts as an unpaid request.
    async fn plan_pages(
        &self,
        request: &Request<'_>,
        query: &Arc<Query>,
        mut from: Position,
        mut cut: Cut,
    ) -> Result<PagePlan, Reject> {
        let most = usize::from(request.envelope.pages.min(MAX_WINDOW));
        let mut pages = Vec::new();
        let mut bytes = 0;
        while cut.large.is_none() {
            let after = from.to_string();
            bytes += after.len() + FRAMING_BYTES / 2;
            pages.push(PlannedPage { after, price: self.price_of_page(query, &cut) });
            let goes_on = pages.len() < most && bytes < MAX_PLAN_BYTES;
            let next = cut.next.filter(|_| goes_on && request.link.may_have_free_work());
            let Some(next) = next else { break };
            // A small read runs on this thread, and many in a row must not keep it.
            tokio::task::yield_now().await;
            cut = self.cut_page(query, &next, None).await?;
            from = next;
        }
        Ok(PagePlan { pages })
    }
}

fn offer(large: &Stored, before: &Position, past: &Position) -> Reject {
    let parts = large.json.len().div_ceil(LargeEvent::PART_BYTES);
    let record =
        LargeEvent { id: large.id, parts, after: before.to_string(), next: past.to_string() };
    refusal(RefusalKind::Large, "the next event does not fit a packet, and is fetched in parts")
        .with_record(&record)
}

/// Parts are free, and useless without the key that the last packet buys.
fn encrypted_part(
    request: &Request<'_>,
    large: &Stored,
    part: usize,
    key: SharedKey,
) -> Result<Served, Reject> {
    let part = large
        .json
        .chunks(LargeEvent::PART_BYTES)
        .nth(part)
        .filter(|_| request.amount == Amount::ZERO);
    let part = part
        .and_then(|part| key.encrypt(part))
        .ok_or_else(|| invalid("no such part, or money was sent for it"))?;
    Ok(request.fulfill(part).into())
}
