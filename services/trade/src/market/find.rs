//! Searches the registry.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_identity::unix_now;
use stoa_market::{Found, Search, Viewpoint};
use stoa_runtime::{Error, ErrorKind, Result, invalid, off_thread};

use crate::market::Market;

/// The answer to a search.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Findings {
    /// Best first.
    pub results: Vec<Found>,
    /// Why the search was not all that was asked for, as when it went by keyword.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl Market {
    /// Searches the capabilities that this agent knows of. The first search in words downloads the
    /// model. With no model at hand, it goes by keyword and says so.
    pub async fn find(self: &Arc<Self>, search: Search) -> Result<Findings> {
        self.search(search, true).await
    }

    /// For anyone but the operator. These take turns, so that they leave the agent its other work.
    pub async fn find_for_stranger(self: &Arc<Self>, search: Search) -> Result<Findings> {
        let _place = self
            .waiting_searches
            .try_acquire()
            .map_err(|_| ErrorKind::OverLimit.because("too many searches are waiting"))?;
        let _turn = self.search_turn.lock().await;
        self.search(search, false).await
    }

    async fn search(self: &Arc<Self>, mut search: Search, is_operators: bool) -> Result<Findings> {
        self.until_loaded().await?;
        search.check().map_err(Error::invalid)?;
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
                now: unix_now(),
            };
            market.registry.read().search(&search, &from)
        });
        Ok(Findings { results: searching.await?.map_err(Error::invalid)?, note })
    }
}
