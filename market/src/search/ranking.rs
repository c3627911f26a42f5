//! Puts a search's matches in order, and scores them.

use std::ops::Range;
use std::sync::Arc;

use serde_json::json;

use super::Searching;
use crate::{Endorsement, Flag, Found, Listing, SortBy};

#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub(super) listing: &'a Arc<Listing>,
    pub(super) similarity: Option<f32>,
    /// The similarity, with what its keywords add.
    pub(super) relevance: f32,
    pub(super) is_weak: bool,
}

impl<'a> Candidate<'a> {
    pub(super) fn unscored(listing: &'a Arc<Listing>) -> Self {
        Self { listing, similarity: None, relevance: 0.0, is_weak: false }
    }
}

impl Searching<'_> {
    pub(super) fn is_by_meaning(&self) -> bool {
        self.search.q.is_some() || self.search.embedding.is_some()
    }

    pub(super) fn order(&self) -> SortBy {
        self.search.sort_by.unwrap_or(if self.is_by_meaning() {
            SortBy::Relevance
        } else {
            SortBy::Trust
        })
    }

    /// Infinite where it is unknown, or in a currency that cannot be compared.
    fn cost(&self, listing: &Listing) -> f64 {
        let cost = listing.descriptor.cost.as_ref();
        let cost = cost.filter(|(cost, currency)| *cost == 0.0 || currency == self.from.currency);
        cost.map_or(f64::INFINITY, |(cost, _)| *cost)
    }

    /// Lowest first: what is sorted by, then trust, then price.
    fn rank(&self, Candidate { listing, relevance, .. }: Candidate<'_>, order: SortBy) -> [f64; 3] {
        let distrust = -self.from.reputations.score(&listing.provider);
        let cost = self.cost(listing);
        let first = match order {
            SortBy::Relevance => -f64::from(relevance),
            SortBy::Trust => distrust,
            SortBy::Latency => {
                listing.descriptor.p95_latency_ms.map_or(f64::INFINITY, |ms| ms as f64)
            }
            SortBy::Price => cost,
        };
        [first, distrust, cost]
    }

    pub(super) fn ranked(
        &self,
        candidates: Vec<Candidate<'_>>,
        order: SortBy,
        window: Range<usize>,
    ) -> Vec<Found> {
        let mut ranked: Vec<_> =
            candidates.into_iter().map(|one| (self.rank(one, order), one)).collect();
        ranked.sort_by(|(left, _), (right, _)| {
            left.partial_cmp(right).unwrap_or(std::cmp::Ordering::Equal)
        });
        ranked.truncate(window.end);
        let sizes = ranked.iter().map(|([first, ..], _)| first.abs());
        let largest = sizes.filter(|size| size.is_finite()).fold(0.0, f64::max);
        let score = |first: f64| match order {
            SortBy::Relevance => first.min(0.0).abs().min(1.0),
            SortBy::Trust => first.abs() / (largest + 1.0),
            SortBy::Latency | SortBy::Price if first == 0.0 => 1.0,
            SortBy::Latency | SortBy::Price => (1.0 - first / largest).max(0.0),
        };
        ranked
            .into_iter()
            .skip(window.start)
            .map(|([first, ..], one)| self.found(one, score(first)))
            .collect()
    }

    fn found(
        &self,
        Candidate { listing, similarity, is_weak, .. }: Candidate<'_>,
        score: f64,
    ) -> Found {
        let Self { registry, from, .. } = self;
        let descriptor = &listing.descriptor;
        let provider = listing.provider;
        let mut trust = from.reputations.of(&listing.provider);
        trust.flags.extend(registry.is_outlier(listing).then_some(Flag::Outlier));
        let endorsed = Endorsement {
            provider,
            id: descriptor.id.clone(),
            version: descriptor.version.clone(),
        };
        let endorsers = registry.endorsers.get(&endorsed).into_iter().flatten();
        let mut endorsers: Vec<_> =
            endorsers.map(|key| (from.reputations.voices.about(&provider, key), key)).collect();
        endorsers.sort_by(|left, right| right.0.total_cmp(&left.0).then(left.1.cmp(right.1)));
        let mut metadata = descriptor.to_json();
        metadata["quality"]["verified_by"] =
            endorsers.iter().take(100).map(|(_, key)| json!(key)).collect();
        Found {
            name: descriptor.id.name.clone(),
            version: descriptor.version.clone(),
            provider_agent_id: provider,
            provider: (from.name_of)(&provider),
            metadata,
            price: descriptor.price_in(from.unit),
            trust_score: trust.score,
            endorsement: endorsers.iter().fold(0.0, |sum, (weight, _)| sum + weight),
            score,
            similarity,
            declared_at: listing.declared_at,
            is_canonical: registry.is_canonical(listing),
            superseded_by: registry.superseded_by(listing),
            flags: trust.flags,
            down: descriptor.is_down,
            via: None,
            weak: is_weak,
        }
    }
}
