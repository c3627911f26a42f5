//! A chat offer's other form, for buyers that speak OpenAI's interface themselves: the input is their
//! request, and the output is the model's answer in JSON, or a line of JSON for each event of its stream.

use serde_json::Value;
use stoa_handlers::HandlerError;
use stoa_runtime::config::Offer;

use super::chat_input::{Asked, max_tokens_in};

/// The parameter that asks for this form.
pub const OPENAI_PARAM: (&str, &str) = ("interface", "openai");

/// What a buyer may choose. Other fields could cost the operator what no count of tokens shows, or would
/// act on the operator's account.
const PASSED_ON: [&str; 16] = [
    "tools",
    "tool_choice",
    "parallel_tool_calls",
    "functions",
    "function_call",
    "response_format",
    "temperature",
    "top_p",
    "stop",
    "seed",
    "presence_penalty",
    "frequency_penalty",
    "logit_bias",
    "logprobs",
    "top_logprobs",
    "reasoning_effort",
];

/// An offer with a schema promises another shape.
pub(super) fn is_spoken_by(offer: &Offer) -> bool {
    offer.chat.is_some() && offer.input_schema.is_none() && offer.output_schema.is_none()
}

/// A URL would have the model's server fetch what a stranger names, at a cost that is unknown.
fn is_self_contained(message: &Value) -> bool {
    let is_inline = |part: &Value| match part["type"].as_str() {
        Some("text" | "refusal") => true,
        Some("image_url") => {
            part["image_url"]["url"].as_str().is_some_and(|url| url.starts_with("data:"))
        }
        _ => false,
    };
    message["role"].is_string()
        && message["content"].as_array().into_iter().flatten().all(is_inline)
}

pub(super) fn read(input: &Value) -> Result<Asked, HandlerError> {
    let mut json: Value =
        serde_json::from_str(input.as_str().unwrap_or_default()).unwrap_or_default();
    let no_messages = || HandlerError::invalid("a request has a list of `messages`");
    let messages =
        json["messages"].as_array().filter(|it| !it.is_empty()).ok_or_else(no_messages)?;
    if !messages.iter().all(is_self_contained) {
        return Err(HandlerError::invalid(
            "a message has a role, and its parts are text or images as data: URLs",
        ));
    }
    if json["tools"].as_array().into_iter().flatten().any(|tool| tool["type"] != "function") {
        return Err(HandlerError::invalid("only tools of the type `function` are passed on"));
    }
    if json["n"].as_u64().is_some_and(|answers| answers > 1) {
        return Err(HandlerError::invalid("a request gets one answer, so `n` is 1"));
    }
    let max_tokens = max_tokens_in(&json);
    let mut take = |name: &str| json.get_mut(name).map(Value::take).filter(|it| !it.is_null());
    let Some(Value::Array(messages)) = take("messages") else { return Err(no_messages()) };
    let options =
        PASSED_ON.into_iter().filter_map(|name| Some((name.into(), take(name)?))).collect();
    Ok(Asked { messages, options, max_tokens })
}

/// An answer or an event, without what each would repeat or what names the operator's service.
pub(super) fn essence_of(answer: &Value) -> String {
    let kept = ["choices", "usage"].into_iter().filter(|name| !answer[name].is_null());
    Value::from_iter(kept.map(|name| (name, answer[name].clone()))).to_string()
}
