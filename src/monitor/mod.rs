//! How an agent is doing, for programs and for people. docs/operations.md describes both.

mod doctor;
mod metrics;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use stoa_runtime::{Error, Result, http};
use tokio_util::task::TaskTracker;

use crate::Agent;

pub(crate) use self::doctor::{Finding, Verdict, examine_home};

const MAX_CONNECTIONS: usize = 64;

pub(crate) async fn health() -> &'static str {
    "ok\n"
}

impl Agent {
    /// A port of its own, because the admin API's port and token change with each run.
    pub(crate) async fn serve_metrics(&self) -> Result<()> {
        let Some(listen) = &self.core.config.metrics.listen else { return Ok(()) };
        let (port, _) = http::bind(listen).await?;
        let scrape = async |State::<Agent>(agent)| {
            let text = agent.off_thread(metrics::text_of).await;
            let text = text.map_err(|_| StatusCode::SERVICE_UNAVAILABLE);
            text.map(|text| ([(header::CONTENT_TYPE, metrics::MEDIA_TYPE)], text))
        };
        let ready = async |State::<Agent>(agent)| match agent.check_ledger().await {
            Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
            Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
        };
        let routes = Router::new()
            .route("/metrics", get(scrape))
            .route("/health", get(health))
            .route("/ready", get(ready))
            .with_state(self.for_task());
        let serving = http::serve(port, routes, MAX_CONNECTIONS, self.core.tasks.unawaited());
        self.core.tasks.spawn_to_finish("serve metrics", serving);
        Ok(())
    }

    async fn check_ledger(&self) -> Result<()> {
        self.core.ledger.check().await.map_err(Error::from)
    }
}
