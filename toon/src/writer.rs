//! Writes an event straight to TOON. A property test holds it to what toon-format writes.

use std::fmt::Write;

use stoa_identity::Event;

/// One item of a list, which is the same text in a root array and in a top-level field.
pub(crate) fn write_item(out: &mut String, event: &Event) {
    out.push_str("\n  - id: ");
    event.id.with_hex(|hex| write_text(out, hex));
    out.push_str("\n    pubkey: ");
    event.pubkey.with_hex(|hex| write_text(out, hex));
    // A String takes every write.
    let _ =
        write!(out, "\n    created_at: {}\n    kind: {}\n    tags", event.created_at, event.kind);
    let _ = if event.tags.is_empty() {
        write!(out, ": []")
    } else {
        write!(out, "[{}]:", event.tags.len())
    };
    for tag in &event.tags {
        let _ = write!(out, "\n      - [{}]:", tag.len());
        for (number, value) in tag.iter().enumerate() {
            out.push(if number == 0 { ' ' } else { ',' });
            write_text(out, value);
        }
    }
    out.push_str("\n    content: ");
    write_text(out, &event.content);
    out.push_str("\n    sig: ");
    event.sig.with_hex(|hex| write_text(out, hex));
}

pub(crate) fn is_escaped(byte: u8) -> bool {
    byte < 0x20 || byte == b'"' || byte == b'\\'
}

pub(crate) fn needs_quotes(text: &str) -> bool {
    // With no early exit, this compiles to vector instructions.
    let is_special =
        |byte: u8| is_escaped(byte) | matches!(byte, b':' | b',' | b'[' | b']' | b'{' | b'}');
    matches!(text.as_bytes(), [] | [b' ' | b'-' | b'#', ..] | [.., b' '])
        || text.bytes().fold(false, |found, byte| found | is_special(byte))
        || toon_format::is_literal_like(text)
}

fn write_text(out: &mut String, mut text: &str) {
    if !needs_quotes(text) {
        return out.push_str(text);
    }
    out.push('"');
    while let Some(at) = text.bytes().position(is_escaped) {
        out.push_str(&text[..at]);
        match text.as_bytes()[at] {
            b'\n' => out.push_str("\\n"),
            b'\r' => out.push_str("\\r"),
            b'\t' => out.push_str("\\t"),
            mark @ (b'"' | b'\\') => out.extend(['\\', mark.into()]),
            control => drop(write!(out, "\\u{control:04x}")),
        }
        text = &text[at + 1..];
    }
    out.push_str(text);
    out.push('"');
}
