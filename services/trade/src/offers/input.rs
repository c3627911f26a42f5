//! A job's input: its content, its file, or NIP-90's `i` tags, with any `param` tags.

use std::time::Duration;

use futures_util::TryStreamExt;
use serde_json::{Map, Value};
use stoa_handlers::{HandlerError, Job, JobState};
use stoa_identity::{Cipher, EventId};
use stoa_market::Schema;
use stoa_relay::Filter;
use stoa_runtime::Charset;
use stoa_runtime::web::Fetched;
use stoa_spool::FileRef;

use crate::offers::Offers;

const MAX_INPUTS: usize = 32;
const CHAIN_POLL: Duration = Duration::from_millis(250);

/// What a program or an endpoint is given.
pub(super) enum Input {
    /// A value that fits the offer's schema, and the text that it was read from.
    Value { value: Value, source: String },
    /// The job's file, byte for byte.
    File(FileRef),
}

enum Source<'a> {
    File(u64),
    Text(&'a str),
    Url(&'a str),
    Event(EventId),
    Job(EventId),
}

pub(super) struct Inputs<'a> {
    job: &'a Job,
    sources: Vec<Source<'a>>,
    pub(super) parameters: Vec<(&'a str, &'a str)>,
}

impl<'a> Inputs<'a> {
    pub(super) fn of(job: &'a Job) -> Result<Self, HandlerError> {
        let mut sources = Vec::new();
        let mut parameters = Vec::new();
        let mut is_encrypted = false;
        let id = |text: &str| {
            text.parse().map_err(|_| HandlerError::invalid("an input's id is 64 hex digits"))
        };
        for tag in &job.tags {
            match tag.iter().map(String::as_str).collect::<Vec<_>>()[..] {
                ["i", text] | ["i", text, "text" | "prompt" | "", ..] => {
                    sources.push(Source::Text(text))
                }
                ["i", url, "url", ..] => sources.push(Source::Url(url)),
                ["i", event, "event", ..] => sources.push(Source::Event(id(event)?)),
                ["i", job, "job", ..] => sources.push(Source::Job(id(job)?)),
                ["i", ..] => {
                    return Err(HandlerError::invalid("an input is a text, url, event or job"));
                }
                ["param", name, value, ..] => parameters.push((name, value)),
                ["encrypted", ..] => is_encrypted = true,
                _ => {}
            }
        }
        if sources.len() > MAX_INPUTS {
            return Err(HandlerError::invalid(format_args!(
                "a job has at most {MAX_INPUTS} inputs"
            )));
        }
        if let Some(file) = job.file() {
            if !sources.is_empty() || !job.event.content.is_empty() {
                return Err(HandlerError::invalid("a job with a file has no other input"));
            }
            sources.push(Source::File(file.size));
        }
        if sources.is_empty() && !is_encrypted {
            sources.push(Source::Text(&job.event.content));
        }
        Ok(Self { job, sources, parameters })
    }

    pub(super) fn parameter_bytes(&self) -> usize {
        self.parameters.iter().map(|(name, value)| name.len() + value.len()).sum()
    }

    /// `None` if some of it has to be fetched.
    pub(super) fn text_at_hand(&self) -> Option<String> {
        let texts = self.sources.iter().map(|source| match source {
            Source::Text(text) => Some(*text),
            _ => None,
        });
        Some(texts.collect::<Option<Vec<_>>>()?.join("\n"))
    }

    /// The inputs, a line each.
    pub(super) async fn gather(
        &self,
        offers: &Offers,
        most: usize,
        is_paid: bool,
    ) -> Result<String, HandlerError> {
        let mut texts = Vec::new();
        let mut room = most;
        for source in &self.sources {
            let text = match source {
                Source::Text(text) => (*text).to_owned(),
                Source::File(size) => self.text_of_file(*size, room).await?,
                Source::Url(url) => {
                    let unusable = |cause: &dyn std::fmt::Display| {
                        HandlerError::invalid(format_args!("the input's URL: {cause}"))
                    };
                    let url = url.parse().map_err(|_| unusable(&"it is not a URL"))?;
                    let fetched = offers.web.range(None).get(&url, room).await;
                    let text =
                        fetched.and_then(Fetched::into_text).map_err(|error| unusable(&error))?;
                    text.ok_or_else(|| HandlerError::invalid("the input's URL gives no text"))?
                }
                Source::Event(id) => self.content_of(offers, *id, is_paid).await?,
                Source::Job(id) => self.result_of(offers, *id).await?,
            };
            room = room.checked_sub(text.len()).ok_or_else(|| {
                HandlerError::invalid(format_args!(
                    "the input is over {most} bytes, the limit by the offer's max_input_bytes"
                ))
            })?;
            texts.push(text);
        }
        Ok(texts.join("\n"))
    }

    async fn text_of_file(&self, size: u64, most: usize) -> Result<String, HandlerError> {
        if size > most as u64 {
            return Err(HandlerError::invalid(format_args!(
                "the input is over {most} bytes, the limit by the offer's max_input_bytes"
            )));
        }
        let chunks = self.job.file_chunks().await?.1.try_collect::<Vec<_>>().await;
        let bytes =
            chunks.map_err(|_| HandlerError::failed("the file could not be read"))?.concat();
        let charset = self.job.file().and_then(|file| Charset::of(&file.media_type));
        charset
            .map(|it| it.decode(&bytes))
            .or_else(|| stoa_runtime::text::from_bytes(&bytes))
            .ok_or_else(|| HandlerError::invalid("this work takes text, and the file is not"))
    }

    /// A free job is no way to read the events that this agent sells.
    async fn content_of(
        &self,
        offers: &Offers,
        id: EventId,
        is_paid: bool,
    ) -> Result<String, HandlerError> {
        let found = offers
            .buyer
            .local()
            .query(Filter::new().id(id))
            .await
            .map_err(HandlerError::failed)?
            .events
            .pop();
        let readable = found.filter(|event| {
            event.is_visible_to(None) && (is_paid || event.pubkey == self.job.payer)
        });
        let event = readable.ok_or_else(|| {
            HandlerError::invalid(format_args!("the event {id} is not to be had here"))
        })?;
        Ok(event.into_event().content)
    }

    /// Waits for an earlier job of the same payer.
    async fn result_of(&self, offers: &Offers, id: EventId) -> Result<String, HandlerError> {
        let provider = &offers.provider;
        let payer = self.job.payer;
        while provider
            .ticket(payer, id)
            .await
            .map_err(HandlerError::failed)?
            .is_some_and(|job| job.state == JobState::Running)
        {
            tokio::time::sleep(CHAIN_POLL).await;
        }
        let result = provider.kept_result(payer, id).await.map_err(HandlerError::failed)?;
        let content =
            result.and_then(|result| match result.tags.iter().any(|tag| *tag == ["encrypted"]) {
                true => Cipher::decrypt(&offers.keys, &payer, &result.content),
                false => result.is_visible_to(None).then_some(result.content),
            });
        content
            .ok_or_else(|| HandlerError::invalid(format_args!("the job {id} has no result here")))
    }

    /// Where the input is an object, the parameters are further fields of it.
    pub(super) fn value(&self, text: &str, schema: &Schema) -> Value {
        schema.with_fields(schema.read(text), &self.parameters)
    }

    pub(super) fn parameters_as_json(&self) -> String {
        let fields =
            self.parameters.iter().map(|(name, value)| ((*name).to_owned(), (*value).into()));
        Value::Object(fields.collect::<Map<_, _>>()).to_string()
    }
}
