//! How many jobs each offer has done and failed, and the list of offers that shows it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_handlers::HandlerError;
use stoa_market::{CapabilityId, PricingModel};
use stoa_runtime::Result;
use stoa_runtime::config::Offer;
use stoa_settlement::{Amount, Ledger, Posting, Record, Records};
use tokio::sync::Notify;

use super::Offers;
use super::published::{Published, Source};
use super::tariff::Tariff;
use super::web::{has_key, unset_variable};

/// The counts are no money, so they are written at most this often, and a crash loses the latest.
const WRITE_INTERVAL: Duration = Duration::from_secs(2);

/// What does an offer's work.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DoneBy {
    Command,
    Url,
    Chat,
    Mcp,
    Worker,
    Function,
}

/// One of this agent's offers.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct OfferStatus {
    /// As `name@vMAJOR`.
    pub capability: String,
    pub kind: u16,
    pub pricing: PricingModel,
    /// As it was set, which for metered work is a rate. A program's metered offer has none.
    pub price: Option<Amount>,
    /// The most that one job costs.
    pub most: Option<Amount>,
    pub description: String,
    pub done_by: DoneBy,
    /// Nothing is there to do its work.
    pub down: bool,
    /// Why every job would fail.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    #[serde(flatten)]
    pub tally: Tally,
}

/// What has become of an offer's jobs.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct Tally {
    pub sold: u64,
    /// Jobs that failed through no fault of their input.
    pub failed: u64,
    /// Those since the last that was sold.
    #[serde(default)]
    pub failed_in_a_row: u64,
    /// What the buyer of the last of those was told.
    pub last_failure: Option<String>,
}

impl Record for Tally {
    const KIND: &'static str = "offer tally";
}

impl Tally {
    fn add(&mut self, later: &Self) {
        self.sold = self.sold.saturating_add(later.sold);
        self.failed = self.failed.saturating_add(later.failed);
        let earlier = if later.sold > 0 { 0 } else { self.failed_in_a_row };
        self.failed_in_a_row = earlier.saturating_add(later.failed_in_a_row);
        self.last_failure = later.last_failure.clone().or(self.last_failure.take());
    }
}

pub(super) struct Sales {
    ledger: Arc<dyn Ledger>,
    /// By capability, since the last write.
    unwritten: Mutex<BTreeMap<String, Tally>>,
    has_news: Notify,
    /// So that a reader finds each job either on disk or among the unwritten.
    turn: tokio::sync::Mutex<()>,
}

/// A job that is running. If it is dropped before it has ended, it counts as `outcome` says.
pub(super) struct Counted<'a> {
    sales: &'a Sales,
    id: &'a CapabilityId,
    pub(super) outcome: Result<(), HandlerError>,
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        let tally = match &self.outcome {
            Ok(()) => Tally { sold: 1, ..Tally::default() },
            Err(error) if error.is_invalid() => return,
            Err(error) => Tally {
                sold: 0,
                failed: 1,
                failed_in_a_row: 1,
                last_failure: Some(error.to_string()),
            },
        };
        self.sales.unwritten.lock().entry(self.id.to_string()).or_default().add(&tally);
        self.sales.has_news.notify_one();
    }
}

impl Sales {
    pub(super) fn new(ledger: &Arc<dyn Ledger>) -> Arc<Self> {
        Arc::new(Self {
            ledger: ledger.clone(),
            unwritten: Mutex::default(),
            has_news: Notify::new(),
            turn: Default::default(),
        })
    }

    /// A streamed job that is dropped has been stopped by its buyer, who pays for what there is.
    pub(super) fn count<'a>(&'a self, id: &'a CapabilityId, is_streamed: bool) -> Counted<'a> {
        let cut_short = HandlerError::failed("it was cut short by its time limit, or cancelled");
        Counted { sales: self, id, outcome: if is_streamed { Ok(()) } else { Err(cut_short) } }
    }

    async fn written(&self, capability: &str) -> Result<Tally> {
        Ok(self.ledger.records().get(capability.as_bytes()).await?.unwrap_or_default())
    }

    async fn tally_of(&self, capability: &str) -> Result<Tally> {
        let _turn = self.turn.lock().await;
        let mut tally = self.written(capability).await?;
        self.unwritten.lock().get(capability).inspect(|later| tally.add(later));
        Ok(tally)
    }

    /// Runs for ever.
    pub(super) async fn keep_on_disk(self: Arc<Self>) {
        loop {
            self.has_news.notified().await;
            tokio::time::sleep(WRITE_INTERVAL).await;
            self.write().await;
        }
    }

    async fn write(&self) {
        let _turn = self.turn.lock().await;
        let news = std::mem::take(&mut *self.unwritten.lock());
        let writing = async {
            let mut posting = Posting::default();
            for (capability, later) in &news {
                let mut tally = self.written(capability).await?;
                tally.add(later);
                posting = Records::put(posting, capability.as_bytes(), &tally, None);
            }
            Result::<()>::Ok(self.ledger.post(posting).await?)
        };
        if !news.is_empty()
            && let Err(error) = writing.await
        {
            tracing::warn!("the latest counts of sales were not kept: {error}");
        }
    }
}

impl OfferStatus {
    /// Of an offer in `stoa.toml`, without its sales.
    pub fn of(label: &str, offer: Offer) -> Self {
        let headers = offer.header_variables().unwrap_or_default();
        let mut variables = offer.key_env.iter().chain(headers.iter().map(|(_, name)| name));
        let problem = variables.find(|name| !has_key(name)).map(|it| unset_variable(it));
        Self {
            capability: offer.id().map_or(label.into(), |id| id.to_string()),
            kind: offer.request_kind(),
            pricing: offer.pricing,
            price: offer.price,
            most: Tariff::of(&offer).ok().map(|tariff| tariff.most),
            done_by: match (&offer.mcp_tool, &offer.url, &offer.chat) {
                (Some(_), ..) => DoneBy::Mcp,
                (_, Some(_), _) => DoneBy::Url,
                (.., Some(_)) => DoneBy::Chat,
                _ => DoneBy::Command,
            },
            description: offer.description,
            down: problem.is_some(),
            problem,
            tally: Tally::default(),
        }
    }

    /// Of an offer that a program has made, which only its descriptor tells of.
    fn of_program(published: &Published, is_open: bool) -> Self {
        let Published { id, descriptor, source } = published;
        let pricing = &descriptor["pricing"];
        let most = Amount::deserialize(&pricing["units"]).ok();
        Self {
            capability: id.to_string(),
            kind: u16::deserialize(&descriptor["kind"]).unwrap_or_default(),
            pricing: PricingModel::deserialize(&pricing["model"]).unwrap_or_default(),
            price: most.filter(|_| pricing["cap"].is_null()),
            most,
            description: descriptor["description"].as_str().unwrap_or_default().into(),
            done_by: if *source == Source::Worker { DoneBy::Worker } else { DoneBy::Function },
            problem: None,
            down: !is_open || descriptor["down"] == true,
            tally: Tally::default(),
        }
    }
}

impl Offers {
    /// The offers of `stoa.toml`, and then those of workers and functions.
    pub async fn statuses(&self) -> Result<Vec<OfferStatus>> {
        let config = self.home.config()?;
        let mut all = Vec::new();
        for (label, offer) in config.named_offers() {
            let missing =
                super::command::check_program(self, &offer).err().map(|it| it.to_string());
            let status = OfferStatus::of(label, offer);
            let problem = status.problem.or(missing);
            all.push(OfferStatus { down: problem.is_some(), problem, ..status });
        }
        for (id, published) in self.published_offers().await? {
            if published.source != Source::Config {
                all.push(OfferStatus::of_program(&published, self.open.borrow().contains_key(&id)));
            }
        }
        for status in &mut all {
            status.tally = self.sales.tally_of(&status.capability).await?;
        }
        Ok(all)
    }

    /// Writes the latest counts of sales, once no more jobs are running.
    pub async fn close(&self) {
        self.sales.write().await;
    }
}
