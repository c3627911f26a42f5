//! Who an agent is.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{Keys, PublicKey};
use stoa_routing::Address;
use url::Url;

use crate::config::{self, Config};
use crate::error::{Error, Result};

/// Who an agent is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Identity {
    /// Its own name.
    pub name: String,
    /// Its ILP address.
    pub address: Address,
    /// Its key.
    pub pubkey: PublicKey,
    /// The same key as NIP-19 spells it.
    pub npub: String,
    /// Where others follow it.
    pub url: String,
}

impl Identity {
    /// Where others reach a path of the public port.
    #[doc(hidden)]
    pub fn web_address(&self, path: &str) -> Result<Url> {
        let base = config::web_url(&config::socket_url(&self.url).map_err(Error::invalid)?);
        format!("{}{path}", base.as_str().trim_end_matches('/')).parse().map_err(Error::invalid)
    }

    /// `port` is the one that was bound, which `listen` may have left open.
    #[doc(hidden)]
    pub fn new(config: &Config, keys: &Keys, port: Option<u16>) -> Result<Self> {
        Ok(Self {
            name: config.name.clone(),
            address: config.ilp_address()?,
            pubkey: keys.public_key(),
            npub: keys.public_key().to_npub(),
            url: Self::url_of(config, port)?,
        })
    }

    #[doc(hidden)]
    pub fn url_of(config: &Config, port: Option<u16>) -> Result<String> {
        let mut url = config::socket_url(config.url.as_ref().unwrap_or(&config.listen))
            .map_err(Error::invalid)?;
        if config.url.is_none() {
            let _ = url.set_port(port.or(url.port()));
            match url.host_str() {
                Some("0.0.0.0") => _ = url.set_host(Some("127.0.0.1")),
                Some("[::]") => _ = url.set_host(Some("[::1]")),
                _ => {}
            }
        }
        Ok(url.as_str().trim_end_matches('/').into())
    }
}
