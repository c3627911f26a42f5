//! A DID, and where its document is.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use url::{Host, Url};

use super::error::DidError;
use super::{DidKey, Verifier};

const MAX_CHARS: usize = 512;

/// A well-formed did:key, did:web or did:wba.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Did(String);

/// Whether its host is a loopback address, where no certificate can be had and plain HTTP is used.
pub fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        _ => false,
    }
}

fn segments_of(base: &Url) -> String {
    let port = base.port().map_or(String::new(), |port| format!("%3A{port}"));
    let path = base.path().trim_end_matches('/').replace('/', ":");
    format!("{}{port}{path}", base.host_str().unwrap_or_default())
}

impl Did {
    /// It is its own document.
    pub fn of_key(key: &DidKey) -> Self {
        Self(format!("did:key:{}", key.multibase()))
    }

    /// It stays the same when its keys change.
    pub fn web(base: &Url) -> Result<Self, DidError> {
        format!("did:web:{}", segments_of(base)).parse()
    }

    /// It is tied to its key, so its host cannot speak for it.
    pub fn wba(base: &Url, key: &DidKey) -> Result<Self, DidError> {
        let fingerprint = key.verifier().fingerprint().unwrap_or_default();
        format!("did:wba:{}:agent:{fingerprint}", segments_of(base)).parse()
    }

    /// As it is written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn multibase(&self) -> Option<&str> {
        self.0.strip_prefix("did:key:")
    }

    /// The key of a did:key.
    pub fn key(&self) -> Option<Verifier> {
        Verifier::from_multibase(self.multibase()?)
    }

    /// The last segment, of a did:wba that is tied to a key.
    pub fn fingerprint(&self) -> Option<&str> {
        let last = self.0.strip_prefix("did:wba:")?.rsplit_once(':')?.1;
        (last.starts_with("e1_") || last.starts_with("k1_")).then_some(last)
    }

    /// `None` for a did:key.
    pub fn document_url(&self) -> Option<Url> {
        let rest = self.0.strip_prefix("did:web:").or(self.0.strip_prefix("did:wba:"))?;
        let (host, path) = rest.split_once(':').unwrap_or((rest, ".well-known"));
        let host = host.replace("%3A", ":").replace("%3a", ":");
        let mut url: Url =
            format!("https://{host}/{}/did.json", path.replace(':', "/")).parse().ok()?;
        if is_local(&url) {
            url.set_scheme("http").ok()?;
        }
        Some(url)
    }
}

impl FromStr for Did {
    type Err = DidError;

    fn from_str(text: &str) -> Result<Self, DidError> {
        let is_plain = |segment: &str| {
            !matches!(&*segment.to_ascii_lowercase().replace("%2e", "."), "" | "." | "..")
                && segment.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-%".contains(&c))
        };
        let did = Self(text.into());
        let is_sound = text.len() <= MAX_CHARS
            && text.split(':').all(is_plain)
            && (did.key().is_some() || did.document_url().is_some());
        is_sound.then_some(did).ok_or_else(|| DidError::NotADid(text.into()))
    }
}

impl TryFrom<String> for Did {
    type Error = DidError;

    fn try_from(text: String) -> Result<Self, DidError> {
        text.parse()
    }
}

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_did_leads_to_one_url_and_cannot_steer_it_elsewhere() {
        let url = |text: &str| text.parse::<Did>().ok()?.document_url().map(String::from);
        assert_eq!(url("did:web:example.com").unwrap(), "https://example.com/.well-known/did.json");
        assert_eq!(
            url("did:wba:example.com%3A8443:user:a").unwrap(),
            "https://example.com:8443/user/a/did.json"
        );
        assert_eq!(
            url("did:web:127.0.0.1%3A7700").unwrap(),
            "http://127.0.0.1:7700/.well-known/did.json"
        );
        let wrong = "did:web: did:web:a@b did:web:a/b did:web:a:..:b did:web:a:%2E%2e did:web:a#b did:web:a%2Fb did:plc:a did:key:z";
        assert_eq!(wrong.split(' ').find(|text| text.parse::<Did>().is_ok()), None);
    }
}
