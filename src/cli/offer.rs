//! `offer`.

use std::path::Path;

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_runtime::config::{Age, Offer};
use stoa_runtime::{Error, Mode, Result, text};
use stoa_settlement::Amount;

use super::Context;
use super::filter::parse_word;
use super::output::note;
use crate::verbs::{self, Name};
use crate::{DataRetention, PricingModel};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Sell the work of a program, an HTTP endpoint or a language model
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
    after_help = "Example: stoa offer text.shout \"Rewrites text in capitals\" --price 25 -- tr a-z A-Z"
)]
pub(super) struct OfferArguments {
    /// The capability's name, such as translate.ja_en; without it, the offers are listed
    name: Option<String>,
    /// What it does, in the words that a buyer would use
    description: Option<String>,
    /// Stop offering it
    #[arg(long, requires = "name", conflicts_with_all = ["description", "price", "command", "url", "chat"])]
    withdraw: bool,
    /// Such as 25, in units, or '$0.01' [default with --chat: 1000]
    #[arg(long, value_name = "N", requires = "name")]
    price: Option<Amount>,
    /// The least that a negotiation may bring the price down to [default: the price]
    #[arg(long, value_name = "N")]
    floor: Option<Amount>,
    /// A type of intent that it handles, such as request-meeting; repeat for more
    #[arg(long = "intent", value_name = "TYPE")]
    intents: Vec<String>,
    /// per_request, per_token, per_second, subscription or free
    #[arg(long, value_name = "MODEL", default_value = "per_request", value_parser = parse_word::<PricingModel>)]
    pricing: PricingModel,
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
    /// How long results are kept: none, 24h, 30d or indefinite
    #[arg(long, default_value = "24h", value_parser = parse_word::<DataRetention>)]
    retention: DataRetention,
    /// An HTTP endpoint that does the work
    #[arg(long, requires = "name")]
    url: Option<String>,
    /// The base URL of an OpenAI-compatible API that does the work
    #[arg(long, value_name = "URL", requires_all = ["name", "model"])]
    chat: Option<String>,
    /// The model's name there
    #[arg(long, requires = "chat")]
    model: Option<String>,
    /// Its system prompt
    #[arg(long, value_name = "TEXT", requires = "chat")]
    system: Option<String>,
    /// The variable, in the running agent's environment, with the token for --url or --chat
    #[arg(long, value_name = "NAME")]
    key_env: Option<String>,
    /// A variable of the running agent's environment that the program gets; repeat for more
    #[arg(long, value_name = "NAME", requires = "command")]
    env: Vec<String>,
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
    fn into_offer(self) -> Result<Offer> {
        let mut offer = Offer::default();
        let here = std::env::current_dir()
            .ok()
            .and_then(|folder| folder.into_os_string().into_string().ok());
        offer.name = self.name;
        offer.version = self.version.unwrap_or(offer.version);
        offer.description = self.description.unwrap_or_default();
        offer.tags = self.tags;
        offer.languages = self.languages;
        offer.kind = self.kind.unwrap_or(offer.kind);
        offer.pricing = self.pricing;
        offer.price = self.price;
        offer.floor = self.floor;
        offer.intents = self.intents;
        offer.per = self.per.unwrap_or(offer.per);
        offer.cap = self.cap;
        offer.period = self.period.unwrap_or(offer.period);
        offer.max_per_session = self.max_per_session;
        offer.time_limit = self.time_limit.unwrap_or(offer.time_limit);
        offer.parallel = self.parallel.unwrap_or(offer.parallel);
        offer.latency_ms = self.latency_ms.unwrap_or(offer.latency_ms);
        offer.input_schema = schema(self.input_schema)?;
        offer.output_schema = schema(self.output_schema)?;
        offer.max_input_bytes = self.max_input_bytes.unwrap_or(offer.max_input_bytes);
        offer.max_output_bytes = self.max_output_bytes.unwrap_or(offer.max_output_bytes);
        offer.output_type = self.output_type;
        offer.stream = (self.stream || self.no_stream).then_some(self.stream);
        offer.retention = self.retention;
        offer.dir = here.filter(|_| !self.command.is_empty());
        offer.command = self.command;
        offer.env = self.env;
        offer.url = self.url;
        offer.chat = self.chat;
        offer.model = self.model;
        offer.system = self.system;
        offer.key_env = self.key_env;
        Ok(offer)
    }
}

impl Context {
    async fn offer(&self, arguments: OfferArguments) -> Result<()> {
        let Some(name) = arguments.name.clone() else { return self.list_offers() };
        if arguments.withdraw {
            let names = self.ask(&verbs::trade::WITHDRAW_OFFER, &Name { name }).await?;
            return names.iter().try_for_each(|name| {
                self.out.result(&json!({ "withdrawn": name }), format_args!("withdrew {name}"))
            });
        }
        let offer = arguments.into_offer()?;
        let adding = async |admin: &crate::admin_client::Admin| {
            Ok((admin.call(&verbs::trade::ADD_OFFER, &offer).await?, admin.is_running()))
        };
        let (name, is_running): (String, bool) = self.with_agent(Mode::Offline, adding).await?;
        if !is_running {
            note("it is for sale once the agent runs");
        }
        self.out.result(&json!({ "offered": name }), format_args!("offering {name}"))
    }

    fn list_offers(&self) -> Result<()> {
        let config = self.home()?.config()?;
        let row = |(label, offer): (&String, Offer)| {
            let name = offer.id().map_or(label.clone(), |id| id.to_string());
            json!({ "capability": name, "kind": offer.request_kind(), "pricing": offer.pricing, "price": offer.price, "description": offer.description })
        };
        let rows: Vec<_> = config.named_offers().map(row).collect();
        self.out.table(&rows, ["CAPABILITY", "KIND", "PRICING", "PRICE", "DESCRIPTION"], |row| {
            ["capability", "kind", "pricing", "price", "description"]
                .map(|field| stoa_runtime::config::plain(&row[field]))
        })
    }
}
