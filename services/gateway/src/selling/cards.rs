//! How the offers are described to strangers: as A2A cards, and as x402 resources.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::Uri;
use serde_json::{Value, json};
use stoa_identity::did::timestamp;
use stoa_runtime::config::schema_of;
use stoa_seams::Clock;
use stoa_trade::OpenOffer;

use super::WebSeller;
use super::answer::{is_json, output_type_of};
use super::failure::Failure;
use super::http::query_of;
use crate::x402::wire::{Resource, Version};
use crate::{A2A_PATH, OFFERS_PATH, PAID_BY_X402};

const LISTED_AT_ONCE: usize = 100;
/// A 402's header holds these, and Node reads at most 16 KiB of headers.
const MAX_LISTED_SCHEMA_BYTES: usize = 3000;
const MAX_LISTED_DESCRIPTION_CHARS: usize = 500;

fn listed_schema(schema: &Option<String>) -> Value {
    let source = schema_of(schema).ok().map(|it| it.source().clone());
    let fits = |it: &Value| {
        let text = it.to_string();
        // A reference would point elsewhere, from inside the listing's schema.
        text.len() <= MAX_LISTED_SCHEMA_BYTES && !text.contains(r#""$ref""#)
    };
    source.filter(fits).unwrap_or(json!({}))
}

/// x402's `bazaar` extension. Its `info` must fit its `schema`, and an offer has no example of an
/// input. So the input's own schema stands beside the body, and binds nothing.
fn listing_of(offer: &OpenOffer) -> Value {
    let takes_json = is_json(&offer.offer.input_schema);
    let (body_type, body) = if takes_json { ("json", json!({})) } else { ("text", json!("")) };
    let output_type = if is_json(&offer.offer.output_schema) { "json" } else { "text" };
    json!({
        "info": {
            "input": { "type": "http", "method": "POST", "bodyType": body_type, "body": body },
            "output": { "type": output_type },
        },
        "schema": {
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "type": "object",
            "properties": {
                "input": {
                    "type": "object",
                    "properties": {
                        "type": { "const": "http" },
                        "method": { "enum": ["POST"] },
                        "bodyType": { "enum": [body_type] },
                        "body": { "anyOf": [listed_schema(&offer.offer.input_schema), { "const": body }] },
                    },
                    "required": ["type", "method", "bodyType", "body"],
                },
            },
            "required": ["input"],
        },
    })
}

pub(super) fn resource_of(offer: Option<&OpenOffer>, url: String) -> Resource {
    let description = offer.map_or("", |it| &it.offer.description);
    Resource {
        description: format!("{description:.MAX_LISTED_DESCRIPTION_CHARS$}"),
        media_type: offer.map_or("text/plain", output_type_of).into(),
        // A2A's body is a message, and not the input.
        listing: offer.filter(|_| !url.ends_with(A2A_PATH)).map(listing_of),
        url,
    }
}

impl WebSeller {
    /// Each at its highest major, which is what its name alone gets.
    pub(super) fn open_offers(&self) -> Vec<OpenOffer> {
        let mut offers = Vec::from_iter(self.offers.watch_open().borrow().values().rev().cloned());
        offers.dedup_by(|lower, higher| lower.id.name == higher.id.name);
        offers.reverse();
        offers
    }

    fn card(&self, name: &str, description: &str, endpoint: &str, offers: &[OpenOffer]) -> Value {
        let skill = |offer: &OpenOffer| {
            let input_type =
                if is_json(&offer.offer.input_schema) { "application/json" } else { "text/plain" };
            let root = offer.id.name.trim_start_matches("x.").split('.').next();
            json!({
                "id": offer.id.name,
                "name": offer.id.name,
                "description": if offer.offer.description.is_empty() { &offer.id.name } else { &offer.offer.description },
                "tags": Vec::from_iter(offer.offer.tags.iter().map(String::as_str).chain(root)),
                "inputModes": [input_type],
                "outputModes": [output_type_of(offer)],
            })
        };
        let prices = offers.iter().map(|offer| (offer.id.name.clone(), json!(offer.price)));
        let payment = json!({
            "uri": PAID_BY_X402,
            "description": "A skill that has a price answers with HTTP 402, which is paid by x402",
            "required": false,
            "params": {
                "x402": self.x402.sides().is_ok(),
                "unit": self.live.load().unit(),
                "prices": serde_json::Map::from_iter(prices),
            },
        });
        json!({
            "name": name,
            "description": description,
            "version": env!("CARGO_PKG_VERSION"),
            "supportedInterfaces": [{
                "url": self.address_of(endpoint),
                "protocolBinding": a2a::TRANSPORT_PROTOCOL_JSONRPC,
                "protocolVersion": a2a::VERSION,
            }],
            "capabilities": { "streaming": true, "pushNotifications": false, "extensions": [payment] },
            "defaultInputModes": ["text/plain", "application/json"],
            "defaultOutputModes": ["text/plain", "application/json"],
            "skills": Vec::from_iter(offers.iter().map(skill)),
        })
    }
}

pub(super) async fn card_of_agent(State(seller): State<Arc<WebSeller>>) -> Json<Value> {
    let description = seller.live.load().relay.description.clone();
    Json(seller.card(&seller.identity.name, &description, A2A_PATH, &seller.open_offers()))
}

pub(super) async fn card_of_offer(
    State(seller): State<Arc<WebSeller>>,
    Path(name): Path<String>,
) -> Result<Json<Value>, Failure> {
    let offer = seller.offers.open_offer(&name);
    let offer = offer.ok_or_else(|| Failure::NotFound(format!("{name:.200} is not on offer")))?;
    let endpoint = format!("{OFFERS_PATH}/{name}{A2A_PATH}");
    Ok(Json(seller.card(
        &offer.id.name,
        &offer.offer.description,
        &endpoint,
        std::slice::from_ref(&offer),
    )))
}

/// The offers that are sold by x402, in the form of a facilitator's list.
pub(super) async fn listing(
    State(seller): State<Arc<WebSeller>>,
    uri: Uri,
) -> Result<Json<Value>, Failure> {
    let sides =
        seller.x402.sides().map_err(|_| Failure::NotFound("the agent takes no x402".into()))?;
    let domain = sides.token.domain().await.map_err(Failure::unavailable)?;
    let query = query_of(&uri);
    let number =
        |wanted: &str| query.iter().find(|(name, _)| name == wanted)?.1.parse::<usize>().ok();
    let offset = number("offset").unwrap_or(0);
    let limit = number("limit").unwrap_or(LISTED_AT_ONCE).min(LISTED_AT_ONCE);
    let mut offers = seller.open_offers();
    offers.retain(|offer| !offer.price.is_zero());
    let item = |offer: &OpenOffer| {
        let resource = resource_of(
            Some(offer),
            seller.address_of(&format!("{OFFERS_PATH}/{}", offer.id.name)),
        );
        json!({
            "resource": resource.url,
            "type": "http",
            "x402Version": Version::Two.number(),
            "accepts": [sides.checkout.terms(offer.price).to_json(Version::Two, domain, &resource)],
            "description": resource.description,
            "mimeType": resource.media_type,
            "tags": offer.offer.tags,
            "lastUpdated": timestamp(Clock::now().seconds()),
            "extensions": { "bazaar": resource.listing },
        })
    };
    Ok(Json(json!({
        "x402Version": Version::Two.number(),
        "items": Vec::from_iter(offers.iter().skip(offset).take(limit).map(item)),
        "pagination": { "limit": limit, "offset": offset, "total": offers.len() },
    })))
}
