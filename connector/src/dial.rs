//! Keeps a link to a peer's URL, for ever.

use std::sync::Arc;
use std::time::Duration;

use stoa_identity::PeerId;
use stoa_seams::net::WebSocket;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::connection::{LOGIN_TIMEOUT, socket_config};
use crate::login::Login;
use crate::{Connector, Terms};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

impl Connector {
    pub(crate) async fn keep_dialling(
        self: Arc<Self>,
        terms: Terms,
        url: Url,
        stop: CancellationToken,
    ) {
        let mut backoff = FIRST_BACKOFF;
        while let Some(dialled) =
            stop.run_until_cancelled(timeout(LOGIN_TIMEOUT, self.dial(&terms, &url))).await
        {
            let dialled = dialled.unwrap_or_else(|_| Err("it did not answer in time".into()));
            match dialled.and_then(|socket| Ok((self.open_link(terms.id.clone(), None)?, socket))) {
                Ok((link, socket)) => {
                    tracing::info!("linked to {}", terms.address);
                    self.note_link_error(&terms.id, None);
                    let linked_at = Instant::now();
                    let mut running = std::pin::pin!(self.run_link(link.clone(), socket));
                    if stop.run_until_cancelled(&mut running).await.is_none() {
                        // A stopping agent keeps its links until its packets have drained.
                        if !self.stopping.is_cancelled() {
                            link.close();
                        }
                        return running.await;
                    }
                    if linked_at.elapsed() > MAX_BACKOFF {
                        backoff = FIRST_BACKOFF;
                    }
                }
                Err(reason) => self.note_link_error(&terms.id, Some(reason)),
            }
            stop.run_until_cancelled(sleep(backoff.mul_f64(rand::random_range(0.5..1.0)))).await;
            backoff = MAX_BACKOFF.min(backoff * 2);
        }
    }

    async fn dial(&self, terms: &Terms, url: &Url) -> Result<WebSocket, String> {
        let connecting = self.settings.net.connect(url, terms.must_be_public, socket_config());
        let mut socket = connecting.await.map_err(|error| error.to_string())?;
        Login::new(&mut socket).dial(&self.settings, terms).await?;
        Ok(socket)
    }

    /// Logs a cause once, not at every redial.
    pub(crate) fn note_link_error(&self, peer: &PeerId, error: Option<String>) {
        if let Some(known) =
            self.peers.write().known.get_mut(peer).filter(|known| known.dial_error != error)
        {
            if let Some(error) = &error {
                tracing::warn!(
                    "cannot link to {}, and will keep trying: {error}",
                    known.terms.address
                );
            }
            known.dial_error = error;
            self.changed.send_replace(());
        }
    }
}
