//! What a Nostr client and a relay say to each other (NIP-01, 42, 45 and 77).

use std::fmt::{self, Display};

use serde::Deserialize;
use serde::de::{DeserializeOwned, Deserializer, IgnoredAny, SeqAccess, Visitor};
use serde_json::json;
use serde_json::value::RawValue;
use stoa_identity::{Event, MAX_EVENT_BYTES};

use crate::{Filter, MAX_FILTERS, QueryError};

/// Room for the largest event, as a client that escapes more than it must would send it.
pub const MAX_BYTES: usize = 2 * MAX_EVENT_BYTES;
pub const MAX_ID_CHARS: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub enum FromClient {
    Event(Event),
    Auth(Event),
    Req { id: String, filters: Vec<Filter> },
    Count { id: String, filters: Vec<Filter> },
    Close { id: String },
    NegOpen { id: String, filters: Vec<Filter>, message: String },
    NegMessage { id: String, message: String },
    NegClose { id: String },
}

/// A message that cannot be served.
#[derive(Debug, PartialEq, Eq)]
pub struct Unreadable {
    /// The most definite refusal that its readable parts allow.
    pub reply: String,
    /// The subscription that the reply closes.
    pub closes: Option<String>,
}

impl From<String> for Unreadable {
    fn from(reply: String) -> Self {
        Self { reply, closes: None }
    }
}

/// The items of a list, unparsed: all that a message may have, and one more if there are more.
#[derive(Default)]
struct Items<'a>(Vec<&'a RawValue>);

impl<'de> Deserialize<'de> for Items<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Items<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut list: S) -> Result<Self, S::Error> {
        while self.0.len() <= 2 + MAX_FILTERS {
            let Some(item) = list.next_element()? else { return Ok(self) };
            self.0.push(item);
        }
        while list.next_element::<IgnoredAny>()?.is_some() {}
        Ok(self)
    }
}

/// `message` is the whole that they are part of, as the limits are for all of them together.
fn filters(items: &[&RawValue], message: &[u8]) -> Result<Vec<Filter>, String> {
    if items.len() > MAX_FILTERS {
        return Err(format!("invalid: {}", QueryError::FilterCount));
    }
    stoa_seams::json::check(message).map_err(|excess| format!("invalid: {excess}"))?;
    items
        .iter()
        .map(|json| serde_json::from_str(json.get()).map_err(|it| unreadable("a filter", &it)))
        .collect()
}

/// NIP-77 has one, and NDK sends a list.
fn filters_to_reconcile(json: Option<&&RawValue>, message: &[u8]) -> Result<Vec<Filter>, String> {
    let json = json.ok_or("invalid: the filter is missing")?;
    let Items(items) = serde_json::from_str(json.get()).unwrap_or(Items(vec![json]));
    filters(&items, message)
}

fn item<T: DeserializeOwned>(what: &str, json: Option<&&RawValue>) -> Result<T, String> {
    let json = json.ok_or_else(|| format!("invalid: {what} is missing"))?;
    stoa_seams::json::parse(json.get().as_bytes()).map_err(|error| unreadable(what, &error))
}

fn unreadable(what: &str, error: &serde_json::Error) -> String {
    format!("invalid: {what}: {:.200}", error.to_string())
}

fn event(json: Option<&&RawValue>) -> Result<Event, String> {
    #[derive(Deserialize)]
    struct Named {
        id: String,
    }
    item("the event", json).map_err(|reason| {
        match json.and_then(|json| serde_json::from_str(json.get()).ok()) {
            Some(Named { id }) => ok(format_args!("{id:.200}"), false, reason),
            None => notice(reason),
        }
    })
}

fn checked_id(id: &str) -> Result<String, String> {
    match (1..=MAX_ID_CHARS).contains(&id.chars().count()) {
        true => Ok(id.into()),
        false => {
            Err(format!("invalid: a subscription's id has from 1 to {MAX_ID_CHARS} characters"))
        }
    }
}

impl FromClient {
    pub fn parse(text: &[u8]) -> Result<Self, Unreadable> {
        let Items(items) = serde_json::from_slice(text).map_err(|error| {
            notice(format_args!("invalid: a message is a JSON array: {:.200}", error.to_string()))
        })?;
        let verb: String = item("the type", items.first()).map_err(notice)?;
        let id = || item::<String>("the subscription's id", items.get(1)).map_err(notice);
        Ok(match verb.as_str() {
            "EVENT" => Self::Event(event(items.get(1))?),
            "AUTH" => Self::Auth(event(items.get(1))?),
            "CLOSE" => Self::Close { id: id()? },
            "NEG-CLOSE" => Self::NegClose { id: id()? },
            "REQ" | "COUNT" => {
                let given = id()?;
                let read = checked_id(&given).and_then(|id| Ok((id, filters(&items[2..], text)?)));
                let (id, filters) = read.map_err(|reason| Unreadable {
                    reply: closed(&given, reason),
                    closes: Some(given),
                })?;
                if verb == "REQ" { Self::Req { id, filters } } else { Self::Count { id, filters } }
            }
            "NEG-OPEN" | "NEG-MSG" => {
                let given = id()?;
                let read = checked_id(&given).and_then(|id| match verb == "NEG-OPEN" {
                    true => Ok(Self::NegOpen {
                        id,
                        filters: filters_to_reconcile(items.get(2), text)?,
                        message: item("the message", items.get(3))?,
                    }),
                    false => {
                        Ok(Self::NegMessage { id, message: item("the message", items.get(2))? })
                    }
                });
                read.map_err(|reason| neg_error(&given, reason))?
            }
            _ => {
                return Err(
                    notice(format_args!("invalid: {verb:.40} is no type of message")).into()
                );
            }
        })
    }
}

/// Whether it closes a subscription or a reconciliation, judged by its beginning alone.
pub fn is_close(text: &[u8]) -> bool {
    matches!(text.split(|byte| *byte == b'"').nth(1), Some(b"CLOSE" | b"NEG-CLOSE"))
}

/// The beginning of every EVENT message of one subscription.
pub struct EventPrefix(Vec<u8>);

impl EventPrefix {
    pub fn new(subscription: &str) -> Self {
        Self(format!("[\"EVENT\",{},", json!(subscription)).into())
    }

    /// In parts. The stored JSON goes out as it is.
    pub fn message<'a>(&'a self, event_json: &'a [u8]) -> [&'a [u8]; 3] {
        [&self.0, event_json, b"]"]
    }
}

pub fn ok(id: impl Display, is_accepted: bool, reason: impl Display) -> String {
    serde_json::to_string(&("OK", id.to_string(), is_accepted, reason.to_string()))
        .unwrap_or_default()
}

pub fn end_of_stored(id: &str) -> String {
    serde_json::to_string(&("EOSE", id)).unwrap_or_default()
}

pub fn closed(id: &str, reason: impl Display) -> String {
    json!(["CLOSED", id, reason.to_string()]).to_string()
}

pub fn notice(reason: impl Display) -> String {
    json!(["NOTICE", reason.to_string()]).to_string()
}

pub fn neg_error(id: &str, reason: impl Display) -> String {
    json!(["NEG-ERR", id, reason.to_string()]).to_string()
}
