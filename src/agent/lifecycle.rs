//! Starting and stopping.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use stoa_connector::{Connector, Rates, Receiver, Settings};
use stoa_handlers::{Provider, Quotas};
use stoa_migrations::DbError;
use stoa_relay::{RelayNames, Retention, Store};
use stoa_routing::{Graph, Reach};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Agent, Core, Identity, Inbound};
use crate::anp::Anp;
use crate::contacts::Editor;
use crate::custody::Custody;
use crate::error::{Error, Result};
use crate::graph::Atlas;
use crate::home::{ACCESS_FILE, Lock};
use crate::market::Market;
use crate::treasury::Treasury;
use crate::{Config, Home, admin, http, listener};

/// Longer than a stopping agent takes to drain.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);
const LOCK_RETRY: Duration = Duration::from_millis(25);
const TASK_GRACE: Duration = Duration::from_secs(2);
const TIDY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Serving,
    /// Up for one command: dials its peers, and does not listen.
    Visiting,
    /// Up for one command that needs only the home folder.
    Offline,
}

impl Agent {
    /// Opens the home folder, listens, and dials every follow and peer. While it runs, the command
    /// line works on it as on `stoa run`.
    pub async fn start(home: Home) -> Result<Self> {
        let lock = wait_for_lock(&home).await?;
        let agent = Self::start_as(Mode::Serving, home, lock).await?;
        admin::serve(&agent).await?.save(agent.home())?;
        Ok(agent)
    }

    pub(crate) async fn start_as(mode: Mode, home: Home, lock: Lock) -> Result<Self> {
        let mut config = home.config()?;
        let keys = home.keys()?;
        let editor = Editor::load(&home)?;
        let port = match mode {
            Mode::Serving => Some(http::bind(&config.listen).await?),
            Mode::Visiting | Mode::Offline => None,
        };
        let identity = Identity::new(&config, &keys, port.as_ref().map(|(_, at)| at.port()))?;
        let names = RelayNames::new(&identity.url);
        let retention = retention(&config, identity.pubkey);
        let store =
            open_database(&home, "events.db", |path| Store::open(path, names, retention)).await?;
        let ledger = super::ledgers::open(&home, &config, identity.pubkey).await?;
        let custody = Custody::load(&*ledger, &mut config).await?;
        let anp = Anp::load(&home, &keys)?;
        let treasury = Treasury::load(&config, &keys, &*ledger).await?;

        let reach =
            Reach { hops: config.routing.max_hops, agents: config.routing.max_agents as usize };
        let graph = Graph::new(identity.pubkey, identity.address.clone(), reach);
        let connector = Connector::new(settings(&config, keys)?, ledger.clone(), graph.routes());
        let quotas = Quotas {
            gossip_bytes: config.limits.gossip_bytes,
            member_bytes: config.limits.member_bytes,
            job_wait: config.limits.job_wait.seconds().map_or(Duration::MAX, Duration::from_secs),
        };
        let prices = config.prices.clone();
        let core = Arc::new(Core {
            provider: Provider::new(
                connector.clone(),
                store.clone(),
                ledger.clone(),
                prices,
                quotas,
            ),
            atlas: Atlas::new(graph),
            contacts: Default::default(),
            editor: editor.into(),
            path_fees: Default::default(),
            deposits: Default::default(),
            open_purchases: Default::default(),
            treasury,
            ainp: Default::default(),
            anp,
            custody,
            market: Market::new(&config),
            tasks: TaskTracker::new(),
            stop_asked: CancellationToken::new(),
            stopped: CancellationToken::new(),
            last_seq_at_start: store.last_seq(),
            home,
            config,
            identity,
            mode,
            store,
            ledger,
            connector,
        });
        let keep_running = Some(Arc::new(core.stop_asked.clone().drop_guard()));
        let agent = Self { core, _keep_running: keep_running };
        let inbound: Arc<dyn Receiver> = Arc::new(Inbound(agent.for_task()));
        agent.core.connector.deliver_to(Arc::downgrade(&inbound));
        tokio::spawn(stop_when_asked(agent.core.clone(), inbound, lock));

        if let Err(error) = agent.review_limits().await {
            tracing::warn!("the limits were not reviewed: {error}");
        }
        agent.keep_graph().await?;
        agent.note_restore().await?;
        agent.keep_market().await?;
        agent.keep_ainp().await?;
        if let Some((port, _)) = port {
            let core = &agent.core;
            let routes = listener::routes(agent.for_task());
            let most = core.config.limits.connections as usize;
            let serving =
                http::serve(port, routes, most, TaskTracker::new(), core.stop_asked.clone());
            core.tasks.spawn(serving);
            agent.spawn(keep_tidy(core.clone()));
            agent.keep_treasury().await?;
            agent.serve_metrics().await?;
        }
        Ok(agent)
    }

    /// Refuses new packets, lets those in flight finish for up to 10 seconds, and closes the home.
    pub async fn stop(&self) {
        self.core.stop_asked.cancel();
        self.core.stopped.cancelled().await;
    }
}

fn retention(config: &Config, owner: stoa_identity::PublicKey) -> Retention {
    let wanted = &config.retention;
    Retention {
        owner,
        max_age: wanted.max_age.seconds(),
        max_age_by_kind: wanted.kinds.iter().map(|(kind, age)| (*kind, age.seconds())).collect(),
        max_bytes: Some(wanted.max_bytes).filter(|bytes| *bytes > 0),
    }
}

fn settings(config: &Config, keys: stoa_identity::Keys) -> Result<Settings> {
    let limits = &config.limits;
    Ok(Settings {
        keys,
        address: config.ilp_address()?,
        asset: config.own_asset(),
        fee: config.prices.forward,
        max_packet_amount: limits.max_packet_amount,
        spend_per_day: limits.spend_per_day,
        rates: Rates { all: limits.rate, free: limits.free_rate, push: limits.push_rate },
        allows_private_urls: config.allow_private_urls,
    })
}

/// A command, or an agent that is stopping, will soon let go. A running agent will not.
async fn wait_for_lock(home: &Home) -> Result<Lock> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    let mut seen_running = 0;
    loop {
        if let Some(lock) = home.try_lock()? {
            return Ok(lock);
        }
        seen_running += u32::from(home.file(ACCESS_FILE).exists());
        if seen_running > 20 {
            return Err(Error::file(home.path(), "the agent is already running"));
        }
        if Instant::now() > deadline {
            return Err(Error::file(home.path(), "another command is using it"));
        }
        sleep(LOCK_RETRY).await;
    }
}

pub(crate) async fn open_database<T: Send + 'static>(
    home: &Home,
    name: &str,
    open: impl FnOnce(&Path) -> Result<T, DbError> + Send + 'static,
) -> Result<T> {
    let path = home.file(name);
    // SQLite would make a new file readable by all.
    if !path.exists() {
        home.open_private(name)?;
    }
    let opening =
        tokio::task::spawn_blocking(move || open(&path).map_err(|e| Error::file(&path, e)));
    opening.await.map_err(|error| Error::file(&home.file(name), error))?
}

async fn keep_tidy(core: Arc<Core>) {
    loop {
        core.provider.tidy();
        let swept = core.store.sweep().await;
        if let Err(error) = swept.and(core.store.prepare_for_search().await) {
            tracing::warn!("the event store was not tidied: {error}");
        }
        if let Err(error) = core.ledger.journal().forget_expired().await {
            tracing::warn!("old results were not erased: {error}");
        }
        sleep(TIDY_INTERVAL).await;
    }
}

async fn stop_when_asked(core: Arc<Core>, inbound: Arc<dyn Receiver>, lock: Lock) {
    core.stop_asked.cancelled().await;
    let _ = std::fs::remove_file(core.home.file(ACCESS_FILE));
    core.tasks.close();
    let _ = timeout(TASK_GRACE, core.tasks.wait()).await;
    core.connector.stop().await;
    core.provider.remove_all_handlers();
    core.store.close().await;
    core.ledger.close().await;
    drop((inbound, lock));
    core.stopped.cancel();
}
