//! Turns one shape of JSON into another, by a template and with no code.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::schema::are_compatible;

const MAX_DEPTH: usize = 16;
const MAX_FIELDS: usize = 256;
const MAX_OUTPUT_BYTES: usize = 2 * 1024 * 1024;

/// A mapping cannot be made, or cannot be applied to a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct MappingError(String);

/// JSON in which each `{"$from": POINTER}` stands for that part of the source, or is left out if there
/// is none. Beside it, `"$times": N` scales a number, and `"$as"` makes a `string`, `number` or `integer`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mapping(Value);

/// A place in a schema that holds no named fields.
struct Leaf<'a> {
    path: Vec<&'a str>,
    schema: &'a Value,
    is_required: bool,
}

fn leaves(schema: &Value) -> Vec<Leaf<'_>> {
    let mut open = vec![Leaf { path: Vec::new(), schema, is_required: true }];
    let mut found = Vec::new();
    while let Some(place) = open.pop().filter(|_| found.len() < MAX_FIELDS) {
        let fields = place.schema["properties"]
            .as_object()
            .filter(|fields| !fields.is_empty() && place.path.len() < MAX_DEPTH);
        let Some(fields) = fields else {
            found.push(place);
            continue;
        };
        let is_required = |name: &str| {
            place.is_required
                && place.schema["required"].as_array().is_some_and(|all| all.contains(&name.into()))
        };
        open.extend(fields.iter().rev().map(|(name, schema)| Leaf {
            path: [&place.path[..], &[name]].concat(),
            schema,
            is_required: is_required(name),
        }));
    }
    found
}

impl Leaf<'_> {
    /// `sourceText` and `source_text` are one name.
    fn name(&self) -> String {
        self.path
            .last()
            .map_or(String::new(), |name| name.to_lowercase().replace(['_', '-', ' '], ""))
    }

    fn fills(&self, target: &Self) -> bool {
        match (self.schema["type"].as_str(), target.schema["type"].as_str()) {
            (Some("array"), Some("array")) => {
                are_compatible(&self.schema["items"], &target.schema["items"])
            }
            (Some("integer"), Some("number")) | (_, None) => true,
            (ours, theirs) => ours == theirs,
        }
    }

    fn reference(&self) -> Value {
        json!({ "$from": String::from_iter(self.path.iter().map(|name| format!("/{}", name.replace('~', "~0").replace('/', "~1")))) })
    }
}

fn converted(value: &Value, rule: &Value) -> Result<Value, MappingError> {
    let number = || {
        value
            .as_f64()
            .or_else(|| value.as_str()?.trim().parse().ok())
            .ok_or_else(|| MappingError("a number was expected".into()))
    };
    let scaled = || number().map(|number| number * rule["$times"].as_f64().unwrap_or(1.0));
    Ok(match (rule["$as"].as_str(), rule.get("$times")) {
        (None, None) => value.clone(),
        (Some("string"), None) => {
            value.as_str().map_or_else(|| value.to_string(), String::from).into()
        }
        (Some("string"), Some(_)) => scaled()?.to_string().into(),
        (None | Some("number"), _) => scaled()?.into(),
        (Some("integer"), _) => (scaled()?.round() as i64).into(),
        (Some(other), _) => {
            return Err(MappingError(format!("{other:.40} is nothing that `$as` can make")));
        }
    })
}

fn fill(template: &Value, source: &Value, room: &mut usize) -> Result<Option<Value>, MappingError> {
    let mut all = |parts: &mut dyn Iterator<Item = &Value>| {
        parts.map(|part| fill(part, source, room)).collect::<Result<Vec<_>, _>>()
    };
    Ok(Some(match template {
        Value::Object(rule) if rule.contains_key("$from") => {
            let Some(value) = source.pointer(
                template["$from"]
                    .as_str()
                    .ok_or_else(|| MappingError("`$from` is a JSON pointer".into()))?,
            ) else {
                return Ok(None);
            };
            *room = room.checked_sub(value.to_string().len()).ok_or_else(|| {
                MappingError(format!("the mapping makes over {MAX_OUTPUT_BYTES} bytes"))
            })?;
            converted(value, template)?
        }
        Value::Object(fields) => {
            let filled = fields.keys().cloned().zip(all(&mut fields.values())?);
            filled.filter_map(|(name, value)| Some((name, value?))).collect::<Map<_, _>>().into()
        }
        Value::Array(items) => all(&mut items.iter())?.into_iter().flatten().collect(),
        constant => constant.clone(),
    }))
}

impl Mapping {
    pub(crate) fn unchanged() -> Self {
        Self(json!({ "$from": "" }))
    }

    pub fn apply(&self, source: &Value) -> Result<Value, MappingError> {
        fill(&self.0, source, &mut { MAX_OUTPUT_BYTES }).map(Option::unwrap_or_default)
    }

    /// Pairs fields by name, and then where only one of the right type is left. It is a guess, for
    /// tests to judge.
    pub(crate) fn between(from: &Value, to: &Value) -> Result<Self, MappingError> {
        let mut sources = leaves(from);
        let mut template = Value::Null;
        let mut targets: Vec<_> = leaves(to).into_iter().map(|target| (target, None)).collect();
        for (target, source) in &mut targets {
            let place = sources
                .iter()
                .position(|source| source.name() == target.name() && source.fills(target));
            *source = place.map(|place| sources.remove(place).reference());
        }
        for (target, source) in targets {
            let fitting =
                Vec::from_iter((0..sources.len()).filter(|at| sources[*at].fills(&target)));
            let value = match (
                source.or(target.schema.get("const").cloned()),
                &fitting[..],
                target.schema.get("default"),
            ) {
                (Some(value), ..) => value,
                _ if !target.is_required => continue,
                (_, _, Some(default)) => default.clone(),
                (_, [only], _) => sources.remove(*only).reference(),
                _ => {
                    return Err(MappingError(format!(
                        "nothing clearly fills /{:.200}",
                        target.path.join("/")
                    )));
                }
            };
            *target.path.iter().fold(&mut template, |place, name| &mut place[name]) = value;
        }
        Ok(Self(if template.is_null() && to["type"] == "object" { json!({}) } else { template }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_moves_scales_and_leaves_out_but_cannot_swell() {
        let template = json!({ "a": [{ "$from": "/m", "$times": 100, "$as": "integer" }, 7], "b": { "$from": "/none" }, "c": { "$from": "/m", "$as": "string" } });
        assert_eq!(
            Mapping(template).apply(&json!({ "m": 1.5 })).unwrap(),
            json!({ "a": [150, 7], "c": "1.5" })
        );
        let copies = Mapping(vec![json!({ "$from": "" }); 100].into());
        assert!(copies.apply(&"x".repeat(100_000).into()).is_err());
    }

    #[test]
    fn fields_are_paired_by_name_and_then_by_elimination() {
        let object = |fields: Value| json!({ "type": "object", "required": Vec::from_iter(fields.as_object().unwrap().keys()), "properties": fields });
        let text = json!({ "type": "string" });
        let count = json!({ "type": "integer" });
        let from = object(json!({ "body": text, "targetLang": text, "n": count }));
        let to = object(json!({ "text": text, "options": object(json!({ "target_lang": text })) }));
        let mapped = Mapping::between(&from, &to)
            .unwrap()
            .apply(&json!({ "body": "hi", "targetLang": "ja", "n": 1 }));
        assert_eq!(mapped.unwrap(), json!({ "text": "hi", "options": { "target_lang": "ja" } }));
        assert!(
            Mapping::between(&from, &text)
                .unwrap_err()
                .to_string()
                .contains("nothing clearly fills")
        );
    }
}
