//! The signals that a command catches.

use stoa_runtime::{ErrorKind, Result};

use crate::{Agent, Reloaded};

/// SIGINT and SIGTERM, caught from when this is made.
pub(super) struct Signals {
    #[cfg(unix)]
    both: [tokio::signal::unix::Signal; 2],
}

impl Signals {
    #[cfg(unix)]
    pub(super) fn catch() -> Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        let catch = |kind| signal(kind).map_err(|error| ErrorKind::Stopped.caused_by(error));
        Ok(Self { both: [catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?] })
    }

    #[cfg(unix)]
    pub(super) async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.both;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    #[cfg(not(unix))]
    pub(super) fn catch() -> Result<Self> {
        Ok(Self {})
    }

    #[cfg(not(unix))]
    pub(super) async fn next(&mut self) {
        let _ = tokio::signal::ctrl_c().await;
    }
}

/// SIGHUP, where there is such a thing.
pub(super) struct HangUps(#[cfg(unix)] tokio::signal::unix::Signal);

impl HangUps {
    #[cfg(unix)]
    pub(super) fn catch() -> Result<Self> {
        let caught = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup());
        caught.map(Self).map_err(|error| ErrorKind::Stopped.caused_by(error))
    }

    #[cfg(not(unix))]
    pub(super) fn catch() -> Result<Self> {
        Ok(Self())
    }

    /// Never ends.
    pub(super) async fn reload_at_each(mut self, agents: &[Agent]) {
        loop {
            self.next().await;
            for agent in agents {
                reload(agent).await;
            }
        }
    }

    async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}

async fn reload(agent: &Agent) {
    let name = &agent.identity().name;
    match agent.reload().await {
        Ok(Reloaded { changed, needs_restart, needs_approval }) => {
            tracing::info!("{name} has read stoa.toml again; keys that changed: {}", changed.len());
            needs_restart.iter().for_each(|key| tracing::warn!("{key} needs a restart"));
            needs_approval.iter().for_each(|key| tracing::warn!("{key} waits for `stoa approve`"));
        }
        Err(error) => tracing::error!("{name} has changed nothing: {error}"),
    }
}
