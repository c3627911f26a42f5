//! Envelopes in CBOR. What is signed is always their JSON, so nothing may be lost either way.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ciborium::Value as Cbor;
use ciborium_ll::{Decoder, Header};
use serde_json::{Map, Number, Value};
use stoa_identity::uuid_text;
use stoa_seams::json::{Excess, MAX_VALUES, OBJECT_WEIGHT};

/// By their numbers, from 1.
const KEYS: [&str; 15] = [
    "version",
    "msg_type",
    "id",
    "timestamp",
    "ttl",
    "trace_id",
    "from_did",
    "to_did",
    "to_query",
    "schema",
    "qos",
    "capabilities_ref",
    "attestations",
    "payload",
    "sig",
];
const MAX_DEPTH: usize = 100;

fn to_cbor(name: &str, json: &Value) -> Cbor {
    match json {
        Value::Null => Cbor::Null,
        Value::Bool(truth) => Cbor::Bool(*truth),
        Value::Number(number) => {
            let integer = number.as_u64().map(Cbor::from).or(number.as_i64().map(Cbor::from));
            integer.unwrap_or(Cbor::Float(number.as_f64().unwrap_or_default()))
        }
        Value::String(text) => {
            let bytes =
                STANDARD.decode(text).ok().filter(|_| matches!(name, "sig" | "b64" | "embedding"));
            bytes.map_or_else(|| text.as_str().into(), Cbor::Bytes)
        }
        Value::Array(items) => Cbor::Array(items.iter().map(|item| to_cbor("", item)).collect()),
        Value::Object(fields) => Cbor::Map(
            fields
                .iter()
                .map(|(name, value)| (name.as_str().into(), to_cbor(name, value)))
                .collect(),
        ),
    }
}

pub(super) fn encode(envelope: &Value) -> Vec<u8> {
    let entry = |(name, value): (&String, &Value)| {
        // By number, these would be read back as the next key.
        let is_unclear = matches!(
            (name.as_str(), value),
            ("to_query", Value::String(_)) | ("schema", Value::Object(_))
        );
        let key = KEYS
            .iter()
            .position(|known| known == name && !is_unclear)
            .map_or(name.as_str().into(), |at| Cbor::from(at as u64 + 1));
        let uuid = value.as_str().filter(|_| name == "id").and_then(|text| {
            let bits = u128::from_str_radix(&text.replace('-', ""), 16).ok()?;
            (uuid_text(bits) == text).then(|| Cbor::Bytes(bits.to_be_bytes().into()))
        });
        (key, uuid.unwrap_or_else(|| to_cbor(name, value)))
    };
    let mut bytes = Vec::new();
    let _ = ciborium::into_writer(
        &Cbor::Map(envelope.as_object().into_iter().flatten().map(entry).collect()),
        &mut bytes,
    );
    bytes
}

fn to_json(cbor: Cbor) -> Result<Value, String> {
    Ok(match cbor {
        Cbor::Null => Value::Null,
        Cbor::Bool(truth) => truth.into(),
        Cbor::Integer(integer) => {
            Number::from_i128(integer.into()).ok_or("an integer is too large")?.into()
        }
        Cbor::Float(number) => Number::from_f64(number).ok_or("a number is not finite")?.into(),
        Cbor::Text(text) => text.into(),
        Cbor::Bytes(bytes) => STANDARD.encode(bytes).into(),
        Cbor::Tag(_, inner) => to_json(*inner)?,
        Cbor::Array(items) => items.into_iter().map(to_json).collect::<Result<_, _>>()?,
        Cbor::Map(entries) => {
            let field = |(key, value): (Cbor, Cbor)| {
                Ok((
                    key.into_text().map_err(|_| "only the envelope's own keys are numbers")?,
                    to_json(value)?,
                ))
            };
            entries.into_iter().map(field).collect::<Result<Map<_, _>, String>>()?.into()
        }
        _ => return Err("it holds a value that JSON has not".into()),
    })
}

/// Counts the items by their headers, which takes no memory. A map's keys count too.
fn has_too_many_values(mut bytes: &[u8]) -> bool {
    let mut values = 0;
    while values <= MAX_VALUES {
        values += 1;
        match Decoder::from(&mut bytes).pull() {
            Ok(Header::Bytes(Some(length)) | Header::Text(Some(length))) => {
                bytes = bytes.get(length..).unwrap_or_default();
            }
            Ok(Header::Map(_)) => values += OBJECT_WEIGHT - 1,
            Ok(_) => {}
            Err(_) => return false,
        }
    }
    true
}

pub(super) fn decode(mut bytes: &[u8]) -> Result<Value, String> {
    if has_too_many_values(bytes) {
        return Err(Excess::Values(MAX_VALUES).to_string());
    }
    let mut cbor: Cbor = ciborium::de::from_reader_with_recursion_limit(&mut bytes, MAX_DEPTH)
        .map_err(|error| match error {
            ciborium::de::Error::RecursionLimitExceeded => {
                format!("CBOR is nested at most {MAX_DEPTH} deep")
            }
            other => format!("it is not CBOR: {other}"),
        })?;
    while let Cbor::Tag(_, inner) = cbor {
        cbor = *inner;
    }
    let entries =
        cbor.into_map().ok().filter(|_| bytes.is_empty()).ok_or("an envelope is one map")?;
    let field = |(key, value): (Cbor, Cbor)| {
        let number = key.as_integer().and_then(|number| usize::try_from(number).ok());
        let name = match (number, &value) {
            // The specification's example has these two a number lower than its key map does.
            (Some(9), Cbor::Text(_)) => "schema",
            (Some(10), Cbor::Map(_)) => "qos",
            (Some(number), _) => {
                KEYS.get(number.wrapping_sub(1)).ok_or(format!("{number} is not in the key map"))?
            }
            (None, _) => key.as_text().ok_or("a key is a number or text")?,
        };
        let uuid = value.as_bytes().filter(|_| name == "id");
        let uuid =
            uuid.and_then(|bytes| Some(uuid_text(u128::from_be_bytes(bytes[..].try_into().ok()?))));
        Ok((name.to_owned(), uuid.map_or_else(|| to_json(value), |text| Ok(text.into()))?))
    };
    entries.into_iter().map(field).collect::<Result<Map<_, _>, String>>().map(Value::Object)
}
