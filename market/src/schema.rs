//! JSON Schemas: checking a value against one, and whether two describe one interface.

use std::collections::BTreeSet;

use jsonschema::Draft;
use serde_json::map::Entry;
use serde_json::{Map, Value};
use stoa_seams::json::without_bom;

const ANNOTATIONS: [&str; 7] =
    ["title", "description", "examples", "default", "$comment", "$schema", "$id"];

/// The validator's own error is not kept, because it holds the value, which may be a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SchemaError {
    /// It is not a usable schema.
    #[error("{0}")]
    Invalid(String),
    /// A value does not fit the schema.
    #[error("{0}")]
    Mismatch(String),
}

/// A schema, ready to check values. A `$ref` may lead only within it.
pub struct Schema {
    source: Value,
    validator: jsonschema::Validator,
}

/// Whether it is a schema at all. Nothing in it is compiled or followed.
pub(crate) fn check_form(schema: &Value) -> Result<(), SchemaError> {
    let checked = match draft_of(schema) {
        Draft::Draft4 => jsonschema::draft4::meta::validate(schema),
        _ => jsonschema::draft7::meta::validate(schema),
    };
    checked.map_err(|error| SchemaError::Invalid(describe(&error)))
}

/// Draft 7, unless the schema names another that differs from it.
fn draft_of(schema: &Value) -> Draft {
    match schema["$schema"].as_str() {
        Some(uri) if uri.contains("/draft/2020-12/") => Draft::Draft202012,
        Some(uri) if uri.contains("/draft/2019-09/") => Draft::Draft201909,
        // Some generators name it for a schema that has later keywords, which draft 7 enforces.
        Some(uri) if uri.contains("/draft-04/") && !jsonschema::draft7::meta::is_valid(schema) => {
            Draft::Draft4
        }
        // Pydantic and MCP servers name none. Draft 7 would pass over the keyword, and misread `items`.
        None if has_tuple(schema) && jsonschema::draft202012::meta::is_valid(schema) => {
            Draft::Draft202012
        }
        _ => Draft::Draft7,
    }
}

fn has_tuple(schema: &Value) -> bool {
    match schema {
        Value::Array(parts) => parts.iter().any(has_tuple),
        Value::Object(parts) => schema["prefixItems"].is_array() || parts.values().any(has_tuple),
        _ => false,
    }
}

/// Leaves out the value, which may be long, or somebody's secret.
fn describe(error: &jsonschema::ValidationError<'_>) -> String {
    match error.instance_path().to_string() {
        root if root.is_empty() => format!("{:.300}", error.masked().to_string()),
        path => format!("at {path:.100}, {:.300}", error.masked().to_string()),
    }
}

impl Schema {
    pub fn new(source: Value) -> Result<Self, SchemaError> {
        let validator = jsonschema::options()
            .with_draft(draft_of(&source))
            .build(&source)
            .map_err(|error| match describe(&error) {
                cause if cause.contains("/type,") => format!(
                    "{cause}; a type is string, number, integer, boolean, object, array or null"
                ),
                cause => cause,
            })
            .map_err(SchemaError::Invalid)?;
        Ok(Self { source, validator })
    }

    pub fn source(&self) -> &Value {
        &self.source
    }

    pub fn check(&self, value: &Value) -> Result<(), SchemaError> {
        self.validator.validate(value).map_err(|error| SchemaError::Mismatch(describe(&error)))
    }

    /// The value that some text stands for: itself where the schema wants a string, and otherwise
    /// the JSON in it. Text that is no JSON fills the first required string of an object.
    pub fn read(&self, text: &str) -> Value {
        let is_a = |name: &str| self.root()["type"] == name;
        let fits = |value: &Value| self.validator.is_valid(value);
        match serde_json::from_str::<Value>(without_bom(text)) {
            _ if is_a("string") => text.into(),
            Ok(value) if !is_a("object") && !fits(&value) && fits(&text.into()) => text.into(),
            Ok(value) if value.is_object() || !is_a("object") => value,
            _ if text.trim().is_empty() && is_a("object") => Map::new().into(),
            _ if text.trim().is_empty() && is_a("null") => Value::Null,
            _ => {
                let required = self.root()["required"].as_array().into_iter().flatten();
                match required.filter_map(Value::as_str).find(|name| self.is_text(name)) {
                    Some(name) => Map::from_iter([(name.into(), text.into())]).into(),
                    None => text.into(),
                }
            }
        }
    }

    /// What to send, if the schema wants an object with certain fields and the value is no object.
    pub fn wanted_instead(&self, value: &Value) -> Option<String> {
        let required = sorted_names(&self.root()["required"]);
        let is_wanted =
            self.root()["type"] == "object" && !value.is_object() && !required.is_empty();
        is_wanted.then(|| {
            format!("it must be a JSON object with {:.300}", Vec::from_iter(required).join(", "))
        })
    }

    /// Why a text that was meant as JSON, where the schema wants that, was read as a string.
    pub fn fault_as_json(&self, text: &str) -> Option<String> {
        let text = without_bom(text);
        let is_meant =
            self.source["type"] != "string" && text.trim_start().starts_with(['{', '[', '/', '`']);
        let error =
            serde_json::from_str::<serde::de::IgnoredAny>(text).err().filter(|_| is_meant)?;
        Some(format!("it is not JSON: {error}"))
    }

    /// Gives an object the fields that it lacks. Each is the JSON that its text spells, or else that text:
    /// so `90210` is a number, unless the schema then wants it otherwise.
    pub fn with_fields(&self, mut value: Value, fields: &[(&str, &str)]) -> Value {
        let Some(object) = value.as_object_mut() else { return value };
        let mut parsed = Vec::new();
        for &(name, text) in fields {
            if let Entry::Vacant(place) = object.entry(name) {
                let json = serde_json::from_str(text).ok().filter(|_| !self.is_text(name));
                parsed.extend(json.is_some().then_some((name, text)));
                place.insert(json.unwrap_or_else(|| text.into()));
            }
        }
        if parsed.is_empty() {
            return value;
        }
        let errors = self.validator.iter_errors(&value);
        let unfit = BTreeSet::from_iter(errors.map(|error| error.instance_path().to_string()));
        parsed.retain(|(name, _)| unfit.contains(&format!("/{name}")));
        let mut other = value.clone();
        for (name, text) in parsed {
            other[name] = text.into();
        }
        if self.validator.is_valid(&other) { other } else { value }
    }

    /// Past a `$ref` at its top, as generators write a named type.
    fn root(&self) -> &Value {
        let target = self.source["$ref"].as_str().and_then(|it| it.strip_prefix('#'));
        target.and_then(|it| self.source.pointer(it)).unwrap_or(&self.source)
    }

    fn is_text(&self, field: &str) -> bool {
        self.root()["properties"][field]["type"] == "string"
    }
}

/// The same, but for annotations and for optional fields that only one of them has.
pub(crate) fn are_compatible(left: &Value, right: &Value) -> bool {
    let (Value::Object(left), Value::Object(right)) = (left, right) else { return left == right };
    let keys = left.keys().chain(right.keys().filter(|key| !left.contains_key(*key)));
    keys.filter(|key| !ANNOTATIONS.contains(&key.as_str())).all(|key| {
        let [ours, theirs] = [left, right].map(|side| side.get(key).unwrap_or(&Value::Null));
        match key.as_str() {
            "properties" => ours.as_object().into_iter().flatten().all(|(name, schema)| {
                theirs.get(name).is_none_or(|other| are_compatible(schema, other))
            }),
            "required" => sorted_names(ours) == sorted_names(theirs),
            "items" | "additionalProperties" => are_compatible(ours, theirs),
            _ => ours == theirs,
        }
    })
}

fn sorted_names(list: &Value) -> BTreeSet<&str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_optional_field_is_no_conflict_and_a_required_or_retyped_one_is() {
        let with = |properties: Value, required: Value| json!({ "type": "object", "properties": properties, "required": required });
        let first = with(json!({ "a": { "type": "string" } }), json!(["a"]));
        let more = json!({ "a": { "type": "string", "title": "A" }, "b": { "type": "integer" } });
        assert!(are_compatible(&first, &with(more.clone(), json!(["a"]))));
        assert!(!are_compatible(&first, &with(more, json!(["a", "b"]))));
        assert!(!are_compatible(&first, &with(json!({ "a": { "type": "number" } }), json!(["a"]))));
    }

    #[test]
    fn a_schema_is_read_by_the_draft_that_it_names() {
        let pair = json!({
            "$schema": "https://json-schema.org/draft/2020-12/schema",
            "prefixItems": [{ "type": "string" }, { "type": "integer" }],
            "items": false,
        });
        let schema = Schema::new(pair).unwrap();
        assert_eq!(schema.check(&json!(["a", 1])), Ok(()));
        assert!(schema.check(&json!([1, "a"])).is_err());

        let draft_4 = "http://json-schema.org/draft-04/schema#";
        let positive = json!({ "$schema": draft_4, "minimum": 0, "exclusiveMinimum": true });
        assert_eq!(check_form(&positive), Ok(()));
        let schema = Schema::new(positive).unwrap();
        assert_eq!([0, 1].map(|number| schema.check(&number.into()).is_ok()), [false, true]);
    }

    #[test]
    fn a_refusal_names_the_place_and_not_the_value() {
        let schema = Schema::new(json!({ "properties": { "n": { "type": "integer" } } })).unwrap();
        let refusal = schema.check(&json!({ "n": "secret" })).unwrap_err().to_string();
        assert!(refusal.contains("/n") && !refusal.contains("secret"), "{refusal}");
        assert!(Schema::new(json!({ "$ref": "file:///schema.json" })).is_err());
    }
}
