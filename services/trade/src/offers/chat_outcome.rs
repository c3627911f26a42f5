//! What a model's service means by its answer. Services agree on how to say yes, and on little else.

use serde_json::Value;
use stoa_handlers::HandlerError;

/// How OpenAI, vLLM, OpenRouter, llama.cpp, Anthropic, Gemini, xAI and TGI say that a prompt is too long.
const OVERFLOWS: [&str; 8] = [
    "context_length_exceeded",
    "context length",
    "context window",
    "exceed_context_size",
    "prompt is too long",
    "input token count",
    "maximum prompt length",
    "`inputs` tokens",
];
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
}

impl Fault {
    /// `body` is a whole answer, or one event of a stream.
    pub(super) fn of(status: u16, body: &Value) -> Option<Self> {
        let choice = &body["choices"][0];
        // Gemini puts its error in a list.
        let places = [&body["error"], &choice["error"], &body[0]["error"]];
        let says_anything = |error: &&Value| match error {
            Value::Object(fields) => !fields.is_empty(),
            other => other.as_str().is_some_and(|text| !text.is_empty()),
        };
        let error = places.into_iter().find(says_anything);
        if status == 200 && error.is_none() && choice["finish_reason"] != "error" {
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
        })
    }
}

/// For an answer that has run out of tokens before its first word.
pub(super) fn spent_on_reasoning() -> HandlerError {
    HandlerError::over_limit("the model spent all of max_tokens on reasoning, and wrote no answer")
}
