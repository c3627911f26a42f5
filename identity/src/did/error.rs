//! Why a DID, or something signed by one, is not accepted.

/// Why a DID, its document, a credential or a signed request is not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DidError {
    /// The text is no DID of a known method.
    #[error("{0:.80} is not a did:key, did:web or did:wba")]
    NotADid(String),
    /// A part is missing, or cannot be read.
    #[error("{0}")]
    Malformed(String),
    /// The document names another DID than the one that it was fetched for.
    #[error("the document is that of another DID")]
    OtherDocument,
    /// The DID is tied to a key that does not stand behind the document.
    #[error("the document is not signed by the key in the DID")]
    UnsignedDocument,
    /// The credential's dates do not include the present.
    #[error("it has expired, or is not yet valid")]
    NotInForce,
    /// The request's signature is past its own `expires`.
    #[error("the signature has expired")]
    SignatureExpired,
    /// The request's signature was made too long ago, or is dated ahead.
    #[error("the signature's time is not within 5 minutes before now, or 1 after")]
    SignatureNotFresh,
}

pub(super) fn malformed(reason: impl Into<String>) -> DidError {
    DidError::Malformed(reason.into())
}
