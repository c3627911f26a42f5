//! HTTP clients.

use std::net::SocketAddr;
use std::time::Duration;

use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue};
use reqwest::{IntoUrl, Method, RequestBuilder, Response};
use url::Url;

use super::error::NetError;
use super::{Net, tls};

/// Node closes an idle connection after five seconds, and a request that meets that is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const DOWNLOAD_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const DOWNLOAD_READ_TIMEOUT: Duration = Duration::from_secs(300);

/// A client for one origin. Cheap to clone.
///
/// Send each request with [`HttpClient::send`]: reqwest's own `send` knows no simulated network.
#[derive(Debug, Clone)]
pub struct HttpClient {
    client: reqwest::Client,
    #[cfg(feature = "simulation")]
    simulated: Option<super::simulated_http::Client>,
}

impl Net {
    /// A client for a URL's origin, which goes where it is told and nowhere else: no proxy, no
    /// redirect, and only to `addresses` if there are any.
    pub fn http_client(&self, url: &Url, addresses: &[SocketAddr]) -> Result<HttpClient, NetError> {
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(IDLE_TIMEOUT);
        if let Some(domain) = url.domain().filter(|_| !addresses.is_empty()) {
            builder = builder.resolve_to_addrs(domain, addresses);
        }
        #[cfg(feature = "simulation")]
        if let Some(host) = &self.host {
            let simulated = super::simulated_http::Client::new(host.clone(), addresses);
            // A plain request that bypasses `HttpClient::send` then fails, and opens no real socket.
            let client = build(builder.https_only(true), tls::trusting_nobody()?)?;
            return Ok(HttpClient { client, simulated: Some(simulated) });
        }
        let tls = match url.scheme() {
            "https" => tls::trusting_the_system()?,
            _ => tls::trusting_nobody()?,
        };
        Ok(HttpClient {
            client: build(builder, tls)?,
            #[cfg(feature = "simulation")]
            simulated: None,
        })
    }
}

impl HttpClient {
    /// For a library that sends requests by itself. It works on no simulated network.
    pub fn for_library(&self) -> reqwest::Client {
        self.client.clone()
    }

    /// Begins a request.
    pub fn request(&self, method: Method, url: impl IntoUrl) -> RequestBuilder {
        self.client.request(method, url)
    }

    /// Begins a GET.
    pub fn get(&self, url: impl IntoUrl) -> RequestBuilder {
        self.client.get(url)
    }

    /// Begins a POST.
    pub fn post(&self, url: impl IntoUrl) -> RequestBuilder {
        self.client.post(url)
    }

    /// Sends a request, and waits for the head of its response.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, NetError> {
        let request = request.build()?;
        #[cfg(feature = "simulation")]
        if let Some(simulated) = &self.simulated {
            return Box::pin(simulated.send(request)).await;
        }
        Ok(self.client.execute(request).await?)
    }
}

/// A client for downloads that the operator asked for, which follows redirects and any proxy. It is
/// never simulated.
pub fn download_client() -> Result<reqwest::Client, NetError> {
    let builder = reqwest::Client::builder()
        .connect_timeout(DOWNLOAD_CONNECT_TIMEOUT)
        .read_timeout(DOWNLOAD_READ_TIMEOUT);
    build(builder, tls::trusting_the_system()?)
}

fn build(
    builder: reqwest::ClientBuilder,
    tls: rustls::ClientConfig,
) -> Result<reqwest::Client, NetError> {
    // A server that compresses may hold a stream back. What comes compressed unasked is still read.
    let headers = HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
    builder
        .default_headers(headers)
        .tls_backend_preconfigured(tls)
        .build()
        .map_err(NetError::Client)
}

/// Reads a response's body, and gives up once it passes `max_bytes`.
pub async fn read_body(mut response: Response, max_bytes: usize) -> Result<Vec<u8>, NetError> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
        if body.len() > max_bytes {
            return Err(NetError::TooLarge { max_bytes });
        }
    }
    Ok(body)
}
