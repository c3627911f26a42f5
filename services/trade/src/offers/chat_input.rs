//! What a buyer's input says to a model: one text, or a conversation.

use serde_json::{Map, Value, json};
use stoa_handlers::HandlerError;
use stoa_seams::json;

/// Those that may stand beside `messages`, and are passed on.
const OPTIONS: [&str; 7] = [
    "temperature",
    "top_p",
    "stop",
    "seed",
    "response_format",
    "presence_penalty",
    "frequency_penalty",
];
/// What else a request with a `prompt` may have. Any other field makes it data, to be read by the model.
const BESIDE_PROMPT: [&str; 6] =
    ["prompt", "system", "model", "stream", "max_tokens", "max_completion_tokens"];
const ROLES: [&str; 5] = ["system", "developer", "user", "assistant", "tool"];

/// A buyer's request.
#[derive(Default)]
pub(super) struct Asked {
    pub(super) messages: Vec<Value>,
    pub(super) options: Map<String, Value>,
    pub(super) max_tokens: Option<u64>,
}

/// Whether a field of a request can only have come from its buyer.
pub(super) fn is_buyers_choice(field: &str) -> bool {
    OPTIONS.contains(&field)
}

pub(super) fn max_tokens_in(request: &Value) -> Option<u64> {
    let most = request["max_completion_tokens"].as_f64().or(request["max_tokens"].as_f64());
    most.map(|most| most as u64)
}

/// An offer with no schema is given text, which may spell a request or its list of messages.
fn request_in(text: &str) -> Option<Value> {
    let json: Value = json::parse(json::without_bom(text).as_bytes()).ok()?;
    if let Some(list) = json.as_array() {
        let is_message = |it: &Value| {
            ROLES.iter().any(|role| it["role"] == *role) && it.get("content").is_some()
        };
        return list.iter().any(is_message).then(|| json!({ "messages": json }));
    }
    let is_request = match json["messages"].as_array() {
        Some(messages) => messages.iter().all(|message| message["role"].is_string()),
        None => is_prompt(&json),
    };
    is_request.then_some(json)
}

fn is_prompt(json: &Value) -> bool {
    let is_known = |name: &String| is_buyers_choice(name) || BESIDE_PROMPT.contains(&name.as_str());
    json["prompt"].is_string() && json.as_object().is_some_and(|it| it.keys().all(is_known))
}

/// A string, or a list of parts that are all text.
fn text_in(content: &Value) -> Option<String> {
    let Some(parts) = content.as_array() else { return content.as_str().map(String::from) };
    let texts: Option<Vec<_>> = parts.iter().map(|part| part["text"].as_str()).collect();
    Some(texts?.join("\n"))
}

/// The system prompt is the operator's, if the offer has one.
fn plain(message: &Value, has_system: bool) -> Result<Value, HandlerError> {
    let role = match message["role"].as_str() {
        Some(role @ ("user" | "assistant")) => role,
        Some("system" | "developer") if !has_system => "system",
        _ => {
            return Err(HandlerError::invalid(
                "a message has the role user or assistant, or system if the offer has no prompt of its own",
            ));
        }
    };
    let text = text_in(&message["content"]);
    let text = text.ok_or_else(|| HandlerError::invalid("a message has text as its content"))?;
    Ok(json!({ "role": role, "content": text }))
}

pub(super) fn read(input: &Value, has_system: bool) -> Result<Asked, HandlerError> {
    let spelt = input.as_str().and_then(request_in);
    let input = spelt.as_ref().unwrap_or(input);
    let mut messages = match input["messages"].as_array() {
        Some(messages) if messages.is_empty() => {
            return Err(HandlerError::invalid("`messages` is empty"));
        }
        Some(messages) => messages.clone(),
        None if is_prompt(input) => vec![json!({ "role": "user", "content": input["prompt"] })],
        None => {
            let text = input["prompt"].as_str().or(input.as_str());
            let text = text.map_or_else(|| input.to_string(), String::from);
            let messages = vec![json!({ "role": "user", "content": text })];
            return Ok(Asked { messages, ..Asked::default() });
        }
    };
    if !input["tools"][0].is_null() {
        return Err(HandlerError::invalid("`tools` are passed on only by OpenAI's interface"));
    }
    if !input["system"].is_null() {
        messages.insert(0, json!({ "role": "system", "content": input["system"] }));
    }
    let given = OPTIONS.into_iter().filter(|name| !input[name].is_null());
    Ok(Asked {
        messages: messages.iter().map(|it| plain(it, has_system)).collect::<Result<_, _>>()?,
        options: given.map(|name| (name.into(), input[name].clone())).collect(),
        max_tokens: max_tokens_in(input),
    })
}
