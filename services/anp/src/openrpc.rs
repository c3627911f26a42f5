//! This agent's offers as OpenRPC methods, which is how an ANP agent finds something to call.

use serde_json::{Value, json};
use stoa_market::Descriptor;
use url::Url;

/// The one parameter of a method whose input is not spread.
const INPUT: &str = "input";

/// The fields of an object, which become a method's parameters. A reference would dangle outside its
/// schema, so one that has any is left whole.
fn fields_of(schema: &Value) -> Option<&serde_json::Map<String, Value>> {
    let is_plain = schema["type"] == "object" && !schema.to_string().contains(r#""$ref""#);
    schema["properties"].as_object().filter(|_| is_plain)
}

fn method_of(descriptor: &Descriptor, is_highest: bool) -> Value {
    let json = descriptor.to_json();
    let schema = &json["input_schema"];
    let is_required =
        |name: &str| schema["required"].as_array().is_some_and(|all| all.contains(&name.into()));
    let param = |(name, field): (&String, &Value)| json!({ "name": name, "required": is_required(name), "schema": field });
    let params = match fields_of(schema) {
        Some(fields) => fields.iter().map(param).collect(),
        None => vec![json!({ "name": INPUT, "required": true, "schema": schema })],
    };
    json!({
        "name": if is_highest { descriptor.id.name.clone() } else { descriptor.id.to_string() },
        "description": descriptor.description,
        "paramStructure": "by-name",
        "params": params,
        "result": { "name": "result", "schema": json["output_schema"] },
        "x-pricing": json["pricing"],
    })
}

pub(crate) fn document(title: &str, server: &Url, offers: &[Descriptor]) -> Value {
    let is_highest =
        |one: &Descriptor| !offers.iter().any(|it| it.id.name == one.id.name && it.id > one.id);
    json!({
        "openrpc": "1.3.2",
        "info": { "title": title, "version": "1.0" },
        "servers": [{ "name": title, "url": server }],
        "methods": Vec::from_iter(offers.iter().map(|offer| method_of(offer, is_highest(offer)))),
    })
}

/// A job's input, from the parameters of a call to the offer that has this schema.
pub fn input_of(schema: &Value, params: &Value) -> String {
    match fields_of(schema) {
        Some(_) if params.is_null() => "{}".into(),
        Some(_) => params.to_string(),
        None => {
            params.get(INPUT).or(params.get(0)).cloned().map_or(String::new(), stoa_trade::text_of)
        }
    }
}
