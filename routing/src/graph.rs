//! What an agent knows of who follows whom.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use stoa_identity::{Digest, Event, PeerId, PublicKey};
use stoa_seams::hash::HashMap;

use crate::{Address, Prefix};

/// Entries of one list past this make no routes.
const MAX_FOLLOWS: usize = 10_000;

/// A hash stands in for each address that a list gives to someone else: only equality matters, and
/// there are millions.
pub(crate) type NameHash = [u8; 8];

pub(crate) fn name_hash(address: &str) -> NameHash {
    let digest = Digest::of(&[address.as_bytes()]);
    std::array::from_fn(|at| digest.as_bytes()[at])
}

/// The `ilp` tags of a follow list.
#[derive(Debug, Default, Clone, PartialEq, Eq)]
pub struct FollowList {
    pub(crate) own_name: Option<Address>,
    pub(crate) own_name_hash: Option<NameHash>,
    /// Sorted by key.
    pub(crate) follows: Vec<(PublicKey, NameHash)>,
}

impl FollowList {
    /// The well-formed `ilp` tags of a kind 3 event.
    pub fn entries(event: &Event) -> impl Iterator<Item = (PublicKey, Address)> {
        let entries = event.tags.iter().filter_map(|tag| match tag.as_slice() {
            [name, key, address, ..] if name == "ilp" => {
                Some((key.parse().ok()?, address.parse().ok()?))
            }
            _ => None,
        });
        entries.take(MAX_FOLLOWS)
    }

    pub fn new(owner: PublicKey, entries: impl IntoIterator<Item = (PublicKey, Address)>) -> Self {
        let mut list = Self::default();
        for (key, address) in entries {
            if key != owner {
                list.follows.push((key, name_hash(address.as_str())));
            } else if list.own_name.is_none() && address.is_name() {
                list.own_name_hash = Some(name_hash(address.as_str()));
                list.own_name = Some(address);
            }
        }
        list.follows.sort_by_key(|(key, _)| *key);
        list.follows.dedup_by_key(|(key, _)| *key);
        list.follows.shrink_to_fit();
        list
    }

    pub fn followed(&self) -> impl ExactSizeIterator<Item = PublicKey> {
        self.follows.iter().map(|(key, _)| *key)
    }

    pub fn follows(&self, key: &PublicKey) -> bool {
        self.follows.binary_search_by_key(key, |(followed, _)| *followed).is_ok()
    }
}

/// An agent's latest word on itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LinkNotice {
    /// What it takes from each packet that it forwards.
    pub fee: u64,
    /// Follows that it has no link to at present.
    pub down: HashSet<PublicKey>,
}

/// How much of the graph to keep.
#[derive(Debug, Clone, Copy)]
pub struct Reach {
    pub hops: u8,
    pub agents: usize,
}

/// Everything that routes are computed from. Cheap to clone, for computing off to the side.
#[derive(Debug, Clone)]
pub struct Graph {
    pub own_key: PublicKey,
    pub own_address: Address,
    pub reach: Reach,
    /// Whom the operator follows, and under what address.
    pub follows: BTreeMap<PublicKey, Address>,
    /// What the operator routes to a peer: each stock peer's own prefix, and the static routes.
    pub fixed_routes: BTreeMap<Prefix, PeerId>,
    pub lists: HashMap<PublicKey, Arc<FollowList>>,
    pub notices: HashMap<PublicKey, Arc<LinkNotice>>,
}

impl Graph {
    /// An agent that follows nobody.
    pub fn new(own_key: PublicKey, own_address: Address, reach: Reach) -> Self {
        Self {
            own_key,
            own_address,
            reach,
            follows: BTreeMap::new(),
            fixed_routes: BTreeMap::new(),
            lists: HashMap::default(),
            notices: HashMap::default(),
        }
    }
}
