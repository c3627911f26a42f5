//! The signals that a command catches.

use stoa_runtime::{ErrorKind, Result};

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

    pub(super) async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}
