//! `find` and `rate`.

use clap::{Args, Subcommand};
use serde_json::json;
use stoa_runtime::config::plain;
use stoa_runtime::{Error, Result};
use stoa_settlement::Amount;
use stoa_trade::{FindRequest, Findings, RateRequest};

use super::Context;
use super::filter::parse_word;
use super::output::{Output, note};
use crate::{DataRetention, Found, Marks, Search, SortBy, Via, verbs};

const USUAL_LIMIT: usize = 20;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Search for work that agents offer
    Find(Find),
    /// Rate an agent, or show the trust in it
    Rate(Rate),
}

impl Command {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Find(arguments) => context.find(arguments).await,
            Self::Rate(arguments) => context.rate(arguments).await,
        }
    }
}

#[derive(Args)]
pub(super) struct Find {
    /// What you want done, in plain words [default: list everything]
    words: Vec<String>,
    /// A capability's name or its first levels, with or without @vMAJOR
    #[arg(long, value_name = "NAME")]
    cap: Option<String>,
    /// Only this agent's
    #[arg(long, value_name = "AGENT")]
    from: Option<String>,
    /// Search what another agent knows of, in place of what this one does
    #[arg(long, value_name = "AGENT")]
    at: Option<String>,
    /// A tag that it must have; repeat for more
    #[arg(short, long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// From 0 to 1
    #[arg(long, value_name = "X")]
    min_trust: Option<f64>,
    /// The least cosine with the words
    #[arg(long, value_name = "X")]
    min_similarity: Option<f32>,
    /// The highest declared p95
    #[arg(long, value_name = "N")]
    max_latency_ms: Option<u64>,
    /// The highest price
    #[arg(long, value_name = "N")]
    max: Option<Amount>,
    /// A language that it must take
    #[arg(long, value_name = "CODE")]
    language: Option<String>,
    /// It must take an input of this many bytes
    #[arg(long, value_name = "N")]
    max_input_bytes: Option<u64>,
    /// The longest that it may keep data: none, 24h, 30d or indefinite
    #[arg(long, value_name = "RETENTION", value_parser = parse_word::<DataRetention>)]
    data_retention: Option<DataRetention>,
    /// What it must say of whether its model keeps inputs
    #[arg(long, value_name = "BOOL")]
    model_logs_inputs: Option<bool>,
    /// A country that it must not refuse, such as NZ
    #[arg(long, value_name = "CODE")]
    country: Option<String>,
    /// With --json, also give the nearest of what does not match, each with "weak": true
    #[arg(long)]
    nearest: bool,
    /// relevance, trust, latency or price
    #[arg(long, value_name = "ORDER", value_parser = parse_word::<SortBy>)]
    sort: Option<SortBy>,
    /// Also show offers whose schemas differ from what their name means
    #[arg(long)]
    conflicts: bool,
    /// At most 200
    #[arg(short, long, value_name = "N", default_value_t = USUAL_LIMIT)]
    limit: usize,
}

#[derive(Args)]
pub(super) struct Rate {
    /// An AGENT, or a seller's DID or URL
    agent: String,
    /// From 0 to 1, for every dimension; with no mark at all, the trust in the agent is shown
    mark: Option<f64>,
    /// It finishes what it takes on
    #[arg(long, value_name = "X")]
    reliability: Option<f64>,
    /// It does and charges what it says
    #[arg(long, value_name = "X")]
    honesty: Option<f64>,
    /// Its results are good
    #[arg(long, value_name = "X")]
    competence: Option<f64>,
    /// It is quick
    #[arg(long, value_name = "X")]
    timeliness: Option<f64>,
    /// Withdraw the rating
    #[arg(long, conflicts_with_all = ["mark", "reliability", "honesty", "competence", "timeliness"])]
    clear: bool,
    /// Vouch that one of its capabilities does what it says
    #[arg(long, value_name = "CAPABILITY")]
    endorse: Option<String>,
}

pub(super) fn words_of(list: &impl serde::Serialize) -> String {
    json!(list).as_array().into_iter().flatten().map(plain).collect::<Vec<_>>().join(",")
}

/// A metered job's price is only its cap, so its rate is shown too.
fn price_of(out: &Output, found: &Found) -> String {
    let Some(price) = found.price else { return "?".into() };
    let pricing = &found.metadata["pricing"];
    let unit = match pricing["model"].as_str() {
        Some("per_token") => "token",
        Some("per_second") => "second",
        _ => return out.money(price),
    };
    let rate = pricing["amount"].as_f64().unwrap_or_default();
    format!(
        "up to {price}, at {:.20} {:.12} a {unit}",
        rate.to_string(),
        plain(&pricing["currency"])
    )
}

fn found_row(out: &Output, found: &Found) -> [String; 7] {
    let down = if found.down { "down " } else { "" };
    let weak = if found.weak { "weak " } else { "" };
    let conflict = if found.is_canonical { "" } else { " conflict" };
    let via = match found.via {
        None => String::new(),
        Some(Via::A2a) if found.metadata["web"]["payment"] == "x402" => " a2a x402 own-word".into(),
        Some(via) => format!(" {via} own-word"),
    };
    [
        found.capability(),
        found.seller().into(),
        price_of(out, found),
        format!("{:.2}", found.trust_score),
        format!("{:.2}", found.score),
        format!("{weak}{down}{}{conflict}{via}", words_of(&found.flags)).trim().into(),
        format!("{:.80}", plain(&found.metadata["description"])),
    ]
}

impl Context {
    async fn find(&self, find: Find) -> Result<()> {
        let mut search = Search::default();
        search.q = Some(find.words.join(" ")).filter(|words| !words.trim().is_empty());
        search.cap = find.cap;
        search.tags = find.tags;
        search.limit = Some(find.limit);
        search.min_trust = find.min_trust;
        search.min_similarity = find.min_similarity;
        search.max_latency_ms = find.max_latency_ms;
        search.max_price = find.max;
        search.supported_language = find.language;
        search.max_input_bytes = find.max_input_bytes;
        search.data_retention = find.data_retention;
        search.model_logs_inputs = find.model_logs_inputs;
        search.country = find.country;
        search.sort_by = find.sort;
        search.include_conflicts = find.conflicts;
        search.validate().map_err(Error::invalid)?;
        let request = FindRequest { agent: find.at, provider: find.from, search };
        let asking = self.ask(&verbs::trade::FIND, &request);
        let Findings { mut results, mut nearest, note: remark, .. } =
            super::output::patiently(asking, "the first search downloads a model of 90 MB…")
                .await?;
        if self.out.is_json && !find.nearest {
            nearest.clear();
        } else if find.limit == USUAL_LIMIT {
            nearest.truncate(stoa_market::DEFAULT_FILL.saturating_sub(results.len()));
        }
        match (results.is_empty(), nearest.is_empty()) {
            (true, true) => note("nothing fits"),
            (true, false) => note("nothing fits well; these are the nearest"),
            (false, _) => {}
        }
        remark.into_iter().for_each(note);
        results.extend(nearest);
        if results.is_empty() {
            return Ok(());
        }
        self.out.table(
            &results,
            ["CAPABILITY", "AGENT", "PRICE", "TRUST", "SCORE", "FLAGS", "DESCRIPTION"],
            |found| found_row(&self.out, found),
        )
    }

    async fn rate(&self, rate: Rate) -> Result<()> {
        let mut marks = Marks::default();
        marks.reliability = rate.reliability.or(rate.mark);
        marks.honesty = rate.honesty.or(rate.mark);
        marks.competence = rate.competence.or(rate.mark);
        marks.timeliness = rate.timeliness.or(rate.mark);
        marks.validate().map_err(Error::invalid)?;
        let marks = Some(marks).filter(|marks| rate.clear || *marks != Marks::default());
        let request = RateRequest { agent: rate.agent, marks, endorse: rate.endorse };
        let trust = self.ask(&verbs::trade::RATE, &request).await?;
        let parts = &trust.dimensions;
        let text = format!(
            "trust in {}: {:.2} (reliability {:.2}, honesty {:.2}, competence {:.2}, timeliness {:.2}) {}",
            request.agent,
            trust.score,
            parts.reliability,
            parts.honesty,
            parts.competence,
            parts.timeliness,
            words_of(&trust.flags)
        );
        self.out.result(&trust, text.trim_end())
    }
}
