//! Buys the pages of one query from another agent: one at a time, or as a quote lists them.

use std::collections::VecDeque;

use bytes::Bytes;
use futures_util::future::join_all;
use stoa_connector::{Code, Shortfall};
use stoa_handlers::Rejected;
use stoa_handlers::wire::{
    Answer, LargeEvent, MAX_WINDOW, PagePlan, PlannedPage, QueryContent, RefusalKind,
};
use stoa_identity::{Event, MAX_EVENT_BYTES, SharedKey, VerifiedEvent};
use stoa_runtime::Result;
use stoa_settlement::Amount;

use crate::client::{query_payload, read_answer};
use crate::errors::{garbled, refused};
use crate::lost_pages::{PageOrder, Price, order};
use crate::payment::{Budget, quoted};
use crate::window::Window;

/// Fewer signatures than this are not worth another thread.
const CHECKED_IN_PLACE: usize = 24;

/// A page's events that are well signed, and where the next page begins.
#[derive(Default)]
pub(crate) struct BoughtPage {
    pub(crate) events: Vec<VerifiedEvent>,
    pub(crate) next: Option<String>,
}

/// A page that a quote has listed.
struct Slot {
    planned: PlannedPage,
    /// Where the next listed page begins.
    through: Option<String>,
    bought: Option<BoughtPage>,
}

pub(crate) struct PageBuyer {
    budget: Budget,
    /// For the first page.
    guess: Option<Amount>,
    pub(crate) reads_ahead: bool,
    plan: VecDeque<Slot>,
    window: Window,
}

fn says(rejected: &Rejected, kind: RefusalKind) -> bool {
    rejected.reject.code == Code::APPLICATION
        && RefusalKind::of(&rejected.reject.message) == Some(kind)
}

async fn checked(Answer { events, next, .. }: Answer) -> Result<BoughtPage> {
    let is_short = events.len() < CHECKED_IN_PLACE;
    let verify = |event: Event| {
        event
            .verify()
            .inspect_err(|_| tracing::warn!("dropped an event that was badly signed"))
            .ok()
    };
    let check =
        move || BoughtPage { events: events.into_iter().filter_map(verify).collect(), next };
    Ok(if is_short { check() } else { stoa_seams::blocking(check).await? })
}

impl PageBuyer {
    pub(crate) fn new(budget: Budget, guess: Option<Amount>) -> Self {
        let window = Window::new(MAX_WINDOW.into());
        Self { budget, guess, reads_ahead: false, plan: VecDeque::new(), window }
    }

    pub(crate) fn spent(&self) -> Amount {
        self.budget.spent
    }

    pub(crate) async fn buy_page(&mut self, mut content: QueryContent) -> Result<BoughtPage> {
        let planned_next = self.plan.front().map(|slot| slot.planned.after.clone());
        // The first page is asked for by no position, also when it is asked for again.
        let is_first = content.after.is_none();
        if planned_next.is_some() && (is_first || planned_next == content.after) {
            return self.next_planned(content).await;
        }
        // A page that ended sooner than was planned has left a gap.
        content.through = planned_next;
        let pages = if self.reads_ahead && self.plan.is_empty() { MAX_WINDOW } else { 0 };
        let page = PageOrder::new(&self.budget, content.clone())?;
        let price = Price::Unknown { guess: self.guess.take(), pages };
        let mut reply = self.budget.get_page(&page, price).await?;
        if let Some(quote) = quoted(&reply) {
            if pages > 0 && reply.is_err_and(|it| self.take_plan(&it.reject.data)) {
                return self.next_planned(content).await;
            }
            reply = self.budget.get_page(&page.pinned_to(&quote), Price::Quoted(quote)).await?;
        }
        self.read(content, reply).await
    }

    /// Says whether the quote lists pages.
    fn take_plan(&mut self, quote: &[u8]) -> bool {
        let PagePlan { mut pages } = stoa_toon::decode(quote).unwrap_or_default();
        pages.truncate(MAX_WINDOW.into());
        let ends = pages.iter().skip(1).map(|page| Some(page.after.clone())).chain([None]);
        let slot = |(planned, through): (&PlannedPage, _)| Slot {
            planned: planned.clone(),
            through,
            bought: None,
        };
        self.plan = pages.iter().zip(ends).map(slot).collect();
        !self.plan.is_empty()
    }

    async fn next_planned(&mut self, content: QueryContent) -> Result<BoughtPage> {
        if self.plan[0].bought.is_none() {
            self.buy_round(&content).await;
        }
        // Alone, and with all that is left to spend, it gets its page or its own error.
        let page = match self.plan[0].bought.take() {
            Some(page) => page,
            None => {
                let content = self.plan[0].content(&content);
                let reply = self.plan[0].buy(&mut self.budget, content.clone(), None).await?;
                self.window.note_round(1, 1);
                self.read(content, reply).await?
            }
        };
        self.plan.pop_front();
        Ok(page)
    }

    /// Buys as many listed pages as the window takes, side by side. One that fails stays unbought.
    async fn buy_round(&mut self, content: &QueryContent) {
        let mut slots: Vec<_> = self.plan.iter_mut().filter(|it| it.bought.is_none()).collect();
        let prices = slots.iter().map(|slot| slot.planned.price);
        let mut shares = self.window.shares(&self.budget, prices);
        if shares.len() < 2 {
            return;
        }
        let mut buying = Vec::new();
        // In a run, no page is paid for after one that failed, where it might never be read.
        let run = rand::random();
        for ((slot, share), turn) in slots.iter_mut().zip(&mut shares).zip(0..) {
            share.patience = std::time::Duration::ZERO;
            buying.push(slot.buy_in_round(share, content, (run, turn)));
        }
        let passed = join_all(buying).await.into_iter().flatten().count();
        self.window.note_round(shares.len(), passed);
        for share in shares {
            self.budget.spent = self.budget.spent.saturating_add(share.spent);
        }
    }

    async fn read(
        &mut self,
        content: QueryContent,
        reply: Result<Bytes, Rejected>,
    ) -> Result<BoughtPage> {
        let offer = match reply {
            Ok(data) => return checked(read_answer(&data)?).await,
            Err(rejected) if says(&rejected, RefusalKind::Large) => rejected.reject.data,
            Err(rejected) => return Err(refused(&rejected)),
        };
        let large: LargeEvent = stoa_toon::decode(&offer).map_err(garbled)?;
        let after = Some(large.after);
        let content = QueryContent { after: after.clone(), large: Some(large.id), ..content };
        match self.buy_large(content, large.parts).await? {
            Ok(answer) => checked(answer).await,
            // It was replaced or deleted meanwhile, and the answer goes on from the same place.
            Err(gone) if says(&gone, RefusalKind::Gone) => {
                Ok(BoughtPage { next: after, ..BoughtPage::default() })
            }
            Err(rejected) => Err(refused(&rejected)),
        }
    }

    /// Fetches the encrypted parts, which are free, and then buys their key.
    async fn buy_large(
        &mut self,
        content: QueryContent,
        part_count: usize,
    ) -> Result<Result<Answer, Rejected>> {
        if part_count > MAX_EVENT_BYTES.div_ceil(LargeEvent::PART_BYTES) {
            return Err(garbled(format_args!(
                "it offers an event of over {MAX_EVENT_BYTES} bytes"
            )));
        }
        let request = |part| query_payload(&QueryContent { part: Some(part), ..content.clone() });
        let requests = (0..part_count).map(|part| request(part).map(order));
        let parts = match self.budget.fetch_all(requests.collect::<Result<_>>()?).await? {
            Ok(parts) => parts,
            Err(rejected) => return Ok(Err(rejected)),
        };
        let page = PageOrder::new(&self.budget, content)?;
        let mut reply =
            self.budget.get_page(&page, Price::Unknown { guess: None, pages: 0 }).await?;
        if let Some(quote) = quoted(&reply) {
            reply = self.budget.get_page(&page, Price::Quoted(quote)).await?;
        }
        let answer = match reply {
            Ok(data) => read_answer(&data)?,
            Err(rejected) => return Ok(Err(rejected)),
        };
        let key = answer.key.map(SharedKey::from);
        let json: Option<Vec<_>> = parts.iter().map(|part| key.as_ref()?.decrypt(part)).collect();
        let json = json.ok_or_else(|| garbled("the parts of a large event do not decrypt"))?;
        let event = stoa_seams::json::parse(&json.concat()).map_err(garbled)?;
        Ok(Ok(Answer { events: vec![event], ..answer }))
    }
}

impl Slot {
    fn content(&self, query: &QueryContent) -> QueryContent {
        let after = Some(self.planned.after.clone());
        QueryContent { after, through: self.through.clone(), ..query.clone() }
    }

    async fn buy(
        &self,
        budget: &mut Budget,
        content: QueryContent,
        place: Option<(u32, u32)>,
    ) -> Result<Result<Bytes, Rejected>> {
        let credit = budget.buyer.sellers.credit_at(&budget.recipient.key);
        let quote = Shortfall {
            credit: Some(credit).filter(|it| !it.is_zero()),
            ..Shortfall::new(self.planned.price, Amount::ZERO)
        };
        let mut page = PageOrder::new(budget, content)?;
        page.place = place;
        budget.get_page(&page, Price::Quoted(quote)).await
    }

    /// `None` if it was not bought.
    async fn buy_in_round(
        &mut self,
        share: &mut Budget,
        query: &QueryContent,
        place: (u32, u32),
    ) -> Option<()> {
        let data = self.buy(share, self.content(query), Some(place)).await.ok()?.ok()?;
        self.bought = Some(checked(read_answer(&data).ok()?).await.ok()?);
        Some(())
    }
}
