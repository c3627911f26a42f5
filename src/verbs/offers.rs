//! Selling work, and doing it as a worker.

use futures_util::StreamExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use stoa_runtime::Mode;
use stoa_runtime::config::Offer;
use stoa_trade::{
    Emitted, Finished, McpOffers, McpRequest, OfferStatus, Trial, TrialRequest, WorkLine,
};

use super::Name;
use super::verb::{AnyVerb, Lines, Route, Verb};

const LINES_AT_ONCE: usize = 64;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct OfferChange {
    pub(crate) name: String,
    /// Keys of an offer, with their new values.
    pub(crate) changes: Map<String, Value>,
}

pub(super) static ALL: &[&dyn AnyVerb] =
    &[&ADD, &ADD_MCP, &CHANGE, &TRY, &LIST, &WITHDRAW, &WORK, &EMIT, &FINISH];

pub(crate) static ADD: Verb<Offer, String> = Verb {
    route: Route::Post("offers/add"),
    summary: "Sells work, by the keys of an offer in market.md. Gives its name.",
    example: Some(
        r#"{"name": "text.copy", "description": "Copies a text", "price": "5", "command": ["cat"]}"#,
    ),
    needs: Mode::Offline,
    run: |services, offer| Box::pin(async move { services.offers.offer(offer).await }),
};

pub(crate) static ADD_MCP: Verb<McpRequest, McpOffers> = Verb {
    route: Route::Post("offers/mcp"),
    summary: "Sells each tool of an MCP server.",
    example: None,
    needs: Mode::Offline,
    run: |services, request| Box::pin(async move { services.offers.offer_mcp(request).await }),
};

pub(crate) static CHANGE: Verb<OfferChange, Vec<String>> = Verb {
    route: Route::Post("offers/change"),
    summary: "Sets some keys of an offer, and gives the names of those that it changed.",
    example: Some(r#"{"name": "text.copy", "changes": {"price": "7"}}"#),
    needs: Mode::Offline,
    run: |services, OfferChange { name, changes }| {
        Box::pin(async move { services.offers.change_offer(&name, changes).await })
    },
};

pub(crate) static TRY: Verb<TrialRequest, Trial> = Verb {
    route: Route::Post("offers/try"),
    summary: "Runs a job of one of this agent's own offers, free.",
    example: Some(r#"{"name": "text.copy", "input": "hello"}"#),
    needs: Mode::Offline,
    run: |services, request| Box::pin(async move { services.offers.try_offer(request).await }),
};

pub(crate) static LIST: Verb<(), Vec<OfferStatus>> = Verb {
    route: Route::Get("offers"),
    summary: "This agent's offers, with their sales and failures.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { services.offers.statuses().await }),
};

pub(crate) static WITHDRAW: Verb<Name, Vec<String>> = Verb {
    route: Route::Post("offers/withdraw"),
    summary: "Ends the offers of a name, and gives them.",
    example: Some(r#"{"name": "text.copy"}"#),
    needs: Mode::Offline,
    run: |services, Name { name }| {
        Box::pin(async move { services.offers.withdraw_offer(&name).await })
    },
};

static WORK: Verb<Offer, Lines<WorkLine>> = Verb {
    route: Route::Post("work"),
    summary: "Publishes an offer, and gives the caller its jobs. To hang up is to fail them, and to mark it down.",
    example: Some(r#"{"name": "text.reverse", "description": "Reverses a text", "price": "5"}"#),
    needs: Mode::Serving,
    run: |services, offer| {
        Box::pin(async move {
            Ok(Lines::of(services.offers.take_worker(offer).await?.ready_chunks(LINES_AT_ONCE)))
        })
    },
};

static EMIT: Verb<Emitted, ()> = Verb {
    route: Route::Post("work/emit"),
    summary: "Gives a buyer who is reading the next piece of a worker's output.",
    example: None,
    needs: Mode::Serving,
    run: |services, piece| Box::pin(async move { services.offers.emit_for_worker(piece).await }),
};

static FINISH: Verb<Finished, ()> = Verb {
    route: Route::Post("work/finish"),
    summary: "Ends a worker's job, with its result or a reason.",
    example: None,
    needs: Mode::Serving,
    run: |services, end| Box::pin(async move { services.offers.finish_for_worker(end) }),
};
