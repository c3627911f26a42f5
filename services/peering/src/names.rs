//! From what a person calls an agent to its key, and back.

use stoa_identity::{PeerId, PublicKey};
use stoa_routing::{Address, Destination, RouteTable};
use stoa_runtime::{Error, ErrorKind, Result, invalid};

use crate::Peering;
use crate::gossip_wait::GossipWait;

/// An agent that packets are sent to.
#[derive(Debug, Clone)]
pub struct Recipient {
    pub key: PublicKey,
    pub address: Address,
    /// For messages.
    pub name: String,
    /// It was named by `KEY@ADDRESS`, so it may know no way to this agent's key address.
    pub is_outside: bool,
}

impl Recipient {
    /// A key address cannot be disputed on the way.
    pub fn of(key: PublicKey, name: &str) -> Self {
        Self { key, address: Address::of_key(&key), name: name.into(), is_outside: false }
    }

    pub fn at(key: PublicKey, address: Address) -> Self {
        Self { key, name: address.to_string(), address, is_outside: true }
    }
}

impl Peering {
    /// The stock peer of that name, or else the agent.
    pub async fn resolve_peer(&self, name: &str) -> Result<PeerId> {
        match self.contacts().peers.contains_key(name) {
            true => Ok(PeerId::Stock(name.into())),
            false => Ok(PeerId::Agent(self.resolve(name).await?.key)),
        }
    }

    pub fn peer_name(&self, id: &PeerId) -> String {
        id.key().map_or_else(|| id.to_string(), |key| self.name_of(&key))
    }

    pub async fn resolve(&self, name: &str) -> Result<Recipient> {
        if let Some((key, address)) = name.split_once('@') {
            let key = PublicKey::parse_lenient(key).map_err(Error::invalid)?;
            return Ok(Recipient::at(key, address.parse().map_err(Error::invalid)?));
        }
        let mut gossip = GossipWait::on(self.connector.changes());
        loop {
            if let Some(key) = self.key_of(name)? {
                return Ok(Recipient::of(key, &self.name_of(&key)));
            }
            if !gossip.has_more().await {
                return Err(unknown(name));
            }
        }
    }

    /// A key, then a petname, then a name in the graph.
    pub fn key_of(&self, name: &str) -> Result<Option<PublicKey>> {
        if let Ok(key) = PublicKey::parse_lenient(name) {
            return Ok(Some(key));
        }
        if name.starts_with("nsec1") {
            return Err(invalid("that is a secret key; name an agent by its npub"));
        }
        let contacts = self.contacts.load();
        let routes = self.connector.routes();
        let own = (name == self.identity.name).then(|| self.identity.pubkey);
        let petnamed = contacts.follows.values().filter(|follow| follow.petname == name);
        if let Some(key) = only_one(name, petnamed.map(|follow| follow.key).chain(own))? {
            return Ok(Some(key));
        }
        if name.contains('.') {
            let address = name.parse().map_err(|error| unknown(name).hint(error))?;
            return self.owner_of(&routes, &address);
        }
        let named = Address::of_name(name).map_err(|_| unknown(name))?;
        if matches!(routes.lookup(&named), Destination::Agent(_) | Destination::Disputed) {
            return self.owner_of(&routes, &named);
        }
        let by_last_segment = routes.agents().filter(|(key, route)| {
            route.name.as_ref().is_some_and(|own| own.last_segment() == name)
                && !routes.has_conflict(key)
        });
        only_one(name, by_last_segment.map(|(key, _)| *key))
    }

    fn owner_of(&self, routes: &RouteTable, address: &Address) -> Result<Option<PublicKey>> {
        match routes.lookup(address) {
            Destination::Here(_) => Ok(Some(self.identity.pubkey)),
            Destination::Agent(key) => Ok(Some(key)),
            Destination::Unknown => Ok(None),
            Destination::Disputed => Err(ErrorKind::UnknownAgent.because(format_args!(
                "the name {address} is in conflict; use the key, which `stoa routes` shows"
            ))),
            Destination::Peer(peer) => Err(ErrorKind::UnknownAgent.because(format_args!(
                "{address} lies behind the peer {peer}; name it as KEY@ADDRESS"
            ))),
        }
    }

    /// For a person to read. A name alone could be anyone's.
    pub fn named(&self, key: &PublicKey) -> String {
        match self.name_of(key) {
            _ if *key == self.identity.pubkey => "this agent's own relay".into(),
            name if name == key.to_string() => name,
            name => format!("{name} ({key})"),
        }
    }

    /// Its petname, or else its address, or else its key.
    pub fn name_of(&self, key: &PublicKey) -> String {
        if let Some(follow) = self.contacts.load().follows.get(key) {
            return follow.petname.clone();
        }
        let routes = self.connector.routes();
        let name = routes.agent(key).and_then(|route| route.name.as_ref());
        name.filter(|_| !routes.has_conflict(key))
            .map(ToString::to_string)
            .or_else(|| key.wallet())
            .unwrap_or_else(|| key.to_string())
    }
}

fn only_one(name: &str, mut keys: impl Iterator<Item = PublicKey>) -> Result<Option<PublicKey>> {
    match (keys.next(), keys.next()) {
        (Some(first), Some(second)) => Err(ErrorKind::UnknownAgent.because(format_args!(
            "the name {name} is in conflict between {first} and {second}; use the key"
        ))),
        (found, _) => Ok(found),
    }
}

fn unknown(name: &str) -> Error {
    ErrorKind::UnknownAgent
        .because(format_args!("no agent called {name:.80} is in the follow graph"))
        .hint("`stoa routes` lists those that are")
}
