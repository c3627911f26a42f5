//! Takes the answers to NIP-90 requests to the relays that those named.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use serde_json::json;
use stoa_identity::Event;
use stoa_runtime::{Error, Result, config};

use super::remote::{Remote, text};
use crate::services::Services;

const AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) async fn announce(services: Arc<Services>) {
    let Some(mut queue) = services.provider.announcements() else { return };
    let deliveries = stream::poll_fn(|context| queue.poll_recv(context))
        .flat_map(|it| stream::iter(it.relays.into_iter().map(move |url| (url, it.event.clone()))));
    let services = &services;
    let deliver = |(url, event): (String, stoa_identity::VerifiedEvent)| async move {
        if let Ok(Err(error)) = tokio::time::timeout(TIMEOUT, publish(services, &url, &event)).await
        {
            tracing::debug!("an answer did not reach a relay: {error}");
        }
    };
    deliveries.for_each_concurrent(AT_ONCE, deliver).await;
}

async fn publish(services: &Services, url: &str, event: &Event) -> Result<()> {
    if services.store.policy().names.include(url) {
        return Ok(());
    }
    let url = config::socket_url(url).map_err(Error::invalid)?;
    let must_be_public = !services.config.allow_private_urls;
    // It never logs in: a stranger chose this relay, and a login could spend the agent's credit there.
    let mut relay =
        Remote::connect(services.web.net(), url, services.keys.clone(), must_be_public).await?;
    relay.send(json!(["EVENT", event])).await?;
    while text(&relay.next().await?, 0) != "OK" {}
    Ok(())
}
