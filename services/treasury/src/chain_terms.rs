//! The terms on which an agent takes payment channels, and taking up another agent's.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_channels::Rail;
use stoa_runtime::config::{Age, ChainConfig};
use stoa_runtime::{Mode, Result};
use stoa_settlement::Amount;

use crate::{Network, Treasury};

/// One coin or token on one chain, as a payee takes it. It has no node's URL, which may be a secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ChainTerms {
    /// The chain's id.
    pub id: u64,
    /// The address of the channel contract.
    pub contract: String,
    /// The address of an ERC-20 token, if not the native coin.
    pub token: Option<String>,
    /// The coin's or token's smallest units for one of the agent's.
    pub rate: String,
    /// The shortest challenge period, in seconds.
    pub challenge: u64,
}

impl ChainTerms {
    pub(crate) fn of(rail: &Rail, challenge: u64) -> Self {
        Self {
            id: rail.chain_id,
            contract: rail.contract.to_string(),
            token: (!rail.token.is_zero()).then(|| rail.token.to_string()),
            rate: rail.rate.to_string(),
            challenge,
        }
    }

    fn rail(&self) -> Option<Rail> {
        Some(Rail {
            chain_id: self.id,
            contract: self.contract.parse().ok()?,
            token: self.token.as_deref().map(str::parse).transpose().ok()?.unwrap_or_default(),
            rate: self.rate.parse().ok()?,
        })
    }

    /// What a deposit takes from a wallet, in the coin's or token's smallest units.
    pub fn cost_of(&self, deposit: Amount) -> u128 {
        self.rail().map_or(u128::MAX, |rail| rail.at_least(deposit).saturating_to())
    }

    /// The table for a payer that has this node.
    pub fn config(&self, rpc: &str) -> ChainConfig {
        let mut config = ChainConfig::default();
        config.rpc = Some(rpc.into());
        // A payee may take a coin that is worth nothing.
        config.accept = false;
        config.id = self.id;
        config.contract = Some(self.contract.clone());
        config.token.clone_from(&self.token);
        config.rate = Some(self.rate.clone());
        if config.challenge.seconds() < Some(self.challenge) {
            config.challenge = Age::from_seconds(self.challenge);
        }
        config
    }

    /// Whether a table is for the same contract, token and rate.
    pub fn are_in(&self, config: &ChainConfig) -> bool {
        let theirs = Self {
            id: config.id,
            contract: config.contract.clone().unwrap_or_default(),
            token: config.token.clone(),
            rate: config.rate.clone().unwrap_or_default(),
            challenge: 0,
        };
        self.rail().is_some_and(|rail| theirs.rail() == Some(rail))
    }
}

impl Treasury {
    /// This agent's own.
    pub fn chain_terms(&self) -> Vec<ChainTerms> {
        let terms = |network: &Network| ChainTerms::of(&network.rail, network.challenge_seconds);
        self.networks.accepted().map(terms).collect()
    }

    /// A linked agent's, which are its word alone.
    pub async fn chain_terms_of(&self, agent: &str) -> Result<Vec<ChainTerms>> {
        let key = self.peering.resolve(agent).await?.key;
        Ok(self.terms_of(key).await?.chains())
    }

    /// Begins to use a chain, unless it has one of that name, and says whether it did.
    pub fn use_chain(self: &Arc<Self>, name: &str, network: Network) -> Result<bool> {
        let is_new = self.networks.add(name, network)?;
        if is_new && self.mode == Mode::Serving {
            self.tasks.spawn("watch a chain", self.clone().watch_chain(name.into()));
            self.start_paying_debts();
        }
        Ok(is_new)
    }
}
