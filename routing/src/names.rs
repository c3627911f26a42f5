//! Who owns each name.
//!
//! The operator's word beats any claim. Among equals, names that are the same or overlap belong to
//! nobody.

use stoa_identity::{PeerId, PublicKey};
use stoa_seams::hash::HashMap;

use crate::{Address, Graph, Prefix};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Owner {
    Here,
    Agent(PublicKey),
    Peer(PeerId),
    Disputed,
}

pub(crate) type Names = HashMap<Address, Owner>;

/// A wider prefix, over a whole scheme or every agent, is a default route and disputes nothing.
pub(crate) fn as_name(prefix: &Prefix) -> Option<Address> {
    prefix.as_str().parse().ok().filter(Address::is_name)
}

pub(crate) fn assign(graph: &Graph, claims: impl Iterator<Item = (Address, PublicKey)>) -> Names {
    let pinned = graph.follows.iter().filter(|(_, name)| name.is_name());
    let pinned = pinned.map(|(key, name)| (name.clone(), *key));
    let mut names = among_equals(pinned.chain([(graph.own_address.clone(), graph.own_key)]));
    names.insert(graph.own_address.clone(), Owner::Here);
    for (prefix, peer) in &graph.fixed_routes {
        if let Some(name) = as_name(prefix).filter(|name| *name != graph.own_address) {
            names.insert(name, Owner::Peer(peer.clone()));
        }
    }

    let fixed: Vec<&Address> = names.keys().collect();
    let mut reserved: HashMap<&str, bool> = HashMap::default();
    reserved.extend(fixed.iter().flat_map(|name| name.prefixes()).map(|prefix| (prefix, false)));
    reserved.extend(fixed.iter().map(|name| (name.as_str(), true)));
    let open = |name: &Address| {
        !reserved.contains_key(name.as_str())
            && name.prefixes().all(|p| reserved.get(p) != Some(&true))
    };
    let claimed = among_equals(claims.filter(|(name, _)| open(name)));
    names.extend(claimed);
    names
}

fn among_equals(claims: impl Iterator<Item = (Address, PublicKey)>) -> Names {
    let mut names = Names::default();
    for (name, key) in claims {
        names.entry(name).and_modify(|owner| *owner = Owner::Disputed).or_insert(Owner::Agent(key));
    }
    let mut overlapping = Vec::new();
    for name in names.keys() {
        for (above, _) in name.prefixes().skip(1).filter_map(|prefix| names.get_key_value(prefix)) {
            overlapping.extend([name.clone(), above.clone()]);
        }
    }
    names.extend(overlapping.into_iter().map(|name| (name, Owner::Disputed)));
    names
}
