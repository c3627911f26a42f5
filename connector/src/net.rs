//! Where a URL leads, whom TLS trusts there, and the clients that go there.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};
use url::Url;

/// TLS that trusts what the operating system trusts. Reading that is slow, so a client that will
/// speak no TLS asks for one that trusts nobody.
fn tls_config(is_needed: bool) -> Result<ClientConfig, String> {
    static TRUSTING: OnceLock<Result<ClientConfig, rustls::Error>> = OnceLock::new();
    #[allow(deprecated, reason = "ring has no post-quantum exchange, but needs only a C compiler")]
    let builder = || {
        ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
    };
    let config = match is_needed {
        true => TRUSTING
            .get_or_init(|| Ok(builder()?.with_platform_verifier()?.with_no_client_auth()))
            .clone(),
        false => builder()
            .map(|builder| builder.with_root_certificates(RootCertStore::empty()))
            .map(|builder| builder.with_no_client_auth()),
    };
    config.map_err(|error| format!("TLS is unavailable: {error}"))
}

/// Opens a `ws://` or `wss://` URL.
pub async fn connect(
    url: &Url,
    must_be_public: bool,
    config: WebSocketConfig,
) -> Result<WebSocketStream<MaybeTlsStream<TcpStream>>, String> {
    let addresses = resolve(url, must_be_public).await?;
    let stream = TcpStream::connect(&addresses[..]).await.map_err(|error| error.to_string())?;
    stream.set_nodelay(true).map_err(|error| error.to_string())?;
    let tls = match url.scheme() {
        "wss" => tokio_tungstenite::Connector::Rustls(Arc::new(tls_config(true)?)),
        _ => tokio_tungstenite::Connector::Plain,
    };
    let connecting = tokio_tungstenite::client_async_tls_with_config(
        url.as_str(),
        stream,
        Some(config),
        Some(tls),
    );
    connecting.await.map(|(socket, _)| socket).map_err(|error| error.to_string())
}

/// A client for a URL's origin, which goes where it is told and nowhere else: no proxy, no
/// redirect, and only to `addresses` if there are any.
pub fn http_client(url: &Url, addresses: &[SocketAddr]) -> Result<reqwest::Client, String> {
    let mut builder =
        reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    if let Some(domain) = url.domain().filter(|_| !addresses.is_empty()) {
        builder = builder.resolve_to_addrs(domain, addresses);
    }
    // Node closes an idle connection after five seconds, and a request that meets that is lost.
    let builder = builder.pool_idle_timeout(Duration::from_secs(4));
    builder
        .tls_backend_preconfigured(tls_config(url.scheme() == "https")?)
        .build()
        .map_err(|error| error.to_string())
}

/// A client for downloads that the operator asked for, which follows redirects and any proxy.
pub fn download_client() -> Result<reqwest::Client, String> {
    let builder = reqwest::Client::builder().connect_timeout(Duration::from_secs(10));
    let builder = builder.read_timeout(Duration::from_secs(300));
    builder.tls_backend_preconfigured(tls_config(true)?).build().map_err(|error| error.to_string())
}

pub async fn read_body(
    mut response: reqwest::Response,
    max_bytes: usize,
) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| root_cause(&error))? {
        body.extend_from_slice(&chunk);
        if body.len() > max_bytes {
            return Err(format!("its answer is over {max_bytes} bytes"));
        }
    }
    Ok(body)
}

/// The innermost cause, which is the one that says "connection refused".
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// The addresses to connect to. Use these and not the name, which may change its answer.
pub async fn resolve(url: &Url, must_be_public: bool) -> Result<Vec<SocketAddr>, String> {
    let host = url.host_str().unwrap_or_default();
    let place = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
    let found = tokio::net::lookup_host(place).await;
    let found: Vec<_> = found.map_err(|error| format!("{host} is unknown: {error}"))?.collect();
    if must_be_public && !found.iter().all(|address| is_public(address.ip())) {
        return Err(format!(
            "{host} is not a public address; set allow_private_urls = true to go there"
        ));
    }
    Ok(found)
}

/// By IANA's registries of special-purpose addresses.
fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => !matches!(
            v4.octets(),
            [0 | 10 | 127 | 224..=255, ..]
                | [100, 64..=127, ..]
                | [169, 254, ..]
                | [172, 16..=31, ..]
                | [192, 0, 0 | 2, _]
                | [192, 168, ..]
                | [198, 18 | 19, ..]
                | [198, 51, 100, _]
                | [203, 0, 113, _]
        ),
        IpAddr::V6(v6) => match v6.segments() {
            [0x64, 0xff9b, 0, 0, 0, 0, ..] => is_public(IpAddr::V4((v6.to_bits() as u32).into())),
            [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002 | 0x3fff, ..] => false,
            [first, ..] => (0x2000..0x4000).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_globally_routed_addresses_are_public() {
        let public = |text: &str| is_public(text.parse().unwrap());
        let private = "127.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.0.1 100.64.0.1 \
                       255.255.255.255 :: ::1 fd00::1 fe80::1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002::1";
        assert_eq!(private.split(' ').find(|address| public(address)), None);
        assert!(
            ["1.1.1.1", "172.32.0.1", "2606:4700::1", "::ffff:1.1.1.1"].into_iter().all(public)
        );
    }
}
