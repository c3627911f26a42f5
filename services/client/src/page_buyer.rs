//! Pays another agent for the pages of one query, each of them once.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use stoa_connector::{Code, MAX_LIFETIME, Reject};
use stoa_handlers::wire::{Answer, Envelope, LargeEvent, QueryContent, RefusalKind, service};
use stoa_handlers::{Payload, Rejected};
use stoa_identity::{Digest, MAX_EVENT_BYTES, SharedKey};
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;
use tokio::time::Instant;

use crate::client::{query_payload, read_answer};
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order, Reply, quoted};

const MAX_LOST_PAGES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct PageBuyer {
    budget: Budget,
}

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

fn order(request: Payload) -> Order {
    Order::new(service::QUERY, request, Envelope::default())
}

fn says(rejected: &Rejected, kind: RefusalKind) -> bool {
    rejected.reject.code == Code::APPLICATION
        && RefusalKind::of(&rejected.reject.message) == Some(kind)
}

fn may_be_paid(rejected: &Rejected) -> bool {
    rejected.was_paid || rejected.reject.code == Code::TIMED_OUT
}

impl PageBuyer {
    pub(crate) fn new(budget: Budget) -> Self {
        Self { budget }
    }

    pub(crate) fn spent(&self) -> Amount {
        self.budget.spent
    }

    pub(crate) async fn buy_page(&mut self, mut content: QueryContent) -> Result<Answer> {
        let offer = match self.buy(&mut content).await? {
            Ok(data) => return read_answer(&data),
            Err(rejected) if says(&rejected, RefusalKind::Large) => rejected.reject.data,
            Err(rejected) => return Err(refused(&rejected)),
        };
        let large: LargeEvent = stoa_toon::decode(&offer).map_err(garbled)?;
        let after = Some(large.after);
        let content = QueryContent { after: after.clone(), large: Some(large.id), ..content };
        match self.buy_large(content, large.parts).await? {
            Ok(answer) => Ok(answer),
            // It was replaced or deleted meanwhile, and the answer goes on from the same place.
            Err(gone) if says(&gone, RefusalKind::Gone) => {
                Ok(Answer { next: after, ..Answer::default() })
            }
            Err(rejected) => Err(refused(&rejected)),
        }
    }

    /// Pays for the very answer that was quoted, unless an earlier try has paid for it.
    async fn buy(&mut self, content: &mut QueryContent) -> Result<Reply> {
        let asked = serde_json::to_vec(content).map_err(Error::invalid)?;
        let name = Digest::of(&[self.budget.recipient.key.as_bytes(), &asked]);
        if let Some(reply) = self.fetch_lost(name).await? {
            return Ok(reply);
        }
        let reply = self.budget.send(order(query_payload(content)?)).await?;
        let Some(quote) = quoted(&reply) else { return Ok(reply) };
        content.after = content.after.take().or(quote.after.clone());
        let request = query_payload(content)?;
        let reply = self.budget.pay(order(request.clone()), &quote).await?;
        if reply.as_ref().is_err_and(may_be_paid) {
            let lost =
                LostPage { request, outlay: self.budget.unanswered, lost_at: Instant::now() };
            self.lost_pages().lock().put(name, lost);
            if let Some(Ok(data)) = self.fetch_lost(name).await? {
                return Ok(Ok(data));
            }
        }
        Ok(reply)
    }

    fn lost_pages(&self) -> &Mutex<LruCache<Digest, LostPage>> {
        &self.budget.buyer.lost_pages.0
    }

    /// `None` if no such page was lost, or if it turns out not to have been paid for.
    async fn fetch_lost(&mut self, name: Digest) -> Result<Option<Reply>> {
        let lost = self.lost_pages().lock().peek(&name).map(|it| (it.request.clone(), it.lost_at));
        let Some((request, lost_at)) = lost else { return Ok(None) };
        // Asked beforehand: money that is no longer pending has arrived by now, or never will.
        let may_yet_arrive = lost_at.elapsed() < MAX_LIFETIME
            && !self.budget.buyer.connector.pending_payments().is_empty();
        let envelope = Envelope { again: true, ..Envelope::default() };
        let reply = self.budget.send(Order::new(service::QUERY, request, envelope)).await?;
        let is_quote = quoted(&reply).is_some();
        match &reply {
            Ok(_) => {
                let lost = self.lost_pages().lock().pop(&name);
                self.budget.count_as_paid(lost.map_or(Amount::ZERO, |lost| lost.outlay));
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

    /// Fetches the encrypted parts, which are free, and then buys their key.
    async fn buy_large(
        &mut self,
        mut content: QueryContent,
        part_count: usize,
    ) -> Result<Result<Answer, Rejected>> {
        if part_count > MAX_EVENT_BYTES.div_ceil(LargeEvent::PART_BYTES) {
            return Err(garbled(format_args!(
                "it offers an event of over {MAX_EVENT_BYTES} bytes"
            )));
        }
        let mut parts: Vec<Bytes> = Vec::new();
        for part in 0..part_count {
            let request = query_payload(&QueryContent { part: Some(part), ..content.clone() })?;
            match self.budget.send(order(request)).await? {
                Ok(data) => parts.push(data),
                Err(rejected) => return Ok(Err(rejected)),
            }
        }
        let answer = match self.buy(&mut content).await? {
            Ok(data) => read_answer(&data)?,
            Err(rejected) => return Ok(Err(rejected)),
        };
        let key = answer.key.map(SharedKey::from);
        let json: Option<Vec<_>> = parts.iter().map(|part| key.as_ref()?.decrypt(part)).collect();
        let json = json.ok_or_else(|| garbled("the parts of a large event do not decrypt"))?;
        let event = serde_json::from_slice(&json.concat()).map_err(garbled)?;
        Ok(Ok(Answer { events: vec![event], ..answer }))
    }
}
