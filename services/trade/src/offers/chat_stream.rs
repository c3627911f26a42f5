//! Reads a language model's answer as it is written, from the server-sent events of `chat/completions`.

use reqwest::Response;
use serde_json::{Value, json};
use stoa_handlers::HandlerError;

use super::chat::{BYTES_PER_TOKEN, MAX_ANSWER_BYTES};
use super::chat_outcome::{Completion, Fault, Said, no_answer, refused};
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
    /// Of the text. None is emitted before the model says something, so that an answer that never does
    /// can be asked for again, or fail free.
    emitted_bytes: usize,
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
        let said = Said::in_answer(event, "delta");
        // Reasoning models begin with blank lines, which alone are no output to be paid for.
        let words = match self.written_bytes {
            0 => said.words.trim_start_matches('\n'),
            _ => &said.words,
        };
        self.written_bytes += words.len();
        self.pieces += u64::from(!words.is_empty() || (self.is_whole && said.has_more));
        if said.is_refusal && (!self.is_whole || self.pieces == 0) {
            return Err(refused());
        }
        self.has_ended |= event["choices"][0]["finish_reason"].is_string();
        self.is_cut_short |= said.is_cut_short;
        self.usage = said.tokens.or(self.usage);
        match self.is_whole {
            true if event.is_object() => self.text += &(essence_of(event) + "\n"),
            true => {}
            false => self.text += words,
        }
        if self.pieces == 0 {
            return Ok("");
        }
        let start = std::mem::replace(&mut self.emitted_bytes, self.text.len());
        Ok(&self.text[start..])
    }

    fn tokens(&self, prompt_tokens: u64) -> u64 {
        let written = self.pieces.max((self.written_bytes / (2 * BYTES_PER_TOKEN)) as u64);
        self.usage.unwrap_or(prompt_tokens + written)
    }
}

/// The event of a line, and whether it is the last. llama.cpp gives an error a field of its own.
fn event_in(line: &[u8]) -> Option<(Value, bool)> {
    if let Some(error) = line.strip_prefix(b"error:") {
        let error = serde_json::from_slice(error).unwrap_or(json!("unreadable"));
        return Some((json!({ "error": error }), true));
    }
    let data = line.strip_prefix(b"data:")?.trim_ascii();
    Some((serde_json::from_slice(data).unwrap_or_default(), data == b"[DONE]"))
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
            let Some((event, is_last)) = event_in(line) else { continue };
            match Fault::of(200, &event) {
                Some(fault) if answer.emitted_bytes == 0 => return Ok(Err(fault)),
                Some(_) => return Err(broke_off("its service sent an error")),
                None => answer.has_ended |= is_last,
            }
            let piece = answer.read(&event)?.to_owned();
            meter.emit(&piece, answer.tokens(prompt_tokens)).await?;
        }
        unread.drain(..whole);
        if unread.len() > MAX_LINE_BYTES {
            return Err(broke_off("a line of it has no end"));
        }
        if answer.text.len() - answer.emitted_bytes > MAX_ANSWER_BYTES {
            return Err(broke_off("its reasoning has no end"));
        }
    }
    if !answer.has_ended {
        return Err(broke_off("it stopped before its last event"));
    }
    let tokens = answer.tokens(prompt_tokens);
    let Answer { text, is_cut_short, pieces, .. } = answer;
    if pieces == 0 || (is_cut_short && text.trim().is_empty()) {
        return Err(no_answer(endpoint, is_cut_short));
    }
    Ok(Ok(Completion { text, tokens, is_cut_short }))
}
