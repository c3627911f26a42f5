//! Others log in here by their DIDs: a signed first request, and then a token.

use std::sync::Arc;

use axum::Json;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use stoa_connector::Bucket;
use stoa_handlers::Provider;
use stoa_identity::did::{Credentials, Did, HttpRequest};
use stoa_identity::{Digest, PublicKey, secrets_match, unix_now};
use stoa_peering::fetch_document;
use stoa_runtime::web::Web;
use stoa_runtime::{Handles, Identity};
use stoa_settlement::{Ledger, Mark, Posting, RawRecords};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;

const ACCEPT_SIGNATURE: (&str, &str) = (
    "accept-signature",
    r#"sig1=("@method" "@target-uri" "@authority" "content-digest");created;expires;nonce;keyid"#,
);
const TOKEN_SECONDS: u64 = 3600;
/// Each costs a fetch and a flush.
const LOGINS_A_SECOND: u32 = 100;
const LOGINS_AT_ONCE: usize = 256;

/// The service that tells who makes a request to the public port.
pub struct Logins {
    identity: Arc<Identity>,
    web: Web,
    ledger: Arc<dyn Ledger>,
    provider: Provider,
    rate: Bucket,
    places: Semaphore,
    nonces: Mutex<()>,
}

pub enum LoginError {
    /// With did:wba's name for the fault.
    Refused(&'static str, String),
    Busy,
}

pub struct Caller {
    pub did: Did,
    /// The key that the DID is bound to, if any.
    pub nostr_key: Option<PublicKey>,
    /// After a signed request.
    token_notice: Option<String>,
}

impl Caller {
    /// For the answer to a signed request, which gives a token.
    pub fn token_header(&self) -> Option<[(&'static str, String); 1]> {
        self.token_notice.clone().map(|notice| [("authentication-info", notice)])
    }
}

impl LoginError {
    /// For a request that does not say who makes it, and must.
    pub fn nameless() -> Self {
        Self::Refused("invalid_request", "sign the request with a DID".into())
    }
}

impl IntoResponse for LoginError {
    fn into_response(self) -> Response {
        let said = |cause: &str| {
            (
                [(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")],
                Json(serde_json::json!({ "error": cause })),
            )
        };
        match self {
            Self::Busy => {
                (StatusCode::TOO_MANY_REQUESTS, said("too many are logging in")).into_response()
            }
            Self::Refused(fault, cause) => {
                let challenge = [(header::WWW_AUTHENTICATE, format!(r#"DIDWba error="{fault}""#))];
                (StatusCode::UNAUTHORIZED, challenge, [ACCEPT_SIGNATURE], said(&cause))
                    .into_response()
            }
        }
    }
}

impl Logins {
    pub fn new(handles: &Handles) -> Arc<Self> {
        Arc::new(Self {
            identity: handles.identity.clone(),
            web: handles.web.clone(),
            ledger: handles.ledger.clone(),
            provider: handles.provider.clone(),
            rate: Bucket::new(LOGINS_A_SECOND),
            places: Semaphore::new(LOGINS_AT_ONCE),
            nonces: Mutex::default(),
        })
    }

    fn token(&self, did: &str, key: Option<PublicKey>, expires_at: u64) -> String {
        let key = key.map_or(String::new(), |key| key.to_string());
        let claim = format!("{}.{expires_at}.{key}", URL_SAFE_NO_PAD.encode(did));
        let proof = self.provider.sender().keys().private_secret("stoa/token/v1", claim.as_bytes());
        format!("{claim}.{proof}")
    }

    fn bearer_of(&self, token: &str) -> Option<Caller> {
        let mut parts = token.split('.');
        let did = String::from_utf8(URL_SAFE_NO_PAD.decode(parts.next()?).ok()?).ok()?;
        let expires_at = parts.next()?.parse().ok().filter(|at| *at > unix_now())?;
        let nostr_key = parts.next()?.parse().ok();
        let is_ours =
            secrets_match(self.token(&did, nostr_key, expires_at).as_bytes(), token.as_bytes());
        Some(Caller { did: did.parse().ok().filter(|_| is_ours)?, nostr_key, token_notice: None })
    }

    /// `None` if the request does not say who makes it. A signature must be for the agent's own `url`,
    /// whatever `Host` says, or another server could pass on what its callers sign.
    pub async fn caller_of(&self, head: &Parts, body: &[u8]) -> Result<Option<Caller>, LoginError> {
        let url = self.identity.web_address(head.uri.path_and_query().map_or("", |it| it.as_str()));
        let url = url.map_err(|error| LoginError::Refused("invalid_request", error.to_string()))?;
        let header = |name: &str| head.headers.get(name)?.to_str().ok().map(String::from);
        self.caller(&HttpRequest { method: head.method.as_str(), url: &url, body, header: &header })
            .await
    }

    async fn caller(&self, request: &HttpRequest<'_>) -> Result<Option<Caller>, LoginError> {
        if let Some(token) = (request.header)("authorization")
            .as_deref()
            .and_then(|header| header.strip_prefix("Bearer "))
        {
            return self.bearer_of(token.trim()).map(Some).ok_or_else(|| {
                LoginError::Refused(
                    "invalid_access_token",
                    "the token is wrong or has expired".into(),
                )
            });
        }
        let Some(credentials) = request.credentials() else { return Ok(None) };
        let credentials = credentials
            .map_err(|cause| LoginError::Refused("invalid_request", cause.to_string()))?;
        let _place = self
            .places
            .try_acquire()
            .ok()
            .filter(|_| self.rate.take(Instant::now()))
            .ok_or(LoginError::Busy)?;
        let document = fetch_document(&credentials.did, &self.web.range(None)).await;
        let document = document.map_err(|cause| {
            LoginError::Refused("invalid_did", format!("at the server, {cause}"))
        })?;
        if !credentials.are_signed_by(&document) {
            let cause = format!("no living key of the DID signed this request for {}", request.url);
            return Err(LoginError::Refused("invalid_signature", cause));
        }
        self.spend_nonce(&credentials).await?;
        let nostr_key = document.nostr_key();
        let token = self.token(credentials.did.as_str(), nostr_key, unix_now() + TOKEN_SECONDS);
        let notice =
            format!(r#"access_token="{token}", token_type="Bearer", expires_in={TOKEN_SECONDS}"#);
        Ok(Some(Caller { did: credentials.did, nostr_key, token_notice: Some(notice) }))
    }

    /// On disk, so that a restart lets no request in again.
    async fn spend_nonce(
        &self,
        Credentials { did, nonce, stale_at, .. }: &Credentials,
    ) -> Result<(), LoginError> {
        let key = Digest::of(&[format!("login {did} {nonce}").as_bytes()]);
        let ledger = &self.ledger;
        let _turn = self.nonces.lock().await;
        if ledger.raw_records::<Mark>().get(&key).await.map_err(|_| LoginError::Busy)?.is_some() {
            return Err(LoginError::Refused("invalid_nonce", "the nonce has been used".into()));
        }

        ledger
            .post(RawRecords::put(Posting::default(), &key, &Mark, Some(*stale_at)))
            .await
            .map_err(|_| LoginError::Busy)
    }
}
