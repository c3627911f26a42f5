//! Searches the registry.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_client::Client;
use stoa_market::{Found, HEALTH, Matches, Purpose, Search, Viewpoint};
use stoa_runtime::{Error, ErrorKind, Mode, Result, off_thread};
use stoa_seams::Clock;
use tokio::time::timeout;

use super::built_in::built_in_job;
use crate::market::Market;

/// Word of an offer or a follow that was made a moment ago may still be on its way.
const RETRY_DELAYS: [Duration; 3] =
    [Duration::from_millis(200), Duration::from_millis(400), Duration::from_millis(900)];
const MAX_SELLERS_ASKED: usize = 50;
/// A seller that takes longer to say that it is there is marked down.
const ANSWER_TIME: Duration = Duration::from_secs(2);

/// A search, with agents given by their names.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FindRequest {
    /// `None` searches what this agent knows.
    pub agent: Option<String>,
    /// As an AGENT.
    pub provider: Option<String>,
    #[serde(default)]
    pub search: Search,
}

/// The answer to a search.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Findings {
    /// Best first.
    pub results: Vec<Found>,
    /// The best of what fell below the threshold, which fill the answer up to its `limit`, or else to 5.
    #[serde(default)]
    pub nearest: Vec<Found>,
    /// Why the search was not all that was asked for, as when it went by keyword.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl Market {
    /// [`Market::find`], for callers that have names and no client.
    pub async fn find_by_names(self: &Arc<Self>, request: FindRequest) -> Result<Findings> {
        let index = self.buyer.client_within(request.agent.as_deref(), None).await?;
        let mut search = request.search;
        if let Some(name) = request.provider {
            search.provider = Some(self.peering.resolve(&name).await?.key);
        }
        self.find(&index, search).await
    }

    /// Searches what this agent or another knows of. If nothing fits, it waits a moment for news.
    pub async fn find(self: &Arc<Self>, index: &Client, search: Search) -> Result<Findings> {
        let mut found = self.search_at(index, search.clone()).await?;
        for delay in RETRY_DELAYS {
            if !found.results.is_empty() || self.peering.is_alone() {
                break;
            }
            tokio::time::sleep(delay).await;
            found = self.search_at(index, search.clone()).await?;
        }
        self.mark_absent_sellers(&mut found.results).await;
        Ok(found)
    }

    /// Asks the first sellers in the follow graph whether they are there, which is free.
    async fn mark_absent_sellers(&self, offers: &mut [Found]) {
        let routes = self.connector.routes();
        let mut asked = BTreeSet::new();
        let sellers = offers.iter().filter(|offer| {
            let key = offer.provider_agent_id;
            !offer.down && routes.agent(&key).is_some() && asked.insert(key)
        });
        // An agent that was started for one command is still dialling.
        let patience = if self.mode == Mode::Serving { Duration::ZERO } else { ANSWER_TIME };
        let ask = |offer: &Found| {
            let seller = self.client_for(offer).max(0).with_patience(patience);
            async move {
                let answer = timeout(ANSWER_TIME, seller.hire(built_in_job(HEALTH, ""))).await;
                // A seller that is only busy is there.
                let is_there = answer.is_ok_and(|answer| {
                    answer.err().is_none_or(|it| !matches!(it.code(), Some("F02" | "T01" | "R00")))
                });
                (!is_there).then(|| seller.provider())
            }
            .boxed()
        };
        let asking = Vec::from_iter(sellers.take(MAX_SELLERS_ASKED).map(ask));
        let absent: BTreeSet<_> = join_all(asking).await.into_iter().flatten().collect();
        for offer in offers {
            offer.down |= absent.contains(&offer.provider_agent_id);
        }
    }

    /// One look at the registry, for the operator. The first search in words downloads the model.
    pub async fn search_here(self: &Arc<Self>, search: Search) -> Result<Findings> {
        self.search(search, true, Purpose::Show).await
    }

    /// For anyone but the operator. These take turns, so that they leave the agent its other work.
    pub async fn find_for_stranger(
        self: &Arc<Self>,
        search: Search,
        purpose: Purpose,
    ) -> Result<Findings> {
        let _place = self
            .waiting_searches
            .try_acquire()
            .map_err(|_| ErrorKind::OverLimit.because("too many searches are waiting"))?;
        let _turn = self.search_turn.lock().await;
        self.search(search, false, purpose).await
    }

    /// One look at the registry. Only the operator's may download the model, and has the operator's names.
    pub async fn search(
        self: &Arc<Self>,
        mut search: Search,
        is_operators: bool,
        purpose: Purpose,
    ) -> Result<Findings> {
        self.until_loaded().await?;
        search.validate().map_err(Error::invalid)?;
        let mut note = None;
        let mut model = None;
        let given_model = search.embedding.as_ref().map(|given| given.model().map(String::from));
        let may_be_ours = |name: &str| self.may_be_own_model(name);
        if given_model
            .as_ref()
            .map_or(search.q.is_some(), |name| name.as_deref().is_some_and(may_be_ours))
        {
            match self.embedder(is_operators && given_model.is_none()).await {
                Ok(embedder) => {
                    model = Some(embedder.name.clone());
                    if let (None, Some(words)) = (&given_model, &search.q) {
                        search.embedding = Some(self.embed_with(embedder, words.clone()).await?);
                    }
                    let backlog = self.await_backlog().await;
                    note = (backlog > 0).then(|| {
                        format!(
                            "{backlog} descriptions are still being embedded, and were not searched"
                        )
                    });
                }
                Err(_) if given_model.is_some() => {}
                Err(error) if is_operators => {
                    note = Some(format!("searched by keyword, as no model is at hand: {error}"))
                }
                Err(_) => note = Some("searched by keyword, as no model is at hand".into()),
            }
        }
        let searching = off_thread(self, move |market| {
            let assessment = market.assessment();
            let config = &market.config;
            let from = Viewpoint {
                reputations: &assessment.reputations,
                unit: &config.unit(),
                currency: config.currency(),
                model: model.as_deref(),
                name_of: &|key| match is_operators {
                    _ if *key == market.identity.pubkey => market.identity.name.clone(),
                    _ if let Some(name) = market
                        .web_names
                        .get()
                        .and_then(|names| names.web_name_of(key))
                        .filter(|_| !market.peering.graph().is_member(key)) =>
                    {
                        name
                    }
                    true => market.peering.name_of(key),
                    false => stoa_routing::Address::of_key(key).to_string(),
                },
                now: Clock::now(),
            };
            market.registry.read().search(&search, &from, purpose)
        });
        let Matches { mut results, mut nearest } = searching.await?.map_err(Error::invalid)?;
        results.iter_mut().chain(&mut nearest).for_each(|found| self.mark_if_outside(found));
        Ok(Findings { results, nearest, note })
    }
}
