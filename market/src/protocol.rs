//! What two agents agree on before they trade: the shapes of input and output, and the way between
//! the buyer's and the provider's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use stoa_identity::did::canonical;
use stoa_identity::{Digest, PublicKey};

use crate::schema::are_compatible;
use crate::{Mapping, MappingError, Schema, SchemaError};

const MAX_CANDIDATES: usize = 8;
const MAX_TESTS: usize = 16;
const MAX_NEED_BYTES: usize = 256 * 1024;

/// A need, a candidate or a protocol cannot be used.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProtocolError {
    #[error("{0}")]
    Invalid(String),
    #[error("candidate {number}: {source}")]
    Candidate { number: usize, source: Box<ProtocolError> },
    #[error("{field}: {source}")]
    Schema { field: &'static str, source: SchemaError },
    #[error("a test does not fit its input_schema: {0}")]
    Test(#[source] SchemaError),
    /// No rule maps one side's shape to the other's.
    #[error("in the {part}, {source}")]
    NoBridge { part: &'static str, source: MappingError },
    #[error(transparent)]
    Mapping(#[from] MappingError),
    /// A result could not be checked against the buyer's schema, or does not fit it.
    #[error(transparent)]
    Output(#[from] SchemaError),
}

/// What a buyer wants, and the shapes in which it could use that.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Need {
    /// In plain words.
    pub need: String,
    /// Best first.
    pub candidates: Vec<Candidate>,
}

/// One protocol that a buyer could use. A schema that is left out is made from the tests.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Candidate {
    /// A JSON Schema.
    #[serde(default)]
    pub input_schema: Value,
    /// A JSON Schema.
    #[serde(default)]
    pub output_schema: Value,
    /// At least one.
    pub tests: Vec<TestCase>,
}

/// A job that is really run, and paid for, before a protocol is agreed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TestCase {
    /// In the buyer's shape.
    pub input: Value,
    /// What the result must contain. Without it, the result need only fit the schema.
    #[serde(default)]
    pub output: Value,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Interface {
    pub input_schema: Value,
    pub output_schema: Value,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Bridge {
    /// From the buyer's input to the provider's.
    pub input: Mapping,
    /// From the provider's output to the buyer's.
    pub output: Mapping,
}

/// What an agreement's hash covers. It holds neither the need nor the tests, so that it can be shared.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Protocol {
    pub provider: PublicKey,
    pub capability: String,
    pub buyers: Interface,
    pub providers: Interface,
    pub mapping: Bridge,
}

pub fn hash_of(value: &impl Serialize) -> Digest {
    Digest::of(&[&canonical(value)])
}

fn schema_like(example: &Value) -> Value {
    match example {
        Value::Object(fields) => {
            let properties: Map<_, _> =
                fields.iter().map(|(name, value)| (name.clone(), schema_like(value))).collect();
            json!({ "type": "object", "required": Vec::from_iter(fields.keys()), "properties": properties })
        }
        Value::Array(items) => {
            json!({ "type": "array", "items": items.first().map_or(json!({}), schema_like) })
        }
        Value::String(_) => json!({ "type": "string" }),
        Value::Number(_) => json!({ "type": "number" }),
        Value::Bool(_) => json!({ "type": "boolean" }),
        Value::Null => json!({}),
    }
}

fn contains(found: &Value, expected: &Value) -> bool {
    match (found, expected) {
        (_, Value::Object(fields)) => {
            found.is_object() && fields.iter().all(|(name, value)| contains(&found[name], value))
        }
        (Value::Array(found), Value::Array(expected)) => {
            found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| contains(a, b))
        }
        (Value::Number(_), Value::Number(_)) => found
            .as_f64()
            .zip(expected.as_f64())
            .is_some_and(|(a, b)| (a - b).abs() <= 1e-9 * b.abs()),
        _ => found == expected,
    }
}

impl Need {
    /// As `validate`, with the error as text, which is the released signature.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), String> {
        self.validate().map_err(|error| error.to_string())
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<(), ProtocolError> {
        if self.need.trim().is_empty()
            || !(1..=MAX_CANDIDATES).contains(&self.candidates.len())
            || canonical(self).len() > MAX_NEED_BYTES
        {
            return Err(ProtocolError::Invalid(format!(
                "a need has words, from 1 to {MAX_CANDIDATES} candidates, and at most {MAX_NEED_BYTES} bytes"
            )));
        }
        let check = |(number, candidate): (usize, &Candidate)| {
            candidate
                .validate()
                .map_err(|error| ProtocolError::Candidate { number, source: error.into() })
        };
        (1..).zip(&self.candidates).try_for_each(check)
    }
}

impl Candidate {
    /// As `validate`, with the error as text, which is the released signature.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), String> {
        self.validate().map_err(|error| error.to_string())
    }

    #[doc(hidden)]
    pub fn interface(&self) -> Interface {
        let or_like = |schema: &Value, example: Option<&Value>| {
            example.filter(|_| schema.is_null()).map_or(schema.clone(), schema_like)
        };
        let first = self.tests.first();
        Interface {
            input_schema: or_like(&self.input_schema, first.map(|test| &test.input)),
            output_schema: or_like(&self.output_schema, first.map(|test| &test.output)),
        }
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<(), ProtocolError> {
        if !(1..=MAX_TESTS).contains(&self.tests.len()) {
            return Err(ProtocolError::Invalid(format!("it has from 1 to {MAX_TESTS} tests")));
        }
        let Interface { input_schema, output_schema } = self.interface();
        Schema::new(output_schema)
            .map_err(|source| ProtocolError::Schema { field: "output_schema", source })?;
        let input = Schema::new(input_schema)
            .map_err(|source| ProtocolError::Schema { field: "input_schema", source })?;
        self.tests.iter().try_for_each(|test| input.check(&test.input)).map_err(ProtocolError::Test)
    }
}

impl TestCase {
    #[doc(hidden)]
    pub fn is_passed_by(&self, output: &Value) -> bool {
        self.output.is_null() || contains(output, &self.output)
    }
}

impl Interface {
    pub fn of(descriptor: &Value) -> Self {
        let schema = |name: &str| descriptor.get(name).cloned().unwrap_or(json!({}));
        Self { input_schema: schema("input_schema"), output_schema: schema("output_schema") }
    }

    pub fn is_compatible_with(&self, other: &Self) -> bool {
        are_compatible(&self.input_schema, &other.input_schema)
            && are_compatible(&self.output_schema, &other.output_schema)
    }
}

impl Bridge {
    pub fn by_rule(buyers: &Interface, providers: &Interface) -> Result<Self, ProtocolError> {
        if buyers.is_compatible_with(providers) {
            return Ok(Self { input: Mapping::unchanged(), output: Mapping::unchanged() });
        }
        Ok(Self {
            input: Mapping::between(&buyers.input_schema, &providers.input_schema)
                .map_err(|source| ProtocolError::NoBridge { part: "input", source })?,
            output: Mapping::between(&providers.output_schema, &buyers.output_schema)
                .map_err(|source| ProtocolError::NoBridge { part: "output", source })?,
        })
    }
}

impl Protocol {
    /// A provider's output, as the buyer wants it.
    pub fn read_output(&self, content: &str) -> Result<Value, ProtocolError> {
        let json = stoa_seams::json::parse(content.as_bytes())
            .ok()
            .filter(|_| self.providers.output_schema["type"] != "string");
        let output = self.mapping.output.apply(&json.unwrap_or_else(|| content.into()))?;
        Schema::new(self.buyers.output_schema.clone())?.check(&output)?;
        Ok(output)
    }
}
