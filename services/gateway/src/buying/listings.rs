//! Reads what sellers on the web say of themselves: A2A cards, and lists of x402 resources.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::{Digest, PublicKey};
use stoa_market::Via;
use stoa_settlement::Amount;
use url::Url;

use crate::PAID_BY_X402;
use crate::x402::wire::Terms;

const MAX_URL_BYTES: usize = 2048;
const MAX_SKILLS: usize = 200;
const MAX_DESCRIPTION_CHARS: usize = 1000;
const MAX_TAGS: usize = 16;
const MAX_LEVEL_CHARS: usize = 55;
const MAX_HINT_BYTES: usize = 4096;

/// One thing that a seller on the web offers.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct WebOffer {
    /// The capability's name here. It has the host in it, so that no seller takes another's.
    pub(crate) name: String,
    /// An A2A skill's id, or an x402 resource's HTTP method.
    pub(crate) selector: String,
    pub(crate) description: String,
    pub(crate) tags: Vec<String>,
    /// The most that it says that it costs, if this agent can pay that.
    pub(crate) price: Option<Amount>,
    /// What it says of its input.
    pub(crate) input: Value,
}

/// A URL at which work is sold.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seller {
    pub(crate) url: Url,
    pub(crate) via: Via,
    /// It is known to ask for x402.
    pub(crate) is_paid_by_x402: bool,
    pub(crate) offers: Vec<WebOffer>,
}

/// The key that stands for a URL in searches and results.
pub(super) fn key_of(url: &Url) -> PublicKey {
    PublicKey::from_bytes(*Digest::of(&[b"web seller ", url.as_str().as_bytes()]).as_bytes())
}

pub(super) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub(super) fn link(base: &Url, to: &Value) -> Option<Url> {
    let url = base.join(to.as_str().filter(|text| !text.is_empty())?).ok()?;
    (matches!(url.scheme(), "http" | "https") && url.as_str().len() <= MAX_URL_BYTES).then_some(url)
}

/// One level of a capability's name. One that loses letters of its own gains some of their hash.
fn level(text: &str) -> String {
    let words =
        text.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
    let plain = Vec::from_iter(words).join("_").to_ascii_lowercase();
    let is_version =
        plain.strip_prefix('v').is_some_and(|it| it.bytes().all(|c| c.is_ascii_digit()));
    match plain.len() {
        0 if text.is_ascii() => "root".into(),
        1..=MAX_LEVEL_CHARS if text.is_ascii() && !is_version => plain,
        _ => format!("{plain:.46}_{:.8}", Digest::of(&[text.as_bytes()])),
    }
}

fn name_of(via: Via, url: &Url, what: &str) -> String {
    format!("x.{via}.{}.{}", level(url.authority()), level(what))
}

fn first_text<'a>(texts: impl IntoIterator<Item = &'a Value>) -> String {
    let text = texts.into_iter().filter_map(Value::as_str).find(|text| !text.trim().is_empty());
    format!("{:.MAX_DESCRIPTION_CHARS$}", text.unwrap_or_default())
}

fn tags_of(json: &Value) -> Vec<String> {
    items(&json["tags"])
        .filter_map(Value::as_str)
        .take(MAX_TAGS)
        .map(|tag| format!("{tag:.64}"))
        .collect()
}

fn if_short(hint: &Value) -> Value {
    if hint.to_string().len() <= MAX_HINT_BYTES { hint.clone() } else { Value::Null }
}

/// The parameters of the extension by which a Stoa agent's card gives its prices.
pub(super) fn stoa_terms_in(card: &Value) -> Option<&Value> {
    items(&card["capabilities"]["extensions"])
        .find(|it| it["uri"] == PAID_BY_X402)
        .map(|it| &it["params"])
}

/// `None` unless it is a card of A2A 1 with a JSON-RPC interface. A price counts if it is in `unit`.
pub(crate) fn read_card(card_url: &Url, card: &Value, unit: &str) -> Option<Seller> {
    let is_usable = |interface: &&Value| {
        let version = interface["protocolVersion"].as_str().unwrap_or(a2a::VERSION);
        interface["protocolBinding"] == a2a::TRANSPORT_PROTOCOL_JSONRPC
            && version.split('.').next() == Some("1")
    };
    let url = link(card_url, &items(&card["supportedInterfaces"]).find(is_usable)?["url"])?;
    let terms = stoa_terms_in(card).unwrap_or(&Value::Null);
    let offer = |skill: &Value| {
        let id = skill["id"].as_str().filter(|id| id.len() <= MAX_URL_BYTES).unwrap_or_default();
        let price = Amount::deserialize(&terms["prices"][id]).ok();
        WebOffer {
            name: name_of(Via::A2a, &url, id),
            selector: id.into(),
            description: first_text([&skill["description"], &skill["name"], &card["description"]]),
            tags: tags_of(skill),
            price: price.filter(|_| terms["unit"] == unit),
            input: if_short(&skill["examples"]),
        }
    };
    let mut offers = Vec::from_iter(items(&card["skills"]).take(MAX_SKILLS).map(offer));
    if offers.is_empty() {
        offers.push(offer(&Value::Null));
    }
    offers.sort_by(|left, right| left.name.cmp(&right.name));
    offers.dedup_by(|left, right| left.name == right.name);
    Some(Seller { via: Via::A2a, is_paid_by_x402: terms["x402"] == true, url, offers })
}

/// One item of a list of x402 resources, in either version. `cost_of` says what this agent would pay.
pub(crate) fn read_resource(
    list_url: &Url,
    item: &Value,
    cost_of: impl Fn(&Terms) -> Option<Amount>,
) -> Option<Seller> {
    let resource = &item["resource"];
    let url = link(list_url, resource.get("url").unwrap_or(resource))?;
    let first = &item["accepts"][0];
    let input = [&item["extensions"]["bazaar"]["info"]["input"], &first["outputSchema"]["input"]];
    let input = input.into_iter().find(|it| it.is_object()).unwrap_or(&Value::Null);
    if [&item["type"], &input["type"]]
        .iter()
        .any(|kind| kind.as_str().is_some_and(|it| it != "http"))
    {
        return None;
    }
    let prices =
        items(&item["accepts"]).filter_map(Terms::read).filter_map(|terms| cost_of(&terms));
    let method = input["method"].as_str().map(str::to_ascii_uppercase);
    let offer = WebOffer {
        name: name_of(Via::X402, &url, &url[url::Position::BeforePath..]),
        selector: method
            .filter(|it| ["GET", "POST", "PUT", "PATCH", "DELETE"].contains(&it.as_str()))
            .unwrap_or_default(),
        description: first_text([
            &item["description"],
            &resource["description"],
            &first["description"],
            &item["metadata"]["description"],
        ]),
        tags: tags_of(item),
        price: prices.min(),
        input: if_short(input),
    };
    Some(Seller { url, via: Via::X402, is_paid_by_x402: true, offers: vec![offer] })
}

impl Seller {
    /// As the market indexes an offer.
    pub(crate) fn descriptor_of(&self, offer: &WebOffer, config: &stoa_runtime::Config) -> Value {
        let mut json = json!({
            "name": offer.name,
            "version": "1.0",
            "description": offer.description,
            "tags": offer.tags,
            "web": { "url": self.url, "payment": self.is_paid_by_x402.then_some("x402"), "input": offer.input },
        });
        if let Some(price) = offer.price {
            json["pricing"] = json!({
                "currency": config.currency(),
                "model": "per_request",
                "amount": price.units() as f64 / 10_f64.powi(config.asset.scale.into()),
                "units": price,
                "unit": config.unit(),
            });
        }
        json
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use stoa_market::CapabilityId;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_skill_at_any_host_has_a_name(host in "[a-z0-9]{1,60}\\.[a-z]{2,60}", skill in ".{0,200}|v[0-9]*") {
            let name = name_of(Via::X402, &format!("https://{host}:8443").parse().unwrap(), &skill);
            prop_assert_eq!(CapabilityId::new(&name, 1).map(|id| id.name), Ok(name));
        }
    }
}
