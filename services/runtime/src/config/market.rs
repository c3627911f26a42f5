//! The tables of `stoa.toml` about selling and finding work. docs/selling.md describes an offer's keys.

use std::collections::BTreeMap;

use reqwest::Method;
use reqwest::header::HeaderName;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use stoa_identity::{PublicKey, kind};
use stoa_market::{
    CapabilityId, DataRetention, Geo, MAX_EXAMPLES, PricingModel, Schema, parse_version,
};
use stoa_settlement::Amount;

use super::{Age, Check, Config, MIB, check_url, require};
use crate::error::{Error, ErrorKind, Result, invalid};

pub const DEFAULT_MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";
/// The most that an input or an output may be as text. A larger one is a file.
pub const MAX_TEXT_BYTES: u64 = MIB;
const MAX_FILE_BYTES: u64 = MIB * MIB;
const MAX_TIME_LIMIT_SECONDS: u64 = 7 * 86_400;

table! {
    /// `[market]`.
    MarketConfig {
        /// The model for search by meaning: a name on Hugging Face, a folder, or `none`.
        model: String = DEFAULT_MODEL.into(),
        /// For each `name@vMAJOR`, the provider whose schemas it means, whoever claimed it first.
        canonical: BTreeMap<String, String> = BTreeMap::new(),
        /// The most capabilities to index. Those from outside the follow graph may take half.
        max_capabilities: u32 = 200_000,
    }
}

table! {
    /// `[offers.LABEL]`: work for sale, done by one of `command`, `url` and `chat`.
    #[derive(schemars::JsonSchema)]
    Offer {
        /// The capability's name, if not the label.
        name: Option<String> = None,
        /// `MAJOR.MINOR`.
        version: String = "1.0".into(),
        /// What it does, in the words that a buyer would use.
        description: String = String::new(),
        /// Up to 20 requests that it fits, in a buyer's words. Searches find it better by them.
        examples: Vec<String> = Vec::new(),
        /// For filtering searches.
        tags: Vec<String> = Vec::new(),
        /// The languages that it takes, such as `ja`.
        languages: Vec<String> = Vec::new(),
        /// The kind of its requests. 0 stands for 5050 with `chat`, and otherwise 5999.
        kind: u16 = 0,
        /// What `price` is for.
        pricing: PricingModel = PricingModel::PerRequest,
        /// In units. With `chat` it is 1000 a request by default.
        price: Option<Amount> = None,
        /// The least that a negotiation may bring the price of a job down to. It is not published.
        floor: Option<Amount> = None,
        /// The types of intent that it handles, beside a RequestService that names it.
        intents: Vec<String> = Vec::new(),
        /// How many tokens or seconds `price` buys.
        per: u64 = 1,
        /// The most that one metered job costs.
        cap: Option<Amount> = None,
        /// How long a subscription lasts.
        period: Age = Age::hours(30 * 24),
        /// The most that one payer is charged in a session.
        max_per_session: Option<Amount> = None,
        /// How long a session lasts, from its first job.
        session: Age = Age::hours(1),
        /// How long one job may run.
        time_limit: Age = Age::from_seconds(60),
        /// How many jobs may run at once.
        parallel: u32 = 4,
        /// The p95 that it declares, in milliseconds. 0 declares none.
        latency_ms: u64 = 0,
        /// A JSON Schema, as JSON text or a table. By default any text.
        #[serde(deserialize_with = "json_or_table")]
        input_schema: Option<String> = None,
        /// The same for the result.
        #[serde(deserialize_with = "json_or_table")]
        output_schema: Option<String> = None,
        /// The largest input. Past 1 MiB it must be a file.
        max_input_bytes: u64 = MAX_TEXT_BYTES,
        /// The largest output. Past 1 MiB it is a file.
        max_output_bytes: u64 = MAX_TEXT_BYTES,
        /// The media type of an output that is a file, unless its endpoint says.
        output_type: Option<String> = None,
        /// Whether a buyer may read the output as it comes. By default only with `chat`.
        stream: Option<bool> = None,
        /// How long a result is kept.
        retention: DataRetention = DataRetention::Day,
        /// Declares that what does the work keeps its inputs.
        logs_inputs: bool = false,
        /// What it says of its own quality, such as `self_reported_precision`: JSON text or a table.
        #[serde(deserialize_with = "json_or_table")]
        quality: Option<String> = None,
        /// The countries that it will not serve, as ISO 3166 codes. It is declared, and not enforced.
        geo_restrictions: Vec<String> = Vec::new(),
        /// Where it is done: `lat`, `lon` and `radiusKm`, or `zip`, as JSON text or a table.
        #[serde(deserialize_with = "json_or_table")]
        geo: Option<String> = None,
        /// A program and its arguments. It reads the input from standard input, and prints the output.
        command: Vec<String> = Vec::new(),
        /// The folder that it runs in, if not the home folder, or with `sandbox` its scratch folder.
        dir: Option<String> = None,
        /// Hides the home folder from `command`, and gives it a scratch folder. `stoa offer` sets it.
        sandbox: bool = false,
        /// The variables of the agent's environment that it gets, beside `PATH`, `HOME` and the like.
        env: Vec<String> = Vec::new(),
        /// An HTTP endpoint, to which the input is sent. `{name}` in its path is a parameter.
        url: Option<String> = None,
        /// The HTTP method for `url`, if not POST.
        method: Option<String> = None,
        /// Headers for `url` or `chat`, each as `HEADER=VARIABLE` of the agent's environment.
        header_env: Vec<String> = Vec::new(),
        /// The tool that does the work, where `command` or `url` is an MCP server.
        mcp_tool: Option<String> = None,
        /// The base URL of an OpenAI-compatible API, such as `https://example.com/v1`.
        chat: Option<String> = None,
        /// The model's name in that API.
        model: Option<String> = None,
        /// Its system prompt.
        system: Option<String> = None,
        /// The most tokens that it may write.
        max_tokens: u32 = 1024,
        /// The environment variable that holds the bearer token for `url` or `chat`.
        key_env: Option<String> = None,
    }
}

fn json_or_table<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(match Value::deserialize(from)? {
        Value::Null => None,
        Value::String(json) => Some(json),
        table => Some(table.to_string()),
    })
}

/// NIP-90's kinds, and ephemeral ones that mean nothing else here. A buyer signs a request with its
/// own key, so no kind will do that could pass for a note, a list or a login of the buyer's.
pub fn is_for_work(kind: u16) -> bool {
    kind::is_job_request(kind) || (25_000..kind::BUILT_IN_JOB).contains(&kind)
}

/// By default, any text.
pub fn schema_of(json: &Option<String>) -> Result<Schema> {
    let json = json.as_deref().unwrap_or(r#"{"type":"string"}"#);
    let json = serde_json::from_str(json)
        .map_err(|error| ErrorKind::Invalid.about("it is not JSON", error))?;
    Schema::new(json).map_err(Error::invalid)
}

fn check_json<T: serde::de::DeserializeOwned>(
    json: &Option<String>,
    is_right: fn(&T) -> bool,
    rule: &str,
) -> Result<()> {
    let fits = |json: &String| serde_json::from_str(json).is_ok_and(|value| is_right(&value));
    require(json.as_ref().is_none_or(fits), rule)
}

impl Offer {
    /// Work that costs so many units a request, and takes and gives any text.
    ///
    /// ```
    /// # use stoa_runtime::config::Offer;
    /// let mut offer = Offer::new("text.shout", "Rewrites text in capital letters", 25);
    /// offer.command = vec!["tr".into(), "a-z".into(), "A-Z".into()];
    /// ```
    pub fn new(name: impl Into<String>, description: impl Into<String>, price: u64) -> Self {
        let name = Some(name.into());
        let description = description.into();
        Self { name, description, price: Some(price.into()), ..Self::default() }
    }

    #[doc(hidden)]
    pub fn id(&self) -> Result<CapabilityId> {
        let major = parse_version(&self.version).map_err(Error::invalid)?;
        CapabilityId::new(self.name.as_deref().unwrap_or_default(), major).map_err(Error::invalid)
    }

    #[doc(hidden)]
    pub fn request_kind(&self) -> u16 {
        match self.kind {
            0 if self.chat.is_some() => 5050,
            0 => stoa_identity::kind::ANY_JOB,
            kind => kind,
        }
    }

    #[doc(hidden)]
    pub fn streams(&self) -> bool {
        self.stream.unwrap_or(self.chat.is_some())
    }

    /// This offer with some of its keys set, by their names and JSON values.
    #[doc(hidden)]
    pub fn with_keys(&self, keys: &serde_json::Map<String, Value>) -> Result<Self> {
        let mut fields = serde_json::to_value(self).map_err(Error::invalid)?;
        for (key, value) in keys {
            fields[key] = value.clone();
        }
        serde_path_to_error::deserialize(fields).map_err(Error::invalid)
    }

    #[doc(hidden)]
    pub fn http_method(&self) -> Result<Method> {
        let Some(name) = &self.method else { return Ok(Method::POST) };
        let method = name.to_ascii_uppercase().parse().ok().filter(|it| it != Method::CONNECT);
        method.ok_or_else(|| invalid("it is an HTTP method, such as GET or PUT"))
    }

    /// Each header of `header_env`, with the name of its variable.
    #[doc(hidden)]
    pub fn header_variables(&self) -> Result<Vec<(HeaderName, String)>> {
        let read = |entry: &String| {
            let (header, variable) = entry.split_once('=')?;
            let variable = variable.trim();
            let is_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
            let is_variable = !variable.is_empty() && variable.chars().all(is_name);
            Some((header.trim().parse().ok().filter(|_| is_variable)?, variable.into()))
        };
        // The entry is not quoted, as it may be a secret that was put here by mistake.
        let all: Option<_> = self.header_env.iter().map(read).collect();
        all.ok_or_else(|| invalid("write HEADER=VARIABLE, such as X-Api-Key=WEATHER_KEY"))
    }

    /// Of each key by itself, so that they can be set in any order.
    #[doc(hidden)]
    pub fn checks(&self) -> Vec<(&'static str, Result<()>)> {
        let size =
            |bytes| require((1..=MAX_FILE_BYTES).contains(&bytes), "it is from 1 to 1099511627776");
        let length = |age: Age| {
            require(age.seconds().is_some_and(|seconds| seconds > 0), "give a length of time")
        };
        let is_country =
            |code: &String| code.len() == 2 && code.bytes().all(|c| c.is_ascii_uppercase());
        let time_limit = self.time_limit.seconds().unwrap_or(0);
        vec![
            (
                "name",
                self.name
                    .as_deref()
                    .map_or(Ok(()), |name| CapabilityId::new(name, 1).map(drop))
                    .map_err(Error::invalid),
            ),
            ("version", parse_version(&self.version).map(drop).map_err(Error::invalid)),
            (
                "kind",
                require(
                    self.kind == 0 || is_for_work(self.kind),
                    "it is from 5000 to 5999, or from 25000 to 25899",
                ),
            ),
            (
                "floor",
                require(
                    self.floor
                        .zip(self.cap.or(self.price))
                        .is_none_or(|(floor, price)| floor <= price),
                    "it must not be over the price",
                ),
            ),
            ("examples", require(self.examples.len() <= MAX_EXAMPLES, "there are at most 20")),
            ("quality", check_json(&self.quality, Value::is_object, "it is a JSON object")),
            (
                "geo",
                check_json(
                    &self.geo,
                    Geo::is_on_earth,
                    "it has lat and lon in degrees, and radiusKm, or zip",
                ),
            ),
            (
                "geo_restrictions",
                require(
                    self.geo_restrictions.iter().all(is_country),
                    "each is a country's two capitals, such as NZ",
                ),
            ),
            ("intents", self.intents.iter().try_for_each(|name| check_intent_type(name))),
            ("per", require(self.per > 0, "it must be at least 1")),
            ("period", length(self.period)),
            ("session", length(self.session)),
            (
                "time_limit",
                require((1..=MAX_TIME_LIMIT_SECONDS).contains(&time_limit), "it is from 1s to 7d"),
            ),
            ("parallel", require(self.parallel > 0, "it must be at least 1")),
            ("input_schema", schema_of(&self.input_schema).map(drop)),
            ("output_schema", schema_of(&self.output_schema).map(drop)),
            ("max_input_bytes", size(self.max_input_bytes)),
            ("max_output_bytes", size(self.max_output_bytes)),
            (
                "output_type",
                require(
                    self.output_type.as_deref().is_none_or(stoa_spool::FileRef::is_media_type),
                    "it is a media type, such as image/png",
                ),
            ),
            ("url", check_url(&self.url)),
            ("method", self.http_method().map(drop)),
            ("header_env", self.header_variables().map(drop)),
            ("chat", check_url(&self.chat)),
            ("max_tokens", require(self.max_tokens > 0, "it must be at least 1")),
        ]
    }
}

pub fn check_intent_type(name: &str) -> Result<()> {
    let is_right = name.contains(':') || stoa_market::ainp::intent_uri(name).is_some();
    require(is_right, &format!("{name:.80} is none of the six types of intent, nor a schema's URI"))
}

impl MarketConfig {
    fn choice(name: &str, key: &str) -> Result<(CapabilityId, PublicKey)> {
        Ok((
            CapabilityId::parse(name).map_err(Error::invalid)?,
            PublicKey::parse_lenient(key).map_err(Error::invalid)?,
        ))
    }

    #[doc(hidden)]
    pub fn overrides(&self) -> BTreeMap<CapabilityId, PublicKey> {
        self.canonical.iter().filter_map(|(name, key)| Self::choice(name, key).ok()).collect()
    }
}

impl Config {
    /// Each with its label, which is its name if it has no other.
    #[doc(hidden)]
    pub fn named_offers(&self) -> impl Iterator<Item = (&String, Offer)> {
        let named = |label: &String, offer: &Offer| Offer {
            name: offer.name.clone().or(Some(label.clone())),
            ..offer.clone()
        };
        self.offers.iter().map(move |(label, offer)| (label, named(label, offer)))
    }

    pub(super) fn market_checks(&self) -> Vec<Check> {
        let choices = self.market.canonical.iter();
        let mut checks: Vec<Check> = choices
            .map(|(name, key)| {
                (format!("market.canonical.{name}"), MarketConfig::choice(name, key).map(drop))
            })
            .collect();
        for (label, offer) in &self.offers {
            let rule = "a label has no dots; put the capability's name in `name`";
            checks.push((format!("offers.{label}"), require(!label.contains('.'), rule)));
            checks.extend(
                offer
                    .checks()
                    .into_iter()
                    .map(|(key, check)| (format!("offers.{label}.{key}"), check)),
            );
        }
        checks
    }
}
