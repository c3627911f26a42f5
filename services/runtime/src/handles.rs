//! What an agent's services are made from.

use std::sync::Arc;

use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_identity::Keys;
use stoa_relay::Store;
use stoa_seams::Tasks;
use stoa_settlement::Ledger;

use crate::web::Web;
use crate::{Config, Home, Identity};

/// The settings that a reload replaces.
pub type LiveConfig = Arc<arc_swap::ArcSwap<Config>>;

/// Why an agent is up, which decides what it starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// It listens, and runs until it is stopped.
    Serving,
    /// Up for one command: dials its peers, and does not listen.
    Visiting,
    /// Up for one command that needs only the home folder.
    Offline,
}

/// One agent's settings, protocols and seams. A service clones the few that it needs.
pub struct Handles {
    pub home: Home,
    /// As the agent started with it, which may be less than `stoa.toml` asks for.
    pub config: Arc<Config>,
    /// As it is now. Read `prices`, `credit`, `limits`, `approval` and `offers` from here.
    pub live: LiveConfig,
    pub identity: Arc<Identity>,
    pub keys: Keys,
    pub mode: Mode,
    pub tasks: Tasks,
    pub web: Web,
    pub store: Store,
    pub ledger: Arc<dyn Ledger>,
    pub connector: Arc<Connector>,
    pub provider: Provider,
}
