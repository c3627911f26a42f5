//! Reads a seller's answer: as text, which a caller may watch as it comes, or into a file.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Response, StatusCode};
use serde::{Deserialize, Serialize};
use stoa_client::Watcher;
use stoa_runtime::text::whole_text;
use stoa_runtime::{Charset, ErrorKind, Result};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::Amount;
use stoa_spool::{ANY_MEDIA_TYPE, Chunks, FileRef};

use super::WebBuyer;
use super::call::{Call, PATIENCE, unreachable_at};

pub(super) const MAX_TEXT_BYTES: usize = 16 * 1024 * 1024;
const SHOWN_CHARS: usize = 300;

/// What a seller answered.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Reply {
    pub(super) status: u16,
    pub(super) text: String,
    /// In place of the text.
    pub(super) file: Option<FileRef>,
    pub(super) paid: Amount,
    /// What has left as an authorization that the seller does not say that it has taken.
    pub(super) authorized: Amount,
    /// What a 402 that was not paid asks.
    pub(super) price: Option<Amount>,
    pub(super) answered_at: Timestamp,
    /// Tells it from another that says the same.
    pub(super) nonce: String,
}

impl Reply {
    pub(super) fn unpaid(status: StatusCode, body: &[u8]) -> Self {
        Self {
            status: status.as_u16(),
            text: String::from_utf8_lossy(body).into(),
            answered_at: Clock::now(),
            nonce: stoa_identity::random_nonce(),
            ..Self::default()
        }
    }

    pub(super) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub(super) fn complaint(&self, call: &Call<'_>) -> String {
        self.complaint_of(&call.origin())
    }

    fn complaint_of(&self, seller: &str) -> String {
        let json: serde_json::Value =
            stoa_seams::json::parse(self.text.as_bytes()).unwrap_or_default();
        let words = json["error"].as_str().unwrap_or(self.text.trim());
        format!("{seller} answered {}: {words:.SHOWN_CHARS$}", self.status)
    }

    /// Makes an error of any answer but a success, which says what that has cost.
    pub(super) fn or_refusal(self, seller: &str) -> Result<Self> {
        match self.is_success() {
            true => Ok(self),
            false => Err(self.failed(self.complaint_of(seller))),
        }
    }

    pub(super) fn failed(&self, cause: impl std::fmt::Display) -> stoa_runtime::Error {
        let error = ErrorKind::Refused.because(cause);
        match (self.paid, self.authorized) {
            (Amount::ZERO, Amount::ZERO) => error,
            (Amount::ZERO, open) => {
                error.hint(format_args!("{open} counts as spent until it has expired unused"))
            }
            (paid, _) => error.hint(format_args!("{paid} was paid")),
        }
    }
}

/// How an answer is wanted.
#[derive(Default)]
pub(super) struct Reading {
    pub(super) watcher: Watcher,
    /// What is not text, or is longer than this, becomes a file. `None` takes no file.
    pub(super) file_past: Option<usize>,
    /// What the watcher has been given, over all tries.
    pub(super) given_bytes: usize,
}

impl Reading {
    /// Gives the watcher what it has not had of a text that begins at `start`.
    pub(super) async fn give(&mut self, start: usize, text: &str) {
        if let Some(news) = text.get(self.given_bytes.saturating_sub(start)..) {
            self.given_bytes += news.len();
            self.watcher.give_output(news).await;
        }
    }
}

fn chunks_of(response: Response) -> Chunks {
    let next = async |mut response: Response| {
        let chunk = tokio::time::timeout(PATIENCE, response.chunk()).await?;
        let chunk = chunk.map_err(|error| io::Error::other(error.without_url()))?;
        io::Result::Ok(chunk.map(|chunk| (chunk, response)))
    };
    stream::try_unfold(response, next).boxed()
}

impl WebBuyer {
    pub(super) async fn read(
        &self,
        call: &Call<'_>,
        response: Response,
        reading: &mut Reading,
    ) -> Result<Reply> {
        let status = response.status();
        let media_type = response.headers().get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        // A caller that asks for a file gets the bytes as they are.
        let charset = media_type.and_then(Charset::of).filter(|_| reading.file_past != Some(0));
        let mut media_type =
            media_type.filter(|it| FileRef::is_media_type(it)).unwrap_or(ANY_MEDIA_TYPE).to_owned();
        let file_past = reading.file_past.filter(|_| status.is_success());
        let mut chunks = chunks_of(response);
        if let Some(charset) = charset {
            (media_type, chunks) = charset.into_utf8(&media_type, chunks);
        }
        let mut bytes = Vec::new();
        // How much of them is known for text, unless they are known not to be.
        let mut text_length = Some(0);
        let is_file = |bytes: &[u8], text_length: Option<usize>| {
            file_past.is_some_and(|most| most == 0 || bytes.len() > most || text_length.is_none())
        };
        while !is_file(&bytes, text_length) {
            let Some(chunk) = chunks.next().await else {
                if file_past.is_none() || text_length == Some(bytes.len()) {
                    return Ok(Reply::unpaid(status, &bytes));
                }
                chunks = stream::empty().boxed();
                break;
            };
            bytes.extend_from_slice(&chunk.map_err(|error| unreachable_at(call, error))?);
            if bytes.len() > MAX_TEXT_BYTES {
                let too_long = ErrorKind::OverLimit
                    .because(format_args!("the answer is over {MAX_TEXT_BYTES} bytes"));
                return Err(too_long.hint("`stoa hire URL --output PATH` takes any size"));
            }
            let Some(start) = text_length else { continue };
            let text = whole_text(&bytes[start..]);
            text_length = text.map(|text| start + text.len());
            if let Some(text) = text.filter(|_| status.is_success()) {
                reading.give(start, text).await;
            }
        }
        let all = stream::iter([Ok(Bytes::from(bytes))]).chain(chunks);
        let file = self.buyer.keep_bought_file(call.allowance, &media_type, all).await?;
        Ok(Reply { file: Some(file), ..Reply::unpaid(status, b"") })
    }
}
