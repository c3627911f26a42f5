//! `.query`: reads the content, and answers one page.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use stoa_connector::{MAX_DATA_BYTES, Reject, Served, Shortfall};
use stoa_identity::{Event, SharedKey, kind};
use stoa_relay::{Filter, Position, Query, Stored};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, RawRecords, Service};
use stoa_toon::Batch;

use crate::billing::Charge;
use crate::paid_page::{PageName, PaidPage};
use crate::request::{Request, internal, invalid, refusal, store_failure};
use crate::wire::{Answer, LargeEvent, QueryContent, RefusalKind};
use crate::{Provider, prices};

const MAX_AGE_SECONDS: u64 = 300;
/// Room for `events[N]:`, `next:` and what a position gains along a page.
const FRAMING_BYTES: usize = 64;

const VERBS: [&str; 6] = ["REQ", "CLOSE", "JOB", "TAKEN", "CREDIT", "WITHDRAW"];

/// Tells a query from a mute list, whose content is empty, encrypted, or a list of tags.
pub(crate) fn looks_like_one(content: &str) -> bool {
    serde_json::from_str::<Value>(content)
        .is_ok_and(|value| value.is_object() || VERBS.iter().any(|verb| value[0] == *verb))
}

fn field<T: DeserializeOwned>(name: &str, value: Value) -> Result<T, Reject> {
    serde_json::from_value(value).map_err(|error| invalid(format_args!("{name}: {error}")))
}

fn read_query(mut content: Map<String, Value>) -> Result<QueryContent, Reject> {
    let mut take = |name: &str| content.remove(name).unwrap_or_default();
    let after = field("after", take("after"))?;
    let large = field("large", take("large"))?;
    let part = field("part", take("part"))?;
    let filters = match (take("filter"), take("filters")) {
        (Value::Null, Value::Null) => vec![field("filter", Value::Object(content))?],
        (filter, Value::Null) => vec![field("filter", filter)?],
        (Value::Null, filters) => field("filters", filters)?,
        _ => return Err(invalid("a query has `filter` or `filters`, not both")),
    };
    Ok(QueryContent { filters, after, large, part })
}

/// The data of a page, and the number of events in it that are paid for.
struct Priced {
    data: String,
    paid_events: u64,
}

impl Provider {
    pub(crate) async fn answer(
        &self,
        request: &Request<'_>,
        event: &Event,
    ) -> Result<Served, Reject> {
        if event.kind != kind::QUERY {
            return Err(invalid(format_args!("a query is of kind {}", kind::QUERY)));
        }
        if event.created_at.abs_diff(Clock::now().seconds()) > MAX_AGE_SECONDS {
            return Err(invalid(format_args!(
                "a query's created_at must be within {MAX_AGE_SECONDS} seconds of now"
            )));
        }
        let stale_at = Timestamp::from_seconds(event.created_at + MAX_AGE_SECONDS + 1);
        let content = serde_json::from_str(&event.content);
        let mut items = match content
            .map_err(|error| invalid(format_args!("the content is not JSON: {error}")))?
        {
            Value::Object(content) => {
                let name = PageName::of(request, event);
                return self.answer_page(request, read_query(content)?, name, stale_at).await;
            }
            Value::Array(items) => items.into_iter(),
            _ => Vec::new().into_iter(),
        };
        match (items.next().as_ref().and_then(Value::as_str), items.next()) {
            (Some("REQ"), Some(Value::String(id))) => {
                let filters: Vec<Filter> = field("filter", Value::Array(items.collect()))?;
                self.subscribe(request, id, filters, stale_at).await
            }
            (Some("CLOSE"), Some(Value::String(id))) => {
                self.unsubscribe(request, id, stale_at).await
            }
            (Some("JOB"), Some(id)) => {
                let part = field("part", items.next().unwrap_or_default())?;
                Box::pin(self.answer_job_query(request, field("id", id)?, part)).await
            }
            (Some("TAKEN"), Some(id)) => {
                Box::pin(self.note_delivery(request, field("id", id)?)).await
            }
            (Some("CREDIT"), None) => self.tell_credit(request),
            (Some("WITHDRAW"), None) => Box::pin(self.pay_back(request, stale_at)).await,
            _ => Err(invalid(r#"the content is a filter, or a list such as ["REQ", id, filter…]"#)),
        }
    }

    async fn answer_page(
        &self,
        request: &Request<'_>,
        content: QueryContent,
        name: PageName,
        stale_at: Timestamp,
    ) -> Result<Served, Reject> {
        let paid_page = match request.envelope.again {
            true => self.ledger.raw_records::<PaidPage>().get(&name).await?,
            false => None,
        };
        let reader =
            request.reader().filter(|_| paid_page.as_ref().is_none_or(|it| it.has_private_events));
        let query = Arc::new(Query::new(content.filters, reader).map_err(invalid)?);
        let from = match paid_page.as_ref().map(|page| &page.from).or(content.after.as_ref()) {
            Some(after) => Position::parse(after, &query).map_err(invalid)?,
            None => self.store.start(&query),
        };
        let from = from.no_later_than(self.store.last_seq());
        let page =
            self.store.page(&query, from.clone(), MAX_DATA_BYTES).await.map_err(store_failure)?;
        let mut batch = Batch::default();
        let mut at = from.clone();
        let mut paid_events = 0;
        let room = MAX_DATA_BYTES
            - FRAMING_BYTES
            - crate::sealing::ANSWER_OVERHEAD
            - from.to_string().len();
        for stored in &page.events {
            if stored.json.len() > 2 * room || !batch.push_within(stored.event(), room) {
                break;
            }
            at.pass(&query, stored);
            paid_events += u64::from(!prices::is_free_kind(stored.kind));
        }

        let priced = match page.events.get(batch.len()) {
            Some(large) if batch.is_empty() => {
                at.pass(&query, large);
                if content.large != Some(large.id) {
                    return Err(offer(large, &from, &at));
                }
                let key = self.sender.keys.private_secret(
                    "stoa/large/v1",
                    &[*large.id.as_bytes(), *request.payer.as_bytes()].concat(),
                );
                if let Some(part) = content.part {
                    return encrypted_part(request, large, part, key.into());
                }
                let next = (page.events.len() > 1 || page.next.is_some()).then(|| at.to_string());
                let data = object(&batch, Answer { key: Some(key), next, ..Answer::default() })?;
                Priced { data, paid_events: (!prices::is_free_kind(large.kind)).into() }
            }
            _ if content.large.is_some() => {
                return Err(refusal(
                    RefusalKind::Gone,
                    "the large event is no longer at this position",
                ));
            }
            unsent => match unsent.map(|_| at).or(page.next) {
                Some(next) => Priced {
                    data: object(
                        &batch,
                        Answer { next: Some(next.to_string()), ..Answer::default() },
                    )?,
                    paid_events,
                },
                None => Priced { data: batch.to_array(), paid_events },
            },
        };

        if paid_page.is_some() {
            request.must_be_unpaid()?;
            return Ok(request.fulfill(priced.data).into());
        }
        let price = prices::total(
            prices::unless_free(&query, self.prices.query),
            self.prices.query_per_event,
            priced.paid_events,
        );
        if let Some(shortfall) = self.shortfall(request, price) {
            return Err(Shortfall { after: Some(from.to_string()), ..shortfall }.into());
        }
        let charge = Charge { stale_at: Some(stale_at), ..Charge::new(Service::Query, price) };
        let mut bill = self.bill(request, charge).await?;
        if !price.is_zero() {
            let page = PaidPage { from: from.to_string(), has_private_events: reader.is_some() };
            bill.posting = RawRecords::put(bill.posting, &name, &page, Some(stale_at));
        }
        Ok(bill.served(request.fulfill(priced.data)))
    }
}

fn object(batch: &Batch, rest: Answer) -> Result<String, Reject> {
    Ok(stoa_toon::join(batch.to_field(), &stoa_toon::encode(&rest).map_err(internal)?))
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
