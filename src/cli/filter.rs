//! A filter from flags, and the readers of values that several verbs take.

use chrono::{DateTime, NaiveDate, NaiveTime};
use clap::Args;
use stoa_identity::{EventId, PublicKey, unix_now};
use stoa_relay::Filter;
use stoa_runtime::config::Age;

#[derive(Args)]
pub(super) struct FilterFlags {
    /// Of this kind; repeat for any of several
    #[arg(short, long = "kind", value_name = "KIND", value_delimiter = ',')]
    kinds: Vec<u16>,
    /// By this key, as hex or an npub
    #[arg(short, long = "author", value_name = "AUTHOR", value_parser = PublicKey::parse_lenient)]
    authors: Vec<PublicKey>,
    /// With this id, as hex, a note or an nevent
    #[arg(short, long = "id", value_name = "ID", value_parser = EventId::parse_lenient)]
    ids: Vec<EventId>,
    /// With this tag
    #[arg(short, long = "tag", value_name = "NAME=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,
    /// At most this many stored events, the newest
    #[arg(short, long)]
    limit: Option<u64>,
    /// Not older: seconds since 1970, a UTC date, an RFC 3339 time, or an age such as 2h
    #[arg(long, value_name = "T", value_parser = parse_time)]
    since: Option<u64>,
    /// Not newer
    #[arg(long, value_name = "T", value_parser = parse_time)]
    until: Option<u64>,
    /// With all these words in the content
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// A NIP-01 filter, in place of the flags above; repeat for any of several
    #[arg(long = "filter", value_name = "JSON", value_parser = parse_filter)]
    #[arg(conflicts_with_all = ["kinds", "authors", "ids", "tags", "limit", "since", "until", "search"])]
    filters: Vec<Filter>,
}

impl FilterFlags {
    pub(super) fn into_filters(self) -> Vec<Filter> {
        if !self.filters.is_empty() {
            return self.filters;
        }
        let filter = self.kinds.into_iter().fold(Filter::new(), Filter::kind);
        let filter = self.authors.into_iter().fold(filter, Filter::author);
        let filter = self.ids.into_iter().fold(filter, Filter::id);
        let mut filter =
            self.tags.into_iter().fold(filter, |filter, (name, value)| filter.tag(name, value));
        filter.limit = self.limit;
        filter.since = self.since;
        filter.until = self.until;
        filter.search = self.search;
        vec![filter]
    }
}

/// One of the words that a type has in JSON.
pub(super) fn parse_word<T: serde::de::DeserializeOwned>(
    text: &str,
) -> Result<T, serde_json::Error> {
    serde_json::from_value(text.into())
}

fn parse_filter(json: &str) -> Result<Filter, serde_json::Error> {
    serde_json::from_str(json)
}

pub(crate) fn parse_tag(text: &str) -> Result<(String, String), &'static str> {
    let tag = text.split_once('=').filter(|(name, _)| !name.is_empty());
    let (name, value) = tag.ok_or("write NAME=VALUE, such as t=news")?;
    // Tags hold keys as hex, and people hold them as npubs.
    let key = PublicKey::parse_lenient(value).ok().filter(|_| name == "p");
    Ok((name.into(), key.map_or(value.into(), |key| key.to_string())))
}

pub(crate) fn parse_time(text: &str) -> Result<u64, &'static str> {
    let age = text.parse::<Age>().ok().and_then(Age::seconds);
    let day = || Some(text.parse::<NaiveDate>().ok()?.and_time(NaiveTime::MIN).and_utc());
    let instant = DateTime::parse_from_rfc3339(text).ok().map(|at| at.to_utc()).or_else(day);
    text.parse()
        .ok()
        .or(age.map(|age| unix_now().saturating_sub(age)))
        .or(instant.and_then(|at| at.timestamp().try_into().ok()))
        .ok_or("write seconds since 1970, 2026-01-31, 2026-01-31T12:00:00Z, or an age such as 2h")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_may_be_written_four_ways() {
        for text in ["86400", "1970-01-02", "1970-01-02T01:00:00+01:00"] {
            assert_eq!(parse_time(text), Ok(86_400));
        }
        assert!(parse_time("2h").unwrap() <= unix_now() - 7200);
        assert!(parse_time("01/02/2024").is_err());
    }
}
