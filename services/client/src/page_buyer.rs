//! Pays another agent for the pages of one query, each of them once.

use bytes::Bytes;
use stoa_connector::Code;
use stoa_handlers::wire::{Answer, Envelope, LargeEvent, QueryContent, RefusalKind, service};
use stoa_handlers::{Payload, Rejected};
use stoa_identity::{EventId, MAX_EVENT_BYTES, SharedKey};
use stoa_runtime::Result;
use stoa_settlement::Amount;

use crate::client::{query_payload, read_answer};
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order, Reply, quoted};

pub(crate) struct PageBuyer {
    budget: Budget,
    lost: Option<LostPage>,
}

/// A request that left with money, and whose answer did not come.
struct LostPage {
    request: Payload,
    /// The large event whose key it was to buy.
    large: Option<EventId>,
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
        Self { budget, lost: None }
    }

    pub(crate) fn spent(&self) -> Amount {
        self.budget.spent
    }

    /// After an error, the next call must be for the same page.
    pub(crate) async fn buy_page(&mut self, content: QueryContent) -> Result<Answer> {
        let answer = self.buy_any_size(content).await?;
        self.lost = None;
        Ok(answer)
    }

    async fn buy_any_size(&mut self, mut content: QueryContent) -> Result<Answer> {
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
        if let Some(reply) = self.fetch_lost(content).await? {
            return Ok(reply);
        }
        let reply = self.budget.send(order(query_payload(content)?)).await?;
        let Some(quote) = quoted(&reply) else { return Ok(reply) };
        content.after = content.after.take().or(quote.after.clone());
        let request = query_payload(content)?;
        let reply = self.budget.pay(order(request.clone()), &quote).await?;
        if reply.as_ref().is_err_and(may_be_paid) {
            self.lost = Some(LostPage { request, large: content.large });
            if let Some(Ok(data)) = self.fetch_lost(content).await? {
                return Ok(Ok(data));
            }
        }
        Ok(reply)
    }

    /// `None` if no such page was lost, or if the provider knows of no payment for it.
    async fn fetch_lost(&mut self, content: &QueryContent) -> Result<Option<Reply>> {
        let Some(lost) = self.lost.as_ref().filter(|lost| lost.large == content.large) else {
            return Ok(None);
        };
        let envelope = Envelope { again: true, ..Envelope::default() };
        let again = Order::new(service::QUERY, lost.request.clone(), envelope);
        let reply = self.budget.send(again).await?;
        match &reply {
            Ok(_) => self.budget.count_unanswered(),
            // The money may yet arrive, so the page is remembered.
            Err(rejected)
                if quoted(&reply).is_some() || rejected.reject.code == Code::APPLICATION =>
            {
                return Ok(None);
            }
            Err(_) => {}
        }
        Ok(Some(reply))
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
