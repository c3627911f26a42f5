//! Sends packets to a peer's HTTP endpoint (Interledger RFC 35). `http.rs` takes those that come in.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{RequestBuilder, StatusCode};
use stoa_seams::net::read_body;
use stoa_seams::{HttpClient, Net, NetError};
use tokio::sync::oneshot;
use url::Url;

use crate::btp::MAX_FRAME_BYTES;
use crate::{Code, Packet, Reject, Reply};

/// The content type of a packet in an HTTP body.
pub const HTTP_MEDIA_TYPE: &str = "application/octet-stream";

/// A peer's endpoint.
pub(crate) struct Endpoint {
    pub(crate) client: Result<HttpClient, Arc<NetError>>,
    pub(crate) url: Url,
    token: String,
    /// This agent's own endpoint, if the peer is asked to reply there.
    callback: Option<Url>,
    pub(crate) awaited: Mutex<HashMap<String, oneshot::Sender<Reply>>>,
}

/// How a link's packets travel.
pub(crate) enum Transport {
    Btp,
    /// `None` for a peer that only sends.
    Http(Option<Box<Endpoint>>),
}

pub(crate) fn post(client: &HttpClient, url: &Url, token: &str, packet: Vec<u8>) -> RequestBuilder {
    let request = client.post(url.clone()).bearer_auth(token).body(packet);
    request.header(CONTENT_TYPE, HTTP_MEDIA_TYPE).header(ACCEPT, HTTP_MEDIA_TYPE)
}

/// Whether the request itself was refused. A proxy may give any other status after passing it on,
/// and these two when it has stopped waiting.
fn proves_non_delivery(status: StatusCode) -> bool {
    status.is_client_error() && !matches!(status.as_u16(), 408 | 499)
}

/// Forgets a request when its sender stops waiting.
struct Awaited<'a> {
    endpoint: &'a Endpoint,
    request_id: String,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.endpoint.awaited.lock().remove(&self.request_id);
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
        let awaited = Awaited { endpoint: self, request_id: stoa_identity::random_uuid() };
        if let Some(callback) = &self.callback {
            self.awaited.lock().insert(awaited.request_id.clone(), sender);
            request = request
                .header("callback-url", callback.as_str())
                .header("request-id", &awaited.request_id);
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
            status if proves_non_delivery(status) => Code::PEER_UNREACHABLE,
            // The packet may have got past a proxy, so it must not look safe to send again.
            _ => Code::TIMED_OUT,
        };
        Err(Reject::new(code, format!("the next hop answered {}", response.status())))
    }
}
