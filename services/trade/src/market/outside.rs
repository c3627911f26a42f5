//! Sellers that do not run Stoa, which a higher service finds and pays.

use std::sync::Arc;

use async_trait::async_trait;
use stoa_client::{Outcome, Watcher};
use stoa_identity::PublicKey;
use stoa_market::{Found, Via};
use stoa_runtime::Result;

use super::{HireRequest, Market};

#[async_trait]
pub trait WebSellers: Send + Sync {
    /// The URL that a key stands for in searches, and how that is called.
    fn seller_with_key(&self, key: &PublicKey) -> Option<(String, Via)>;

    /// Whether a request names a URL, or a capability that is sold at one.
    fn is_meant_by(&self, request: &HireRequest) -> bool;

    /// Gives the seller's URL with the outcome.
    async fn hire(&self, request: &HireRequest, watcher: Watcher) -> Result<(String, Outcome)>;
}

impl Market {
    pub fn set_web_sellers(&self, sellers: Arc<dyn WebSellers>) {
        self.web_sellers.set(sellers);
    }

    /// Whether a request is for a seller that does not run Stoa.
    pub fn is_on_the_web(&self, request: &HireRequest) -> bool {
        self.web_sellers.get().is_some_and(|sellers| sellers.is_meant_by(request))
    }

    pub(super) fn mark_web_sellers(&self, results: &mut [Found]) {
        let Some(sellers) = self.web_sellers.get() else { return };
        for found in results {
            if let Some((url, via)) = sellers.seller_with_key(&found.provider_agent_id) {
                found.provider = url;
                found.via = Some(via);
            }
        }
    }
}
