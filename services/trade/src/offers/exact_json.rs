//! JSON whose numbers keep their digits. Parsed, one that is no 64-bit integer is rounded to a float,
//! which would change an id or an amount of wei.

use std::collections::HashMap;

use serde_json::value::RawValue;
use serde_json::{Map, Value};
use stoa_seams::json::without_bom;

/// Fewer digits always fit in 64 bits.
const LONG_DIGITS: usize = 19;

/// A string as it is, and any other value as JSON on one line. `source` is the text that it was read
/// from. Fields may have been added or taken out since.
pub(super) fn text_of(value: &Value, source: &str) -> String {
    let mut text = String::new();
    match value {
        Value::String(string) => text += string,
        _ => write(value, without_bom(source).trim(), &mut text),
    }
    text
}

/// The same, for one field of the object that `source` spells.
pub(super) fn text_of_field(name: &str, value: &Value, source: &str) -> String {
    text_of(value, fields_in(source).get(name).map_or("", |it| it.get()))
}

/// The same for each field, with a list's name again for each of its items. Nulls are left out.
pub(super) fn pairs_of(fields: &Map<String, Value>, source: &str) -> Vec<(String, String)> {
    let sources = fields_in(source);
    let mut pairs = Vec::new();
    for (name, value) in fields {
        let source = sources.get(name).map_or("", |it| it.get());
        let items = match value {
            Value::Array(items) => Vec::from_iter(with_sources(items, source)),
            _ => vec![(value, source)],
        };
        let given = items.into_iter().filter(|(item, _)| !item.is_null());
        pairs.extend(given.map(|(item, source)| (name.clone(), text_of(item, source))));
    }
    pairs
}

/// Whether a whole number in some JSON is too long to be parsed as it is.
pub(super) fn has_long_integer(json: &str) -> bool {
    let mut rest = json.as_bytes();
    while let Some((byte, after)) = rest.split_first() {
        let is_of_number = |byte: &&u8| byte.is_ascii_digit() || b"+-.eE".contains(byte);
        let (number, after_number) = rest.split_at(rest.iter().take_while(is_of_number).count());
        let is_long = number.len() >= LONG_DIGITS && number[1..].iter().all(u8::is_ascii_digit);
        if is_long && serde_json::from_slice(number).is_ok_and(|it: Value| it.is_f64()) {
            return true;
        }
        rest = match byte {
            b'"' => stoa_seams::json::after_string(after),
            _ if number.is_empty() => after,
            _ => after_number,
        };
    }
    false
}

fn has_float(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_float),
        Value::Object(fields) => fields.values().any(has_float),
        other => other.is_f64(),
    }
}

/// How each field of an object is spelt.
fn fields_in(source: &str) -> HashMap<String, &RawValue> {
    serde_json::from_str(without_bom(source)).unwrap_or_default()
}

/// Each item of a list, and how it is spelt.
fn with_sources<'a>(
    items: &'a [Value],
    source: &'a str,
) -> impl Iterator<Item = (&'a Value, &'a str)> {
    let sources: Vec<&RawValue> = serde_json::from_str(source).unwrap_or_default();
    items.iter().zip(sources.into_iter().map(RawValue::get).chain(std::iter::repeat("")))
}

fn write(value: &Value, source: &str, text: &mut String) {
    match value {
        Value::Array(items) if has_float(value) => {
            for (place, (item, source)) in with_sources(items, source).enumerate() {
                text.push(if place == 0 { '[' } else { ',' });
                write(item, source, text);
            }
            text.push(']');
        }
        Value::Object(fields) if has_float(value) => {
            let sources = fields_in(source);
            for (place, (name, field)) in fields.iter().enumerate() {
                text.push(if place == 0 { '{' } else { ',' });
                *text += &format!("{}:", Value::from(name.as_str()));
                write(field, sources.get(name).map_or("", |it| it.get()), text);
            }
            text.push('}');
        }
        Value::Number(_) if serde_json::from_str(source).is_ok_and(|it: Value| it == *value) => {
            *text += source;
        }
        _ => *text += &value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_their_digits_and_nothing_gets_past_that_the_value_lacks() {
        let source = r#"{"ids": [123456789012345678901, 123456789012345678902],
            "n": 9.5, "n": 1.10, "gone": 0.5, "a\"": {"p": 0.1234567890123456789}}"#;
        let mut value: Value = serde_json::from_str(source).unwrap();
        value.as_object_mut().unwrap().shift_remove("gone");
        value["new"] = 2.5.into();
        assert_eq!(
            text_of(&value, source),
            r#"{"ids":[123456789012345678901,123456789012345678902],"n":1.10,"a\"":{"p":0.1234567890123456789},"new":2.5}"#
        );
        assert_eq!(text_of_field("n", &value["n"], source), "1.10");
    }

    #[test]
    fn only_an_unquoted_integer_past_64_bits_is_long() {
        assert!(has_long_integer(r#"{"a": [true, 18446744073709551616]}"#));
        assert!(has_long_integer("-9223372036854775809"));
        let fitting = r#"[18446744073709551615, "18446744073709551616", 0.18446744073709551616]"#;
        assert!(!has_long_integer(fitting));
    }
}
