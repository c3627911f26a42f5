//! Others log in here by their DIDs: a signed first request, and then a token.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use stoa_connector::Bucket;
use stoa_handlers::Provider;
use stoa_identity::did::{Credentials, Did, HttpRequest};
use stoa_identity::{Digest, secrets_match, unix_now};
use stoa_peering::fetch_document;
use stoa_runtime::Handles;
use stoa_runtime::web::Web;
use stoa_settlement::{Ledger, Mark, Posting, RawRecords};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;

const TOKEN_SECONDS: u64 = 3600;
/// Each costs a fetch and a flush.
const LOGINS_A_SECOND: u32 = 100;
const LOGINS_AT_ONCE: usize = 256;

/// The service that tells who makes a request to the public port.
pub struct Logins {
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
    /// For `Authentication-Info`, after a signed request.
    pub token_notice: Option<String>,
}

impl Logins {
    pub fn new(handles: &Handles) -> Self {
        Self {
            web: handles.web.clone(),
            ledger: handles.ledger.clone(),
            provider: handles.provider.clone(),
            rate: Bucket::new(LOGINS_A_SECOND),
            places: Semaphore::new(LOGINS_AT_ONCE),
            nonces: Mutex::default(),
        }
    }

    fn token(&self, did: &str, expires_at: u64) -> String {
        let claim = format!("{}.{expires_at}", URL_SAFE_NO_PAD.encode(did));
        let proof = self.provider.sender().keys().private_secret("stoa/token/v1", claim.as_bytes());
        format!("{claim}.{proof}")
    }

    fn bearer_of(&self, token: &str) -> Option<Did> {
        let mut parts = token.split('.');
        let did = String::from_utf8(URL_SAFE_NO_PAD.decode(parts.next()?).ok()?).ok()?;
        let expires_at = parts.next()?.parse().ok().filter(|at| *at > unix_now())?;
        secrets_match(self.token(&did, expires_at).as_bytes(), token.as_bytes())
            .then(|| did.parse().ok())?
    }

    /// `None` if the request does not say who makes it.
    pub async fn caller(&self, request: &HttpRequest<'_>) -> Result<Option<Caller>, LoginError> {
        if let Some(token) = (request.header)("authorization")
            .as_deref()
            .and_then(|header| header.strip_prefix("Bearer "))
        {
            let did = self.bearer_of(token.trim());
            let did = did.ok_or_else(|| {
                LoginError::Refused(
                    "invalid_access_token",
                    "the token is wrong or has expired".into(),
                )
            })?;
            return Ok(Some(Caller { did, token_notice: None }));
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
        if !credentials.are_signed_by(&document.map_err(|cause| {
            LoginError::Refused("invalid_did", format!("at the server, {cause}"))
        })?) {
            let cause = format!("no living key of the DID signed this request for {}", request.url);
            return Err(LoginError::Refused("invalid_signature", cause));
        }
        self.spend_nonce(&credentials).await?;
        let token = self.token(credentials.did.as_str(), unix_now() + TOKEN_SECONDS);
        let notice =
            format!(r#"access_token="{token}", token_type="Bearer", expires_in={TOKEN_SECONDS}"#);
        Ok(Some(Caller { did: credentials.did, token_notice: Some(notice) }))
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
