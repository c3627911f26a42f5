//! Which listings match a search in words or by a vector. docs/market.md says how the numbers were
//! chosen, for all-MiniLM-L6-v2.

use stoa_identity::Digest;

use super::ranking::Candidate;
use super::{MAX_RESULTS, Purpose, Searching, SortBy};
use crate::keywords::Keywords;
use crate::registry::Shelf;
use crate::{Embedding, Listing};

/// A match stands above the crowd, which is the mean cosine of so many of the next nearest.
const CROWD: usize = 5;
/// One that is this like the best, and itself this near, does the same work, and is no part of the crowd.
const RIVAL_LIKENESS: f32 = 0.5;
const RIVAL_COSINE: f32 = 0.35;
/// What a point of BM25 adds to a cosine, in the order of results.
const BM25_WEIGHT: f32 = 0.005;
/// How far past the results that are wanted the keywords may reach for a better one.
const RERANKED: usize = 30;

/// The least that a match has: so many times the crowd, plus a margin, within bounds.
struct Threshold {
    times: f32,
    margin: f32,
    bounds: (f32, f32),
}

const TO_SHOW: Threshold = Threshold { times: 1.0, margin: 0.17, bounds: (0.3, 0.5) };
/// It is held against the cosine plus [`SHARE_WEIGHT`] times the share of the keywords.
const TO_SPEND: Threshold = Threshold { times: 1.3, margin: 0.12, bounds: (0.33, 0.7) };
const SHARE_WEIGHT: f32 = 0.15;
/// Examples bring a vector nearer to every request, and not only to those that it fits.
const EXAMPLES_HANDICAP: f32 = 0.07;

/// With no model: the share of the keywords that a match has.
const SHARE_TO_SHOW: f32 = 0.25;
const SHARE_TO_SPEND: f32 = 0.5;

impl Threshold {
    fn above(&self, crowd: f32) -> f32 {
        (self.times * crowd + self.margin).clamp(self.bounds.0, self.bounds.1)
    }
}

/// `near` is nearest first.
fn crowd_in(shelf: &Shelf, near: &[(Digest, f32)]) -> f32 {
    let Some(((best, _), others)) = near.split_first() else { return 0.0 };
    let is_rival = |key: &Digest, cosine: f32| {
        let both = shelf.nearest.get(best).zip(shelf.nearest.get(key));
        cosine >= RIVAL_COSINE
            && both.is_some_and(|(best, it)| best.similarity(it) >= RIVAL_LIKENESS)
    };
    let crowd = others.iter().filter(|(key, cosine)| !is_rival(key, *cosine)).take(CROWD);
    crowd.map(|(_, cosine)| cosine).sum::<f32>() / CROWD as f32
}

impl<'a> Searching<'a> {
    pub(super) fn by_keyword(&self, words: &str) -> Vec<Candidate<'a>> {
        let least = if self.purpose == Purpose::Spend { SHARE_TO_SPEND } else { SHARE_TO_SHOW };
        let listings = Vec::from_iter(self.admitted());
        let texts = Vec::from_iter(listings.iter().map(|listing| &listing.keywords));
        let shares = listings.into_iter().zip(Keywords::of(words).shares(&texts));
        let candidate = |(listing, share): (_, f32)| Candidate {
            listing,
            similarity: Some(share),
            relevance: share,
            is_weak: share < least,
        };
        shares.filter(|(_, share)| *share > 0.0).map(candidate).collect()
    }

    /// For its own model, an agent believes its own vectors and not the providers'.
    fn shelf_for(&self, embedding: &Embedding) -> Option<&'a Shelf> {
        let local = &self.registry.local;
        match embedding.model().is_some() && embedding.model() == self.from.model {
            true => local.nearest.fits(&embedding.vector).then_some(local),
            false => self.registry.given.get(&embedding.space()),
        }
    }

    fn is_match(&self, listing: &Listing, cosine: f32, crowd: f32, words: &Keywords) -> bool {
        match (self.search.min_similarity, self.purpose) {
            (Some(least), _) => cosine >= least,
            (None, Purpose::Spend) => {
                let share = self.registry.vocabulary.share(words, &listing.keywords);
                let has_examples = !listing.descriptor.examples.is_empty();
                let handicap = if has_examples { EXAMPLES_HANDICAP } else { 0.0 };
                cosine + SHARE_WEIGHT * share - handicap >= TO_SPEND.above(crowd)
            }
            (None, _) => cosine >= TO_SHOW.above(crowd),
        }
    }

    /// Asks the index, and looks at every vector if the conditions leave too few of its answers.
    pub(super) fn by_meaning(&self, embedding: &Embedding) -> Vec<Candidate<'a>> {
        let Some(shelf) = self.shelf_for(embedding) else { return Vec::new() };
        let near = shelf.nearest.search(&embedding.vector, MAX_RESULTS);
        let crowd = crowd_in(shelf, &near);
        let words = Keywords::of(self.search.q.as_deref().unwrap_or_default());
        let enough = self.window.end.saturating_add(RERANKED);
        // With whether a further vector could add nothing.
        let gather = |near: &[(Digest, f32)]| {
            let mut found: Vec<Candidate<'a>> = Vec::new();
            for (key, cosine) in near {
                let is_past_the_matches = found.last().is_some_and(|last| last.is_weak);
                if found.len() >= enough
                    && (self.order() == SortBy::Relevance || is_past_the_matches)
                {
                    return (found, true);
                }
                let listings = shelf.listings.get(key).into_iter().flat_map(|all| all.values());
                found.extend(listings.filter(|it| self.admits(it)).map(|listing| Candidate {
                    listing,
                    similarity: Some(*cosine),
                    relevance: cosine
                        + BM25_WEIGHT * self.registry.vocabulary.bm25(&words, &listing.keywords),
                    is_weak: !self.is_match(listing, *cosine, crowd, &words),
                }));
            }
            (found, near.len() < MAX_RESULTS)
        };
        match gather(&near) {
            (found, true) => found,
            (_, false) => gather(&shelf.nearest.scan(&embedding.vector, usize::MAX)).0,
        }
    }
}
