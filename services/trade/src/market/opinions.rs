//! Trust in other agents, and what this one says of them.

use std::sync::{Arc, Weak};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_market::{Endorsement, Marks, Observation, Rating, Reputations, Search, Trust};
use stoa_routing::RouteTable;
use stoa_runtime::{Error, Result, invalid, off_thread};
use stoa_seams::{Clock, Timestamp};

use crate::market::Market;

const FRESH: Duration = Duration::from_secs(60);

/// What to say of an agent. With neither marks nor a capability, nothing is said.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateRequest {
    pub agent: String,
    pub marks: Option<Marks>,
    pub endorse: Option<String>,
}

/// Reputations, with what they were made from.
pub struct Assessment {
    pub reputations: Reputations,
    routes: Weak<RouteTable>,
    changes: u64,
    at: Timestamp,
}

impl Market {
    /// Blocks.
    pub fn assessment(&self) -> Arc<Assessment> {
        let mut last = self.assessment.lock();
        let routes = Arc::downgrade(&self.connector.routes());
        let changes = self.change_count() + self.buyer.observation_count();
        let at = Clock::now();
        let holds = |last: &Arc<Assessment>| {
            last.routes.ptr_eq(&routes) && last.changes == changes && at < last.at + FRESH
        };
        last.take_if(|last| !holds(last));
        let assess = || {
            let graph = self.peering.graph().graph();
            let experience = self.buyer.experience();
            let reputations = Reputations::assess(&graph, &experience, &self.registry.read(), at)
                .with_brokered(&self.brokered.lock());
            Arc::new(Assessment { reputations, routes, changes, at })
        };
        last.get_or_insert_with(assess).clone()
    }

    /// Takes in the end of a job that another has paid for through this agent's broker.
    pub fn observe_brokered(&self, seller: PublicKey, observation: Observation) {
        self.brokered.lock().add(seller, observation);
        self.note_change();
    }

    /// Of an agent, or of a seller that is known by its DID or URL.
    async fn key_to_trust(&self, agent: &str) -> Result<PublicKey> {
        match self.outside_sellers().find_map(|sellers| sellers.key_of(agent)) {
            Some(key) => Ok(key),
            None => Ok(self.peering.resolve(agent).await?.key),
        }
    }

    /// How far this agent trusts another, by the jobs that it gave it and by ratings.
    pub async fn trust(self: &Arc<Self>, agent: &str) -> Result<Trust> {
        let key = self.key_to_trust(agent).await?;
        self.until_loaded().await?;
        off_thread(self, move |market| market.assessment().reputations.of(&key)).await
    }

    /// Publishes a rating, in place of any earlier one of that agent. No marks withdraw it.
    pub async fn rate(self: &Arc<Self>, agent: &str, marks: Marks) -> Result<()> {
        self.say_in_market(
            Rating::draft(self.other_than_self(agent).await?, marks).map_err(Error::invalid)?,
        )
        .await
    }

    /// Publishes that the present version of an agent's capability does what it says.
    pub async fn endorse(self: &Arc<Self>, agent: &str, capability: &str) -> Result<()> {
        let provider = self.other_than_self(agent).await?;
        let mut search = Search::named(capability);
        search.provider = Some(provider);
        search.include_conflicts = true;
        let found = self.offers_of(search).await?.remove(0);
        let id = stoa_market::CapabilityId::new(
            &found.name,
            stoa_market::parse_version(&found.version).map_err(Error::invalid)?,
        );
        self.say_in_market(
            Endorsement { provider, id: id.map_err(Error::invalid)?, version: found.version }
                .draft(),
        )
        .await
    }

    /// Endorses and rates as the request says, and gives the trust in the agent afterwards.
    pub async fn rate_as_asked(self: &Arc<Self>, request: RateRequest) -> Result<Trust> {
        self.trust(&request.agent).await?;
        if let Some(capability) = &request.endorse {
            self.endorse(&request.agent, capability).await?;
        }
        if let Some(marks) = request.marks {
            self.rate(&request.agent, marks).await?;
        }
        self.trust(&request.agent).await
    }

    async fn other_than_self(&self, agent: &str) -> Result<PublicKey> {
        let key = self.key_to_trust(agent).await?;
        if key == self.identity.pubkey {
            Err(invalid("an agent's word about itself counts for nothing"))
        } else {
            Ok(key)
        }
    }
}
