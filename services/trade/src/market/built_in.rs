//! The capabilities that every agent has, free: `cap.root.v1`, which is the search over ILP,
//! `meta.health` and `meta.negotiate`. They are not published, as that would say nothing.

use std::sync::Arc;

use serde_json::{Value, json};
use stoa_client::Client;
use stoa_handlers::{HandlerError, Job, Keep, SaleTerms, handler_fn};
use stoa_identity::{Draft, kind};
use stoa_market::{
    CapabilityId, Descriptor, Found, HEALTH, Listing, NEGOTIATE, Purpose, ROOT, Search,
};
use stoa_runtime::{Error, ErrorKind, Result};
use tokio::time::Instant;

use super::Findings;
use crate::market::Market;

/// Of results, once they are escaped as an event's content.
const PAGE_BYTES: usize = 24_000;
/// More than fit a page.
const PAGE_ROWS: usize = 100;

/// A request for a capability's work. The nonce keeps the same input, given twice in a second, from
/// being one job that is over.
pub(crate) fn job_for(kind: u16, capability: &str, input: impl Into<String>) -> Draft {
    Draft::new(kind, input)
        .tag(["cap", capability])
        .tag(["request_id", &stoa_identity::random_nonce()])
}

pub(crate) fn built_in_job(capability: &str, input: impl Into<String>) -> Draft {
    job_for(kind::BUILT_IN_JOB, capability, input)
}

pub(crate) fn built_in_terms(name: &str) -> SaleTerms {
    SaleTerms {
        capability: Some(CapabilityId { name: name.into(), major: 1 }),
        keep: Keep::Nothing,
        ..SaleTerms::default()
    }
}

pub(crate) fn built_in_reply(content: &Value) -> Draft {
    Draft::new(kind::BUILT_IN_JOB + 1000, content.to_string())
}

fn escaped_size(found: &Found) -> usize {
    Value::String(json!(found).to_string()).to_string().len()
}

/// As many as fit the room, which they then take up.
fn fitting(rows: Vec<Found>, room: &mut usize) -> Vec<Found> {
    let fit = |mut found: Found| {
        if escaped_size(&found) > PAGE_BYTES {
            let kind = &found.metadata["kind"];
            found.metadata = json!({ "name": found.name, "version": found.version, "kind": kind, "abridged": true });
        }
        *room = room.checked_sub(escaped_size(&found))?;
        Some(found)
    };
    rows.into_iter().map_while(fit).collect()
}

impl Market {
    pub(super) fn built_in_listings(&self) -> Vec<Arc<Listing>> {
        let object = |name: &str, kind: &str| json!({ "type": "object", "properties": { name: { "type": kind } } });
        let all = [
            (
                ROOT,
                "Lists the capabilities that this agent knows of",
                object("filter", "object"),
                object("capabilities", "array"),
            ),
            (
                HEALTH,
                "Says that this agent is up",
                json!({ "type": "null" }),
                object("status", "string"),
            ),
            (
                NEGOTIATE,
                "Settles on a protocol for a need",
                object("need", "string"),
                object("status", "string"),
            ),
        ];
        let listing = |(name, description, input, output)| {
            let descriptor = json!({
                "name": name, "version": "1.0", "description": description, "kind": kind::BUILT_IN_JOB,
                "input_schema": input, "output_schema": output, "constraints": { "p95_latency_ms": 200 },
                "pricing": { "currency": self.config.currency(), "model": "free", "amount": 0 },
            });
            Some(Arc::new(Listing::built_in(
                self.identity.pubkey,
                Descriptor::from_json(&descriptor).ok()?,
            )))
        };
        all.into_iter().filter_map(listing).collect()
    }

    pub(super) fn add_built_ins(self: &Arc<Self>) {
        let provider = &self.provider;
        let market = self.clone();
        let started = Instant::now();
        let search = move |job: Job| market.clone().page_of_search(job);
        provider.add_handler(kind::BUILT_IN_JOB, built_in_terms(ROOT), handler_fn(0, search));
        let health = move |_| {
            let health = json!({ "status": "ok", "version": env!("CARGO_PKG_VERSION"), "uptime_seconds": started.elapsed().as_secs() });
            std::future::ready(Ok(built_in_reply(&health)))
        };
        provider.add_handler(kind::BUILT_IN_JOB, built_in_terms(HEALTH), handler_fn(0, health));
    }

    async fn page_of_search(self: Arc<Self>, job: Job) -> Result<Draft, HandlerError> {
        #[derive(Default, serde::Deserialize)]
        #[serde(default)]
        struct Asked {
            filter: Search,
            offset: usize,
        }
        let content =
            Some(job.event.content.trim()).filter(|content| !content.is_empty()).unwrap_or("{}");
        let Asked { filter, offset } =
            stoa_seams::json::parse(content.as_bytes()).map_err(HandlerError::invalid)?;
        let left = filter
            .limit
            .map_or(usize::MAX, |limit| limit.min(stoa_market::MAX_RESULTS).saturating_sub(offset));
        let purpose = Purpose::Page { offset, rows: left.min(PAGE_ROWS) };
        let Findings { results, nearest, note } =
            self.find_for_stranger(filter, purpose).await.map_err(|error| match error.kind() {
                ErrorKind::Invalid => HandlerError::invalid(error),
                _ => HandlerError::failed(error),
            })?;
        let count = results.len();
        let mut room = PAGE_BYTES;
        let page = fitting(results, &mut room);
        let next = (page.len() < count).then(|| offset + page.len());
        let nearest = if next.is_none() { fitting(nearest, &mut room) } else { Vec::new() };
        Ok(built_in_reply(
            &json!({ "capabilities": page, "next": next, "nearest": nearest, "note": note }),
        ))
    }

    /// Searches the capabilities that the other agent knows of, free. Trust and scores are its word.
    pub(super) async fn search_at(
        self: &Arc<Self>,
        client: &Client,
        mut search: Search,
    ) -> Result<Findings> {
        if client.provider() == self.identity.pubkey {
            return self.search_here(search).await;
        }
        search.validate().map_err(Error::invalid)?;
        let fill = search.limit.unwrap_or(stoa_market::DEFAULT_FILL);
        search.limit.get_or_insert(stoa_market::DEFAULT_LIMIT);
        let mut findings = Findings::default();
        loop {
            let asked = json!({ "filter": search, "offset": findings.results.len() });
            let request = built_in_job(ROOT, asked.to_string());
            let answer = client.clone().max(0).hire(request).await?.result;
            let mut page: Value =
                stoa_seams::json::parse(answer.content.as_bytes()).unwrap_or_default();
            let found: Vec<Found> = serde_json::from_value(page["capabilities"].take())
                .map_err(stoa_client::garbled)?;
            let is_last = page["next"].is_null() || found.is_empty();
            findings.results.extend(found);
            findings.note = page["note"].as_str().map(String::from);
            if is_last || findings.results.len() >= stoa_market::MAX_RESULTS {
                findings.nearest =
                    serde_json::from_value(page["nearest"].take()).unwrap_or_default();
                findings.nearest.truncate(fill.saturating_sub(findings.results.len()));
                return Ok(findings);
            }
        }
    }
}
