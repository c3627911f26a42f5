//! Holds TOON to the limits that JSON is held to, before any of it is parsed.

use stoa_seams::json::{Excess, MAX_DEPTH, MAX_VALUES, OBJECT_WEIGHT, after_string};

const INDENT: usize = 2;

pub(crate) fn check(text: &str) -> Result<(), Excess> {
    // Neither limit can be passed in less.
    if text.len() < MAX_DEPTH * INDENT {
        return Ok(());
    }
    let may_be_crowded = text.len() > MAX_VALUES / OBJECT_WEIGHT;
    // A bar or a tab parts values only under a header that says so.
    let has_other_delimiters = may_be_crowded && (text.contains("|]") || text.contains("\t]"));
    let delimiters: &[u8] = if has_other_delimiters { b",|\t" } else { b"," };
    let mut values = 0;
    for line in text.split('\n') {
        if line.bytes().take_while(|byte| *byte == b' ').count() >= MAX_DEPTH * INDENT {
            return Err(Excess::Depth);
        }
        if may_be_crowded {
            values += most_values_in(line.as_bytes(), delimiters);
        }
    }
    if values > MAX_VALUES { Err(Excess::Values(MAX_VALUES)) } else { Ok(()) }
}

/// It may count too many, and never too few.
fn most_values_in(line: &[u8], delimiters: &[u8]) -> usize {
    let is_delimiter = |byte: &u8| delimiters.contains(byte);
    // Any line but a list within a list may begin an object.
    let mut values = if line.trim_ascii_start().starts_with(b"- [") { 1 } else { OBJECT_WEIGHT };
    let mut is_at_start = true;
    let mut previous = 0;
    let mut rest = line;
    while let Some((byte, after)) = rest.split_first() {
        rest = after;
        match byte {
            b'"' if is_at_start => rest = after_string(rest),
            // Decoders differ on what such a quote means, so none after it is trusted.
            b'"' => return values + rest.iter().filter(|byte| is_delimiter(byte)).count(),
            _ => values += usize::from(is_delimiter(byte)),
        }
        let is_gap = *byte == b' ' && (is_at_start || matches!(previous, b':' | b'-'));
        is_at_start = is_gap || is_delimiter(byte);
        previous = *byte;
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_count_under_any_delimiter_and_what_is_quoted_does_not() {
        let many = |piece: &str| piece.repeat(MAX_VALUES);
        for text in [format!("content: \"{}\"", many(",\\\"")), format!("content: {}", many("a|"))]
        {
            assert_eq!(check(&text), Ok(()));
        }
        for text in [
            format!("a[9]: {}", many("a,")),
            format!("a[9|]: {}", many("a|")),
            format!("a[9]:{}", many("\n  - a")),
            format!("a[9]: a\",\",{}\"", many("a,")),
        ] {
            assert_eq!(check(&text), Err(Excess::Values(MAX_VALUES)), "{text:.20}");
        }
    }
}
