//! NIP-01 filters, and the plain matcher that has the last word on every result.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use stoa_identity::{Event, EventId, PublicKey};

use crate::Stored;

/// Which events are wanted (NIP-01). An event must meet every condition, and an empty list is met
/// by none.
///
/// ```
/// # use stoa_identity::{Draft, Keys};
/// # use stoa_relay::Filter;
/// let alerts = Filter::new().kind(1).tag("t", "alert");
/// let keys = Keys::generate();
/// assert!(alerts.matches(&keys.sign(Draft::note("Storm warning").tag(["t", "alert"]))));
/// assert!(!alerts.matches(&keys.sign(Draft::note("Clear by noon"))));
/// ```
#[derive(Debug, Default, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filter {
    /// One of these events.
    pub ids: Option<BTreeSet<EventId>>,
    /// By one of these keys.
    pub authors: Option<BTreeSet<PublicKey>>,
    /// Of one of these kinds.
    pub kinds: Option<BTreeSet<u16>>,
    /// For each name, a tag with one of the values.
    pub tags: BTreeMap<String, BTreeSet<String>>,
    /// Created at or after this time.
    pub since: Option<u64>,
    /// Created at or before this time.
    pub until: Option<u64>,
    /// At most so many stored events, the newest.
    pub limit: Option<u64>,
    /// Whole words that the content must all contain, in any case (NIP-50).
    pub search: Option<String>,
}

impl Filter {
    /// Matches every event.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds an id.
    #[must_use]
    pub fn id(mut self, id: EventId) -> Self {
        self.ids.get_or_insert_default().insert(id);
        self
    }

    /// Adds an author.
    #[must_use]
    pub fn author(mut self, author: PublicKey) -> Self {
        self.authors.get_or_insert_default().insert(author);
        self
    }

    /// Adds a kind.
    #[must_use]
    pub fn kind(mut self, kind: u16) -> Self {
        self.kinds.get_or_insert_default().insert(kind);
        self
    }

    /// Adds a value for the tag `name`.
    #[must_use]
    pub fn tag(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.tags.entry(name.into()).or_default().insert(value.into());
        self
    }

    /// Sets the limit.
    #[must_use]
    pub fn limit(mut self, limit: u64) -> Self {
        self.limit = Some(limit);
        self
    }

    /// Whether the event meets every condition. `limit` is not one.
    pub fn matches(&self, event: &Event) -> bool {
        self.allows(&event.id, &event.pubkey, event.kind, event.created_at)
            && self
                .tags
                .iter()
                .all(|(name, values)| event.tag_values(name).any(|v| values.contains(v)))
            && self.search.as_ref().is_none_or(|text| crate::search::matches(text, event))
    }

    /// [`Self::matches`], with no more of the JSON read than it takes.
    pub(crate) fn matches_stored(&self, stored: &Stored) -> bool {
        self.allows(&stored.id, &stored.pubkey, stored.kind, stored.created_at)
            && self.tags.iter().all(|(name, values)| stored.has_tag(name, |v| values.contains(v)))
            && self.search.as_ref().is_none_or(|text| crate::search::matches(text, stored.event()))
    }

    fn allows(&self, id: &EventId, author: &PublicKey, kind: u16, created_at: u64) -> bool {
        fn has<T: Ord>(set: &Option<BTreeSet<T>>, value: &T) -> bool {
            set.as_ref().is_none_or(|set| set.contains(value))
        }
        has(&self.kinds, &kind)
            && has(&self.authors, author)
            && has(&self.ids, id)
            && self.since.is_none_or(|since| created_at >= since)
            && self.until.is_none_or(|until| created_at <= until)
    }

    /// A `key:value` term of the search, which narrows nothing.
    #[doc(hidden)]
    pub fn ignored_search_term(&self) -> Option<&str> {
        crate::search::ignored_term(self.search.as_deref()?)
    }

    /// Whether it has no condition and no limit.
    #[doc(hidden)]
    pub fn is_unconditional(&self) -> bool {
        let has_words = self.search.as_deref().is_some_and(crate::search::asks_anything);
        let bounds = (self.since.unwrap_or(0), self.until, self.limit);
        !has_words
            && bounds == (0, None, None)
            && self.tags.is_empty()
            && (&self.ids, &self.authors, &self.kinds) == (&None, &None, &None)
    }

    pub(crate) fn value_count(&self) -> usize {
        self.ids.as_ref().map_or(0, BTreeSet::len)
            + self.authors.as_ref().map_or(0, BTreeSet::len)
            + self.kinds.as_ref().map_or(0, BTreeSet::len)
            + self.tags.values().map(|values| values.len().max(1)).sum::<usize>()
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        fn present<M: SerializeMap>(
            map: &mut M,
            name: &str,
            value: &Option<impl Serialize>,
        ) -> Result<(), M::Error> {
            value.as_ref().map_or(Ok(()), |value| map.serialize_entry(name, value))
        }
        let mut map = serializer.serialize_map(None)?;
        present(&mut map, "ids", &self.ids)?;
        present(&mut map, "authors", &self.authors)?;
        present(&mut map, "kinds", &self.kinds)?;
        for (name, values) in &self.tags {
            map.serialize_entry(&format!("#{name}"), values)?;
        }
        present(&mut map, "since", &self.since)?;
        present(&mut map, "until", &self.until)?;
        present(&mut map, "limit", &self.limit)?;
        present(&mut map, "search", &self.search)?;
        map.end()
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields)
    }
}

impl JsonSchema for Filter {
    fn schema_name() -> Cow<'static, str> {
        "Filter".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "A NIP-01 filter. An event must meet every condition.",
            "type": "object",
            "properties": {
                "ids": generator.subschema_for::<Option<Vec<EventId>>>(),
                "authors": generator.subschema_for::<Option<Vec<PublicKey>>>(),
                "kinds": generator.subschema_for::<Option<Vec<u16>>>(),
                "since": generator.subschema_for::<Option<u64>>(),
                "until": generator.subschema_for::<Option<u64>>(),
                "limit": generator.subschema_for::<Option<u64>>(),
                "search": generator.subschema_for::<Option<String>>(),
            },
            "patternProperties": { "^#": generator.subschema_for::<Option<Vec<String>>>() },
            "additionalProperties": false,
        })
    }
}

struct Fields;

impl<'de> de::Visitor<'de> for Fields {
    type Value = Filter;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a filter object")
    }

    fn visit_map<M: de::MapAccess<'de>>(self, mut map: M) -> Result<Filter, M::Error> {
        let mut filter = Filter::new();
        while let Some(field) = map.next_key::<String>()? {
            let read = match (field.as_str(), field.strip_prefix('#')) {
                ("ids", _) => map.next_value().map(|value| filter.ids = value),
                ("authors", _) => map.next_value().map(|value| filter.authors = value),
                ("kinds", _) => map.next_value().map(|value| filter.kinds = value),
                ("since", _) => map.next_value().map(|value| filter.since = value),
                ("until", _) => map.next_value().map(|value| filter.until = value),
                ("limit", _) => map.next_value().map(|value| filter.limit = value),
                ("search", _) => map.next_value().map(|value| filter.search = value),
                (_, Some(name)) => map.next_value::<Option<_>>().map(|values| {
                    filter.tags.extend(values.map(|values| (name.to_owned(), values)));
                }),
                // Ignoring a misspelt condition would return, and charge for, everything.
                _ => Err(de::Error::custom("a filter has no such field")),
            };
            read.map_err(|error| de::Error::custom(format_args!("{field:.40}: {error}")))?;
        }
        Ok(filter)
    }
}
