//! This agent's own envelopes: signing them, checking others', and keeping either on disk.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use stoa_anp::Dids;
use stoa_identity::did::{Did, Document};
use stoa_market::ainp::{Envelope, ErrorCode, Fault, MessageType};
use stoa_runtime::web::Web;
use stoa_runtime::{Error, ErrorKind, Handles, Result};
use stoa_seams::Clock;

/// The schemas of the intents that ask something of the broker itself.
pub(crate) const ACCOUNT: &str = "urn:stoa:account";
pub(crate) const PEEK: &str = "urn:stoa:queue:peek";
pub(crate) const CANCEL: &str = "urn:stoa:queue:cancel";
/// What NIP-44 takes at once.
const SEALED_PIECE_BYTES: usize = 49_152;

pub(crate) fn internal(error: Error) -> Fault {
    tracing::warn!("an AINP message was not served: {error}");
    ErrorCode::InternalError.because("the agent cannot serve this now")
}

pub(crate) fn refusal(fault: Fault) -> Error {
    let kind = if fault.error_code == ErrorCode::InsufficientCredits {
        ErrorKind::OverLimit
    } else {
        ErrorKind::Refused
    };
    kind.caused_by(fault)
}

/// Signs, checks and seals envelopes, for the broker and the party alike.
pub struct Envelopes {
    web: Web,
    pub(crate) dids: Arc<Dids>,
    documents: Documents,
}

impl Envelopes {
    pub fn new(handles: &Handles, dids: &Arc<Dids>) -> Arc<Self> {
        Arc::new(Self {
            web: handles.web.clone(),
            dids: dids.clone(),
            documents: Documents::default(),
        })
    }

    pub(crate) async fn document_of(&self, did: &Did) -> Result<Document> {
        self.documents.get(did, &self.web.range(None)).await
    }

    /// The did:key of its main identity.
    pub(crate) fn ainp_did(&self) -> Result<Did> {
        Ok(Did::of_key(&self.dids.signer(None)?.key))
    }

    pub fn envelope(&self, kind: MessageType, fields: Value) -> Result<Envelope, Fault> {
        Envelope::sign(
            &self.dids.signer(None).map_err(internal)?.key,
            kind,
            Clock::now_ms(),
            fields,
        )
    }

    /// An envelope that answers another, and lives long enough to wait for a sender that is away.
    pub fn answer(
        &self,
        kind: MessageType,
        to: &Did,
        trace: &Value,
        mut fields: Value,
    ) -> Result<Envelope, Fault> {
        fields["to_did"] = json!(to);
        fields["trace_id"] = trace.clone();
        fields["ttl"] = 86_400_000.into();
        self.envelope(kind, fields)
    }

    /// The specification shows an error's fields both in a payload and beside one, so they go in both.
    pub(crate) fn error_fields(fault: &Fault, intent_id: Option<&str>, more: Value) -> Value {
        let mut fields = json!(fault);
        let extras = more
            .as_object()
            .cloned()
            .unwrap_or_default()
            .into_iter()
            .chain(intent_id.map(|id| ("intent_id".into(), id.into())));
        extras.for_each(|(name, value)| fields[name] = value);
        fields["payload"] = fields.clone();
        fields
    }

    pub(crate) async fn check_signature(&self, envelope: &Envelope) -> Result<(), Fault> {
        let document = match Document::of_key(&envelope.from) {
            Some(document) => Ok(document),
            None => self.document_of(&envelope.from).await,
        };
        envelope
            .check_signature(&document.map_err(|cause| ErrorCode::InvalidSignature.because(cause))?)
    }

    /// For the disk: encrypted to this agent's own key.
    pub(crate) fn sealed_at_rest(&self, envelope: &Envelope) -> Result<String, Fault> {
        let key = self.dids.own_shared_key().map_err(internal)?;
        let text = envelope.json().to_string();
        let pieces = text
            .as_bytes()
            .chunks(SEALED_PIECE_BYTES)
            .map(|piece| Some(STANDARD.encode(key.encrypt(piece)?)));
        Ok(pieces
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| ErrorCode::InternalError.because("it cannot be encrypted"))?
            .join(" "))
    }

    pub(crate) fn opened_at_rest(&self, sealed: &str) -> Option<Envelope> {
        let key = self.dids.own_shared_key().ok()?;
        let pieces: Option<Vec<_>> =
            sealed.split(' ').map(|piece| key.decrypt(&STANDARD.decode(piece).ok()?)).collect();
        serde_json::from_slice(&pieces?.concat()).ok()
    }
}

/// Each envelope of a did:web would otherwise cost a fetch.
pub(crate) struct Documents(
    parking_lot::Mutex<lru::LruCache<Did, (Document, tokio::time::Instant)>>,
);

impl Default for Documents {
    fn default() -> Self {
        Self(lru::LruCache::sparse(const { std::num::NonZeroUsize::new(256).unwrap() }).into())
    }
}

impl Documents {
    pub(crate) async fn get(
        &self,
        did: &Did,
        range: &stoa_runtime::web::Range,
    ) -> Result<Document> {
        if let Some((document, _)) =
            self.0.lock().get(did).filter(|(_, at)| at.elapsed().as_secs() < 60)
        {
            return Ok(document.clone());
        }
        let document = stoa_peering::fetch_document(did, range).await?;
        self.0.lock().put(did.clone(), (document.clone(), tokio::time::Instant::now()));
        Ok(document)
    }
}
