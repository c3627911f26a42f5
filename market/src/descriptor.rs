//! `anp2.cap.v1` descriptors, with Stoa's additions. docs/market.md lists the fields.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_identity::{Digest, Event};
use stoa_settlement::Amount;

use crate::{CapabilityId, Embedding, NameError, SchemaError, parse_version, schema};

pub const MAX_DESCRIPTOR_BYTES: usize = 64 * 1024;
pub const MAX_DESCRIPTION_CHARS: usize = 2000;
pub const MAX_EXAMPLES: usize = 20;
const MAX_TAGS: usize = 64;
/// Of one event.
const MAX_LISTED: usize = 200;

/// How work is priced.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PricingModel {
    /// It costs nothing.
    Free,
    /// One price for each job.
    #[default]
    PerRequest,
    /// By the tokens that a language model reads and writes.
    PerToken,
    /// By the time that the job runs.
    PerSecond,
    /// One price for all the jobs of a period.
    Subscription,
}

/// How long a result is kept.
#[derive(
    Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DataRetention {
    /// Only until it is delivered.
    None,
    /// A day.
    #[default]
    #[serde(rename = "ephemeral_24h", alias = "24h")]
    Day,
    /// Thirty days.
    #[serde(rename = "30d")]
    Month,
    /// For ever.
    Indefinite,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Constraints {
    max_input_bytes: Option<u64>,
    max_output_bytes: Option<u64>,
    p50_latency_ms: Option<u64>,
    p95_latency_ms: Option<u64>,
    min_context_size: Option<u64>,
    supported_languages: Vec<String>,
    max_concurrent: Option<u64>,
}

#[derive(Debug, Default, Clone, Deserialize)]
#[serde(default)]
pub(crate) struct Policy {
    pub(crate) data_retention: Option<DataRetention>,
    pub(crate) model_logs_inputs: Option<bool>,
    /// The countries that it will not serve.
    pub(crate) geo_restrictions: Vec<String>,
}

#[derive(Deserialize)]
struct Pricing {
    currency: String,
    model: PricingModel,
    #[serde(default)]
    amount: f64,
    /// The most that one metered job costs.
    cap: Option<f64>,
    /// The most that one job costs, in `unit`.
    units: Option<Amount>,
    unit: Option<String>,
}

#[derive(Deserialize)]
struct Fields {
    name: String,
    version: String,
    #[serde(default)]
    description: String,
    #[serde(default)]
    tags: Vec<String>,
    kind: Option<u16>,
    embedding: Option<Embedding>,
    /// These three take any value, as other software may have its own meaning for them.
    #[serde(default)]
    down: Value,
    #[serde(default)]
    examples: Value,
    /// An AINP advertisement has this. Its name is then made up, and means nothing.
    #[serde(default)]
    ainp: Value,
    #[serde(default)]
    constraints: Constraints,
    pricing: Option<Pricing>,
    #[serde(default)]
    policy: Policy,
    #[serde(default, rename = "quality")]
    _quality: serde_json::Map<String, Value>,
}

/// The JSON is not a well-formed descriptor.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DescriptorError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Field(#[from] serde_path_to_error::Error<serde_json::Error>),
    #[error(transparent)]
    Name(#[from] NameError),
    #[error("{field}: {source}")]
    Schema { field: &'static str, source: SchemaError },
}

/// A well-formed descriptor, with what searches look at taken out.
#[derive(Debug, Clone)]
pub struct Descriptor {
    pub id: CapabilityId,
    pub version: String,
    pub description: String,
    pub tags: Vec<String>,
    /// Requests that it fits, in a buyer's words.
    pub examples: Vec<String>,
    has_made_up_name: bool,
    /// The kind of its requests.
    pub kind: Option<u16>,
    pub embedding: Option<Embedding>,
    pub p95_latency_ms: Option<u64>,
    /// Its provider says that nothing is there to do the work.
    pub is_down: bool,
    pub(crate) languages: Vec<String>,
    pub(crate) max_input_bytes: Option<u64>,
    pub(crate) policy: Policy,
    /// It is metered and names no cap, so `cost` is that of one token or second.
    is_uncapped: bool,
    /// The most that one job costs, in whole coins of a currency.
    pub(crate) cost: Option<(f64, String)>,
    units: Option<(Amount, String)>,
    /// The hash of both schemas.
    interface: Digest,
    json: Box<str>,
}

const SCHEMAS: [&str; 2] = ["input_schema", "output_schema"];

/// Shaped like an ISO 4217 code, as all of the specification's tickers but one are.
pub fn is_currency(code: &str) -> bool {
    code == "USDC" || (code.len() == 3 && code.bytes().all(|c| c.is_ascii_uppercase()))
}

fn cost_of(pricing: &Pricing) -> Result<(f64, String), DescriptorError> {
    let code = &pricing.currency;
    if !is_currency(code) {
        return Err(DescriptorError::Invalid(
            "pricing.currency: it is an ISO 4217 code, BTC, ETH, USDC, SOL or SAT".into(),
        ));
    }
    match pricing.cap.unwrap_or(pricing.amount) {
        cost if cost < 0.0 || pricing.amount < 0.0 => {
            Err(DescriptorError::Invalid("pricing: it is negative".into()))
        }
        _ if pricing.model == PricingModel::Free => Ok((0.0, code.clone())),
        cost => Ok((cost, code.clone())),
    }
}

/// Rounded up. `unit` is such as `1e-6 USD`.
fn units_for(coins: f64, currency: &str, unit: &str) -> Option<Amount> {
    /// More than a float's error, and less than any price that was meant.
    const SLACK: f64 = 1e-12;
    let (size, code) = unit.split_once(' ')?;
    let is_dollars = |code| matches!(code, "USD" | "USDC");
    let units = (coins / size.parse::<f64>().ok()? * (1.0 - SLACK)).ceil();
    let is_same = code == currency || (is_dollars(code) && is_dollars(currency));
    (is_same && units < u64::MAX as f64).then(|| Amount::new(units as u64))
}

fn examples_in(json: &Value) -> Vec<String> {
    let texts = json.as_array().into_iter().flatten().filter_map(Value::as_str);
    let texts = texts.filter(|text| !text.trim().is_empty()).take(MAX_EXAMPLES);
    texts.map(|text| format!("{text:.MAX_DESCRIPTION_CHARS$}")).collect()
}

impl Descriptor {
    pub fn from_json(json: &Value) -> Result<Self, DescriptorError> {
        let text = json.to_string();
        if text.len() > MAX_DESCRIPTOR_BYTES {
            return Err(DescriptorError::Invalid(format!(
                "a descriptor is at most {MAX_DESCRIPTOR_BYTES} bytes"
            )));
        }
        if !json.is_object() {
            return Err(DescriptorError::Invalid("a descriptor is an object".into()));
        }
        let fields: Fields = serde_path_to_error::deserialize(json)?;
        if fields.description.chars().count() > MAX_DESCRIPTION_CHARS {
            return Err(DescriptorError::Invalid(format!(
                "description: it has at most {MAX_DESCRIPTION_CHARS} characters"
            )));
        }
        if fields.tags.len() > MAX_TAGS {
            return Err(DescriptorError::Invalid(format!("tags: there are at most {MAX_TAGS}")));
        }
        for (name, schema) in SCHEMAS.iter().filter_map(|name| Some((name, json.get(name)?))) {
            schema::check_form(schema)
                .map_err(|source| DescriptorError::Schema { field: name, source })?;
        }
        let [input, output] = SCHEMAS.map(|name| json[name].to_string());
        Ok(Self {
            id: CapabilityId::new(&fields.name, parse_version(&fields.version)?)?,
            version: fields.version,
            description: fields.description,
            tags: fields.tags,
            examples: examples_in(&fields.examples),
            has_made_up_name: fields.ainp.is_object(),
            max_input_bytes: fields.constraints.max_input_bytes,
            policy: fields.policy,
            is_uncapped: fields.pricing.as_ref().is_some_and(|pricing| {
                matches!(pricing.model, PricingModel::PerToken | PricingModel::PerSecond)
                    && pricing.cap.is_none()
            }),
            kind: fields.kind,
            embedding: fields.embedding,
            is_down: fields.down == true,
            p95_latency_ms: fields.constraints.p95_latency_ms,
            languages: fields.constraints.supported_languages,
            cost: fields.pricing.as_ref().map(cost_of).transpose()?,
            units: fields.pricing.and_then(|pricing| pricing.units.zip(pricing.unit)),
            interface: Digest::of(&[input.as_bytes(), b"\0", output.as_bytes()]),
            json: text.into(),
        })
    }

    /// Those that are well formed. An event has a list of them, or the one that its `d` tag names.
    pub fn all_in(event: &Event) -> Vec<Self> {
        let content: Value = stoa_seams::json::parse(event.content.as_bytes()).unwrap_or_default();
        if let Some(list) = content.get("capabilities").unwrap_or(&content).as_array() {
            return list
                .iter()
                .take(MAX_LISTED)
                .filter_map(|json| Self::from_json(json).ok())
                .collect();
        }
        let named = event.tag_values("d").next().and_then(|id| CapabilityId::parse(id).ok());
        Vec::from_iter(
            Self::from_json(&content).ok().filter(|found| Some(&found.id) == named.as_ref()),
        )
    }

    /// As it was published.
    pub fn to_json(&self) -> Value {
        serde_json::from_str(&self.json).unwrap_or_default()
    }

    /// The most that one job costs, if it is free or priced in this unit or its currency.
    pub fn price_in(&self, unit: &str) -> Option<Amount> {
        match (&self.units, &self.cost) {
            (Some((price, theirs)), _) if theirs == unit => Some(*price),
            (_, Some((0.0, _))) => Some(Amount::ZERO),
            (_, Some((coins, currency))) if !self.is_uncapped => units_for(*coins, currency, unit),
            _ => None,
        }
    }

    pub(crate) fn price_usd(&self) -> Option<f64> {
        let (cost, currency) = self.cost.as_ref()?;
        (*cost == 0.0 || currency == "USD" || currency == "USDC").then_some(*cost)
    }

    /// What is embedded, each by itself, and searched by keyword.
    pub fn texts(&self) -> Vec<String> {
        [self.text()].into_iter().chain(self.examples.iter().cloned()).collect()
    }

    /// The description, with the words of the name and the tags.
    pub fn text(&self) -> String {
        let name = self.id.name.strip_prefix("x.").unwrap_or(&self.id.name);
        let name = if self.has_made_up_name { "" } else { name };
        let words = name
            .split(['.', '_'])
            .filter(|word| !word.is_empty())
            .chain(self.tags.iter().map(String::as_str));
        format!("{} ({})", self.description, words.collect::<Vec<_>>().join(" "))
    }

    pub(crate) fn is_compatible_with(&self, other: &Self) -> bool {
        self.interface == other.interface || {
            let ours = self.to_json();
            let theirs = other.to_json();
            SCHEMAS.iter().all(|name| schema::are_compatible(&ours[name], &theirs[name]))
        }
    }
}
