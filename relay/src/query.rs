//! The filters of one request, and who is asking.

use stoa_identity::{PublicKey, kind};

use crate::{Filter, Policy, Stored};

pub const MAX_FILTERS: usize = 100;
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
    /// `None` sees everything, for the operator's export and deletion.
    readers: Option<Vec<PublicKey>>,
}

impl Query {
    /// `readers` are the keys whose private events may be returned.
    pub fn new(
        mut filters: Vec<Filter>,
        readers: impl IntoIterator<Item = PublicKey>,
    ) -> Result<Self, QueryError> {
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
        filters.shrink_to_fit();
        Ok(Self { filters, readers: Some(readers.into_iter().collect()) })
    }

    /// A query that also finds private and banned events.
    pub fn of_operator(filters: Vec<Filter>) -> Result<Self, QueryError> {
        Ok(Self { readers: None, ..Self::new(filters, None)? })
    }

    pub(crate) fn of_everything(filter: Filter) -> Self {
        Self { filters: vec![filter], readers: None }
    }

    /// A measure of the memory that it takes: its filters, and the values in them.
    pub fn size(&self) -> usize {
        self.filters.iter().map(|filter| 1 + filter.value_count()).sum()
    }

    pub(crate) fn has_search(&self) -> bool {
        self.filters.iter().any(|filter| filter.search.is_some())
    }

    pub fn filters(&self) -> &[Filter] {
        &self.filters
    }

    /// The keys whose private events it may return.
    pub fn readers(&self) -> impl Iterator<Item = &PublicKey> {
        self.readers.iter().flatten()
    }

    pub(crate) fn may_see(&self, stored: &Stored, now: u64) -> bool {
        let is_visible = |readers: &Vec<PublicKey>| {
            !kind::is_private(stored.kind)
                || readers.iter().any(|key| stored.event().is_visible_to(Some(key)))
        };
        self.readers.as_ref().is_none_or(is_visible) && stored.expires_at.is_none_or(|at| at > now)
    }

    /// Whether the event was banned after it was stored.
    pub(crate) fn hides(&self, stored: &Stored, policy: &Policy) -> bool {
        self.readers.is_some() && policy.bans(&stored.id, &stored.pubkey)
    }

    pub(crate) fn admits(&self, stored: &Stored, now: u64) -> bool {
        self.filters.iter().any(|filter| filter.matches_stored(stored)) && self.may_see(stored, now)
    }
}
