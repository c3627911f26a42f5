//! Pays for one page of a query, and fetches it again free if its answer is lost.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use stoa_connector::{Code, MAX_LIFETIME, Reject, Shortfall};
use stoa_handlers::wire::{Envelope, QueryContent, service};
use stoa_handlers::{Payload, Rejected};
use stoa_identity::Digest;
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;
use tokio::time::Instant;

use crate::client::query_payload;
use crate::payment::{Attempts, Budget, Order, Reply, quoted};

const MAX_LOST_PAGES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// A request that left with money, and whose answer did not come.
struct LostPage {
    request: Payload,
    outlay: Amount,
    lost_at: Instant,
}

/// By the hash of the provider and of what was asked. The next to ask the same gets the page.
pub(crate) struct LostPages(Mutex<LruCache<Digest, LostPage>>);

impl Default for LostPages {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_LOST_PAGES)))
    }
}

/// What is known of a page's price.
pub(crate) enum Price {
    /// With how many pages the quote may list.
    Unknown {
        guess: Option<Amount>,
        pages: u16,
    },
    Quoted(Shortfall),
}

/// A page's request, with what it is known by if it is lost.
pub(crate) struct PageOrder {
    name: Digest,
    content: QueryContent,
    /// Its run and its turn, if it goes beside others.
    pub(crate) place: Option<(u32, u32)>,
}

pub(crate) fn order(request: Payload) -> Order {
    Order::new(service::QUERY, request, Envelope { once: true, ..Envelope::default() }).repeatable()
}

fn may_be_paid(rejected: &Rejected) -> bool {
    rejected.was_paid || rejected.is_duplicate || rejected.reject.code == Code::TIMED_OUT
}

impl PageOrder {
    pub(crate) fn new(budget: &Budget, content: QueryContent) -> Result<Self> {
        // A page that was planned is the same page when it is asked for alone.
        let asked = QueryContent { through: None, ..content.clone() };
        let asked = serde_json::to_vec(&asked).map_err(Error::invalid)?;
        Ok(Self {
            name: Digest::of(&[budget.recipient.key.as_bytes(), &asked]),
            content,
            place: None,
        })
    }

    /// The same page, as it was when it was quoted.
    pub(crate) fn pinned_to(mut self, quote: &Shortfall) -> Self {
        self.content.after = self.content.after.or(quote.after.clone());
        self
    }
}

impl Budget {
    /// Gives the page, unless its price is unknown and is not guessed: then the reply is a quote.
    pub(crate) async fn get_page(&mut self, page: &PageOrder, price: Price) -> Result<Reply> {
        if let Some(reply) = self.fetch_lost(page.name).await? {
            return Ok(reply);
        }
        let request = query_payload(&page.content)?;
        let mut order = order(request.clone());
        if let Some((run, turn)) = page.place {
            order.envelope = Envelope { run: Some(run), turn, ..order.envelope };
        }
        self.unanswered = Amount::ZERO;
        let reply = match price {
            Price::Quoted(quote) => self.pay(order, &quote).await?,
            Price::Unknown { guess, pages } => {
                order.envelope.pages = pages;
                self.guess_or_ask(&mut order, guess, &mut Attempts::default()).await?
            }
        };
        let outlay = std::mem::take(&mut self.unanswered);
        match &reply {
            // A second try has fetched what the first paid for.
            Ok(_) => self.count_as_paid(outlay),
            Err(rejected) if may_be_paid(rejected) && (rejected.was_paid || !outlay.is_zero()) => {
                let lost = LostPage { request, outlay, lost_at: Instant::now() };
                self.lost_pages().lock().put(page.name, lost);
                match self.fetch_lost(page.name).await? {
                    Some(Ok(data)) => return Ok(Ok(data)),
                    _ => self.unanswered = outlay,
                }
            }
            Err(_) => {}
        }
        Ok(reply)
    }

    fn lost_pages(&self) -> &Mutex<LruCache<Digest, LostPage>> {
        &self.buyer.lost_pages.0
    }

    /// `None` if no such page was lost, or if it turns out not to have been paid for.
    async fn fetch_lost(&mut self, name: Digest) -> Result<Option<Reply>> {
        let lost = self.lost_pages().lock().peek(&name).map(|it| (it.request.clone(), it.lost_at));
        let Some((request, lost_at)) = lost else { return Ok(None) };
        // Asked beforehand: money that is no longer pending has arrived by now, or never will.
        let may_yet_arrive =
            lost_at.elapsed() < MAX_LIFETIME && !self.buyer.connector.pending_payments().is_empty();
        let envelope = Envelope { again: true, ..Envelope::default() };
        let reply = self.send(Order::new(service::QUERY, request, envelope).repeatable()).await?;
        let is_quote = quoted(&reply).is_some();
        match &reply {
            Ok(_) => {
                let lost = self.lost_pages().lock().pop(&name);
                self.count_as_paid(lost.map_or(Amount::ZERO, |lost| lost.outlay));
                Ok(Some(reply))
            }
            Err(_) if is_quote && may_yet_arrive => {
                let pending = Reject::new(Code::TIMED_OUT, "a payment for this query is pending");
                Ok(Some(Err(pending.into())))
            }
            // A refusal means that the request is too old to be answered again.
            Err(rejected) if is_quote || rejected.reject.code == Code::APPLICATION => {
                self.lost_pages().lock().pop(&name);
                Ok(None)
            }
            Err(_) => Ok(Some(reply)),
        }
    }
}
