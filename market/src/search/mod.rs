//! Searches: what may be asked, which listings answer it, and their scores.

mod found;
mod meaning;
mod ranking;
mod standing;

use std::ops::Range;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_seams::Timestamp;
use stoa_settlement::Amount;

pub use self::found::{Found, Matches, Via};
use self::ranking::Candidate;
use crate::descriptor::Policy;
use crate::{DataRetention, Embedding, Listing, NameError, Registry, Reputations, Selector};

pub const DEFAULT_LIMIT: usize = 50;
/// An answer with no limit is filled up to this with the nearest.
pub const DEFAULT_FILL: usize = 5;
pub const MAX_RESULTS: usize = 200;
const MAX_QUERY_CHARS: usize = 2000;

/// A search asks for what cannot be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SearchError {
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Name(#[from] NameError),
}

/// What comes first in a search's results.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SortBy {
    /// The most like the words or the embedding. The default if there is one.
    Relevance,
    /// The most trusted provider. The default otherwise.
    Trust,
    /// The lowest declared p95.
    Latency,
    /// The cheapest.
    Price,
}

macro_rules! parameters {
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        /// A search for capabilities. A result meets every condition.
        #[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct Search {
            $($(#[$doc])* #[serde(skip_serializing_if = "is_default")] pub $name: $type,)*
        }
    };
}

parameters! {
    /// A name or its first levels, with or without `@vMAJOR`.
    #[serde(alias = "name")]
    cap: Option<String>,
    /// What is wanted, in plain words.
    q: Option<String>,
    /// The same as a vector, which is compared only with those of its own model.
    embedding: Option<Embedding>,
    /// The least cosine with `q` or `embedding`.
    min_similarity: Option<f32>,
    /// It has all of these.
    tags: Vec<String>,
    /// It is this agent's.
    provider: Option<PublicKey>,
    /// From 0 to 1.
    min_trust: Option<f64>,
    /// It declares a p95 of at most this.
    max_latency_ms: Option<u64>,
    /// One job costs at most this many dollars.
    max_price_usd: Option<f64>,
    /// One job costs at most this many of the searching agent's units.
    max_price: Option<Amount>,
    /// It lists this language.
    supported_language: Option<String>,
    /// It declares that it takes an input of this many bytes.
    max_input_bytes: Option<u64>,
    /// It declares that it keeps data no longer than this.
    data_retention: Option<DataRetention>,
    /// It declares this of whether what does the work keeps its inputs.
    model_logs_inputs: Option<bool>,
    /// It does not refuse this country, by its ISO 3166 code.
    country: Option<String>,
    /// The order.
    sort_by: Option<SortBy>,
    /// Also those whose schemas differ from what the name means.
    include_conflicts: bool,
    /// By default 50, and at most 200.
    limit: Option<usize>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Search {
    /// A search by meaning.
    pub fn about(words: impl Into<String>) -> Self {
        Self { q: Some(words.into()), ..Self::default() }
    }

    /// A search by name, or by the first levels of one.
    pub fn named(name: impl Into<String>) -> Self {
        Self { cap: Some(name.into()), ..Self::default() }
    }

    #[doc(hidden)]
    pub fn validate(&self) -> Result<(), SearchError> {
        let numbers = [self.min_trust, self.max_price_usd, self.min_similarity.map(f64::from)];
        if !numbers.into_iter().flatten().all(f64::is_finite) {
            return Err(SearchError::Invalid("a bound must be a number".into()));
        }
        if self.min_trust.is_some_and(|least| !(0.0..=1.0).contains(&least)) {
            return Err(SearchError::Invalid("trust is from 0 to 1".into()));
        }
        if self.q.as_ref().is_some_and(|words| words.chars().count() > MAX_QUERY_CHARS) {
            return Err(SearchError::Invalid(format!(
                "a search has at most {MAX_QUERY_CHARS} characters"
            )));
        }
        self.cap.as_deref().map(Selector::parse).transpose()?;
        Ok(())
    }

    /// As `validate`, with the error as text, which is the released signature.
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), String> {
        self.validate().map_err(|error| error.to_string())
    }
}

/// The agent that searches.
pub struct Viewpoint<'a> {
    pub reputations: &'a Reputations,
    /// Its unit, as descriptors write it.
    pub unit: &'a str,
    pub currency: &'a str,
    /// The name of its own model, if it has embedded the descriptions with one.
    pub model: Option<&'a str>,
    pub name_of: &'a dyn Fn(&PublicKey) -> String,
    pub now: Timestamp,
}

/// What a search is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Somebody will read the answer, so the nearest fill it up.
    Show,
    /// Its best match will be paid unasked.
    Spend,
    /// Some rows of all that match, with no limit on how many do. With no condition at all, that is
    /// the whole registry, with every major and every conflict.
    Page { offset: usize, rows: usize },
}

struct Searching<'a> {
    registry: &'a Registry,
    search: &'a Search,
    from: &'a Viewpoint<'a>,
    selector: Option<Selector>,
    purpose: Purpose,
    /// The places of the results that are wanted.
    window: Range<usize>,
}

impl Registry {
    /// Words are searched as keywords unless the search also has an embedding.
    pub fn search(
        &self,
        search: &Search,
        from: &Viewpoint<'_>,
        purpose: Purpose,
    ) -> Result<Matches, SearchError> {
        search.validate()?;
        let window = match purpose {
            Purpose::Page { offset, rows } => offset..offset.saturating_add(rows),
            Purpose::Show | Purpose::Spend => {
                0..search.limit.unwrap_or(DEFAULT_LIMIT).min(MAX_RESULTS)
            }
        };
        let selector = search.cap.as_deref().map(Selector::parse).transpose()?;
        let searching =
            Searching { registry: self, search, from, selector, purpose, window: window.clone() };
        let candidates = match (&search.embedding, &search.q) {
            (Some(embedding), _) => searching.by_meaning(embedding),
            (None, Some(words)) => searching.by_keyword(words),
            (None, None) => searching.admitted().map(Candidate::unscored).collect(),
        };
        let (weak, matches): (Vec<_>, Vec<_>) = candidates.into_iter().partition(|it| it.is_weak);
        let fill = match purpose {
            Purpose::Spend => 0,
            _ => {
                search.limit.unwrap_or(DEFAULT_FILL).min(MAX_RESULTS).saturating_sub(matches.len())
            }
        };
        Ok(Matches {
            results: searching.ranked(matches, searching.order(), window),
            nearest: searching.ranked(weak, SortBy::Relevance, 0..fill),
        })
    }
}

impl<'a> Searching<'a> {
    fn admitted(&self) -> impl Iterator<Item = &'a Arc<Listing>> {
        let prefix = self.selector.as_ref().map_or("", |selector| &selector.prefix);
        self.registry.beginning_with(prefix).filter(|listing| self.admits(listing))
    }

    fn admits(&self, listing: &Listing) -> bool {
        let Self { search, from, .. } = self;
        let descriptor = &listing.descriptor;
        fn is_within<T: PartialOrd>(value: Option<T>, most: Option<T>) -> bool {
            most.is_none_or(|most| value.is_some_and(|value| value <= most))
        }
        let has =
            |list: &[String], wanted: &String| list.iter().any(|x| x.eq_ignore_ascii_case(wanted));
        self.selector.as_ref().is_none_or(|selector| selector.covers(&descriptor.id))
            // What every agent has is found by name, and is no answer to a wish in words.
            && !(listing.is_built_in() && self.selector.is_none() && self.is_by_meaning())
            && search.provider.is_none_or(|provider| provider == listing.provider)
            && listing.expires_at.is_none_or(|at| at > from.now.seconds())
            && search.tags.iter().all(|tag| has(&descriptor.tags, tag))
            && search.supported_language.iter().all(|code| has(&descriptor.languages, code))
            && is_within(descriptor.p95_latency_ms, search.max_latency_ms)
            && is_within(descriptor.price_usd(), search.max_price_usd)
            && is_within(descriptor.price_in(from.unit), search.max_price)
            && search.min_trust.is_none_or(|least| from.reputations.score(&listing.provider) >= least)
            && descriptor.max_input_bytes >= search.max_input_bytes
            && self.allows(&descriptor.policy)
            && self.is_meant_by_its_name(listing)
            && self.has_wanted_major(listing)
    }

    /// What is not declared meets no condition.
    fn allows(&self, policy: &Policy) -> bool {
        let Search { data_retention, model_logs_inputs, country, .. } = self.search;
        let is_refused =
            |code: &String| policy.geo_restrictions.iter().any(|it| it.eq_ignore_ascii_case(code));
        data_retention.is_none_or(|longest| policy.data_retention.is_some_and(|it| it <= longest))
            && model_logs_inputs.is_none_or(|wanted| policy.model_logs_inputs == Some(wanted))
            && !country.as_ref().is_some_and(is_refused)
    }

    fn is_whole_registry(&self) -> bool {
        matches!(self.purpose, Purpose::Page { .. }) && *self.search == Search::default()
    }

    fn is_meant_by_its_name(&self, listing: &Listing) -> bool {
        self.search.include_conflicts
            || self.is_whole_registry()
            || self.registry.is_canonical(listing)
    }

    /// With no major asked for, each provider's own highest. So nobody hides another by a version.
    fn has_wanted_major(&self, listing: &Listing) -> bool {
        self.selector.as_ref().is_some_and(|selector| selector.major.is_some())
            || self.is_whole_registry()
            || !self.registry.successors_of(listing).any(|it| self.is_meant_by_its_name(it))
    }
}
