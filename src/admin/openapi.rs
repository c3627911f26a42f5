//! Writes docs/openapi.yaml from the verbs, and fails if the file is not what they say.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use stoa_runtime::Error;

use super::gate::Ticket;
use crate::verbs::{self, Route};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/openapi.yaml");
const HOW_TO_WRITE: &str = "STOA_WRITE_OPENAPI=1 cargo test --lib openapi";

fn description() -> String {
    let mut settings = SchemaSettings::draft2020_12();
    settings.definitions_path = "/components/schemas".into();
    let mut schemas = settings.into_generator();

    let mut whole: Value = serde_norway::from_str(include_str!("other_routes.yaml")).unwrap();
    let other_routes = std::mem::replace(&mut whole["paths"], json!({}));
    for verb in verbs::all() {
        let method = match verb.route() {
            Route::Get(_) => "get",
            Route::Post(_) => "post",
        };
        whole["paths"][verb.route().path()][method] = verb.describe(&mut schemas);
    }
    for (path, methods) in other_routes.as_object().unwrap() {
        whole["paths"][path] = methods.clone();
    }

    // The other routes name these.
    schemas.subschema_for::<Error>();
    schemas.subschema_for::<Ticket>();
    whole["components"]["schemas"] = schemas.take_definitions(true).into();
    format!("# Written by `{HOW_TO_WRITE}`.\n{}", serde_norway::to_string(&whole).unwrap())
}

#[test]
fn the_file_says_what_the_verbs_do() {
    let description = description();
    if std::env::var_os("STOA_WRITE_OPENAPI").is_some() {
        std::fs::write(FILE, &description).unwrap();
    }
    let is_current = std::fs::read_to_string(FILE).unwrap() == description;
    assert!(is_current, "docs/openapi.yaml is stale: run `{HOW_TO_WRITE}`");
}
