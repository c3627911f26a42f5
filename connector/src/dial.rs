//! Keeps a link to a peer's URL, for ever.

use std::sync::Arc;
use std::time::Duration;

use stoa_identity::PeerId;
use stoa_seams::net::WebSocket;
use stoa_seams::{Backoff, Tasks};
use tokio::time::{Instant, timeout};
use url::Url;

use crate::connection::{LOGIN_TIMEOUT, socket_config};
use crate::login::{Login, LoginError};
use crate::{Connector, Link, PeerTerms};

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

impl Connector {
    /// Dials, runs the link, and dials again, until `dialling` is told to stop.
    pub(crate) async fn keep_dialling(
        self: Arc<Self>,
        terms: PeerTerms,
        url: Url,
        dialling: Tasks,
    ) {
        let mut backoff = Backoff::jittered(FIRST_BACKOFF, MAX_BACKOFF);
        // The work is boxed, so that a peer that is out of reach takes little memory between tries.
        while let Ok(dialled) = dialling.unless_stopped(Box::pin(self.dial(&terms, &url))).await {
            match dialled {
                Ok((link, socket)) => {
                    tracing::info!("linked to {}", terms.address);
                    self.note_link_error(&terms.id, None);
                    let linked_at = Instant::now();
                    let mut running = Box::pin(self.run_link(link.clone(), *socket));
                    if dialling.unless_stopped(&mut running).await.is_err() {
                        // A stopping agent keeps its links until its packets have drained.
                        if !self.tasks.is_stopping() {
                            link.close();
                        }
                        return running.await;
                    }
                    if linked_at.elapsed() > MAX_BACKOFF {
                        backoff.reset();
                    }
                }
                Err(error) => self.note_link_error(&terms.id, Some(error.to_string())),
            }
            let _ = dialling.unless_stopped(backoff.wait()).await;
        }
    }

    async fn dial(
        self: &Arc<Self>,
        terms: &PeerTerms,
        url: &Url,
    ) -> Result<(Arc<Link>, Box<WebSocket>), LoginError> {
        let logging_in = async {
            let net = &self.settings.net;
            let mut socket = net.connect(url, terms.must_be_public, socket_config()).await?;
            let peer = Login::new(&mut socket).dial(&self.settings, terms).await?;
            Ok::<_, LoginError>((peer, socket))
        };
        let (peer, socket) =
            timeout(LOGIN_TIMEOUT, logging_in).await.map_err(|_| LoginError::TimedOut)??;
        Ok((self.open_link(peer, None)?, Box::new(socket)))
    }

    /// Logs a cause once, not at every redial.
    pub(crate) fn note_link_error(&self, peer: &PeerId, error: Option<String>) {
        let mut peers = self.peers.write();
        let Some(known) = peers.known.get_mut(peer) else { return };
        if known.dial_error == error {
            return;
        }
        if let Some(error) = &error {
            tracing::warn!("cannot link to {}, and will keep trying: {error}", known.terms.address);
        }
        known.dial_error = error;
        self.changed.send_replace(());
    }
}
