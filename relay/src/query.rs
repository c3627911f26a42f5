//! The filters of one request, and who is asking.

use stoa_identity::{Event, PublicKey};

use crate::Filter;

const MAX_FILTERS: usize = 100;
const MAX_VALUES: usize = 20_000;
const MAX_SEARCH_BYTES: usize = 1024;

/// The request is beyond what a store will look for.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    #[error("a request has from 1 to {MAX_FILTERS} filters")]
    FilterCount,
    #[error("a request names at most {MAX_VALUES} ids, authors, kinds and tag values")]
    ValueCount,
    #[error("a search is at most {MAX_SEARCH_BYTES} bytes")]
    SearchLength,
}

/// Every way out of the store takes one of these, so none can skip the privacy check.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Query {
    filters: Vec<Filter>,
    reader: Option<PublicKey>,
}

impl Query {
    /// `reader` is the key whose private events may be returned.
    pub fn new(filters: Vec<Filter>, reader: Option<PublicKey>) -> Result<Self, QueryError> {
        if !(1..=MAX_FILTERS).contains(&filters.len()) {
            return Err(QueryError::FilterCount);
        }
        if filters.iter().map(Filter::value_count).sum::<usize>() > MAX_VALUES {
            return Err(QueryError::ValueCount);
        }
        if filters
            .iter()
            .flat_map(|filter| &filter.search)
            .any(|words| words.len() > MAX_SEARCH_BYTES)
        {
            return Err(QueryError::SearchLength);
        }
        Ok(Self { filters, reader })
    }

    pub fn filters(&self) -> &[Filter] {
        &self.filters
    }

    pub(crate) fn may_see(&self, event: &Event, now: u64) -> bool {
        event.is_visible_to(self.reader.as_ref()) && event.expires_at().is_none_or(|at| at > now)
    }

    pub(crate) fn admits(&self, event: &Event, now: u64) -> bool {
        self.filters.iter().any(|filter| filter.matches(event)) && self.may_see(event, now)
    }
}
