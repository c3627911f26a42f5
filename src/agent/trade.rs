//! Selling, finding and hiring work, and intents.

use stoa_client::JobStatus;
use stoa_runtime::Result;

use super::Agent;

impl Agent {
    /// The last 1,000 jobs that it gave and the last 1,000 that it took, newest first.
    pub async fn jobs(&self) -> Result<Vec<JobStatus>> {
        self.core.buyer.jobs().await
    }

    /// One of those, by its id or the start of it, with its result. The provider is asked if need be.
    pub async fn job(&self, id: &str) -> Result<JobStatus> {
        self.core.buyer.job(id).await
    }
}
