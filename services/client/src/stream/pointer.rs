//! From a payment pointer (Interledger RFC 26) to an address and a secret, by SPSP (RFC 9).

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use reqwest::header::{ACCEPT, LOCATION};
use serde::Deserialize;
use stoa_identity::Digest;
use stoa_routing::Address;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::{Net, NetError, net};
use url::Url;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BODY_BYTES: usize = 64 * 1024;
const MAX_REDIRECTS: usize = 3;

#[derive(Deserialize)]
struct Details {
    destination_account: Address,
    shared_secret: String,
}

/// The SPSP endpoint, if the text is a payment pointer or a URL.
pub fn endpoint(text: &str) -> Result<Option<Url>> {
    let mut url = match text.strip_prefix('$') {
        Some(rest) if rest.contains([':', '@', '?', '#']) || !rest.is_ascii() => {
            return Err(invalid(
                "a payment pointer is $HOST/PATH in ASCII; for a port, give the URL",
            ));
        }
        Some(rest) => Url::parse(&format!("https://{rest}")).map_err(Error::invalid)?,
        None if text.starts_with("https://") || text.starts_with("http://") => {
            Url::parse(text).map_err(Error::invalid)?
        }
        None => return Ok(None),
    };
    if url.path() == "/" {
        url.set_path("/.well-known/pay");
    }
    Ok(Some(url))
}

pub(super) async fn resolve(net: &Net, mut url: Url) -> Result<(Address, Digest)> {
    let host = url.host_str().unwrap_or_default().to_owned();
    let failed = |cause: String| {
        ErrorKind::Network.because(format_args!("the SPSP endpoint at {host}: {cause:.300}"))
    };
    let unreachable = |error: NetError| failed(error.to_string()).with_source(error);
    let client = net.http_client(&url, &[]).map_err(unreachable)?;
    for _ in 0..=MAX_REDIRECTS {
        let request =
            client.get(url.clone()).header(ACCEPT, "application/spsp4+json, application/spsp+json");
        let response = client.send(request.timeout(TIMEOUT)).await.map_err(unreachable)?;
        let location =
            response.headers().get(LOCATION).and_then(|to| url.join(to.to_str().ok()?).ok());
        match location.filter(|_| response.status().is_redirection()) {
            Some(next) if next.origin() == url.origin() => url = next,
            // RFC 26: the payer must get to see who is really paid.
            Some(next) => {
                return Err(
                    failed(format!("it redirects to {next}")).hint("pay that, if it is right")
                );
            }
            None if !response.status().is_success() => {
                return Err(failed(format!("it answered {}", response.status())));
            }
            None => {
                let body = net::read_body(response, MAX_BODY_BYTES).await.map_err(unreachable)?;
                return read(&body)
                    .ok_or_else(|| failed("it gave no usable address and secret".into()));
            }
        }
    }
    Err(failed("it redirects too often".into()))
}

fn read(body: &[u8]) -> Option<(Address, Digest)> {
    let details: Details = serde_json::from_slice(body).ok()?;
    let secret = details.shared_secret.trim_end_matches('=').replace('-', "+").replace('_', "/");
    let secret = Digest::from_bytes(STANDARD_NO_PAD.decode(secret).ok()?.try_into().ok()?);
    details.destination_account.is_routable().then_some((details.destination_account, secret))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_is_an_https_url_and_anything_else_is_an_agent() {
        let url = |text| endpoint(text).map(|url| url.map(String::from));
        assert_eq!(url("$example.com"), Ok(Some("https://example.com/.well-known/pay".into())));
        assert_eq!(url("$example.com/bob"), Ok(Some("https://example.com/bob".into())));
        assert_eq!(url("bob"), Ok(None));
        assert!(url("$good.example@evil.example").is_err() && url("$").is_err());
    }
}
