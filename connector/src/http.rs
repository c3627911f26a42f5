//! ILP over HTTP (Interledger RFC 35). A reply is the response's body, as deployed connectors have
//! it, or comes later to a callback URL, as the RFC's last draft does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{RequestBuilder, StatusCode};
use stoa_seams::Net;
use stoa_seams::net::read_body;
use stoa_seams::{Backoff, Clock, HttpClient, NetError};
use tokio::sync::oneshot;
use url::Url;

use crate::btp::MAX_FRAME_BYTES;
use crate::{Code, Connector, Link, MAX_LIFETIME, Packet, Reject, Reply};

pub const HTTP_MEDIA_TYPE: &str = "application/octet-stream";
const CALLBACK_TIMEOUT: Duration = Duration::from_secs(3);
const CALLBACK_RETRY: Duration = Duration::from_millis(250);

/// A peer's endpoint.
pub(crate) struct Endpoint {
    client: Result<HttpClient, Arc<NetError>>,
    url: Url,
    token: String,
    /// This agent's own endpoint, if the peer is asked to reply there.
    callback: Option<Url>,
    awaited: Mutex<HashMap<String, oneshot::Sender<Reply>>>,
}

/// How a link's packets travel.
pub(crate) enum Transport {
    Btp,
    /// `None` for a peer that only sends.
    Http(Option<Box<Endpoint>>),
}

fn post(client: &HttpClient, url: &Url, token: &str, packet: Vec<u8>) -> RequestBuilder {
    let request = client.post(url.clone()).bearer_auth(token).body(packet);
    request.header(CONTENT_TYPE, HTTP_MEDIA_TYPE).header(ACCEPT, HTTP_MEDIA_TYPE)
}

struct Awaited<'a>(&'a Endpoint, String);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.awaited.lock().remove(&self.1);
    }
}

impl Endpoint {
    pub(crate) fn new(net: &Net, mut url: Url, token: String, callback: Option<Url>) -> Self {
        // It would be sent as a second login.
        let _ = url.set_username("");
        Self {
            client: net.http_client(&url, &[]).map_err(Arc::new),
            url,
            token,
            callback,
            awaited: Mutex::default(),
        }
    }

    pub(crate) async fn request(&self, packet: Vec<u8>) -> Reply {
        let unreachable = |cause: &NetError| {
            Reject::new(Code::PEER_UNREACHABLE, format!("the next hop is out of reach: {cause}"))
        };
        let client = self.client.as_ref().map_err(|cause| unreachable(cause))?;
        let mut request = post(client, &self.url, &self.token, packet);
        let (sender, later) = oneshot::channel();
        let awaited = Awaited(self, stoa_identity::random_uuid());
        if let Some(callback) = &self.callback {
            self.awaited.lock().insert(awaited.1.clone(), sender);
            request =
                request.header("callback-url", callback.as_str()).header("request-id", &awaited.1);
        }
        let lost = || Reject::new(Code::TIMED_OUT, "the connection was lost before a reply came");
        let response = match client.send(request).await {
            Ok(response) => response,
            Err(error) if error.is_connect() => return Err(unreachable(&error)),
            Err(_) => return Err(lost()),
        };
        let code = match response.status() {
            StatusCode::ACCEPTED if self.callback.is_some() => {
                return later.await.map_err(|_| lost())?;
            }
            StatusCode::OK => {
                let body = read_body(response, MAX_FRAME_BYTES).await.map_err(|_| lost())?;
                return match Packet::decode(body.into()) {
                    Ok(Packet::Reply(reply)) => reply,
                    _ => Err(Reject::new(Code::TIMED_OUT, "the next hop's reply is unreadable")),
                };
            }
            StatusCode::TOO_MANY_REQUESTS => Code::RATE_LIMITED,
            // The packet may have got past the proxy, so it must not look safe to send again.
            StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT => Code::TIMED_OUT,
            status if status.is_server_error() => Code::INTERNAL,
            _ => Code::BAD_REQUEST,
        };
        Err(Reject::new(code, format!("the next hop answered {}", response.status())))
    }
}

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
        self.on_prepare(&link, prepare, |_, reply| drop(sender.send(reply)));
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
    match request_id
        .and_then(|id| endpoint.awaited.lock().remove(id))
        .map(|sender| sender.send(reply))
    {
        Some(Ok(())) => HttpOutcome::Ok(Vec::new()),
        _ => HttpOutcome::BadRequest("no packet with that Request-Id awaits a reply".into()),
    }
}
