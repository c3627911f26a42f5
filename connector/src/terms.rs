//! What the operator has agreed with each peer.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PeerId;
use stoa_routing::{Address, Prefix};
use stoa_settlement::Amount;
use url::Url;

use crate::{Asset, Exchange};

/// What the operator has agreed with a peer. Not `Debug`, because of the token.
#[derive(Clone, PartialEq, Eq)]
pub struct PeerTerms {
    pub id: PeerId,
    pub address: Address,
    /// How much it may owe.
    pub credit: Amount,
    /// Where to dial it. A user name in the URL becomes `auth_username`.
    pub url: Option<Url>,
    /// The operator did not choose the URL, so it may lead to no private address.
    pub must_be_public: bool,
    /// `None` for an agent.
    pub stock: Option<Arc<StockTerms>>,
}

/// Where a stock peer stands to this agent. The order is that of preference among routes.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Relation {
    /// A client, or a connector that takes its address from this agent.
    Child,
    /// A connector on equal terms.
    Peer,
    /// Gives this agent an address, and takes the packets that have no other route.
    Parent,
}

/// The further terms of a stock peer: Interledger software that logs in with a token.
#[derive(PartialEq, Eq)]
pub struct StockTerms {
    pub token: String,
    pub relation: Relation,
    pub asset: Asset,
    pub exchange: Option<Exchange>,
    /// What it may announce. None means everything for a parent, and nothing for the others.
    pub accepts: Vec<Prefix>,
    /// Where it is asked to send its replies, if it is reached over HTTP.
    pub callback_url: Option<Url>,
}

impl StockTerms {
    pub(crate) fn may_announce(&self) -> bool {
        self.relation == Relation::Parent || !self.accepts.is_empty()
    }
}

impl PeerTerms {
    pub(crate) fn is_over_http(&self) -> bool {
        self.url.as_ref().is_some_and(|url| url.scheme().starts_with("http"))
    }
}
