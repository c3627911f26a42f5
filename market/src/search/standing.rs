//! Where a listing stands among those of its name.

use std::sync::Arc;

use stoa_identity::PublicKey;

use crate::outliers::{LEAST_OTHERS, is_outlier};
use crate::registry::Place;
use crate::{Arrival, CapabilityId, Listing, Registry, Vector};

const CLUSTER_SAMPLE: usize = 100;

fn start_of(name: &str, major: u32) -> Place {
    (CapabilityId { name: name.into(), major }, Arrival::default(), PublicKey::from_bytes([0; 32]))
}

impl Registry {
    pub(super) fn beginning_with<'a>(
        &'a self,
        prefix: &str,
    ) -> impl Iterator<Item = &'a Arc<Listing>> + use<'a> {
        // No name has a `~`, which sorts after all that they do have.
        let range = start_of(prefix, 0)..start_of(&format!("{prefix}~"), 0);
        self.listings.range(range).map(|(_, listing)| listing)
    }

    /// Those of the same provider and name, with a higher major.
    pub(super) fn successors_of<'a>(
        &'a self,
        listing: &'a Listing,
    ) -> impl Iterator<Item = &'a Arc<Listing>> {
        let CapabilityId { name, major } = &listing.descriptor.id;
        let higher =
            self.listings.range(start_of(name, major.saturating_add(1))..).map(|(_, other)| other);
        higher.take_while(move |other| other.descriptor.id.name == *name).filter(move |other| {
            other.provider == listing.provider && other.descriptor.id.major > *major
        })
    }

    fn first_claim(&self, id: &CapabilityId) -> Option<&Arc<Listing>> {
        self.listings.range(start_of(&id.name, id.major)..).next().map(|(_, listing)| listing)
    }

    fn chosen(&self, id: &CapabilityId) -> Option<&Arc<Listing>> {
        self.listings_of(self.overrides.get(id)?).iter().find(|other| other.descriptor.id == *id)
    }

    pub(super) fn is_canonical(&self, listing: &Listing) -> bool {
        let id = &listing.descriptor.id;
        let standard = self.chosen(id).or_else(|| self.first_claim(id));
        standard.is_none_or(|standard| standard.descriptor.is_compatible_with(&listing.descriptor))
    }

    pub(super) fn superseded_by(&self, listing: &Listing) -> Option<PublicKey> {
        let id = &listing.descriptor.id;
        let chosen = self.chosen(id)?.provider;
        (self.first_claim(id)?.provider == listing.provider && chosen != listing.provider)
            .then_some(chosen)
    }

    /// The local model's if there is one, and else the one that it came with.
    fn vector_like<'a>(&'a self, listing: &'a Listing, like: &Listing) -> Option<&'a Vector> {
        if self.local.nearest.get(&like.text_key).is_some() {
            return self.local.nearest.get(&listing.text_key);
        }
        let (given, other) =
            listing.descriptor.embedding.as_ref().zip(like.descriptor.embedding.as_ref())?;
        (given.space() == other.space()).then_some(&given.vector)
    }

    /// Its cluster is the nearest branch of the tree of names in which other providers have enough.
    pub(super) fn is_outlier(&self, listing: &Listing) -> bool {
        let Some(vector) = self.vector_like(listing, listing) else { return false };
        let name = listing.descriptor.id.name.as_str();
        let branches = std::iter::successors(Some(name), |name| Some(name.rsplit_once('.')?.0));
        let mut clusters = branches.filter(|branch| *branch != "x").map(|branch| {
            let selector = crate::Selector { prefix: branch.into(), major: None };
            let others = self.beginning_with(branch).take(10 * CLUSTER_SAMPLE).filter(|other| {
                other.provider != listing.provider && selector.covers(&other.descriptor.id)
            });
            others
                .filter_map(|other| self.vector_like(other, listing))
                .take(CLUSTER_SAMPLE)
                .collect::<Vec<_>>()
        });
        clusters
            .find(|others| others.len() >= LEAST_OTHERS)
            .is_some_and(|others| is_outlier(vector, &others))
    }
}
