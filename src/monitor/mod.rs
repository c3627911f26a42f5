//! How an agent is doing, for programs and for people. docs/operations.md describes both.

mod doctor;
mod metrics;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use stoa_runtime::{Error, Result, http};
use stoa_seams::blocking;

use crate::services::Services;

pub(crate) use self::doctor::{Finding, Verdict, examine, examine_home};

const MAX_CONNECTIONS: usize = 64;

pub(crate) async fn health() -> &'static str {
    "ok\n"
}

/// A port of its own, because the admin API's port and token change with each run.
pub(crate) async fn serve_metrics(services: &Arc<Services>) -> Result<()> {
    let Some(listen) = &services.config.metrics.listen else { return Ok(()) };
    let port = http::bind(services.web.net(), listen).await?;
    let scrape = async |State::<Arc<Services>>(services)| {
        let text = blocking(|| metrics::text_of(services)).await;
        let text = text.map_err(|_| StatusCode::SERVICE_UNAVAILABLE);
        text.map(|text| ([(header::CONTENT_TYPE, metrics::MEDIA_TYPE)], text))
    };
    let ready = async |State::<Arc<Services>>(services)| match services.ledger.check().await {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", Error::from(error))),
    };
    let routes = Router::new()
        .route("/metrics", get(scrape))
        .route("/health", get(health))
        .route("/ready", get(ready))
        .with_state(services.clone());
    let serving = http::serve(port, routes, MAX_CONNECTIONS, services.tasks.unawaited());
    services.tasks.spawn_to_finish("serve metrics", serving);
    Ok(())
}
