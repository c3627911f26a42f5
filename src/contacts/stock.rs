//! Stock peers: Interledger software that logs in with a token.

use serde::{Deserialize, Serialize};
use stoa_handlers::wire::service;
use stoa_routing::Address;
use stoa_settlement::Amount;

use super::{Contacts, TokenPeer};
use crate::error::{ErrorKind, Result, invalid};
use crate::{Agent, config};

const MAX_TOKEN_BYTES: usize = 4096;

/// The terms for a stock BTP client or connector.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StockPeer {
    /// What the books call it.
    pub name: String,
    /// The secret that either end logs in with.
    pub token: String,
    /// How much it may owe, if not `credit.peer`.
    pub credit: Option<Amount>,
    /// The prefix that is routed to it, if not `<this agent's address>.<name>`.
    pub address: Option<Address>,
    /// Where to dial it, if it does not dial in.
    pub url: Option<String>,
}

impl StockPeer {
    /// A peer that dials in.
    pub fn new(name: impl Into<String>, token: impl Into<String>) -> Self {
        Self { name: name.into(), token: token.into(), credit: None, address: None, url: None }
    }
}

impl std::fmt::Debug for StockPeer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("StockPeer").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Agent {
    /// Adds a stock peer, or replaces the terms of the one with its name.
    pub async fn add_peer(&self, peer: StockPeer) -> Result<()> {
        let peer = self.checked(peer)?;
        self.edit_contacts(None, |contacts| add(contacts, peer)).await
    }

    fn checked(&self, peer: StockPeer) -> Result<TokenPeer> {
        let StockPeer { name, token, credit, address, url } = peer;
        config::check_name(&name).map_err(invalid)?;
        if !(1..=MAX_TOKEN_BYTES).contains(&token.len()) {
            return Err(invalid(format_args!("a token has from 1 to {MAX_TOKEN_BYTES} bytes")));
        }
        let own = &self.identity().address;
        let address = address.map_or_else(|| own.child(&name), Ok).map_err(invalid)?;
        let is_own = |name: &&str| own.child(name).is_ok_and(|own| own == address);
        let is_local = ["peer.", "self."].iter().any(|scheme| address.as_str().starts_with(scheme));
        if address == *own || is_local || service::ALL.iter().any(is_own) {
            return Err(invalid(format_args!("this agent itself answers at {address}")));
        }
        let mut url = url.as_deref().map(config::any_socket_url).transpose().map_err(invalid)?;
        // The URL is shown and logged, and the token is already known.
        url.iter_mut().for_each(|url| _ = url.set_password(None));
        Ok(TokenPeer { name, address, token, url, credit })
    }

    /// Withdraws a stock peer's token and cuts its links. Its debt stays in the books.
    pub async fn remove_peer(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        let remove = move |contacts: &mut Contacts| match contacts.peers.remove(&name) {
            Some(_) => Ok(()),
            None => Err(ErrorKind::UnknownAgent.because(format!("no peer is called {name:.80}"))),
        };
        self.edit_contacts(None, remove).await
    }
}

fn add(contacts: &mut Contacts, new: TokenPeer) -> Result<()> {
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
