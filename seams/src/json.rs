//! Limits on the shape of JSON from outside. Parsed, a value takes up to a hundred times the bytes that
//! spell it, so a limit on size alone does not bound the memory.

use serde::Deserialize;

/// A follow list of 2 MiB, the largest event, has 90,000.
pub const MAX_VALUES: usize = 250_000;
/// An object that is not empty takes the memory of so many values.
pub const OBJECT_WEIGHT: usize = 5;
/// As deep as serde_json goes.
pub const MAX_DEPTH: usize = 127;

/// The limit that a text is past.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Excess {
    /// So many values, counting lists and objects and all that is in them.
    #[error("a message has at most {0} values, where an object counts as {OBJECT_WEIGHT}")]
    Values(usize),
    /// [`MAX_DEPTH`].
    #[error("lists and objects are nested at most {MAX_DEPTH} deep")]
    Depth,
}

/// Holds a text to the limits, without parsing it or taking any memory. It need not be JSON.
pub fn check(json: &[u8]) -> Result<(), Excess> {
    check_within(json, MAX_VALUES)
}

/// The same, with another limit on its values.
pub fn check_within(json: &[u8], max_values: usize) -> Result<(), Excess> {
    let mut values = 1;
    let mut depth = 0_usize;
    let mut rest = json;
    while let Some((byte, after)) = rest.split_first() {
        rest = after;
        match byte {
            b'"' => rest = after_string(rest),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'[' | b'{' if depth == MAX_DEPTH => return Err(Excess::Depth),
            b'[' | b'{' => {
                depth += 1;
                values += match (byte, rest.first()) {
                    (_, Some(b']' | b'}')) => 0,
                    (b'{', _) => OBJECT_WEIGHT,
                    _ => 1,
                };
            }
            b',' => values += 1,
            _ => {}
        }
    }
    if values > max_values { Err(Excess::Values(max_values)) } else { Ok(()) }
}

/// What follows a quoted string, given what follows its opening quote.
pub fn after_string(mut inside: &[u8]) -> &[u8] {
    while let Some(at) = memchr::memchr2(b'"', b'\\', inside) {
        if inside[at] == b'"' {
            return &inside[at + 1..];
        }
        inside = inside.get(at + 2..).unwrap_or_default();
    }
    &[]
}

/// JSON that was saved on Windows may begin with a byte order mark, which no parser takes.
pub fn without_bom(text: &str) -> &str {
    text.trim_start_matches('\u{feff}')
}

/// Parses a text that is within the limits.
///
/// ```
/// # use stoa_seams::json;
/// assert_eq!(json::parse::<Vec<u8>>(b"[1, 2]").unwrap(), [1, 2]);
/// let crowded = format!("[{}0]", "0,".repeat(json::MAX_VALUES));
/// assert!(json::parse::<Vec<u8>>(crowded.as_bytes()).is_err());
/// ```
pub fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> serde_json::Result<T> {
    check(json).map_err(serde::de::Error::custom)?;
    serde_json::from_slice(json)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn each_limit_is_exact_and_what_is_quoted_does_not_count() {
        let list = |items| json!(vec![json!({}); items]).to_string();
        assert_eq!(check(list(MAX_VALUES - 1).as_bytes()), Ok(()));
        assert_eq!(check(list(MAX_VALUES).as_bytes()), Err(Excess::Values(MAX_VALUES)));
        let record = br#"{"a": 1}"#;
        assert_eq!([5, 6].map(|most| check_within(record, most).is_ok()), [false, true]);
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(parse::<Value>(nested(MAX_DEPTH).as_bytes()).is_ok());
        assert_eq!(check(nested(MAX_DEPTH + 1).as_bytes()), Err(Excess::Depth));
        let quoted = json!(["\\", "\"[,".repeat(MAX_VALUES)]).to_string();
        assert_eq!(check(quoted.as_bytes()), Ok(()));
    }
}
