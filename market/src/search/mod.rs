//! Searches: what may be asked, which listings answer it, and their scores.

mod ranking;
mod standing;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_identity::PublicKey;
use stoa_seams::Timestamp;
use stoa_settlement::Amount;

use self::ranking::Candidate;
use crate::keywords::Keywords;
use crate::registry::Shelf;
use crate::schema::are_compatible;
use crate::{Embedding, Flag, Listing, NameError, Registry, Reputations, Selector};

/// A match stands this far above the crowd of the next nearest, within these bounds. Chosen for
/// all-MiniLM-L6-v2, as docs/market.md says.
const MARGIN: f32 = 0.17;
const CROWD: usize = 5;
const THRESHOLDS: (f32, f32) = (0.3, 0.5);
const MIN_KEYWORD_SHARE: f32 = 0.25;
const DEFAULT_LIMIT: usize = 50;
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

/// One result of a search.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Found {
    /// The capability's name, as it is filed.
    pub name: String,
    /// `MAJOR.MINOR`.
    pub version: String,
    /// Who offers it.
    pub provider_agent_id: PublicKey,
    /// What the searching agent calls the provider.
    pub provider: String,
    /// The descriptor. Its `quality.verified_by` holds the signed endorsements, and nothing else.
    #[schemars(with = "serde_json::Map<String, Value>")]
    pub metadata: Value,
    /// The most that one job costs in the searching agent's units, without the path's fee.
    pub price: Option<Amount>,
    /// The searching agent's trust in the provider, from 0 to 1.
    pub trust_score: f64,
    /// The weight of its endorsements, where a follow's is 0.5.
    pub endorsement: f64,
    /// From 0 to 1, and never higher further down the results.
    pub score: f64,
    /// The cosine with what was asked, or the share of its keywords.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub similarity: Option<f32>,
    /// The descriptor's `created_at`.
    pub declared_at: u64,
    /// Its schemas are those that the name means.
    pub is_canonical: bool,
    /// For a first claim that the operator has overridden: in whose favour.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub superseded_by: Option<PublicKey>,
    /// Doubts.
    pub flags: Vec<Flag>,
    /// Its provider says that it is down, or did not answer just now.
    // No `Flag`, because a released agent cannot read a result with one that it does not know.
    #[serde(default, skip_serializing_if = "is_default")]
    pub down: bool,
    /// How it is called, if it is no Stoa agent's. All that is said of it is then its seller's own word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub via: Option<Via>,
}

/// A way to call a seller that is no Stoa agent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Via {
    /// An HTTP resource, paid by x402.
    X402,
    /// A skill of an A2A agent, which may ask for x402.
    A2a,
}

impl std::fmt::Display for Via {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::X402 => "x402",
            Self::A2a => "a2a",
        })
    }
}

impl Found {
    /// As `name@vMAJOR`.
    pub fn capability(&self) -> String {
        format!("{}@v{}", self.name, self.version.split('.').next().unwrap_or_default())
    }

    /// Whether a job that was meant for the other could be given to this one.
    #[doc(hidden)]
    pub fn can_stand_in_for(&self, other: &Self) -> bool {
        let fits = |schema| are_compatible(&self.metadata[schema], &other.metadata[schema]);
        self.capability() == other.capability() && fits("input_schema") && fits("output_schema")
    }

    /// Whether it takes a whole request of OpenAI's chat interface, and gives the whole answer.
    #[doc(hidden)]
    pub fn speaks_openai(&self) -> bool {
        self.metadata["constraints"]["speaks_openai"] == true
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

struct Searching<'a> {
    registry: &'a Registry,
    search: &'a Search,
    from: &'a Viewpoint<'a>,
    selector: Option<Selector>,
    limit: usize,
}

impl Registry {
    /// Words are searched as keywords unless the search also has an embedding.
    pub fn search(&self, search: &Search, from: &Viewpoint<'_>) -> Result<Vec<Found>, SearchError> {
        search.validate()?;
        let searching = Searching {
            registry: self,
            search,
            from,
            selector: search.cap.as_deref().map(Selector::parse).transpose()?,
            limit: search.limit.unwrap_or(DEFAULT_LIMIT).min(MAX_RESULTS),
        };
        let candidates = match (&search.embedding, &search.q) {
            (Some(embedding), _) => searching.by_meaning(embedding),
            (None, Some(words)) => searching.by_keyword(words),
            (None, None) => searching.admitted().map(|listing| (listing, None)).collect(),
        };
        Ok(searching.ranked(candidates))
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
            && (search.include_conflicts || self.registry.is_canonical(listing))
            && self.has_wanted_major(listing)
    }

    /// With no major asked for, the highest there is. A search of one provider takes its highest.
    fn has_wanted_major(&self, listing: &Listing) -> bool {
        let id = &listing.descriptor.id;
        self.selector.as_ref().is_some_and(|selector| selector.major.is_some())
            || match self.search.provider {
                Some(key) => self.registry.listings_of(&key).iter().all(|other| {
                    other.descriptor.id.name != id.name || other.descriptor.id.major <= id.major
                }),
                None => self.registry.highest_major(&id.name) == Some(id.major),
            }
    }

    fn by_keyword(&self, words: &str) -> Vec<Candidate<'a>> {
        let listings: Vec<_> = self.admitted().collect();
        let texts: Vec<_> = listings.iter().map(|listing| &listing.keywords).collect();
        let shares = listings.into_iter().zip(Keywords::of(words).shares(&texts));
        let matches = shares.filter(|(_, share)| *share >= MIN_KEYWORD_SHARE);
        matches.map(|(listing, share)| (listing, Some(share))).collect()
    }

    /// For its own model, an agent believes its own vectors and not the providers'.
    fn shelf_for(&self, embedding: &Embedding) -> Option<&'a Shelf> {
        let local = &self.registry.local;
        match embedding.model().is_some() && embedding.model() == self.from.model {
            true => local.nearest.fits(&embedding.vector).then_some(local),
            false => self.registry.given.get(&embedding.space()),
        }
    }

    /// Asks the index, and looks at every vector if the conditions leave too few of its answers.
    fn by_meaning(&self, embedding: &Embedding) -> Vec<Candidate<'a>> {
        let Some(shelf) = self.shelf_for(embedding) else { return Vec::new() };
        let near = shelf.nearest.search(&embedding.vector, MAX_RESULTS);
        let crowd = near.iter().skip(1).take(CROWD).map(|(_, similarity)| similarity).sum::<f32>()
            / CROWD as f32;
        let least = self
            .search
            .min_similarity
            .unwrap_or((crowd + MARGIN).clamp(THRESHOLDS.0, THRESHOLDS.1));
        let wanted = if self.order() == SortBy::Relevance { self.limit } else { usize::MAX };
        let admitted = |near: &[(stoa_identity::Digest, f32)]| -> Vec<Candidate<'a>> {
            let mut found = Vec::new();
            for (key, similarity) in near.iter().take_while(|(_, similarity)| *similarity >= least)
            {
                if found.len() >= wanted {
                    break;
                }
                let listings = shelf.listings.get(key).into_iter().flat_map(|all| all.values());
                let listings = listings.filter(|listing| self.admits(listing));
                found.extend(listings.map(|listing| (listing, Some(*similarity))));
            }
            found
        };
        let found = admitted(&near);
        let may_be_more = near.get(MAX_RESULTS - 1).is_some_and(|(_, furthest)| *furthest >= least);
        match found.len() < wanted && may_be_more {
            true => admitted(&shelf.nearest.scan(&embedding.vector, usize::MAX)),
            false => found,
        }
    }
}
