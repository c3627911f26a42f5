//! Sellers that are not hired by a job's packets: those on the web, and those that speak only AINP.
//! Higher services find and pay them.

use std::sync::Arc;

use async_trait::async_trait;
use stoa_client::{Outcome, Watcher};
use stoa_identity::PublicKey;
use stoa_market::{Found, Via};
use stoa_runtime::Result;

use super::{HireRequest, Market};

#[async_trait]
pub trait OutsideSellers: Send + Sync {
    /// The URL or DID of an offer's seller and how that is called, if it is one of these.
    fn seller_of(&self, offer: &Found) -> Option<(String, Via)>;

    /// The key under which the trust in one of them is kept.
    fn key_of(&self, seller: &str) -> Option<PublicKey>;

    /// Whether a request names one of them, or a capability that only they sell.
    fn is_meant_by(&self, request: &HireRequest) -> bool;

    /// Gives the seller's URL or DID with the outcome.
    async fn hire(
        self: Arc<Self>,
        request: &HireRequest,
        watcher: Watcher,
    ) -> Result<(String, Outcome)>;
}

impl Market {
    pub fn set_web_sellers(&self, sellers: Arc<dyn OutsideSellers>) {
        self.web_sellers.set(sellers);
    }

    pub fn set_ainp_sellers(&self, sellers: Arc<dyn OutsideSellers>) {
        self.ainp_sellers.set(sellers);
    }

    pub(super) fn outside_sellers(&self) -> impl Iterator<Item = Arc<dyn OutsideSellers>> + use<> {
        [self.web_sellers.get(), self.ainp_sellers.get()].into_iter().flatten()
    }

    pub fn is_outside(&self, request: &HireRequest) -> bool {
        self.outside_sellers().any(|sellers| sellers.is_meant_by(request))
    }

    pub(super) fn mark_if_outside(&self, offer: &mut Found) {
        if let Some((name, via)) = self.outside_sellers().find_map(|it| it.seller_of(offer)) {
            // Since 0.1.0 an advertisement's `provider` is its account's key, and programs read that.
            if via != Via::Ainp {
                offer.provider = name;
            }
            offer.via = Some(via);
        }
    }
}
