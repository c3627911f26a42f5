//! The relay at `/`, for plain Nostr clients, with its own rules of access and prepaid prices.

mod access;
mod connection;
mod inbox;
mod outbox;
mod reading;
mod reconciling;
mod repoll;
mod writing;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_peering::Peering;
use stoa_relay::Store;
use stoa_runtime::{Config, Handles, Identity, LiveConfig};
use stoa_seams::Tasks;
use stoa_seams::net::Io;
use stoa_settlement::Ledger;

pub use self::connection::MAX_SUBSCRIPTIONS;

/// The service that answers Nostr clients.
pub struct Door {
    config: Arc<Config>,
    live: LiveConfig,
    identity: Arc<Identity>,
    tasks: Tasks,
    store: Store,
    ledger: Arc<dyn Ledger>,
    connector: Arc<Connector>,
    provider: Provider,
    peering: Arc<Peering>,
}

impl Door {
    pub fn new(handles: &Handles, peering: &Arc<Peering>) -> Arc<Self> {
        Arc::new(Self {
            config: handles.config.clone(),
            live: handles.live.clone(),
            identity: handles.identity.clone(),
            tasks: handles.tasks.clone(),
            store: handles.store.clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            peering: peering.clone(),
        })
    }

    /// Serves a connection that has just been upgraded to a WebSocket, until it ends.
    pub fn serve(self: Arc<Self>, io: Box<dyn Io>) -> BoxFuture<'static, ()> {
        Box::pin(connection::serve(self, io))
    }
}
