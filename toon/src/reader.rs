//! Reads the plain TOON that agents write to each other, several times faster than toon-format.
//!
//! It gives up on anything else, sound or not, and toon-format then has the last word. A property
//! test holds the two to the same values.

use std::iter::Peekable;
use std::str::Split;

use serde_json::{Map, Value};

/// A list of events is four deep.
const MAX_DEPTH: usize = 8;
/// So that a number is sure to fit 64 bits, and to be the same as a float.
const MAX_DIGITS: usize = 15;

pub(crate) fn read(text: &str) -> Option<Value> {
    let mut reader = Reader { lines: text.split('\n').peekable() };
    let value = match text.starts_with('[') {
        true => reader.lines.next().and_then(|line| reader.array(line, 0))?,
        false => reader.object(Map::new(), 0).filter(|_| !text.is_empty())?,
    };
    reader.lines.next().is_none().then_some(value)
}

struct Reader<'a> {
    lines: Peekable<Split<'a, char>>,
}

impl<'a> Reader<'a> {
    /// The next line without its indentation, if it is at least so deep.
    fn line_at(&mut self, depth: usize) -> Option<&'a str> {
        let indentation = "                    ".get(..2 * depth)?;
        Some(&self.lines.next_if(|line| line.starts_with(indentation))?[2 * depth..])
    }

    fn object(&mut self, mut fields: Map<String, Value>, depth: usize) -> Option<Value> {
        while let Some(line) = self.line_at(depth) {
            self.field(&mut fields, line, depth)?;
        }
        Some(fields.into())
    }

    fn field(&mut self, fields: &mut Map<String, Value>, line: &str, depth: usize) -> Option<()> {
        let name_length = line.bytes().position(|byte| !matches!(byte, b'a'..=b'z' | b'_'))?;
        let (name, rest) = line.split_at(name_length);
        let value = match rest {
            _ if name.is_empty() || depth > MAX_DEPTH => return None,
            ": []" => Value::Array(Vec::new()),
            ":" => self.object(Map::new(), depth + 1)?,
            _ if rest.starts_with('[') => self.array(rest, depth)?,
            _ => match scalar(rest.strip_prefix(": ")?)? {
                (value, "") => value,
                _ => return None,
            },
        };
        fields.insert(name.into(), value).is_none().then_some(())
    }

    /// From its `[N]:` on.
    fn array(&mut self, header: &str, depth: usize) -> Option<Value> {
        let (count, rest) = header.strip_prefix('[')?.split_once("]:")?;
        let count = whole_number(count)?;
        let mut items = Vec::new();
        if let Some(mut rest) = rest.strip_prefix(' ') {
            loop {
                let (value, after) = scalar(rest)?;
                items.push(value);
                if after.is_empty() {
                    break;
                }
                rest = after.strip_prefix(',')?;
            }
        } else if rest.is_empty() && depth <= MAX_DEPTH {
            while let Some(line) = self.line_at(depth + 1) {
                items.push(self.item(line.strip_prefix("- ")?, depth + 1)?);
            }
        } else {
            return None;
        }
        (items.len() as u64 == count).then_some(items.into())
    }

    /// From after its hyphen.
    fn item(&mut self, line: &str, depth: usize) -> Option<Value> {
        if line.starts_with('[') {
            return self.array(line, depth);
        }
        let mut fields = Map::new();
        self.field(&mut fields, line, depth + 1)?;
        self.object(fields, depth + 1)
    }
}

fn whole_number(text: &str) -> Option<u64> {
    let is_plain = text.len() <= MAX_DIGITS
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && (text == "0" || !text.starts_with('0'));
    text.parse().ok().filter(|_| is_plain)
}

/// One value, and what follows it.
fn scalar(text: &str) -> Option<(Value, &str)> {
    if let Some(inside) = text.strip_prefix('"') {
        return quoted(inside);
    }
    let (token, rest) = text.split_at(text.find(',').unwrap_or(text.len()));
    let value = match token {
        "true" => true.into(),
        "false" => false.into(),
        _ if crate::writer::needs_quotes(token) => whole_number(token)?.into(),
        _ => token.into(),
    };
    Some((value, rest))
}

/// From after its opening quote.
fn quoted(mut rest: &str) -> Option<(Value, &str)> {
    let mut text = String::new();
    loop {
        let (plain, marked) = rest.split_at(rest.bytes().position(crate::writer::is_escaped)?);
        text.push_str(plain);
        text.push(match marked.as_bytes() {
            [b'"', ..] => return Some((text.into(), &marked[1..])),
            [b'\\', b'n', ..] => '\n',
            [b'\\', b'r', ..] => '\r',
            [b'\\', b't', ..] => '\t',
            [b'\\', mark @ (b'"' | b'\\'), ..] => (*mark).into(),
            _ => return None,
        });
        rest = &marked[2..];
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::json;

    use super::*;

    const PIECES: &[&str] = &[
        "", " ", "  ", "\n", "\n  ", "\r", "\t", "- ", "-", "#", ":", ": ", ",", "\"", "\\", "[",
        "]", "[]", "[1]:", "{a}", "a", "0", "7", "1e5", ".", "null", "true", "😀", "\u{a0}",
        "\u{feff}",
    ];

    fn text() -> impl Strategy<Value = String> {
        prop::collection::vec(prop::sample::select(PIECES), 0..4).prop_map(|all| all.concat())
    }

    fn record() -> impl Strategy<Value = Value> {
        let tags = prop::collection::vec(prop::collection::vec(text(), 0..3), 0..3);
        let event = (text(), any::<u32>(), tags)
            .prop_map(|(id, at, tags)| json!({ "id": id, "created_at": at, "tags": tags }));
        (prop::collection::vec(event, 0..3), text(), any::<bool>()).prop_map(
            |(events, code, is_list)| match is_list {
                true => json!(events),
                false => json!({ "asset": { "code": code }, "events": events, "keep": true }),
            },
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
        })]

        #[test]
        fn whatever_it_reads_toon_format_reads_alike(
            record in record(), at: prop::sample::Index, cut in 0..3_usize, insert in text(),
        ) {
            let sound = crate::encode(&record).unwrap();
            let at = sound.floor_char_boundary(at.index(sound.len() + 1));
            let altered = [&sound[..at], &insert, &sound[sound.ceil_char_boundary(at + cut)..]].concat();
            for text in [sound, altered] {
                if let Some(value) = read(&text) {
                    prop_assert_eq!(toon_format::decode_default::<Value>(&text).ok(), Some(value), "{}", text);
                }
            }
        }
    }

    #[test]
    fn it_reads_requests_and_pages_itself() {
        let event =
            json!({ "id": "0a", "kind": 1, "tags": [["t", "a b"], []], "content": "a: \"b\"\n" });
        let page = json!({ "events": [event, event], "next": "v1.7.x" });
        for record in [&event, &json!([event]), &page] {
            assert_eq!(read(&crate::encode(record).unwrap()).as_ref(), Some(record));
        }
    }
}
