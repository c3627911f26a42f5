//! `intent`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};
use stoa_ainp::{Intent, IntentState, IntentStatus};
use stoa_client::{DEFAULT_MAX, Side};
use stoa_runtime::config::{Age, plain};
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid};
use stoa_settlement::Amount;

use super::Context;
use super::market::words_of;
use super::output::{note, time_of};
use crate::verbs::intents::{DiscoverAgents, ReplyToIntent, SendIntent};
use crate::verbs::{self, Name};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Send, read and answer intents
    #[command(subcommand)]
    Intent(IntentVerb),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Intent(verb) => context.intent(verb).await,
        }
    }
}

#[derive(Subcommand)]
pub(super) enum IntentVerb {
    /// Send an intent, and wait for its result unless it is queued
    Send(Box<Send>),
    /// List the intents that have come, or those that were sent
    Inbox {
        #[arg(long)]
        sent: bool,
    },
    /// Answer an intent in the inbox, and be paid for it; an answer to an invoice pays it
    Reply {
        /// Its id, or the start of it
        id: String,
        /// The result, as text or JSON, or the reason for declining
        text: String,
        /// Give its price back
        #[arg(long)]
        decline: bool,
        /// The most to pay, if it is an invoice
        #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
        max: Amount,
    },
    /// Take back an intent that is still queued
    Cancel { id: String },
    /// Ask an index who can do something
    Discover {
        #[arg(required = true)]
        words: Vec<String>,
        /// The index [default: this agent]
        #[arg(long, value_name = "AGENT")]
        via: Option<String>,
    },
    /// List the agents that use this one as their broker, with their credit and any doubts
    Parties,
}

#[derive(Args)]
pub(super) struct Send {
    /// A note's text, a service's input, or any other type's semantics as JSON
    text: String,
    /// An AGENT, or a DID
    #[arg(long, value_name = "WHOM", required_unless_present_any = ["query", "kind"])]
    to: Option<String>,
    /// Have the broker find the recipient by these words
    #[arg(long, value_name = "WORDS", conflicts_with = "to")]
    query: Option<String>,
    /// The broker [default: the AGENT in --to, or else this agent]
    #[arg(long, value_name = "AGENT")]
    via: Option<String>,
    /// One of the six, such as request-meeting, or a custom schema's URI [default: freeform-note]
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Make it a request for this service
    #[arg(long, value_name = "CAPABILITY", conflicts_with = "kind")]
    service: Option<String>,
    /// What it pays for a result, in units
    #[arg(long, value_name = "N", default_value_t = Amount::ZERO)]
    bid: Amount,
    /// The most that a match for --query may ask [default: the bid]
    #[arg(long, value_name = "N")]
    budget: Option<Amount>,
    /// The most to spend, fees included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX.into())]
    max: Amount,
    /// From 0 to 1
    #[arg(long, value_name = "X", default_value_t = 0.5)]
    urgency: f64,
    /// How long it may wait for its recipient, and then for the answer
    #[arg(long, value_name = "AGE", default_value = "1h")]
    ttl: Age,
    /// Hide it and its result from the broker
    #[arg(long, conflicts_with = "query")]
    encrypt: bool,
    /// Fail if the recipient is offline
    #[arg(long)]
    no_queue: bool,
    /// Return once the broker has it; `stoa intent inbox --sent` shows the result
    #[arg(long)]
    no_wait: bool,
}

impl Send {
    fn request(self) -> Result<SendIntent> {
        self.kind
            .as_deref()
            .map_or(Ok(()), stoa_runtime::config::check_intent_type)
            .map_err(Error::invalid)?;
        let mut intent = match (&self.service, self.kind) {
            (Some(capability), _) => Intent::service(capability, self.text),
            (None, Some(kind))
                if self.text.trim_start().starts_with('{')
                    || !matches!(&*kind, "FreeformNote" | "freeform-note") =>
            {
                Intent::new(
                    kind,
                    serde_json::from_str(&self.text).map_err(|error| {
                        invalid(format_args!("the semantics are not JSON: {error}"))
                    })?,
                )
            }
            (None, _) => Intent::note(&self.text),
        };
        let (did, agent) = self.to.map_or((None, None), |to| {
            if to.starts_with("did:") { (Some(to), None) } else { (None, Some(to)) }
        });
        if agent.is_some() && self.via.is_some() {
            return Err(invalid("with --via, name the recipient by its DID")
                .hint("`stoa intent discover` gives DIDs"));
        }
        intent.to = did;
        intent.query = self.query;
        intent.bid = self.bid;
        intent.budget = self.budget.unwrap_or(self.bid);
        intent.urgency = self.urgency;
        intent.ttl = self.ttl;
        intent.timeout = self.ttl;
        intent.encrypted = self.encrypt;
        intent.no_queue = self.no_queue;
        Ok(SendIntent { broker: self.via.or(agent), intent, max: Some(self.max) })
    }
}

fn gist(json: &Value) -> String {
    if let Some(id) = json.get("invoice_id") {
        return format!(
            "{} {} is due, by {}",
            plain(&json["amount"]),
            plain(&json["currency"]),
            plain(id)
        );
    }
    let parts = [&json["body"], &json["output"], &json["details"]["input"], json];
    parts
        .into_iter()
        .find(|part| !part.is_null())
        .map_or(String::new(), |part| stoa_trade::text_of(part.clone()))
}

impl Context {
    async fn intent(&self, verb: IntentVerb) -> Result<()> {
        let say = |status: IntentStatus, text: &str| {
            if text == "answered" && status.kind == "Invoice" {
                note(format_args!(
                    "paid what was due to {}: {}",
                    status.agent,
                    gist(&status.semantics)
                ));
            }
            self.out.result(&status, format_args!("{text} {}", status.id))
        };
        match verb {
            IntentVerb::Send(send) => self.send_intent(!send.no_wait, send.request()?).await,
            IntentVerb::Inbox { sent } => {
                self.list_intents(if sent { Side::Bought } else { Side::Sold }).await
            }
            IntentVerb::Reply { id, text, decline, max } => {
                let result = serde_json::from_str(&text)
                    .ok()
                    .filter(Value::is_object)
                    .unwrap_or_else(|| json!(text));
                say(
                    self.ask(
                        &verbs::intents::REPLY,
                        &ReplyToIntent {
                            id,
                            result,
                            decline: decline.then_some(text),
                            max: Some(max),
                        },
                    )
                    .await?,
                    if decline { "declined" } else { "answered" },
                )
            }
            IntentVerb::Cancel { id } => {
                say(self.ask(&verbs::intents::CANCEL, &Name { name: id }).await?, "cancelled")
            }
            IntentVerb::Discover { words, via } => {
                let matches = self
                    .ask(
                        &verbs::intents::DISCOVER,
                        &DiscoverAgents { broker: via, words: words.join(" ") },
                    )
                    .await?;
                self.out.table(
                    &matches,
                    ["SELLER", "CAPABILITY", "PRICE", "SCORE", "FLAGS", "DESCRIPTION"],
                    |one| {
                        let [capability, price] = [json!(one.capability), json!(one.price)]
                            .map(|value| value.as_str().unwrap_or("?").to_owned());
                        [
                            one.seller.map_or(one.did.clone(), |key| key.to_string()),
                            capability,
                            price,
                            format!("{:.2}", one.score),
                            words_of(&one.flags),
                            format!("{:.80}", one.description),
                        ]
                    },
                )
            }
            IntentVerb::Parties => {
                let parties = self.ask(&verbs::intents::PARTIES, &()).await?;
                self.out.table(&parties, ["DID", "ONLINE", "CREDIT", "RESERVED", "FLAGS"], |one| {
                    [
                        one.did.clone(),
                        if one.online { "yes" } else { "no" }.into(),
                        one.credit.to_string(),
                        one.reserved.to_string(),
                        words_of(&one.flags),
                    ]
                })
            }
        }
    }

    async fn send_intent(&self, waits: bool, request: SendIntent) -> Result<()> {
        let sending = async |admin: &crate::admin_client::Admin| {
            let sent = admin.call(&verbs::intents::SEND, &request).await?;
            if !waits || sent.state == IntentState::Queued {
                return Ok(sent);
            }
            let excuse = format!(
                "waiting for the answer to {}; `stoa intent inbox --sent` will show it too",
                sent.id
            );
            super::output::patiently(
                admin.call(&verbs::intents::AWAIT, &Name { name: sent.id }),
                &excuse,
            )
            .await
        };
        self.show_intent(&self.with_agent(Mode::Visiting, sending).await?)
    }

    pub(super) fn show_intent(&self, status: &IntentStatus) -> Result<()> {
        self.out.json(status)?;
        let id = &status.id;
        let amount = self.out.money(status.amount);
        match status.state {
            IntentState::Failed => Err(ErrorKind::Refused
                .because(status.reason.as_deref().unwrap_or_default())
                .hint("`stoa credit withdraw` fetches a refund from the broker")),
            IntentState::Done => {
                match status
                    .cost
                    .filter(|cost| *cost < status.amount)
                    .map(|cost| self.out.money(cost))
                {
                    Some(cost) => note(format_args!("paid in {amount}, and the work cost {cost}")),
                    None => note(format_args!("paid {amount}")),
                }
                self.out.document(&gist(&status.result))
            }
            state => {
                note(format_args!("paid in {amount}; it is {}", plain(&json!(state))));
                if state == IntentState::Queued {
                    note("a Stoa agent collects it only if that broker is in its ainp.indexes");
                }
                self.out.text(id)
            }
        }
    }

    async fn list_intents(&self, side: Side) -> Result<()> {
        let mut all: Vec<IntentStatus> = self.ask(&verbs::intents::LIST, &()).await?;
        all.retain(|one| one.side == side);
        self.out.table(
            &all,
            ["TIME", "ID", "AGENT", "TYPE", "STATE", "AMOUNT", "SAYS", "ANSWER"],
            |one| {
                let [says, answer] =
                    [gist(&one.semantics), one.reason.clone().unwrap_or(gist(&one.result))]
                        .map(|text| format!("{text:.60}"));
                [
                    time_of(one.time),
                    format!("{:.8}", one.id),
                    format!("{:.20}", one.agent),
                    one.kind.clone(),
                    plain(&json!(one.state)),
                    one.amount.to_string(),
                    says,
                    answer,
                ]
            },
        )
    }
}
