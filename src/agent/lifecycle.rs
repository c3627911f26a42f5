//! Starting and stopping.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use stoa_ainp::{Broker, Envelopes, Intents};
use stoa_anp::{Dids, Directory};
use stoa_client::{Buyer, Payments};
use stoa_connector::{Connector, Rates, Receiver, Settings};
use stoa_handlers::{Provider, Quotas};
use stoa_migrations::DbError;
use stoa_peering::Peering;
use stoa_relay::{RelayNames, Retention, Store};
use stoa_routing::{Graph, Reach};
use stoa_runtime::home::{ACCESS_FILE, Lock, open_database};
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Error, Handles, Home, Identity, Mode, Result, http};
use stoa_seams::Tasks;
use stoa_spending::{Mandate, Spending};
use stoa_trade::{Agreements, Market, Offers};
use stoa_treasury::Treasury;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Agent, Core, Inbound};
use crate::{admin, listener};

/// Longer than a stopping agent takes to drain.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);
const LOCK_RETRY: Duration = Duration::from_millis(25);
const TASK_GRACE: Duration = Duration::from_secs(2);
const TIDY_INTERVAL: Duration = Duration::from_secs(60);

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
        Peering::check_home(&home)?;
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
        let mandate = Mandate::load(&*ledger).await?;
        if let Some(mandate) = &mandate {
            mandate.restrain(&mut config);
        }

        let reach =
            Reach { hops: config.routing.max_hops, agents: config.routing.max_agents as usize };
        let graph = Graph::new(identity.pubkey, identity.address.clone(), reach);
        let connector =
            Connector::new(settings(&config, keys.clone())?, ledger.clone(), graph.routes());
        let quotas = Quotas {
            gossip_bytes: config.limits.gossip_bytes,
            member_bytes: config.limits.member_bytes,
            job_wait: config.limits.job_wait.seconds().map_or(Duration::MAX, Duration::from_secs),
        };
        let prices = config.prices.clone();
        let provider =
            Provider::new(connector.clone(), store.clone(), ledger.clone(), prices, quotas);
        let handles = Handles {
            web: Web::new(&config),
            config: Arc::new(config),
            identity: Arc::new(identity),
            tasks: Tasks::new(),
            home,
            keys,
            mode,
            store,
            ledger,
            connector,
            provider,
        };
        let spending = Spending::new(&handles, mandate);
        let peering = Peering::load(&handles, &spending, graph)?;
        let treasury = Treasury::load(&handles, &spending, &peering).await?;
        let buyer = Buyer::new(&handles, &spending, &peering, &treasury);
        let market = Market::new(&handles, &peering, &buyer);
        let dids = Dids::load(&handles, &spending)?;
        let offers = Offers::new(&handles, &spending, &buyer, &market);
        let envelopes = Envelopes::new(&handles, &dids);
        let broker = Broker::new(&handles, &treasury, &market, &offers, &dids, &envelopes);
        let core = Arc::new(Core {
            intents: Intents::new(&handles, &spending, &buyer, &broker),
            broker,
            directory: Directory::new(&handles, &peering, &buyer, &market, &dids),
            dids,
            logins: stoa_anp::Logins::new(&handles),
            offers,
            agreements: Agreements::new(&handles, &buyer, &market),
            buyer,
            payments: Payments::new(&handles, &spending, &peering),
            peering,
            treasury,

            spending,
            market,
            stopped: CancellationToken::new(),
            last_seq_at_start: handles.store.last_seq(),
            handles,
        });
        let keep_running = Some(Arc::new(core.tasks.stop_on_drop()));
        let agent = Self { core, _keep_running: keep_running };
        let inbound = Arc::new(Inbound(agent.for_task()));

        let inbound: Arc<dyn Receiver> = inbound;
        agent.core.connector.deliver_to(Arc::downgrade(&inbound));
        let stopping = stop_when_asked(agent.core.clone(), inbound, lock);
        agent.core.tasks.unawaited().spawn_to_finish("stop when asked", stopping);

        if let Err(error) = agent.core.spending.review_limits().await {
            tracing::warn!("the limits were not reviewed: {error}");
        }
        agent.core.peering.start().await?;
        agent.core.treasury.note_restore().await?;
        agent.core.directory.recall_directory().await?;
        if mode != Mode::Offline {
            agent.core.buyer.recall_experience().await?;
            agent.core.market.start();
        }
        if mode == Mode::Serving {
            let core = &agent.core;
            core.agreements.start();
            core.tasks.spawn("keep the directory", core.directory.clone().keep_directory());
            core.offers.start().await?;
            core.tasks.spawn("collect results", core.buyer.clone().collect_results());
            core.tasks.spawn("announce answers", crate::nostr::announce(agent.for_task()));
        }
        agent.core.broker.start().await?;
        agent.core.intents.start().await?;
        if let Some((port, _)) = port {
            let core = &agent.core;
            let routes = listener::routes(agent.for_task());
            let most = core.config.limits.connections as usize;
            let serving = http::serve(port, routes, most, core.tasks.unawaited());
            core.tasks.spawn_to_finish("serve the public port", serving);
            agent.core.tasks.spawn("keep tidy", keep_tidy(core.clone()));
            agent.core.treasury.start().await?;
            agent.serve_metrics().await?;
        }
        Ok(agent)
    }

    /// Refuses new packets, lets those in flight finish for up to 10 seconds, and closes the home.
    pub async fn stop(&self) {
        self.core.tasks.stop();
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
    core.tasks.stopping().await;
    let _ = std::fs::remove_file(core.home.file(ACCESS_FILE));
    core.tasks.finished_within(TASK_GRACE).await;
    core.connector.stop().await;
    core.provider.remove_all_handlers();
    core.store.close().await;
    core.ledger.close().await;
    drop((inbound, lock));
    core.stopped.cancel();
}
