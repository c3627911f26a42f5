//! Parsed TOON, which can be read as several records.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::ToonError;

/// A table repeats its header in every row, so a small input could otherwise fill the memory.
pub(crate) const MAX_TABLE_EXPANSION: usize = 256 * 1024;
const MAX_ERROR_CHARS: usize = 200;

/// One parsed TOON text.
#[derive(Debug)]
pub struct Document(Value);

impl Document {
    pub fn parse(data: &[u8]) -> Result<Self, ToonError> {
        let text = std::str::from_utf8(data).map_err(|_| ToonError::NotUtf8)?;
        crate::shape::check(text)?;
        if let Some(value) = crate::reader::read(text) {
            return Ok(Self(value));
        }
        if table_expansion(text) > MAX_TABLE_EXPANSION {
            return Err(ToonError::TableTooLarge);
        }
        toon_format::decode_default(text).map(Self).map_err(|e| ToonError::Syntax(shortened(&e)))
    }

    pub fn is_array(&self) -> bool {
        self.0.is_array()
    }

    /// Reads the fields that `T` names, and ignores the rest.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, ToonError> {
        T::deserialize(&self.0).map_err(|error| ToonError::Shape(shortened(&error)))
    }
}

/// An upper bound: the longest table header, repeated on every line.
fn table_expansion(text: &str) -> usize {
    let mut lines = 0_usize;
    let mut longest_header = 0;
    for line in text.lines() {
        lines += 1;
        if line.trim_end().ends_with(':') && line.contains('{') {
            longest_header = longest_header.max(line.len());
        }
    }
    lines.saturating_mul(longest_header)
}

/// Errors quote their input, which may be megabytes.
fn shortened(error: &impl ToString) -> String {
    error.to_string().chars().take(MAX_ERROR_CHARS).collect()
}
