//! What a model's service means by its answer. Services agree on how to say yes, and on little else.

use serde_json::Value;
use stoa_handlers::HandlerError;

use super::web::Endpoint;

/// How the services say that a prompt is too long: OpenAI, vLLM, OpenRouter, llama.cpp, Anthropic,
/// Bedrock, Gemini, xAI and TGI.
const OVERFLOWS: [&str; 11] = [
    "context_length_exceeded",
    "context length",
    "context window",
    "context size",
    "exceed_context_size",
    "maximum model length",
    "input is too long",
    "prompt is too long",
    "input token count",
    "maximum prompt length",
    "`inputs` tokens",
];
/// Each `finish_reason` of an answer that its service gave up on.
const FAILED: [&str; 3] = ["error", "abort", "insufficient_system_resource"];
/// Each of one that ran out of tokens.
const OUT_OF_TOKENS: [&str; 3] = ["length", "model_length", "max_tokens"];
const BAD_GATEWAY: u16 = 502;

/// A model's answer.
pub(super) struct Completion {
    pub(super) text: String,
    /// Read and written.
    pub(super) tokens: u64,
    /// It ran out of tokens before its end.
    pub(super) is_cut_short: bool,
}

/// An answer that is an error. Its message is not kept, as that can repeat the key or the prompt.
pub(super) struct Fault {
    /// The HTTP status, or the one that an error under the status 200 stands for.
    pub(super) status: u16,
    pub(super) code: String,
    /// The field of the request that it blames.
    pub(super) param: String,
    pub(super) is_overflow: bool,
    /// The service will not have what the prompt says.
    pub(super) is_moderated: bool,
}

impl Fault {
    /// `body` is a whole answer, or one event of a stream.
    pub(super) fn of(status: u16, body: &Value) -> Option<Self> {
        let choice = &body["choices"][0];
        // Gemini puts its error in a list, and vLLM's can be the whole body.
        let bare = if body["object"] == "error" { body } else { &Value::Null };
        let places = [&body["error"], &choice["error"], &body[0]["error"], bare];
        let says_anything = |error: &&Value| match error {
            Value::Object(fields) => !fields.is_empty(),
            other => other.as_str().is_some_and(|text| !text.is_empty()),
        };
        let error = places.into_iter().find(says_anything);
        if status == 200 && error.is_none() && !ends_by(choice, &FAILED) {
            return None;
        }
        let error = error.unwrap_or(if status == 200 { &Value::Null } else { body });
        let own_status = error["code"].to_string().trim_matches('"').parse().ok();
        let status = match status {
            200 => own_status.filter(|it| (400..600).contains(it)).unwrap_or(BAD_GATEWAY),
            other => other,
        };
        let said = error.to_string().to_lowercase();
        let code = error["code"].as_str().or(error["type"].as_str()).unwrap_or_default();
        Some(Self {
            status,
            code: format!("{code:.60}"),
            param: error["param"].as_str().unwrap_or_default().into(),
            is_overflow: status == 413 || OVERFLOWS.iter().any(|words| said.contains(words)),
            is_moderated: matches!(code, "content_filter" | "content_policy_violation")
                || (status == 403 && error["metadata"]["reasons"].is_array()),
        })
    }
}

fn ends_by(choice: &Value, reasons: &[&str]) -> bool {
    let reason = choice["finish_reason"].as_str().unwrap_or_default();
    reasons.iter().any(|it| it.eq_ignore_ascii_case(reason))
}

/// What one whole answer says, or one event of a stream.
pub(super) struct Said {
    /// Without its reasoning.
    pub(super) words: String,
    /// It calls a tool or explains a refusal, which is of use only to a buyer that gets the whole answer.
    pub(super) has_more: bool,
    pub(super) is_refusal: bool,
    pub(super) is_cut_short: bool,
    /// Read and written, if the service says.
    pub(super) tokens: Option<u64>,
}

impl Said {
    /// `part` is `message` or `delta`.
    pub(super) fn in_answer(answer: &Value, part: &str) -> Self {
        let choice = &answer["choices"][0];
        let message = &choice[part];
        let words = match &message["content"] {
            Value::Array(parts) => parts.iter().filter_map(|part| part["text"].as_str()).collect(),
            other => other.as_str().unwrap_or_default().into(),
        };
        let explains_refusal = message["refusal"].as_str().is_some_and(|it| !it.is_empty());
        let calls = !message["tool_calls"][0].is_null() || message["function_call"].is_object();
        Self {
            words,
            has_more: calls || explains_refusal,
            is_refusal: explains_refusal || ends_by(choice, &["content_filter"]),
            is_cut_short: ends_by(choice, &OUT_OF_TOKENS),
            tokens: tokens_in(&answer["usage"]),
        }
    }
}

/// Some services leave the total out, and some give zero for what they have not counted.
fn tokens_in(usage: &Value) -> Option<u64> {
    let count = |name: &str| usage[name].as_u64().unwrap_or(0);
    let sum = count("prompt_tokens").saturating_add(count("completion_tokens"));
    [count("total_tokens"), sum].into_iter().find(|tokens| *tokens > 0)
}

pub(super) fn refused() -> HandlerError {
    HandlerError::invalid("the model refused")
}

/// For an answer that has ended with nothing in it to sell.
pub(super) fn no_answer(endpoint: &Endpoint, is_cut_short: bool) -> HandlerError {
    if is_cut_short {
        let reason = "the model spent all of max_tokens on reasoning, and wrote no answer";
        return HandlerError::over_limit(reason);
    }
    endpoint.failure("the model gave no answer", "its reply has no content")
}
