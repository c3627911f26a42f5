//! Meets models halfway. A tool's schema has only what every model's API takes, and arguments are read as
//! models really send them: with a blank, a null or a zero for one that is left out, or with any as text.

use rmcp::model::JsonObject;
use serde_json::{Value, json};
use stoa_seams::json::MAX_VALUES;

const KEPT_KEYWORDS: [&str; 5] = ["type", "description", "properties", "required", "items"];
/// Zero is a value of these: that nothing may be paid, and the kind of a profile.
const MAY_BE_ZERO: [&str; 2] = ["max", "kind"];
/// These may really be any word.
const FREE_TEXTS: [&str; 2] = ["search", "words"];
/// These may really be anything.
const ANY_JSON: [&str; 2] = ["input", "data"];
const NOTHINGS: [&str; 7] = ["null", "None", "none", "undefined", "N/A", "[]", "{}"];

/// Without lists of types, formats, bounds or defaults, and with `properties` on every object.
pub(super) fn schema(mut schema: JsonObject) -> JsonObject {
    schema.retain(|keyword, _| KEPT_KEYWORDS.contains(&keyword.as_str()));
    if let Some(Value::Array(types)) = schema.get("type") {
        let first = types.iter().find(|name| *name != "null").cloned();
        schema.insert("type".into(), first.unwrap_or_default());
    }
    if schema.get("type").is_some_and(|name| name == "object") {
        schema.entry("properties").or_insert(json!({}));
    }
    let simplify = |inner: &mut Value| {
        if let Value::Object(inner) = inner {
            *inner = self::schema(std::mem::take(inner));
        }
    };
    schema.get_mut("items").into_iter().for_each(simplify);
    let properties = schema.get_mut("properties").and_then(Value::as_object_mut);
    properties.into_iter().flat_map(JsonObject::values_mut).for_each(simplify);
    schema
}

/// A call again, if its `arguments` stand for an object without being one. A host in Go writes an empty
/// one as null, one in PHP as a list, and some pass on the text that the model wrote.
pub(super) fn mended_call(line: &[u8]) -> Option<String> {
    let mut call: Value = serde_json::from_slice(line).ok()?;
    let arguments = call.pointer_mut("/params/arguments")?;
    *arguments = match &*arguments {
        none if is_blank(none) || *none == json!([]) => json!({}),
        Value::String(text) => Value::Object(stoa_seams::json::parse(text.as_bytes()).ok()?),
        _ => return None,
    };
    Some(format!("{call}\n"))
}

/// What cannot be made to fit the schema is left as it is, to be refused by name.
pub(super) fn arguments(given: JsonObject, schema: &JsonObject) -> Value {
    let required = schema.get("required").and_then(Value::as_array);
    let fitted = given.into_iter().filter_map(|(name, value)| {
        let wanted = schema.get("properties").map_or(&Value::Null, |all| &all[&name]);
        let is_required = required.is_some_and(|all| all.iter().any(|it| *it == name));
        let is_zero = |value: &Value| *value == 0 && !MAY_BE_ZERO.contains(&name.as_str());
        let is_left_out = |value: &Value| {
            !is_required && (is_blank(value) || is_zero(value) || is_nothing(&name, value))
        };
        let value = match value {
            Value::Array(mut one)
                if one.len() == 1
                    && wanted["type"] != "array"
                    && !ANY_JSON.contains(&name.as_str()) =>
            {
                one.remove(0)
            }
            other => other,
        };
        let value = Some(value).filter(|it| !is_left_out(it)).map(|it| fitted(it, wanted));
        Some((name.clone(), value.filter(|it| !is_left_out(it))?))
    });
    fitted.collect()
}

/// The other ways in which models write that they have nothing to give.
fn is_nothing(name: &str, value: &Value) -> bool {
    match value {
        Value::Bool(truth) => !truth,
        _ if ANY_JSON.contains(&name) => false,
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty(),
        Value::String(text) => NOTHINGS.contains(&text.trim()) && !FREE_TEXTS.contains(&name),
        _ => false,
    }
}

fn is_blank(value: &Value) -> bool {
    value.is_null() || value.as_str().is_some_and(|text| text.trim().is_empty())
}

fn fitted(value: Value, schema: &Value) -> Value {
    match (schema["type"].as_str().unwrap_or_default(), value) {
        (_, Value::Null) => Value::Null,
        ("string", Value::String(text)) => text.into(),
        ("string", other) => other.to_string().into(),
        ("array", Value::Array(items)) => items
            .into_iter()
            .filter(|it| !is_blank(it))
            .map(|it| fitted(it, &schema["items"]))
            .collect(),
        ("array", Value::String(text)) => {
            let spelt = stoa_seams::json::parse(text.as_bytes()).ok();
            let list = spelt.filter(|it: &Value| it.is_array() || it.is_null());
            fitted(
                list.unwrap_or_else(|| text.splitn(MAX_VALUES, ',').map(str::trim).collect()),
                schema,
            )
        }
        ("array", one) => fitted(json!([one]), schema),
        ("integer" | "boolean", Value::String(text)) => {
            let spelt: Option<Value> = stoa_seams::json::parse(text.to_lowercase().as_bytes()).ok();
            spelt.filter(|it| !it.is_string()).map_or(text.into(), |it| fitted(it, schema))
        }
        ("integer", Value::Number(number)) => {
            let whole =
                number.as_f64().filter(|it| number.is_f64() && *it == f64::from(*it as u32));
            whole.map_or(number.into(), |whole| (whole as u32).into())
        }
        (_, other) => other,
    }
}
