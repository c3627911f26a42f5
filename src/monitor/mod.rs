//! How an agent is doing, for programs and for people. docs/operations.md describes both.

mod doctor;
mod metrics;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio_util::task::TaskTracker;

pub(crate) use self::doctor::{Finding, Verdict, examine_home};
use crate::error::{Result, ledger_error};
use crate::{Agent, http};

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
        let stop = self.core.stop_asked.clone();
        self.core.tasks.spawn(http::serve(port, routes, MAX_CONNECTIONS, TaskTracker::new(), stop));
        Ok(())
    }

    async fn check_ledger(&self) -> Result<()> {
        self.core.ledger.check().await.map_err(ledger_error)
    }
}
