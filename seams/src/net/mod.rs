//! The one source of sockets: listeners, WebSockets and HTTP clients.

mod error;
mod http;
pub mod oversized;
mod public;
#[cfg(feature = "simulation")]
mod simulated_http;
mod socket;
mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{Connector, MaybeTlsStream, WebSocketStream};
use url::Url;

pub use self::error::{NetError, root_cause};
pub use self::http::{HttpClient, download_client, read_body};
pub use self::socket::{Listener, Stream};
use self::socket::{Port, Transport};

/// A WebSocket that [`Net::connect`] opened.
pub type WebSocket = WebSocketStream<MaybeTlsStream<Stream>>;

/// Any connection. What takes one in a box, and gives a boxed future, is compiled and optimised once
/// in its own crate, and not in its caller's.
pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Io for S {}

/// The network, as one machine or one simulated host sees it. Cheap to clone.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use stoa_seams::{Net, NetError};
///
/// let net = Net::current();
/// let listener = net.bind("127.0.0.1:0").await?;
/// let url = format!("http://{}/", listener.local_addr()).parse()?;
/// assert_eq!(net.resolve(&url, false).await?, [listener.local_addr()]);
/// // A URL that a stranger gave may not lead to this machine.
/// assert!(matches!(net.resolve(&url, true).await, Err(NetError::NotPublic { .. })));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Net {
    /// `None` for the real network.
    #[cfg(feature = "simulation")]
    host: Option<crate::simulation::Host>,
}

impl Net {
    /// The real network, or in a simulation that of the host whose code is running.
    pub fn current() -> Self {
        Self {
            #[cfg(feature = "simulation")]
            host: crate::simulation::current_host(),
        }
    }

    /// Listens at `HOST:PORT`. Port 0 is any that is free.
    pub async fn bind(&self, address: &str) -> io::Result<Listener> {
        #[cfg(feature = "simulation")]
        if let Some(host) = &self.host {
            let (port, address) = host.bind(address)?;
            return Ok(Listener { port: Port::Simulated(port), address });
        }
        let listener = TcpListener::bind(address).await?;
        Ok(Listener { address: listener.local_addr()?, port: Port::Real(listener) })
    }

    /// The addresses to connect to. Use these and not the name, which may change its answer.
    pub async fn resolve(
        &self,
        url: &Url,
        must_be_public: bool,
    ) -> Result<Vec<SocketAddr>, NetError> {
        let host = url.host_str().unwrap_or_default().to_owned();
        let found = match self.look_up(&host_and_port(url)).await {
            Ok(found) => found,
            Err(source) => return Err(NetError::UnknownHost { host, source }),
        };
        if must_be_public && !found.iter().all(|address| public::is_public(address.ip())) {
            return Err(NetError::NotPublic { host });
        }
        Ok(found)
    }

    async fn look_up(&self, host_and_port: &str) -> io::Result<Vec<SocketAddr>> {
        #[cfg(feature = "simulation")]
        if let Some(host) = &self.host {
            return host.look_up(host_and_port);
        }
        Ok(tokio::net::lookup_host(host_and_port).await?.collect())
    }

    /// Opens a plain connection to the first of the addresses that takes it.
    pub async fn open_stream(&self, addresses: &[SocketAddr]) -> io::Result<Stream> {
        #[cfg(feature = "simulation")]
        if let Some(host) = &self.host {
            return Ok(Stream(Transport::Simulated(host.connect(addresses).await?)));
        }
        let stream = TcpStream::connect(addresses).await?;
        stream.set_nodelay(true)?;
        Ok(Stream(Transport::Real(stream)))
    }

    /// Opens a `ws://` or `wss://` URL.
    pub async fn connect(
        &self,
        url: &Url,
        must_be_public: bool,
        config: WebSocketConfig,
    ) -> Result<WebSocket, NetError> {
        let addresses = self.resolve(url, must_be_public).await?;
        let stream = self.open_stream(&addresses).await.map_err(NetError::Connect)?;
        let config = Some(config);
        let is_real = matches!(stream.0, Transport::Real(_));
        let handshake = if is_real && url.scheme() == "wss" {
            let tls = Some(Connector::Rustls(Arc::new(tls::trusting_the_system()?)));
            tokio_tungstenite::client_async_tls_with_config(url.as_str(), stream, config, tls).await
        } else {
            let stream = MaybeTlsStream::Plain(stream);
            tokio_tungstenite::client_async_with_config(url.as_str(), stream, config).await
        };
        let (socket, _response) = handshake.map_err(|error| NetError::Handshake(error.into()))?;
        Ok(socket)
    }
}

fn host_and_port(url: &Url) -> String {
    let host = url.host_str().unwrap_or_default();
    format!("{host}:{}", url.port_or_known_default().unwrap_or_default())
}
