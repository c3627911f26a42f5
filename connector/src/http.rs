//! ILP over HTTP (Interledger RFC 35). A reply is the response's body, as deployed connectors have
//! it, or comes later to a callback URL, as the RFC's last draft does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stoa_seams::{Backoff, Clock, HttpClient, NetError};
use tokio::sync::oneshot;
use url::Url;

use crate::endpoint::{Transport, post};
use crate::{Connector, Link, MAX_LIFETIME, Packet, Reply};

const CALLBACK_TIMEOUT: Duration = Duration::from_secs(3);
const CALLBACK_RETRY: Duration = Duration::from_millis(250);

/// The headers of a request that matter.
pub struct HttpHeaders<'a> {
    pub token: &'a [u8],
    pub request_id: Option<&'a str>,
    pub callback_url: Option<&'a str>,
}

#[derive(Debug)]
pub enum HttpOutcome {
    /// 200, with a packet or with nothing.
    Ok(Vec<u8>),
    /// 202: the reply goes to the callback URL.
    Accepted,
    BadRequest(String),
    Unauthorized,
}

/// Why a reply cannot go to the URL that a peer named.
#[derive(Debug, thiserror::Error)]
enum CallbackError {
    #[error("it is not an HTTP URL")]
    NotHttp,
    #[error(transparent)]
    Net(#[from] Arc<NetError>),
}

impl Connector {
    /// Takes the body of a POST: a PREPARE, or the late reply to one of this agent's.
    pub async fn take_http(self: &Arc<Self>, headers: HttpHeaders<'_>, body: Bytes) -> HttpOutcome {
        let Some(link) = self.peers.read().http_link(headers.token) else {
            return HttpOutcome::Unauthorized;
        };
        let prepare = match Packet::decode(body) {
            Ok(Packet::Prepare(prepare)) => prepare,
            Ok(Packet::Reply(reply)) => return take_late_reply(&link, headers.request_id, reply),
            Err(error) => {
                return HttpOutcome::BadRequest(format!("the packet is unreadable: {error}"));
            }
        };
        let callback = match headers.callback_url.zip(headers.request_id) {
            Some((url, request_id)) => match self.callback(&link, url).await {
                Ok(callback) => Some((callback, request_id.to_owned())),
                Err(error) => return HttpOutcome::BadRequest(format!("Callback-Url: {error}")),
            },
            None => None,
        };
        let deadline = prepare.expires_at.min(Clock::system_time() + MAX_LIFETIME);
        let (sender, replied) = oneshot::channel();
        self.on_prepare(&link, prepare, None, |_, reply| drop(sender.send(reply)));
        let packet = async { Packet::Reply(replied.await.ok()?).encode().ok() };
        let Some(((client, url), request_id)) = callback else {
            return HttpOutcome::Ok(packet.await.unwrap_or_default());
        };
        self.packets.spawn_to_finish("reply to a callback URL", async move {
            let packet = packet.await?;
            let token = &link.peer.stock.as_ref()?.token;
            let mut backoff = Backoff::steady(CALLBACK_RETRY);
            loop {
                let request =
                    post(&client, &url, token, packet.clone()).header("request-id", &request_id);
                let response = client.send(request.timeout(CALLBACK_TIMEOUT)).await;
                if response.is_ok_and(|response| !response.status().is_server_error())
                    || Clock::system_time() > deadline
                {
                    return Some(());
                }
                backoff.wait().await;
            }
        });
        HttpOutcome::Accepted
    }

    /// The peer chooses the URL, so it must be public, or where the operator said that the peer is.
    async fn callback(&self, link: &Link, url: &str) -> Result<(HttpClient, Url), CallbackError> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or(CallbackError::NotHttp)?;
        if let Transport::Http(Some(endpoint)) = &link.transport
            && endpoint.url.origin() == url.origin()
        {
            return Ok((endpoint.client.clone()?, url));
        }
        let net = &self.settings.net;
        let must_be_public = !self.settings.allows_private_urls;
        let addresses = net.resolve(&url, must_be_public).await.map_err(Arc::new)?;
        Ok((net.http_client(&url, &addresses).map_err(Arc::new)?, url))
    }
}

fn take_late_reply(link: &Link, request_id: Option<&str>, reply: Reply) -> HttpOutcome {
    let Transport::Http(Some(endpoint)) = &link.transport else {
        return HttpOutcome::BadRequest("no packet awaits a reply".into());
    };
    let sender = request_id.and_then(|id| endpoint.awaited.lock().remove(id));
    match sender.map(|sender| sender.send(reply)) {
        Some(Ok(())) => HttpOutcome::Ok(Vec::new()),
        _ => HttpOutcome::BadRequest("no packet with that Request-Id awaits a reply".into()),
    }
}
