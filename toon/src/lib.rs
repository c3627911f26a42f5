//! Events, batches of events and small records, to and from TOON without loss.
//!
//! Knows nothing of packets, prices or what an event means.

mod batch;
mod document;
mod reader;
mod shape;
mod writer;

pub use batch::Batch;
pub use document::Document;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why something could not be read or written as TOON.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ToonError {
    #[error("the data is not UTF-8")]
    NotUtf8,
    #[error("the data is not TOON: {0}")]
    Syntax(String),
    #[error("a TOON table would expand past {} bytes", document::MAX_TABLE_EXPANSION)]
    TableTooLarge,
    #[error(transparent)]
    Excess(#[from] stoa_seams::json::Excess),
    #[error("{0}")]
    Shape(String),
}

/// Writes an event or any other record.
pub fn encode(value: &impl Serialize) -> Result<String, ToonError> {
    toon_format::encode_default(value).map_err(|error| ToonError::Shape(error.to_string()))
}

/// Writes the fields of two records as one object.
pub fn join(mut first: String, second: &str) -> String {
    if !first.is_empty() && !second.is_empty() {
        first.push('\n');
    }
    first.push_str(second);
    first
}

/// Reads an event, a batch or any other record.
pub fn decode<T: DeserializeOwned>(data: &[u8]) -> Result<T, ToonError> {
    Document::parse(data)?.read()
}
