//! Writes docs/openapi.yaml from the verbs, and fails if the file is not what they say.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};
use stoa_runtime::Error;

use super::gate::Ticket;
use crate::verbs::{self, Route, Schemas};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/openapi.yaml");
const HOW_TO_WRITE: &str = "STOA_WRITE_OPENAPI=1 cargo test --workspace --lib openapi";

const SCHEMAS: &str = "/components/schemas";
/// Where requests refer to their schemas, until those have their final names.
const REQUEST_SCHEMAS: &str = "/requests";

fn generator(path: &'static str, settings: SchemaSettings) -> SchemaGenerator {
    settings.with(|settings| settings.definitions_path = path.into()).into_generator()
}

/// Adds every schema to the description. A type that is both read and written is `NAMEInput` as read.
fn with_schemas(mut whole: Value, mut schemas: Schemas) -> Value {
    let mut all = schemas.replies.take_definitions(true);
    let mut references = Vec::new();
    for (name, schema) in schemas.requests.take_definitions(true) {
        let unique = if all.contains_key(&name) { format!("{name}Input") } else { name.clone() };
        references.push((
            format!(r##""#{REQUEST_SCHEMAS}/{name}""##),
            format!(r##""#{SCHEMAS}/{unique}""##),
        ));
        all.insert(unique, schema);
    }
    all.sort_keys();
    whole["components"]["schemas"] = all.into();

    let mut text = whole.to_string();
    for (provisional, lasting) in references {
        text = text.replace(&provisional, &lasting);
    }
    serde_json::from_str(&text).unwrap()
}

fn description() -> String {
    let mut schemas = Schemas {
        requests: generator(REQUEST_SCHEMAS, SchemaSettings::draft2020_12().for_deserialize()),
        replies: generator(SCHEMAS, SchemaSettings::draft2020_12().for_serialize()),
    };

    let mut whole: Value = serde_norway::from_str(include_str!("other_routes.yaml")).unwrap();
    let other_routes = std::mem::replace(&mut whole["paths"], json!({}));
    for verb in verbs::all() {
        let method = match verb.route() {
            Route::Get(_) => "get",
            Route::Post(_) | Route::PostOnce(_) => "post",
        };
        whole["paths"][verb.route().path()][method] = verb.describe(&mut schemas);
    }
    for (path, methods) in other_routes.as_object().unwrap() {
        whole["paths"][path] = methods.clone();
    }

    // The other routes name these.
    schemas.replies.subschema_for::<Error>();
    schemas.replies.subschema_for::<Ticket>();
    schemas.replies.subschema_for::<stoa_spool::FileRef>();
    let whole = with_schemas(whole, schemas);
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
