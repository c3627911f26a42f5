//! The signed first request of a did:wba login: an RFC 9421 signature, or the older `DIDWba` header.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::json;
use stoa_seams::{Clock, Timestamp};
use url::{Position, Url};

use super::error::{DidError, malformed};
use super::key::from_base64url;
use super::{Did, DidKey, Document, canonical};
use crate::Digest;

const MAX_AGE_SECONDS: u64 = 300;
const MAX_LEAD_SECONDS: u64 = 60;
const MAX_NONCE_BYTES: usize = 256;

/// What a signature covers.
pub struct HttpRequest<'a> {
    /// Such as `GET`.
    pub method: &'a str,
    /// As the client wrote it.
    pub url: &'a Url,
    /// Empty if there is none.
    pub body: &'a [u8],
    /// By its lowercase name.
    pub header: &'a (dyn Fn(&str) -> Option<String> + Sync),
}

/// A signature that is fresh and covers its request. Whose it is, is not yet checked.
#[derive(Debug)]
pub struct Credentials {
    /// Who it says that it is.
    pub did: Did,
    /// Must never have been seen before.
    pub nonce: String,
    /// When the nonce may be forgotten.
    pub stale_at: Timestamp,
    key_id: String,
    signed: Vec<u8>,
    signature: Vec<u8>,
}

/// The value of `name=value` or `name="value"`, in a list of them.
pub fn header_parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let value =
        |part: &'a str| part.trim().rsplit(' ').next()?.strip_prefix(name)?.strip_prefix('=');
    header.split([';', ',']).find_map(value).map(|value| value.trim_matches('"'))
}

fn content_digest(body: &[u8]) -> String {
    format!("sha-256=:{}:", STANDARD.encode(Digest::of(&[body]).as_bytes()))
}

impl HttpRequest<'_> {
    /// `parameters` is `("@method" …);created=…`.
    fn signature_base(&self, parameters: &str) -> Result<String, DidError> {
        let names = parameters.strip_prefix('(').and_then(|rest| rest.split_once(')'));
        let names: Vec<_> = names
            .ok_or_else(|| malformed("Signature-Input is malformed"))?
            .0
            .split(' ')
            .map(|name| name.trim_matches('"'))
            .collect();
        let needed = ["@method", "@target-uri"]
            .into_iter()
            .chain((!self.body.is_empty()).then_some("content-digest"));
        if let Some(name) = needed.into_iter().find(|name| !names.contains(name)) {
            return Err(malformed(format!("the signature must cover {name}")));
        }
        let line = |name: &&str| {
            let value = match *name {
                "@method" => self.method.into(),
                "@target-uri" => self.url[..Position::AfterQuery].into(),
                "@authority" => self.url[Position::BeforeHost..Position::AfterPort].into(),
                "content-digest" => content_digest(self.body),
                name => (self.header)(name)
                    .ok_or_else(|| malformed(format!("{name:.40} is signed, and missing")))?,
            };
            Ok(format!("\"{name}\": {value}\n"))
        };
        if names.len() > 32 {
            return Err(malformed("a signature covers at most 32 components"));
        }
        Ok(names.iter().map(line).collect::<Result<String, DidError>>()?
            + "\"@signature-params\": "
            + parameters)
    }

    /// The headers that sign it.
    pub fn sign(&self, did: &Did, key: &DidKey, nonce: &str) -> Vec<(&'static str, String)> {
        let now = Clock::now().seconds();
        let digest = if self.body.is_empty() { "" } else { r#" "content-digest""# };
        let expires = now + MAX_AGE_SECONDS;
        let key_id = key.method_id(did);
        let parameters = format!(
            r#"("@method" "@target-uri" "@authority"{digest});created={now};expires={expires};nonce="{nonce}";keyid="{key_id}""#
        );
        let signature = STANDARD
            .encode(key.sign(self.signature_base(&parameters).unwrap_or_default().as_bytes()));
        let headers = [
            ("signature-input", format!("sig1={parameters}")),
            ("signature", format!("sig1=:{signature}:")),
        ];
        headers
            .into_iter()
            .chain((!self.body.is_empty()).then(|| ("content-digest", content_digest(self.body))))
            .collect()
    }

    /// `None` if it is not signed at all.
    pub fn credentials(&self) -> Option<Result<Credentials, DidError>> {
        let older =
            || (self.header)("authorization").filter(|header| header.starts_with("DIDWba "));
        let newer = (self.header)("signature-input").map(|input| self.read_signature(&input));
        newer.or_else(|| older().map(|header| self.read_older_header(&header)))
    }

    fn read_signature(&self, input: &str) -> Result<Credentials, DidError> {
        let (label, parameters) = input
            .trim()
            .split_once('=')
            .ok_or_else(|| malformed("Signature-Input is malformed"))?;
        let signature = (self.header)("signature").unwrap_or_default();
        let signature = header_parameter(&signature, label)
            .and_then(|text| STANDARD.decode(text.trim_matches(':')).ok());
        let field = |name| {
            header_parameter(parameters, name)
                .ok_or_else(|| malformed(format!("the signature has no {name}")))
        };
        if field("expires")
            .is_ok_and(|at| !at.parse().is_ok_and(|at: u64| at >= Clock::now().seconds()))
        {
            return Err(DidError::SignatureExpired);
        }
        let signed = self.signature_base(parameters)?.into_bytes();
        let created = field("created")?.parse().ok();
        Credentials::new(field("keyid")?.into(), field("nonce")?, created, signed, signature)
    }

    fn read_older_header(&self, header: &str) -> Result<Credentials, DidError> {
        let field = |name| {
            header_parameter(header, name)
                .ok_or_else(|| malformed(format!("the header has no {name}")))
        };
        let audience =
            if field("v").is_ok_and(|version| version != "1.0") { "aud" } else { "service" };
        let did = field("did")?;
        let nonce = field("nonce")?;
        let time = field("timestamp")?;
        let said =
            json!({ "nonce": nonce, "timestamp": time, audience: self.url.host_str(), "did": did });
        let created = chrono::DateTime::parse_from_rfc3339(time)
            .ok()
            .and_then(|time| time.timestamp().try_into().ok());
        let key_id = format!("{did}#{}", field("verification_method")?);
        let signed = Digest::of(&[&canonical(&said)]);
        Credentials::new(
            key_id,
            nonce,
            created,
            signed.as_bytes().into(),
            from_base64url(field("signature")?),
        )
    }
}

impl Credentials {
    fn new(
        key_id: String,
        nonce: &str,
        created: Option<u64>,
        signed: Vec<u8>,
        signature: Option<Vec<u8>>,
    ) -> Result<Self, DidError> {
        let now = Clock::now().seconds();
        let created =
            created.filter(|at| (now - MAX_AGE_SECONDS..=now + MAX_LEAD_SECONDS).contains(at));
        let created = created.ok_or(DidError::SignatureNotFresh)?;
        if !(1..=MAX_NONCE_BYTES).contains(&nonce.len()) {
            return Err(malformed(format!("a nonce has from 1 to {MAX_NONCE_BYTES} characters")));
        }
        Ok(Self {
            did: key_id.split('#').next().unwrap_or_default().parse()?,
            nonce: nonce.into(),
            stale_at: Timestamp::from_seconds(created + MAX_AGE_SECONDS + MAX_LEAD_SECONDS),
            key_id,
            signed,
            signature: signature
                .ok_or_else(|| malformed("the signature is missing or malformed"))?,
        })
    }

    /// Whether a key that may log in as the DID made the signature.
    pub fn are_signed_by(&self, document: &Document) -> bool {
        let key = document.keys_for("authentication").find(|(id, _)| *id == self.key_id);
        !document.is_deactivated()
            && key.is_some_and(|(_, key)| key.signed(&self.signed, &self.signature))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signature_holds_for_one_method_url_and_body() {
        let key = DidKey::generate();
        let url = "https://example.com/a?b=c".parse().unwrap();
        let did = Did::of_key(&key);
        let other_url = "https://example.org/a?b=c".parse().unwrap();
        let headers = HttpRequest { method: "POST", url: &url, body: b"{}", header: &|_| None }
            .sign(&did, &key, "once");
        let header = |wanted: &str| {
            headers.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value.clone())
        };
        let holds = |method, url, body: &[u8]| {
            let credentials =
                HttpRequest { method, url, body, header: &header }.credentials().unwrap();
            credentials.unwrap().are_signed_by(&Document::of_key(&did).unwrap())
        };
        assert!(holds("POST", &url, b"{}"));
        assert!(
            !holds("PUT", &url, b"{}")
                && !holds("POST", &other_url, b"{}")
                && !holds("POST", &url, b"[]")
        );
    }
}
