//! Starting and stopping.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use stoa_peering::Peering;
use stoa_runtime::home::{ACCESS_FILE, Lock};
use stoa_runtime::{Error, Home, Identity, Mode, Result, http};
use stoa_seams::net::Listener;
use stoa_seams::{Net, blocking};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Agent;
use crate::services::Services;
use crate::{admin, backup, listener, monitor, nostr, restore};

/// Longer than a stopping agent takes to drain.
const LOCK_PATIENCE: Duration = Duration::from_secs(15);
const LOCK_RETRY: Duration = Duration::from_millis(25);
const TASK_GRACE: Duration = Duration::from_secs(2);

impl Agent {
    /// Opens the home folder, listens, and dials every follow and peer. While it runs, the command
    /// line works on it as on `stoa run`.
    pub async fn start(home: Home) -> Result<Self> {
        let lock = wait_for_lock(&home).await?;
        // Boxed, or so deep a future would take a caller's crate past the compiler's recursion limit.
        let agent = Box::pin(Self::start_as(Mode::Serving, home, lock)).await?;
        admin::serve(&agent.services).await?.save(agent.home())?;
        Ok(agent)
    }

    pub(crate) async fn start_as(mode: Mode, home: Home, lock: Lock) -> Result<Self> {
        let config = home.config()?;
        home.check_whole()?;
        let keys = home.keys()?;
        Peering::check_home(&home)?;
        let net = Net::current();
        let port = match mode {
            Mode::Serving => Some(http::bind(&net, &config.listen).await?),
            Mode::Visiting | Mode::Offline => None,
        };
        let identity =
            Identity::new(&config, &keys, port.as_ref().map(|port| port.local_addr().port()))?;
        // Services hold each other until they are closed, and a runtime may end before that.
        let services = Services::open(mode, home.unowned(), config, net, keys, identity).await?;

        let agent = Self {
            keep_alive: Arc::new(services.tasks.stop_on_drop()),
            stopped: CancellationToken::new(),
            services: services.clone(),
            home: home.clone(),
        };
        let closing = close_when_stopped(services.clone(), home, lock, agent.stopped.clone());
        services.tasks.unawaited().spawn_to_finish("close the home", closing);

        services.start().await?;
        if let Some(port) = port {
            open_doors(&services, port).await?;
        }
        Ok(agent)
    }

    /// Reads `stoa.toml` again. Prices, credit, most limits, approvals and offers change at once, and
    /// the rest at the next start. After an error nothing has changed.
    pub async fn reload(&self) -> Result<crate::Reloaded> {
        self.services.reload().await
    }

    /// Copies its home into a new or empty folder while it runs, as `stoa backup` does. The copy
    /// holds its secret key.
    pub async fn back_up(&self, folder: impl AsRef<Path>) -> Result<()> {
        let home = self.home().clone();
        let folder = folder.as_ref().to_owned();
        blocking(move || backup::back_up(&home, &folder)).await?.map(drop)
    }

    /// Fills a new or empty folder from a backup as `stoa restore` does, and starts the agent there.
    /// It refuses while the old agent answers. [`Agent::audit`] then says what the books still lack.
    pub async fn restore(backup: impl AsRef<Path>, home: impl AsRef<Path>) -> Result<Self> {
        restore::restore_files(&Home::at(backup.as_ref()), home.as_ref()).await?;
        let home = Home::open(home.as_ref())?;
        Box::pin(restore::catch_up(home.clone())).await?;
        Self::start(home).await
    }

    /// Refuses new packets, lets those in flight finish for up to 10 seconds, and closes the home.
    pub async fn stop(&self) {
        self.services.tasks.stop();
        self.stopped.cancelled().await;
    }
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

async fn open_doors(services: &Arc<Services>, port: Listener) -> Result<()> {
    let tasks = &services.tasks;
    let max_connections = services.config.limits.connections as usize;
    let serving =
        http::serve(port, listener::routes(services.clone()), max_connections, tasks.unawaited());
    tasks.spawn_to_finish("serve the public port", serving);
    tasks.spawn("announce answers", nostr::announce(services.clone()));
    services.treasury.start().await?;
    monitor::serve_metrics(services).await
}

async fn close_when_stopped(
    services: Arc<Services>,
    home: Home,
    lock: Lock,
    stopped: CancellationToken,
) {
    services.tasks.stopping().await;
    let _ = std::fs::remove_file(home.file(ACCESS_FILE));
    services.tasks.finished_within(TASK_GRACE).await;
    services.close().await;
    drop((services, lock, home));
    stopped.cancel();
}
