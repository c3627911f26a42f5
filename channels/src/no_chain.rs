//! [`Chain`] in a build without the feature `evm`.

use std::time::Duration;

use alloy_primitives::{Address, B256, U256};
use stoa_seams::net::HttpClient;
use url::Url;

use crate::{
    Authorization, ChainError, ChainSettings, Claim, Domain, Fate, OnChain, Outstanding, Rail,
    Sighting, Submission, Wallet,
};

/// A chain that this build cannot use. Every call fails with [`ChainError::NotBuiltIn`].
#[non_exhaustive]
pub struct Chain;

impl Chain {
    pub fn new(_client: HttpClient, _url: Url, _id: u64, _wallet: Wallet) -> Self {
        Self
    }

    #[must_use]
    pub fn with_settings(self, _settings: ChainSettings) -> Self {
        self
    }

    /// Nothing can have been sent.
    pub async fn follow_up(&self) -> Result<Option<Outstanding>, ChainError> {
        Ok(None)
    }

    pub async fn gas_price(&self, _max_age: Duration) -> Result<u128, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn nodes_chain_id(&self) -> Result<u64, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn deploy(&self) -> Result<Address, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn funds(&self, _token: Address) -> Result<U256, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn funds_of(&self, _owner: Address, _token: Address) -> Result<U256, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn domain_of(&self, _token: Address) -> Result<Domain, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn latest_block(&self) -> Result<u64, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn is_used(&self, _token: Address, _: &Authorization) -> Result<bool, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn fate_of(
        &self,
        _token: Address,
        _: &Authorization,
        _max_age: Duration,
    ) -> Result<Fate, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn rehearse(&self, _token: Address, _: &Authorization) -> Result<(), ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn arrival_of(
        &self,
        _token: Address,
        _: &Authorization,
        _from_block: u64,
    ) -> Result<Option<B256>, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn submit(
        &self,
        _token: Address,
        authorizations: &[Authorization],
    ) -> Vec<Result<Submission, ChainError>> {
        vec![Err(ChainError::NotBuiltIn); authorizations.len()]
    }

    pub async fn channel(
        &self,
        _rail: &Rail,
        _id: B256,
        _known: &OnChain,
        _max_age: Duration,
    ) -> Result<Sighting, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn opened_channels(
        &self,
        _rail: &Rail,
        _from_block: u64,
    ) -> Result<Vec<B256>, ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn open(
        &self,
        _rail: &Rail,
        _salt: B256,
        _payee: Address,
        _amount: U256,
        _challenge: u64,
    ) -> Result<(), ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn top_up(&self, _rail: &Rail, _id: B256, _amount: U256) -> Result<(), ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn redeem(&self, _id: B256, _claim: &Claim) -> Result<(), ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn request_close(&self, _rail: &Rail, _id: B256) -> Result<(), ChainError> {
        Err(ChainError::NotBuiltIn)
    }

    pub async fn close(&self, _rail: &Rail, _id: B256) -> Result<(), ChainError> {
        Err(ChainError::NotBuiltIn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_refusal_names_the_feature() {
        assert!(Chain.deploy().await.unwrap_err().to_string().contains("`evm`"));
    }
}
