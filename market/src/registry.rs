//! Every known capability, rating and endorsement, indexed for search.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, Event, PublicKey, kind};
use stoa_seams::hash::{HashMap, HashSet};

use crate::embedding::Space;
use crate::keywords::{Keywords, Vocabulary};
use crate::nearest::Nearest;
use crate::{CapabilityId, Descriptor, Endorsement, Rating, Vector};

/// When a provider's claim to a name first came here: seconds since 1970, then the store's order.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Arrival(pub u64, pub u64);

/// One provider's capability.
#[derive(Debug)]
pub struct Listing {
    pub provider: PublicKey,
    pub descriptor: Descriptor,
    pub declared_at: u64,
    pub(crate) expires_at: Option<u64>,
    pub(crate) arrival: Arrival,
    pub(crate) keywords: Keywords,
    /// Names its text, and the vector that the local model makes of that.
    pub(crate) text_key: Digest,
    /// Names the vector that it came with.
    pub(crate) vector_key: Option<Digest>,
}

impl Listing {
    /// It has the first claim to its name.
    pub fn built_in(provider: PublicKey, descriptor: Descriptor) -> Self {
        Self::new(provider, descriptor, 0, Arrival::default())
    }

    pub(crate) fn is_built_in(&self) -> bool {
        self.arrival == Arrival::default()
    }

    pub fn new(provider: PublicKey, descriptor: Descriptor, at: u64, arrival: Arrival) -> Self {
        let text = descriptor.texts().join("\0");
        Self {
            provider,
            declared_at: at,
            expires_at: None,
            arrival,
            keywords: Keywords::of(&text),
            text_key: Digest::of(&[text.as_bytes()]),
            vector_key: descriptor.embedding.as_ref().map(|given| given.vector.digest()),
            descriptor,
        }
    }

    pub(crate) fn place(&self) -> Place {
        (self.descriptor.id.clone(), self.arrival, self.provider)
    }
}

/// Orders listings by name, then major, then claim.
pub(crate) type Place = (CapabilityId, Arrival, PublicKey);

/// All that one author says in the market.
#[derive(Default)]
pub struct Catalog {
    pub listings: Vec<Arc<Listing>>,
    ratings: Vec<Rating>,
    endorsements: Vec<Endorsement>,
    /// Of the listings that came from events.
    ids: HashSet<CapabilityId>,
}

impl Catalog {
    /// Takes one of the author's events, unless it is malformed. Of two that describe one capability, the
    /// first counts.
    pub fn add(&mut self, event: &Event, mut arrival_of: impl FnMut(&CapabilityId) -> Arrival) {
        match event.kind {
            kind::RATING => self.ratings.extend(Rating::from_event(event)),
            kind::ENDORSEMENT => self.endorsements.extend(Endorsement::from_event(event)),
            kind::CAPABILITY => {
                for found in Descriptor::all_in(event) {
                    if self.ids.insert(found.id.clone()) {
                        let arrival = arrival_of(&found.id);
                        let listing = Listing::new(event.pubkey, found, event.created_at, arrival);
                        self.listings
                            .push(Arc::new(Listing { expires_at: event.expires_at(), ..listing }));
                    }
                }
            }
            _ => {}
        }
    }
}

/// Vectors, each with the listings that it stands for.
#[derive(Default)]
pub(crate) struct Shelf {
    pub(crate) nearest: Nearest,
    pub(crate) listings: HashMap<Digest, BTreeMap<Place, Arc<Listing>>>,
}

impl Shelf {
    fn add(&mut self, key: Digest, listing: &Arc<Listing>) {
        self.listings.entry(key).or_default().insert(listing.place(), listing.clone());
    }

    fn take(&mut self, key: Digest, listing: &Listing) {
        self.listings.entry(key).or_default().remove(&listing.place());
    }

    /// Says whether the key was unused.
    fn drop_if_unused(&mut self, key: Digest) -> bool {
        let is_unused = self.listings.get(&key).is_none_or(BTreeMap::is_empty);
        if is_unused {
            self.listings.remove(&key);
            self.nearest.remove(&key);
        }
        is_unused
    }
}

#[derive(Default)]
pub struct Registry {
    catalogs: HashMap<PublicKey, Catalog>,
    pub(crate) listings: BTreeMap<Place, Arc<Listing>>,
    pub(crate) endorsers: HashMap<Endorsement, HashSet<PublicKey>>,
    /// The vectors that this agent made itself.
    pub(crate) local: Shelf,
    unembedded: HashSet<Digest>,
    pub(crate) vocabulary: Vocabulary,
    /// The vectors that providers gave.
    pub(crate) given: HashMap<Space, Shelf>,
    /// The operator's word on whose schemas a name means.
    pub(crate) overrides: BTreeMap<CapabilityId, PublicKey>,
}

impl Registry {
    pub fn new(overrides: BTreeMap<CapabilityId, PublicKey>) -> Self {
        Self { overrides, ..Self::default() }
    }

    pub fn listing_count(&self) -> usize {
        self.listings.len()
    }

    pub fn listings_of(&self, provider: &PublicKey) -> &[Arc<Listing>] {
        self.catalogs.get(provider).map_or(&[], |catalog| &catalog.listings)
    }

    pub(crate) fn ratings(&self) -> impl Iterator<Item = (&PublicKey, &[Rating])> {
        self.catalogs.iter().map(|(author, catalog)| (author, catalog.ratings.as_slice()))
    }

    pub(crate) fn has_opinions(&self) -> bool {
        !self.endorsers.is_empty() || self.ratings().any(|(_, ratings)| !ratings.is_empty())
    }

    /// Replaces all that an author has said.
    pub fn set(&mut self, author: PublicKey, mut new: Catalog) {
        new.ids = HashSet::default();
        let old = self.catalogs.remove(&author).unwrap_or_default();
        old.listings.iter().for_each(|listing| self.unlist(listing));
        new.listings.iter().for_each(|listing| self.list(listing));
        // Only now, so that a text that is still in use keeps its vector.
        old.listings.iter().for_each(|listing| self.drop_unused_vectors(listing));
        for endorsement in &old.endorsements {
            let others = self.endorsers.remove(endorsement).map(|mut endorsers| {
                endorsers.remove(&author);
                (endorsement.clone(), endorsers)
            });
            self.endorsers.extend(others.filter(|(_, endorsers)| !endorsers.is_empty()));
        }
        for endorsement in &new.endorsements {
            self.endorsers.entry(endorsement.clone()).or_default().insert(author);
        }
        if !(new.listings.is_empty() && new.ratings.is_empty() && new.endorsements.is_empty()) {
            self.catalogs.insert(author, new);
        }
    }

    fn list(&mut self, listing: &Arc<Listing>) {
        self.listings.insert(listing.place(), listing.clone());
        self.vocabulary.add(&listing.keywords);
        self.local.add(listing.text_key, listing);
        if self.local.nearest.get(&listing.text_key).is_none() {
            self.unembedded.insert(listing.text_key);
        }
        if let Some((given, key)) = listing.descriptor.embedding.as_ref().zip(listing.vector_key) {
            let shelf = self.given.entry(given.space()).or_default();
            shelf.add(key, listing);
            shelf.nearest.insert(key, given.vector.clone());
        }
    }

    fn given_shelf(&mut self, listing: &Listing) -> Option<(&mut Shelf, Digest)> {
        let space = listing.descriptor.embedding.as_ref()?.space();
        self.given.get_mut(&space).zip(listing.vector_key)
    }

    fn unlist(&mut self, listing: &Listing) {
        self.listings.remove(&listing.place());
        self.vocabulary.remove(&listing.keywords);
        self.local.take(listing.text_key, listing);
        if let Some((shelf, key)) = self.given_shelf(listing) {
            shelf.take(key, listing);
        }
    }

    fn drop_unused_vectors(&mut self, listing: &Listing) {
        if self.local.drop_if_unused(listing.text_key) {
            self.unembedded.remove(&listing.text_key);
        }
        if let Some((shelf, key)) = self.given_shelf(listing)
            && shelf.drop_if_unused(key)
            && shelf.nearest.is_empty()
        {
            self.given.retain(|_, shelf| !shelf.nearest.is_empty());
        }
    }

    pub fn unembedded_count(&self) -> usize {
        self.unembedded.len()
    }

    /// Some of the keys that have no vector yet, each with the texts whose mean that is.
    pub fn unembedded(&self, most: usize) -> Vec<(Digest, Vec<String>)> {
        let text = |key: &Digest| {
            Some((*key, self.local.listings.get(key)?.values().next()?.descriptor.texts()))
        };
        self.unembedded.iter().filter_map(text).take(most).collect()
    }

    pub fn has_text(&self, key: &Digest) -> bool {
        self.local.listings.contains_key(key)
    }

    pub fn set_vector(&mut self, text_key: Digest, vector: Vector) {
        if self.unembedded.remove(&text_key) {
            self.local.nearest.insert(text_key, vector);
        }
    }
}
