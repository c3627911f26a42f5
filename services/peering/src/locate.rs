//! From a URL, a domain, a DID or a NIP-05 name to where an agent can be followed.

use serde_json::Value;
use stoa_identity::PublicKey;
use stoa_runtime::web::{Range, typed_url};
use stoa_runtime::{Error, ErrorKind, Result, config};
use url::Url;

use crate::Peering;
use crate::did::FOLLOW_SERVICE;

const MAX_NAMES_BYTES: usize = 4 * 1024 * 1024;
const MAX_RELAYS: usize = 8;

/// Where an agent may be, likeliest first.
pub(crate) struct Location {
    pub(crate) urls: Vec<Url>,
    /// The key that it must turn out to have.
    pub(crate) key: Option<PublicKey>,
    pub(crate) range: Range,
}

impl Peering {
    pub(crate) async fn locate(&self, name: &str) -> Result<Location> {
        let is_url = name.contains("://");
        let name = name.trim();
        if name.starts_with("did:") {
            return self.locate_did(name).await;
        }
        if let Some((user, domain)) = name.split_once('@').filter(|_| !is_url) {
            return self.locate_nip05(user, domain).await;
        }
        // A bare domain means TLS. A host with a port is how `listen` is written, which has none.
        let url = config::socket_url(name).map_err(Error::invalid)?;
        let is_domain = !is_url && !name.contains(':') && url.domain().is_some();
        let url = if is_domain {
            config::socket_url(&format!("wss://{name}")).map_err(Error::invalid)?
        } else {
            url
        };
        Ok(Location {
            range: self.web.range(Some(&config::web_url(&url))),
            urls: vec![url],
            key: None,
        })
    }

    async fn locate_did(&self, did: &str) -> Result<Location> {
        let (document, range) = self.living_document(did).await?;
        let url = document.service(FOLLOW_SERVICE).and_then(|url| config::socket_url(url).ok());
        let (url, key) = url.zip(document.nostr_key()).ok_or_else(|| {
            ErrorKind::UnknownAgent
                .because(format_args!("{did} does not lead to a Stoa agent"))
                .hint("a did:key names no place")
        })?;
        Ok(Location { urls: vec![url], key: Some(key), range })
    }

    async fn locate_nip05(&self, user: &str, domain: &str) -> Result<Location> {
        let base = typed_url(domain).map_err(Error::invalid)?;
        let user = user.to_lowercase();
        let mut url = base.join("/.well-known/nostr.json").map_err(Error::invalid)?;
        url.query_pairs_mut().append_pair("name", &user);
        let range = self.web.range(Some(&url));
        // NIP-05 forbids following a redirect.
        let names = range
            .send(reqwest::Method::GET, &url, MAX_NAMES_BYTES, |request| request)
            .await
            .and_then(|it| it.into_json());
        let names = names
            .map_err(|cause| ErrorKind::Network.about(format_args!("cannot read {url}"), cause))?;
        let key: Option<PublicKey> =
            names["names"][&user].as_str().and_then(|key| key.parse().ok());
        let key = key.ok_or_else(|| {
            ErrorKind::UnknownAgent.because(format_args!("{domain} knows no {user:.80}"))
        })?;
        let relays = names["relays"][key.to_string()]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
            .take(MAX_RELAYS);
        let urls =
            relays.chain([base.as_str()]).filter_map(|url| config::socket_url(url).ok()).collect();
        Ok(Location { urls, key: Some(key), range })
    }
}
