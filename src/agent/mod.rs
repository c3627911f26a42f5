//! The library's face. Each method hands over to one of the agent's services.

mod client;
mod lifecycle;
mod money;
mod network;
mod trade;

pub use self::client::Client;

use std::sync::Arc;

use stoa_client::KeepAlive;
use stoa_handlers::{Handler, SaleTerms};
use stoa_identity::{Draft, PublicKey, VerifiedEvent};
use stoa_runtime::{Config, Home, Identity, Result};
use tokio_util::sync::CancellationToken;

use crate::services::Services;

/// An Interledger connector and a Nostr relay, running on the current tokio runtime.
///
/// Cheap to clone. It stops when [`Agent::stop`] is called, or when the last clone and the last
/// [`Client`] are dropped.
///
/// ```
/// # #[tokio::main] async fn main() -> stoa::Result<()> {
/// let alice = stoa::Agent::temporary("alice").await?;
/// let bob = stoa::Agent::temporary("bob").await?;
/// let followed = alice.follow(bob.url()).await?;
/// assert_eq!(followed.name, "bob");
/// alice.stop().await;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Agent {
    pub(crate) services: Arc<Services>,
    home: Home,
    keep_alive: KeepAlive,
    /// Cancelled once the home is closed.
    stopped: CancellationToken,
}

impl Agent {
    /// Starts an agent with the defaults, a new key, a free port on loopback, and a home that is
    /// deleted afterwards.
    pub async fn temporary(name: &str) -> Result<Self> {
        let mut config = Config::new(name);
        config.listen = "127.0.0.1:0".into();
        Self::start(Home::temporary(&config)?).await
    }

    /// Its name, address, key and URL.
    pub fn identity(&self) -> &Identity {
        &self.services.identity
    }

    /// The URL by which others follow it.
    pub fn url(&self) -> &str {
        &self.services.identity.url
    }

    /// Its public key.
    pub fn public_key(&self) -> PublicKey {
        self.services.identity.pubkey
    }

    /// Its home folder.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Signs an event with its key.
    pub fn sign(&self, draft: Draft) -> VerifiedEvent {
        self.services.keys.sign(draft)
    }

    /// Sells work on events of one kind, in place of any earlier handler for it.
    pub fn add_handler(&self, kind: u16, handler: impl Handler) {
        self.services.provider.add_handler(kind, SaleTerms::default(), handler);
    }

    /// A client of this agent's own store, which is free.
    pub fn local(&self) -> Client {
        self.wrap(self.services.buyer.local())
    }

    /// A client of another agent, named by petname, name, address, npub, hex key or `KEY@ADDRESS`.
    pub async fn client(&self, agent: &str) -> Result<Client> {
        Ok(self.wrap(self.services.buyer.client(agent).await?))
    }

    fn wrap(&self, inner: stoa_client::Client) -> Client {
        Client { agent: self.clone(), inner: inner.keeping_alive(Some(self.keep_alive.clone())) }
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Agent").field(&self.services.identity).finish()
    }
}
