//! Stock peers: Interledger software that logs in with a token.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::{Asset, Exchange, PeerTerms, Relation, StockTerms};
use stoa_handlers::wire::service;
use stoa_identity::PeerId;
use stoa_routing::{Address, Prefix};
use stoa_runtime::{Config, Error, ErrorKind, Result, config, invalid};
use stoa_settlement::{Account, Amount};
use url::Url;

use super::Contacts;
use crate::Peering;

/// The segment under an agent's address at which it takes STREAM payments.
pub const STREAM_SERVICE: &str = "pay";
const MAX_TOKEN_BYTES: usize = 4096;

/// The terms for a stock BTP client or connector.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StockPeer {
    /// What the books call it.
    pub name: String,
    /// The secret that either end logs in with.
    pub token: String,
    /// How much it may owe in its own units, if not the worth of `credit.peer`.
    pub credit: Option<Amount>,
    /// The prefix that is routed to it, if not `<this agent's address>.<name>`.
    pub address: Option<Address>,
    /// Where to reach it, if it does not dial in: `ws://` or `wss://` for BTP, and `http://` or
    /// `https://` for ILP over HTTP.
    pub url: Option<String>,
    /// By default a child, or a peer if it has a `url`.
    pub relation: Option<Relation>,
    /// The prefixes under which it may announce routes. A parent with none may announce any.
    #[serde(default)]
    pub accept: Vec<Prefix>,
    /// Its asset, if not this agent's.
    pub asset_code: Option<String>,
    /// Its scale, if not this agent's.
    pub asset_scale: Option<u8>,
    /// What one whole unit of its asset is worth in this agent's, as `1.08` or `27/25`.
    pub rate: Option<String>,
    /// Over HTTP, ask it to send each reply to this agent's `/ilp` in a request of its own.
    #[serde(default)]
    pub callback: bool,
}

/// A stock peer as it is kept.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenPeer {
    pub(crate) name: String,
    pub address: Address,
    token: String,
    url: Option<Url>,
    credit: Option<Amount>,
    relation: Relation,
    accept: Vec<Prefix>,
    asset: Asset,
    rate: Option<String>,
    callback: bool,
}

impl TokenPeer {
    pub(super) fn id(&self) -> PeerId {
        PeerId::Stock(self.name.as_str().into())
    }

    /// `None` if the agent's own asset has changed so that the rate no longer applies.
    pub(super) fn terms(&self, config: &Config, own_url: &str) -> Option<PeerTerms> {
        let exchange = Exchange::between(&config.own_asset(), &self.asset, self.rate.as_deref());
        let exchange = exchange
            .inspect_err(|error| tracing::warn!("{} is left out: {error}", self.name))
            .ok()?;
        let usual_credit =
            exchange.map_or(Some(config.credit.peer), |rate| rate.to_theirs(config.credit.peer));
        let callback_url =
            config::socket_url(&format!("{own_url}/ilp")).ok().filter(|_| self.callback);
        let stock = StockTerms {
            token: self.token.clone(),
            relation: self.relation,
            asset: self.asset.clone(),
            exchange,
            accepts: self.accept.clone(),
            callback_url: callback_url.as_ref().map(config::web_url),
        };
        Some(PeerTerms {
            id: self.id(),
            address: self.address.clone(),
            credit: self.credit.or(usual_credit).unwrap_or(Amount::MAX),
            url: self.url.clone(),
            must_be_public: false,
            stock: Some(Arc::new(stock)),
        })
    }
}

impl StockPeer {
    /// A peer that dials in.
    pub fn new(name: impl Into<String>, token: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            token: token.into(),
            credit: None,
            address: None,
            url: None,
            relation: None,
            accept: Vec::new(),
            asset_code: None,
            asset_scale: None,
            rate: None,
            callback: false,
        }
    }
}

impl std::fmt::Debug for StockPeer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StockPeer").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Peering {
    /// Adds a stock peer, or replaces the terms of the one with its name.
    pub async fn add_peer(self: &Arc<Self>, peer: StockPeer) -> Result<()> {
        let peer = self.checked(peer)?;
        let token = stoa_identity::Digest::of(&[peer.token.as_bytes()]);
        let mut terms = serde_json::json!(peer);
        terms["token"] = format!("SHA-256 {token:.16}").into();
        self.spending
            .authorize(
                format!("take {} as a peer that may run up a debt", peer.name),
                terms.to_string(),
            )
            .await?;
        let account = self.ledger.balance(&Account::Peer(peer.id()));
        let is_settled = account.posted == 0 && account.held.is_zero();
        self.edit_contacts(None, move |contacts| add(contacts, peer, is_settled)).await
    }

    fn checked(&self, peer: StockPeer) -> Result<TokenPeer> {
        let StockPeer {
            name, token, credit, address, url, relation, accept, rate, callback, ..
        } = peer;
        config::check_name(&name).map_err(Error::invalid)?;
        if !(1..=MAX_TOKEN_BYTES).contains(&token.len()) {
            return Err(invalid(format_args!("a token has from 1 to {MAX_TOKEN_BYTES} bytes")));
        }
        let own = &self.identity.address;
        let address = address.map_or_else(|| own.child(&name), Ok).map_err(Error::invalid)?;
        let is_own = |name: &&str| own.child(name).is_ok_and(|own| own == address);
        if address == *own
            || !address.is_routable()
            || service::ALL.iter().chain([&STREAM_SERVICE]).any(is_own)
        {
            return Err(invalid(format_args!("this agent itself answers at {address}")));
        }
        let url = url.as_deref().map(peer_url).transpose().map_err(Error::invalid)?;
        if callback && !url.as_ref().is_some_and(|url| url.scheme().starts_with("http")) {
            return Err(invalid("callbacks are for a peer with an http:// or https:// URL"));
        }
        let ours = self.config.own_asset();
        let asset = Asset {
            code: peer.asset_code.unwrap_or(ours.code.clone()),
            scale: peer.asset_scale.unwrap_or(ours.scale),
        };
        config::check_asset_code(&asset.code).map_err(Error::invalid)?;
        Exchange::between(&ours, &asset, rate.as_deref()).map_err(Error::invalid)?;
        let relation =
            relation.unwrap_or(if url.is_some() { Relation::Peer } else { Relation::Child });
        Ok(TokenPeer { name, address, token, url, credit, relation, accept, asset, rate, callback })
    }

    /// Withdraws a stock peer's token and cuts its links. Its debt stays in the books.
    pub async fn remove_peer(self: &Arc<Self>, name: &str) -> Result<()> {
        let name = name.to_owned();
        let remove = move |contacts: &mut Contacts| match contacts.peers.remove(&name) {
            Some(_) => Ok(()),
            None => Err(ErrorKind::UnknownAgent.because(format!("no peer is called {name:.80}"))),
        };
        self.edit_contacts(None, remove).await
    }
}

fn peer_url(text: &str) -> Result<Url, config::UrlError> {
    let mut url = config::any_socket_url(text)?;
    // The URL is shown and logged, and the token is already known.
    let _ = url.set_password(None);
    Ok(if text.trim().to_ascii_lowercase().starts_with("http") && text.contains("://") {
        config::web_url(&url)
    } else {
        url
    })
}

fn add(contacts: &mut Contacts, new: TokenPeer, is_settled: bool) -> Result<()> {
    let unit = contacts.units.insert(new.name.clone(), new.asset.clone());
    if let Some(unit) = unit.filter(|unit| *unit != new.asset && !is_settled) {
        return Err(invalid(format_args!("{} has a balance in {unit}", new.name))
            .hint("add it under another name"));
    }
    for other in contacts.peers.values().filter(|other| other.name != new.name) {
        if other.token == new.token {
            return Err(invalid(format_args!("{} already has that token", other.name)));
        }
        if other.address == new.address {
            return Err(invalid(format_args!("{} already has {}", other.name, new.address)));
        }
    }
    if contacts.follows.values().any(|follow| follow.petname == new.name) {
        return Err(invalid(format_args!("a follow is called {}", new.name)));
    }
    contacts.peers.insert(new.name.clone(), new);
    Ok(())
}
