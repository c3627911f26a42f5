//! What a buyer's input says to a model: one text, or a conversation.

use serde_json::{Value, json};
use stoa_handlers::HandlerError;
use stoa_seams::json;

/// Those that may stand beside `messages`, as they may be parameters.
const OPTIONS: [&str; 3] = ["temperature", "top_p", "max_tokens"];
const ROLES: [&str; 5] = ["system", "developer", "user", "assistant", "tool"];

pub(super) struct Conversation {
    pub(super) messages: Vec<Value>,
    pub(super) options: Vec<(&'static str, String)>,
}

/// An offer with no schema is given text, which may spell a request or its list of messages.
fn request_in(text: &str) -> Option<Value> {
    let json: Value = json::parse(json::without_bom(text).as_bytes()).ok()?;
    let request = if json.is_array() { json!({ "messages": json }) } else { json };
    let messages = request["messages"].as_array().filter(|messages| !messages.is_empty())?;
    let is_message =
        |it: &Value| ROLES.iter().any(|role| it["role"] == *role) && it.get("content").is_some();
    messages.iter().all(is_message).then_some(request)
}

/// A string, or a list of parts that are all text.
pub(super) fn text_in(content: &Value) -> Option<String> {
    let Some(parts) = content.as_array() else { return content.as_str().map(String::from) };
    let texts: Option<Vec<_>> = parts.iter().map(|part| part["text"].as_str()).collect();
    Some(texts?.join("\n"))
}

/// The system prompt is the operator's, if the offer has one.
pub(super) fn read(input: &Value, has_system: bool) -> Result<Conversation, HandlerError> {
    let spelt = input.as_str().and_then(request_in);
    let input = spelt.as_ref().unwrap_or(input);
    let Some(messages) = input["messages"].as_array() else {
        let text = input["prompt"].as_str().or(input.as_str());
        let text = text.map_or_else(|| input.to_string(), String::from);
        let messages = vec![json!({ "role": "user", "content": text })];
        return Ok(Conversation { messages, options: Vec::new() });
    };
    let plain = |message: &Value| {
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
        let text =
            text.ok_or_else(|| HandlerError::invalid("a message has text as its content"))?;
        Ok(json!({ "role": role, "content": text }))
    };
    let given = OPTIONS.into_iter().filter(|name| input[name].is_number());
    Ok(Conversation {
        messages: messages.iter().map(plain).collect::<Result<_, _>>()?,
        options: given.map(|name| (name, input[name].to_string())).collect(),
    })
}
