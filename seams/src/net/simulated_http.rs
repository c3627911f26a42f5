//! HTTP/1.1 over a simulated network, with a connection for each request.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use reqwest::header::{ACCEPT, HOST, HeaderValue};
use reqwest::{Body, Request, Response, ResponseBuilderExt};
use url::{Position, Url};

use super::error::NetError;
use crate::Tasks;
use crate::simulation::Host;

#[derive(Debug, Clone)]
pub(super) struct Client {
    host: Host,
    /// Stand in for the addresses of a URL's domain, unless there are none.
    addresses: Arc<[SocketAddr]>,
}

impl Client {
    pub(super) fn new(host: Host, addresses: &[SocketAddr]) -> Self {
        Self { host, addresses: addresses.into() }
    }

    pub(super) async fn send(&self, request: Request) -> Result<Response, NetError> {
        let Some(&limit) = request.timeout() else {
            return self.exchange(request).await;
        };
        // A request's timeout covers its response's body too.
        let whole = async {
            let url = request.url().clone();
            let response = self.exchange(request).await?;
            let (head, body) = hyper::Response::<Body>::from(response).into_parts();
            let bytes = Response::from(hyper::Response::new(body)).bytes().await?;
            response_from(url, hyper::Response::from_parts(head, bytes.into()))
        };
        tokio::time::timeout(limit, whole).await.map_err(|_| {
            NetError::Interrupted(io::Error::new(io::ErrorKind::TimedOut, "operation timed out"))
        })?
    }

    async fn exchange(&self, request: Request) -> Result<Response, NetError> {
        let url = request.url().clone();
        let addresses = match url.domain() {
            Some(_) if !self.addresses.is_empty() => self.addresses.to_vec(),
            _ => self.host.look_up(&super::host_and_port(&url)).map_err(NetError::Connect)?,
        };
        let end = self.host.connect(&addresses).await.map_err(NetError::Connect)?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(end)).await.map_err(interrupted)?;
        // The task ends when the response has been read or dropped.
        Tasks::new().spawn_to_finish("simulated HTTP connection", connection);

        let mut request = hyper::Request::<Body>::try_from(request)?;
        let path = &url[Position::BeforePath..Position::AfterQuery];
        *request.uri_mut() = path.parse().map_err(interrupted)?;
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        let headers = request.headers_mut();
        headers.entry(HOST).or_insert(authority.parse().map_err(interrupted)?);
        headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
        let response = sender.send_request(request).await.map_err(interrupted)?;
        response_from(url, response.map(Body::wrap))
    }
}

fn response_from(url: Url, response: hyper::Response<Body>) -> Result<Response, NetError> {
    let (head, body) = response.into_parts();
    let builder = hyper::Response::builder().status(head.status).url(url);
    let mut response = builder.body(body).map_err(interrupted)?;
    *response.headers_mut() = head.headers;
    Ok(response.into())
}

fn interrupted(error: impl std::error::Error + Send + Sync + 'static) -> NetError {
    NetError::Interrupted(io::Error::other(error))
}
