//! From what a person calls an agent to its key, and back.

use std::time::Duration;

use stoa_identity::PublicKey;
use stoa_routing::{Address, Destination, RouteTable};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use tokio::time::{Instant, timeout_at};

use super::Agent;
use crate::client::Recipient;

/// Word of a follow that was made a moment ago may still be on its way here.
const GOSSIP_PATIENCE: Duration = Duration::from_secs(3);

impl Agent {
    pub(crate) async fn resolve(&self, name: &str) -> Result<Recipient> {
        if let Some((key, address)) = name.split_once('@') {
            let key = PublicKey::parse_lenient(key).map_err(Error::invalid)?;
            return Ok(Recipient::at(key, address.parse().map_err(Error::invalid)?));
        }
        let mut changes = self.core.connector.changes();
        let deadline = Instant::now() + GOSSIP_PATIENCE;
        loop {
            if let Some(key) = self.key_of(name)? {
                return Ok(Recipient::of(key, &self.name_of(&key)));
            }
            if !matches!(timeout_at(deadline, changes.changed()).await, Ok(Ok(()))) {
                return Err(unknown(name));
            }
        }
    }

    /// A key, then a petname, then a name in the graph.
    pub(crate) fn key_of(&self, name: &str) -> Result<Option<PublicKey>> {
        if let Ok(key) = PublicKey::parse_lenient(name) {
            return Ok(Some(key));
        }
        if name.starts_with("nsec1") {
            return Err(invalid("that is a secret key; name an agent by its npub"));
        }
        let contacts = self.core.contacts.load();
        let routes = self.core.connector.routes();
        let own = (name == self.identity().name).then(|| self.public_key());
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
            Destination::Here(_) => Ok(Some(self.public_key())),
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
    pub(crate) fn named(&self, key: &PublicKey) -> String {
        match self.name_of(key) {
            _ if *key == self.public_key() => "this agent's own relay".into(),
            name if name == key.to_string() => name,
            name => format!("{name} ({key})"),
        }
    }

    /// Its petname, or else its address, or else its key.
    pub(crate) fn name_of(&self, key: &PublicKey) -> String {
        if let Some(follow) = self.core.contacts.load().follows.get(key) {
            return follow.petname.clone();
        }
        let routes = self.core.connector.routes();
        let name = routes.agent(key).and_then(|route| route.name.as_ref());
        name.filter(|_| !routes.has_conflict(key)).map_or(key.to_string(), ToString::to_string)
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
