//! `offer`.

use std::path::Path;

use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};
use stoa_runtime::config::{Age, MAX_TEXT_BYTES, Offer, plain};
use stoa_runtime::{Error, Mode, Result, invalid, text};
use stoa_settlement::Amount;
use stoa_trade::{McpOffers, McpRequest, OfferStatus, TrialRequest};

use super::Context;
use super::filter::{parse_tag, parse_word};
use super::output::note;
use crate::admin_client::Admin;
use crate::verbs::offers::OfferChange;
use crate::verbs::{self, Name};
use crate::{DataRetention, PricingModel};

const EXAMPLES: &str = "\
Examples:
  stoa offer text.shout \"Rewrites text in capitals\" --price 25 -- tr a-z A-Z
  stoa offer text.shout --try hello
  stoa offer text.shout --price 30          with no program, --url or --chat, only the price changes";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Sell the work of a program, an HTTP endpoint, an MCP server or a language model
    Offer(Box<OfferArguments>),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Offer(arguments) => context.offer(*arguments).await,
        }
    }
}

#[derive(Args)]
#[command(
    after_help = EXAMPLES
)]
pub(super) struct OfferArguments {
    /// The capability's name, such as translate.ja_en; without it, the offers are listed
    name: Option<String>,
    /// What it does, in the words that a buyer would use
    description: Option<String>,
    /// Stop offering it
    #[arg(long, requires = "name", conflicts_with_all = ["description", "price", "command", "url", "chat"])]
    withdraw: bool,
    /// Run one job here, free, and change nothing; - is standard input
    #[arg(long = "try", value_name = "INPUT", requires = "name", conflicts_with_all = ["withdraw", "mcp"])]
    trial: Option<String>,
    /// A parameter for --try; repeat for more
    #[arg(short, long = "param", value_name = "NAME=VALUE", value_parser = parse_tag, requires = "trial")]
    params: Vec<(String, String)>,
    /// Such as 25, in units, or '$0.01' [default with --chat: 1000]
    #[arg(long, value_name = "N", requires = "name")]
    price: Option<Amount>,
    /// The least that a negotiation may bring the price down to [default: the price]
    #[arg(long, value_name = "N")]
    floor: Option<Amount>,
    /// A type of intent that it handles, such as request-meeting; repeat for more
    #[arg(long = "intent", value_name = "TYPE")]
    intents: Vec<String>,
    /// per_request, per_token, per_second, subscription or free [default: per_request]
    #[arg(long, value_name = "MODEL", value_parser = parse_word::<PricingModel>)]
    pricing: Option<PricingModel>,
    /// How many tokens or seconds the price buys [default: 1]
    #[arg(long, value_name = "N")]
    per: Option<u64>,
    /// The most that one metered job costs
    #[arg(long, value_name = "N")]
    cap: Option<Amount>,
    /// How long a subscription lasts [default: 30d]
    #[arg(long, value_name = "AGE")]
    period: Option<Age>,
    /// The most that one payer is charged in an hour
    #[arg(long, value_name = "N")]
    max_per_session: Option<Amount>,
    /// How long one job may run [default: 60s]
    #[arg(long, value_name = "AGE")]
    time_limit: Option<Age>,
    /// How many jobs may run at once [default: 4]
    #[arg(long, value_name = "N")]
    parallel: Option<u32>,
    /// The kind of its requests [default: 5999, or 5050 with --chat]
    #[arg(short, long)]
    kind: Option<u16>,
    /// MAJOR.MINOR [default: 1.0]
    #[arg(long)]
    version: Option<String>,
    /// A request that it fits, in a buyer's words; repeat for up to 20
    #[arg(long = "example", value_name = "TEXT")]
    examples: Vec<String>,
    /// What it says of its own quality, such as {"self_reported_precision": 0.9}
    #[arg(long, value_name = "JSON")]
    quality: Option<String>,
    /// A country that it will not serve, such as NZ; repeat for more
    #[arg(long = "geo-restriction", value_name = "CODE")]
    geo_restrictions: Vec<String>,
    /// Where it is done, such as {"lat": 59.9, "lon": 10.7, "radiusKm": 30}
    #[arg(long, value_name = "JSON")]
    geo: Option<String>,
    /// A tag for searches; repeat for more
    #[arg(short, long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// A language that it takes; repeat for more
    #[arg(long = "language", value_name = "CODE")]
    languages: Vec<String>,
    /// The p95 to declare
    #[arg(long, value_name = "N")]
    latency_ms: Option<u64>,
    /// A JSON Schema, or a file with one [default: any text]
    #[arg(long, value_name = "SCHEMA")]
    input_schema: Option<String>,
    /// The same for the result
    #[arg(long, value_name = "SCHEMA")]
    output_schema: Option<String>,
    /// The largest input; past 1 MiB it must be a file [default: 1048576]
    #[arg(long, value_name = "N")]
    max_input_bytes: Option<u64>,
    /// The largest output; past 1 MiB it is a file [default: 1048576]
    #[arg(long, value_name = "N")]
    max_output_bytes: Option<u64>,
    /// The media type of an output that is a file
    #[arg(long, value_name = "TYPE")]
    output_type: Option<String>,
    /// Let buyers read the output as it comes [default with --chat]
    #[arg(long)]
    stream: bool,
    /// Do not, though it has --chat
    #[arg(long, conflicts_with = "stream")]
    no_stream: bool,
    /// How long results are kept: none, 24h, 30d or indefinite [default: 24h]
    #[arg(long, value_parser = parse_word::<DataRetention>)]
    retention: Option<DataRetention>,
    /// An HTTP endpoint that does the work; {name} in its path is a parameter
    #[arg(long, requires = "name")]
    url: Option<String>,
    /// The HTTP method for --url [default: POST]
    #[arg(long, conflicts_with_all = ["chat", "mcp", "command"])]
    method: Option<String>,
    /// A header for --url or --chat, from the running agent's environment; repeat for more
    #[arg(long, value_name = "HEADER=VARIABLE", conflicts_with = "command")]
    header_env: Vec<String>,
    /// The program or --url is an MCP server: sell each of its tools, as NAME.TOOL
    #[arg(long, requires = "name", conflicts_with_all = ["withdraw", "chat", "input_schema", "output_schema", "stream"])]
    mcp: bool,
    /// Sell just this tool; repeat for more
    #[arg(long, value_name = "TOOL", requires = "mcp", conflicts_with = "except")]
    only: Vec<String>,
    /// Do not sell this tool; repeat for more
    #[arg(long, value_name = "TOOL", requires = "mcp")]
    except: Vec<String>,
    /// The base URL of an OpenAI-compatible API that does the work
    #[arg(long, value_name = "URL", requires_all = ["name", "model"])]
    chat: Option<String>,
    /// The model's name there
    #[arg(long, conflicts_with_all = ["url", "command"])]
    model: Option<String>,
    /// Its system prompt
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["url", "command"])]
    system: Option<String>,
    /// The variable, in the running agent's environment, with the token for --url or --chat
    #[arg(long, value_name = "NAME")]
    key_env: Option<String>,
    /// A variable of the running agent's environment that the program gets; repeat for more
    #[arg(long, value_name = "NAME", conflicts_with_all = ["url", "chat"])]
    env: Vec<String>,
    /// Hide the agent's home from the program, and give it a scratch folder as TMPDIR [default with a program]
    #[arg(long, conflicts_with_all = ["url", "chat"])]
    sandbox: bool,
    /// Let it reach all that the agent can, the secret key too
    #[arg(long, conflicts_with_all = ["sandbox", "url", "chat"])]
    no_sandbox: bool,
    /// A program that does the work, run in this folder, with the input on standard input
    #[arg(last = true, requires = "name")]
    command: Vec<String>,
}

fn schema(given: Option<String>) -> Result<Option<String>> {
    let read = |text: String| match text.trim_start().starts_with('{') {
        true => Ok(text),
        false => {
            let read = text::read_file(Path::new(&text), stoa_market::MAX_DESCRIPTOR_BYTES as u64);
            read.map_err(|error| Error::file(Path::new(&text), error))
        }
    };
    given.map(read).transpose()
}

impl OfferArguments {
    fn says_what_does_the_work(&self) -> bool {
        !self.command.is_empty() || self.url.is_some() || self.chat.is_some()
    }

    /// The keys of an offer that were given, but for its name.
    fn given_keys(&self) -> Result<Map<String, Value>> {
        let here = std::env::current_dir().ok().filter(|_| !self.command.is_empty());
        let says_sandbox = self.sandbox || self.no_sandbox || !self.command.is_empty();
        let all = [
            ("version", json!(self.version)),
            ("description", json!(self.description)),
            ("examples", json!(self.examples)),
            ("quality", json!(self.quality)),
            ("geo_restrictions", json!(self.geo_restrictions)),
            ("geo", json!(self.geo)),
            ("tags", json!(self.tags)),
            ("languages", json!(self.languages)),
            ("kind", json!(self.kind)),
            ("pricing", json!(self.pricing)),
            ("price", json!(self.price)),
            ("floor", json!(self.floor)),
            ("intents", json!(self.intents)),
            ("per", json!(self.per)),
            ("cap", json!(self.cap)),
            ("period", json!(self.period)),
            ("max_per_session", json!(self.max_per_session)),
            ("time_limit", json!(self.time_limit)),
            ("parallel", json!(self.parallel)),
            ("latency_ms", json!(self.latency_ms)),
            ("input_schema", json!(schema(self.input_schema.clone())?)),
            ("output_schema", json!(schema(self.output_schema.clone())?)),
            ("max_input_bytes", json!(self.max_input_bytes)),
            ("max_output_bytes", json!(self.max_output_bytes)),
            ("output_type", json!(self.output_type)),
            ("stream", json!((self.stream || self.no_stream).then_some(self.stream))),
            ("retention", json!(self.retention)),
            ("command", json!(self.command)),
            ("dir", json!(here.as_deref().and_then(Path::to_str))),
            ("sandbox", json!(says_sandbox.then_some(!self.no_sandbox))),
            ("env", json!(self.env)),
            ("url", json!(self.url)),
            ("method", json!(self.method)),
            ("header_env", json!(self.header_env)),
            ("chat", json!(self.chat)),
            ("model", json!(self.model)),
            ("system", json!(self.system)),
            ("key_env", json!(self.key_env)),
        ];
        let given = all.into_iter().filter(|(_, value)| !value.is_null() && *value != json!([]));
        Ok(given.map(|(key, value)| (key.into(), value)).collect())
    }

    fn whole_offer(&self) -> Result<Offer> {
        let mut offer = Offer::default().with_keys(&self.given_keys()?)?;
        offer.name.clone_from(&self.name);
        Ok(offer)
    }
}

impl Context {
    async fn offer(&self, arguments: OfferArguments) -> Result<()> {
        let Some(name) = arguments.name.clone() else { return self.list_offers().await };
        if arguments.withdraw {
            let names = self.ask(&verbs::offers::WITHDRAW, &Name { name }).await?;
            return names.iter().try_for_each(|name| {
                self.out.result(&json!({ "withdrawn": name }), format_args!("withdrew {name}"))
            });
        }
        if let Some(input) = &arguments.trial {
            return self.try_offer(name, input, &arguments).await;
        }
        self.with_agent(Mode::Offline, async |admin| {
            let names = put_on_offer(admin, name, &arguments).await?;
            if !admin.is_running() {
                note("it is for sale once the agent runs");
            }
            // The price is shown, because a shell turns an unquoted $25 into 5.
            let mut offers = admin.call(&verbs::offers::LIST, &()).await?;
            offers.retain(|offer| names.contains(&offer.capability));
            offers.iter().try_for_each(|offer| {
                let OfferStatus { capability, most, problem, .. } = offer;
                problem
                    .iter()
                    .for_each(|problem| note(format_args!("{capability} will fail: {problem}")));
                let price = match most.filter(|most| !most.is_zero()) {
                    Some(most) if offer.price.is_none_or(|it| it == most) => {
                        format!("at {}", self.out.money(most))
                    }
                    Some(most) => format!("at up to {}", self.out.money(most)),
                    None => "free".into(),
                };
                self.out.result(
                    &json!({ "offered": capability }),
                    format_args!("offering {capability} {price}"),
                )
            })
        })
        .await
    }

    async fn try_offer(&self, name: String, input: &str, arguments: &OfferArguments) -> Result<()> {
        let input = match input {
            "-" => text::read_input(std::io::stdin(), MAX_TEXT_BYTES).map_err(Error::invalid)?,
            text => text.into(),
        };
        let offer = match arguments.says_what_does_the_work() {
            true => {
                let mut offer = arguments.whole_offer()?;
                offer.price.get_or_insert_default();
                Some(offer)
            }
            false if arguments.given_keys()?.is_empty() => None,
            false => return Err(invalid("--try changes nothing, so change the offer first")),
        };
        let request = TrialRequest { name, input, params: arguments.params.clone(), offer };
        let trial = self.ask(&verbs::offers::TRY, &request).await?;
        self.out.json(&trial)?;
        match trial.file {
            Some(file) => self.out.text(format_args!(
                "the result is a file of {} bytes, of the type {}",
                file.size, file.media_type
            )),
            None => self.out.document(&trial.output),
        }
    }

    async fn list_offers(&self) -> Result<()> {
        let home = self.home()?;
        // A list is not worth asking for the passphrase.
        let offers = match home.is_encrypted() && home.try_lock()?.is_some() {
            true => home
                .config()?
                .named_offers()
                .map(|(label, it)| OfferStatus::of(label, it))
                .collect(),
            false => self.ask(&verbs::offers::LIST, &()).await?,
        };
        let header = ["CAPABILITY", "BY", "PRICING", "PRICE", "SOLD", "FAILED", "DESCRIPTION"];
        self.out.table(&offers, header, |offer| {
            let down = if offer.down { " (down)" } else { "" };
            [
                offer.capability.clone(),
                plain(&json!(offer.done_by)) + down,
                plain(&json!(offer.pricing)),
                offer.price.or(offer.most).map(|price| self.out.money(price)).unwrap_or_default(),
                offer.tally.sold.to_string(),
                offer.tally.failed.to_string(),
                format!("{:.80}", offer.description),
            ]
        })
    }
}

/// Gives the names of the offers that were made or changed.
async fn put_on_offer(
    admin: &Admin,
    name: String,
    arguments: &OfferArguments,
) -> Result<Vec<String>> {
    if arguments.mcp {
        let terms = arguments.whole_offer()?;
        let request =
            McpRequest { terms, only: arguments.only.clone(), except: arguments.except.clone() };
        let McpOffers { offered, left_out } = admin.call(&verbs::offers::ADD_MCP, &request).await?;
        for (tool, cause) in left_out {
            note(format_args!("the tool {tool:.80} is left out: {cause}"));
        }
        return Ok(offered);
    }
    if arguments.says_what_does_the_work() {
        return Ok(vec![admin.call(&verbs::offers::ADD, &arguments.whole_offer()?).await?]);
    }
    admin
        .call(&verbs::offers::CHANGE, &OfferChange { name, changes: arguments.given_keys()? })
        .await
}
