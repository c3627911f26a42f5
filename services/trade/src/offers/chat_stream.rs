//! Reads a language model's answer as it is written, from the server-sent events of `chat/completions`.

use reqwest::Response;
use serde_json::Value;
use stoa_handlers::HandlerError;

use super::chat::BYTES_PER_TOKEN;
use super::chat_outcome::{Completion, Fault, spent_on_reasoning};
use super::chat_whole::essence_of;
use super::tariff::Meter;
use super::web::Endpoint;

const MAX_LINE_BYTES: usize = 1024 * 1024;

/// An answer so far.
#[derive(Default)]
struct Answer {
    /// Its buyer gets each event as a line, and not just its text.
    is_whole: bool,
    text: String,
    /// Of the model's own words.
    written_bytes: usize,
    /// Most servers send one for each token.
    pieces: u64,
    /// What the server says was read and written.
    usage: Option<u64>,
    has_ended: bool,
    is_cut_short: bool,
}

impl Answer {
    /// Takes in one event, and gives the text that it adds.
    fn read(&mut self, event: &Value) -> Result<&str, HandlerError> {
        let choice = &event["choices"][0];
        let is_refusal =
            choice["finish_reason"] == "content_filter" || choice["delta"]["refusal"].is_string();
        if is_refusal && !self.is_whole {
            return Err(HandlerError::invalid("the model refused"));
        }
        self.has_ended |= choice["finish_reason"].is_string();
        self.is_cut_short |= choice["finish_reason"] == "length";
        self.usage = event["usage"]["total_tokens"].as_u64().or(self.usage);
        let start = self.text.len();
        let words = choice["delta"]["content"].as_str().unwrap_or_default();
        // Reasoning models begin with blank lines, which alone are no output to be paid for.
        let words = if self.written_bytes == 0 { words.trim_start_matches('\n') } else { words };
        self.written_bytes += words.len();
        self.pieces += u64::from(!words.is_empty() || choice["delta"]["tool_calls"].is_array());
        match self.is_whole {
            true if event.is_object() => self.text += &(essence_of(event) + "\n"),
            true => {}
            false => self.text += words,
        }
        Ok(&self.text[start..])
    }

    fn tokens(&self, prompt_tokens: u64) -> u64 {
        let written = self.pieces.max((self.written_bytes / (2 * BYTES_PER_TOKEN)) as u64);
        self.usage.unwrap_or(prompt_tokens + written)
    }
}

/// Emits each piece. Gives the whole answer, or a fault that came before any of it.
pub(super) async fn read(
    mut response: Response,
    endpoint: &Endpoint,
    meter: &Meter,
    prompt_tokens: u64,
    is_whole: bool,
) -> Result<Result<Completion, Fault>, HandlerError> {
    let broke_off = |cause: &str| endpoint.failure("the model's answer broke off", cause);
    let mut answer = Answer { is_whole, ..Answer::default() };
    let mut unread = Vec::new();
    while let Some(chunk) =
        response.chunk().await.map_err(|_| broke_off("the connection failed"))?
    {
        unread.extend_from_slice(&chunk);
        let whole = unread.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        for line in unread[..whole].split(|byte| *byte == b'\n') {
            let Some(data) = line.strip_prefix(b"data:").map(<[u8]>::trim_ascii) else { continue };
            let event = serde_json::from_slice(data).unwrap_or_default();
            match Fault::of(200, &event) {
                Some(fault) if answer.text.is_empty() => return Ok(Err(fault)),
                Some(_) => return Err(broke_off("its service sent an error")),
                None => answer.has_ended |= data == b"[DONE]",
            }
            let piece = answer.read(&event)?.to_owned();
            meter.emit(&piece, answer.tokens(prompt_tokens)).await?;
        }
        unread.drain(..whole);
        if unread.len() > MAX_LINE_BYTES {
            return Err(broke_off("a line of it has no end"));
        }
    }
    if !answer.has_ended {
        return Err(broke_off("it stopped before its last event"));
    }
    let tokens = answer.tokens(prompt_tokens);
    let Answer { text, is_cut_short, .. } = answer;
    match text.is_empty() {
        _ if is_cut_short && text.trim().is_empty() => Err(spent_on_reasoning()),
        true => Err(endpoint.failure("the model gave no answer", "its reply has no content")),
        false => Ok(Ok(Completion { text, tokens, is_cut_short })),
    }
}
