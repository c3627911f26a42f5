//! From another's DID to its document.

use serde_json::Value;
use stoa_identity::did::{Did, Document};
use stoa_runtime::web::{Fetched, Range};
use stoa_runtime::{Error, ErrorKind, Result};

use crate::Peering;

/// The service by which a DID document says where to follow its agent.
pub const FOLLOW_SERVICE: &str = "StoaAgent";
const MAX_DOCUMENT_BYTES: usize = 256 * 1024;
const MAX_SUCCESSORS: usize = 8;

/// Reads and checks a DID's document, from the web if it is there.
pub async fn fetch_document(did: &Did, range: &Range) -> Result<Document> {
    let subject = format!("{did:.200} cannot be resolved");
    let Some(url) = did.document_url() else {
        return Document::of_key(did)
            .ok_or_else(|| ErrorKind::Network.about(&subject, "it has no document"));
    };
    let json = range.get(&url, MAX_DOCUMENT_BYTES).await.and_then(Fetched::into_json);
    let json = json.map_err(|error| ErrorKind::Network.about(&subject, error))?;
    Document::new(did, json).map_err(|error| ErrorKind::Network.about(&subject, error))
}

impl Peering {
    /// With the range that the operator has vouched for by naming it.
    pub(crate) async fn living_document(&self, did: &str) -> Result<(Document, Range)> {
        let mut did: Did = did.trim().parse().map_err(Error::invalid)?;
        let range = self.web.range(did.document_url().as_ref());
        for _ in 0..=MAX_SUCCESSORS {
            let document = fetch_document(&did, &range).await?;
            if !document.is_deactivated() {
                return Ok((document, range));
            }
            did = document
                .successor()
                .ok_or_else(|| ErrorKind::Refused.because(format_args!("{did} is deactivated")))?;
        }
        Err(ErrorKind::Refused
            .because(format_args!("it has been replaced more than {MAX_SUCCESSORS} times")))
    }

    /// The checked document of a did:key, did:web or did:wba, or of the successor that its key named.
    pub async fn resolve_did(&self, did: &str) -> Result<Value> {
        Ok(self.living_document(did).await?.0.json().clone())
    }
}
