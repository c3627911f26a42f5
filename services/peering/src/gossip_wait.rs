//! A follow or an offer that was made a moment ago may still be on its way here.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

const PATIENCE: Duration = Duration::from_secs(3);

/// A short wait for news, before a lookup gives up.
pub struct GossipWait<T> {
    changes: watch::Receiver<T>,
    deadline: Instant,
}

impl<T> GossipWait<T> {
    /// Make this before the first look, so that no change is missed.
    pub fn on(changes: watch::Receiver<T>) -> Self {
        Self { changes, deadline: Instant::now() + PATIENCE }
    }

    /// Waits, and says whether something has changed that is worth another look.
    pub async fn has_more(&mut self) -> bool {
        matches!(timeout_at(self.deadline, self.changes.changed()).await, Ok(Ok(())))
    }
}
