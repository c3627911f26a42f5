//! `.query`: reads the content, and hands it to what answers it.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use stoa_connector::{MAX_LIFETIME, Reject, Served};
use stoa_identity::{Event, kind};
use stoa_relay::{Filter, MAX_FILTERS, QueryError};
use stoa_seams::{Clock, Timestamp, json};

use crate::Provider;
use crate::paid_page::PageName;
use crate::request::{Request, invalid};
use crate::wire::QueryContent;

const MAX_AGE_SECONDS: u64 = 300;

const VERBS: [&str; 6] = ["REQ", "CLOSE", "JOB", "TAKEN", "CREDIT", "WITHDRAW"];

/// Tells a query from a mute list, whose content is empty, encrypted, or a list of tags.
pub(crate) fn looks_like_one(content: &str) -> bool {
    json::parse::<Value>(content.as_bytes())
        .is_ok_and(|value| value.is_object() || VERBS.iter().any(|verb| value[0] == *verb))
}

fn field<T: DeserializeOwned>(name: &str, value: Value) -> Result<T, Reject> {
    serde_json::from_value(value).map_err(|error| invalid(format_args!("{name}: {error}")))
}

/// Every push would have expired by the time of a subscriber that is so far ahead.
fn check_clock(request: &Event) -> Result<(), Reject> {
    match request.created_at.saturating_sub(Clock::now().seconds()) {
        behind if behind + 1 >= MAX_LIFETIME.as_secs() => Err(invalid(format_args!(
            "this agent's clock is {behind} s behind the subscriber's, so nothing could be delivered"
        ))),
        _ => Ok(()),
    }
}

fn read_filters(name: &str, list: Value) -> Result<Vec<Filter>, Reject> {
    match list.as_array().is_some_and(|filters| filters.len() > MAX_FILTERS) {
        true => Err(invalid(QueryError::FilterCount)),
        false => field(name, list),
    }
}

fn read_query(mut content: Map<String, Value>) -> Result<QueryContent, Reject> {
    let mut take = |name: &str| content.remove(name).unwrap_or_default();
    let after = field("after", take("after"))?;
    let through = field("through", take("through"))?;
    let large = field("large", take("large"))?;
    let part = field("part", take("part"))?;
    let filters = match (take("filter"), take("filters")) {
        (Value::Null, Value::Null) => vec![field("filter", Value::Object(content))?],
        (filter, Value::Null) => vec![field("filter", filter)?],
        (Value::Null, filters) => read_filters("filters", filters)?,
        _ => return Err(invalid("a query has `filter` or `filters`, not both")),
    };
    Ok(QueryContent { filters, after, through, large, part })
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
                "a query's created_at must be within {MAX_AGE_SECONDS} seconds of now; is either clock wrong?"
            )));
        }
        let stale_at = Timestamp::from_seconds(event.created_at + MAX_AGE_SECONDS + 1);
        let content = json::parse(event.content.as_bytes());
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
                check_clock(event)?;
                let filters = read_filters("filter", items.collect())?;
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
}
