//! The generated schemas agree with serde.
#![cfg(test)]

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stoa_market::{DataRetention, Embedding, Marks, Need};
use stoa_settlement::Amount;

#[track_caller]
fn check<T: JsonSchema + DeserializeOwned>(value: Value, is_right: bool) {
    let schema = schemars::schema_for!(T).to_value();
    assert_eq!(jsonschema::is_valid(&schema, &value), is_right, "{schema}");
    assert_eq!(serde_json::from_value::<T>(value).is_ok(), is_right);
}

#[test]
fn a_schema_accepts_what_serde_reads() {
    check::<Amount>(json!("12"), true);
    check::<Amount>(json!(12), true);
    check::<Amount>(json!(-1), false);
    check::<Amount>(json!("1.5"), false);
    check::<Embedding>(json!(Embedding::new("model", &[1.0])), true);
    check::<Embedding>(json!("AACAPw=="), true);
    check::<Embedding>(json!([1.0]), false);
    check::<DataRetention>(json!("ephemeral_24h"), true);
    check::<DataRetention>(json!("day"), false);
    check::<Marks>(json!({}), true);
    check::<Need>(json!({ "need": "a", "candidates": [{ "tests": [{ "input": 1 }] }] }), true);
    check::<Need>(json!({ "need": "a", "candidates": [], "other": 1 }), false);
}
