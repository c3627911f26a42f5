//! A hire's output as a chat completion, or as the chunks of one.

use axum::Json;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use stoa_client::Progress;
use stoa_handlers::wire::is_cut_short;
use stoa_identity::random_nonce;
use stoa_runtime::{ErrorKind, Result};
use stoa_seams::Clock;
use stoa_trade::{Hired, Hiring};

use super::error_json;
use crate::sse;

const PAID_HEADER: &str = "stoa-paid";
const CHUNK: &str = "chat.completion.chunk";

pub(super) struct Completion {
    /// The fields that each chunk repeats.
    head: Value,
    /// The output is the model's own JSON, and not plain text.
    is_whole: bool,
    wants_usage: bool,
    /// Output that is not yet a whole line.
    unread: String,
    usage: Value,
    has_begun: bool,
}

fn cost_of(hired: &Hired) -> Value {
    json!({ "paid": hired.paid, "change": hired.change, "provider": hired.provider, "job": hired.id })
}

fn finish_reason(hired: &Hired) -> &'static str {
    if hired.result.as_ref().is_some_and(is_cut_short) { "length" } else { "stop" }
}

/// A model that does not stream gives a whole message, which becomes one chunk.
fn as_delta(mut choice: Value) -> Value {
    if let Some(mut message) = choice.as_object_mut().and_then(|fields| fields.remove("message")) {
        let calls =
            message.get_mut("tool_calls").and_then(Value::as_array_mut).into_iter().flatten();
        for (index, call) in calls.filter_map(Value::as_object_mut).enumerate() {
            call.insert("index".into(), index.into());
        }
        choice["delta"] = message;
    }
    choice
}

impl Completion {
    pub(super) fn new(asked: &Value, is_whole: bool) -> Self {
        Self {
            head: json!({ "id": format!("chatcmpl-{}", random_nonce()), "created": Clock::now(), "model": asked["model"] }),
            is_whole,
            wants_usage: asked["stream_options"]["include_usage"] == true,
            unread: String::new(),
            usage: Value::Null,
            has_begun: false,
        }
    }

    fn object(&self, kind: &str, choices: Value) -> Value {
        let mut json = self.head.clone();
        json["object"] = kind.into();
        json["choices"] = choices;
        json
    }

    pub(super) fn whole(&self, hired: &Hired) -> Result<Response> {
        let unusable = |what| {
            let error = ErrorKind::Refused.because(format_args!("{} gave {what}", hired.provider));
            error.hint(format_args!(
                "{} was paid, and `stoa jobs {:.12}` has it",
                hired.paid, hired.id
            ))
        };
        let result = hired.result.as_ref().filter(|_| hired.file.is_none());
        let text = &result.ok_or_else(|| unusable("a file"))?.content;
        let answer = match self.is_whole {
            true => serde_json::from_str(text).ok().filter(|it: &Value| it["choices"].is_array()),
            false => {
                let message = json!({ "role": "assistant", "content": text });
                Some(
                    json!({ "choices": [{ "index": 0, "message": message, "finish_reason": finish_reason(hired) }] }),
                )
            }
        };
        let answer = answer.ok_or_else(|| unusable("no chat completion"))?;
        let mut json = self.object("chat.completion", answer["choices"].clone());
        json["usage"] = answer["usage"].clone();
        json["stoa"] = cost_of(hired);
        Ok(([(PAID_HEADER, hired.paid.to_string())], Json(json)).into_response())
    }

    fn chunks_of(&mut self, output: &str) -> Vec<Value> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        if !self.is_whole {
            let mut delta = json!({ "content": output });
            if is_first {
                delta["role"] = "assistant".into();
            }
            return vec![
                self.object(CHUNK, json!([{ "index": 0, "delta": delta, "finish_reason": null }])),
            ];
        }
        self.unread += output;
        let whole = self.unread.rfind('\n').map_or(0, |end| end + 1);
        let lines: String = self.unread.drain(..whole).collect();
        let events = lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let mut chunks = Vec::new();
        for event in events {
            if event["usage"].is_object() {
                self.usage = event["usage"].clone();
            }
            if let Some(choices) = event["choices"].as_array().filter(|choices| !choices.is_empty())
            {
                chunks.push(self.object(CHUNK, choices.iter().cloned().map(as_delta).collect()));
            }
        }
        chunks
    }

    /// The last has the cost. It has no choice only if usage was asked for, as other callers expect one.
    fn last_chunks(&mut self, hired: &Hired) -> Vec<Value> {
        let ending =
            |reason: Option<&str>| json!([{ "index": 0, "delta": {}, "finish_reason": reason }]);
        let mut chunks = match self.is_whole {
            true => self.chunks_of("\n"),
            false => vec![self.object(CHUNK, ending(Some(finish_reason(hired))))],
        };
        let mut last = self.object(CHUNK, if self.wants_usage { json!([]) } else { ending(None) });
        if self.wants_usage {
            last["usage"] = self.usage.take();
        }
        last["stoa"] = cost_of(hired);
        chunks.push(last);
        chunks
    }

    /// Waits for the first output, so that a hire that fails at once has an HTTP status. To hang up is
    /// to stop the job.
    pub(super) async fn stream(mut self, mut hiring: Hiring<Hired>) -> Result<Response> {
        let Some(first) = next_output(&mut hiring).await else {
            let chunks = self.last_chunks(&hiring.finish().await?);
            return Ok(respond(stream::iter([chunks])));
        };
        let first = self.chunks_of(&first);
        let rest = stream::unfold(Some((self, hiring)), async |state| {
            let (mut completion, mut hiring) = state?;
            Some(match next_output(&mut hiring).await {
                Some(output) => (completion.chunks_of(&output), Some((completion, hiring))),
                None => match hiring.finish().await {
                    Ok(hired) => (completion.last_chunks(&hired), None),
                    Err(error) => (vec![error_json(&error)], None),
                },
            })
        });
        Ok(respond(stream::iter([first]).chain(rest)))
    }
}

async fn next_output(hiring: &mut Hiring<Hired>) -> Option<String> {
    loop {
        if let Progress::Delta(output) = hiring.next().await? {
            return Some(output);
        }
    }
}

fn respond(batches: impl futures_util::Stream<Item = Vec<Value>> + Send + 'static) -> Response {
    let chunks = batches.flat_map(stream::iter).map(|chunk| chunk.to_string());
    sse::respond(chunks.chain(stream::iter(["[DONE]".to_owned()])))
}
