//! The route table: fixed once built, and replaced whole.

use stoa_identity::{PeerId, PublicKey};
use stoa_seams::hash::HashMap;

use crate::address::within;
use crate::names::{self, Names, Owner};
use crate::{Address, Graph, NextHop, Prefix, paths};

/// An agent in the follow graph.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AgentRoute {
    /// The name that it goes by, which may be disputed.
    pub name: Option<Address>,
    /// Best first. Empty while every path to it is down.
    pub next_hops: Vec<NextHop>,
}

/// Whose address it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Destination<'a> {
    /// This agent's, with the segments that follow.
    Here(&'a str),
    /// An agent's, which need not be in the graph.
    Agent(PublicKey),
    /// The operator routes it to this peer.
    Peer(&'a PeerId),
    /// More than one agent claims it.
    Disputed,
    /// No name in the graph covers it.
    Unknown,
}

/// Whose each address is, and the next hops towards each agent.
///
/// ```
/// use stoa_identity::Keys;
/// use stoa_routing::{Address, Destination, Graph, Reach};
///
/// let alice = Keys::generate().public_key();
/// let bob = Keys::generate().public_key();
/// let mut graph = Graph::new(alice, Address::of_name("alice")?, Reach { hops: 3, agents: 100 });
/// graph.follows.insert(bob, Address::of_name("bob")?);
///
/// let routes = graph.routes();
/// assert_eq!(routes.lookup(&"g.agent.bob.query".parse()?), Destination::Agent(bob));
/// assert_eq!(routes.lookup(&"g.agent.alice.work".parse()?), Destination::Here("work"));
/// # Ok::<(), stoa_routing::AddressError>(())
/// ```
#[derive(Debug)]
pub struct RouteTable {
    own_key: PublicKey,
    names: Names,
    /// Longest first.
    defaults: Vec<(Prefix, PeerId)>,
    agents: HashMap<PublicKey, AgentRoute>,
}

impl Graph {
    /// Takes time in proportion to the number of follows within reach.
    pub fn routes(&self) -> RouteTable {
        RouteTable::build(self)
    }
}

impl RouteTable {
    fn build(graph: &Graph) -> Self {
        let members = paths::members(graph);
        let ways = paths::next_hops(graph, &members);
        let mut agents = HashMap::with_capacity_and_hasher(members.len(), Default::default());
        let mut claims = Vec::new();
        for (member, next_hops) in members.iter().zip(ways).skip(1) {
            let name = if let Some(pinned) = graph.follows.get(&member.key) {
                Some(pinned.clone()).filter(Address::is_name)
            } else {
                let list = graph.lists.get(&member.key).filter(|_| member.name_is_vouched);
                let claim = list.and_then(|list| list.own_name.clone());
                claims.extend(claim.clone().map(|name| (name, member.key)));
                claim
            };
            agents.insert(member.key, AgentRoute { name, next_hops });
        }
        let defaults = graph.fixed_routes.clone().into_iter().rev();
        let defaults = defaults.filter(|(prefix, _)| names::as_name(prefix).is_none()).collect();
        Self {
            own_key: graph.own_key,
            names: names::assign(graph, claims.into_iter()),
            defaults,
            agents,
        }
    }

    /// The longest match on whole segments.
    pub fn lookup<'a>(&'a self, address: &'a Address) -> Destination<'a> {
        if let Some((key, rest)) = address.split_key() {
            return if key == self.own_key {
                Destination::Here(rest)
            } else {
                Destination::Agent(key)
            };
        }
        match address.prefixes().find_map(|prefix| Some((prefix, self.names.get(prefix)?))) {
            Some((prefix, Owner::Here)) => {
                Destination::Here(within(address.as_str(), prefix).unwrap_or_default())
            }
            Some((_, Owner::Agent(key))) => Destination::Agent(*key),
            Some((_, Owner::Peer(peer))) => Destination::Peer(peer),
            Some((_, Owner::Disputed)) => Destination::Disputed,
            None => Destination::Unknown,
        }
    }

    /// The operator's default routes that cover an address, for one that nothing else leads to.
    pub fn defaults_for(&self, address: &Address) -> impl Iterator<Item = &PeerId> {
        self.defaults
            .iter()
            .filter(|(prefix, _)| prefix.covers(address.as_str()))
            .map(|(_, peer)| peer)
    }

    pub fn agent(&self, key: &PublicKey) -> Option<&AgentRoute> {
        self.agents.get(key)
    }

    /// Every other agent in the graph, in no order.
    pub fn agents(&self) -> impl ExactSizeIterator<Item = (&PublicKey, &AgentRoute)> {
        self.agents.iter()
    }

    /// Whether the key is this agent's, or one that its follows lead to.
    pub fn is_member(&self, key: &PublicKey) -> bool {
        *key == self.own_key || self.agents.contains_key(key)
    }

    /// Whether this agent and that one follow each other.
    pub fn is_mutual_follow(&self, key: &PublicKey) -> bool {
        let best = self.agent(key).and_then(|route| route.next_hops.first());
        best.is_some_and(|hop| hop.hops == 1 && hop.mutual)
    }

    /// Whether the agent goes by a name that does not lead to it.
    pub fn has_conflict(&self, key: &PublicKey) -> bool {
        let name = self.agent(key).and_then(|route| route.name.as_ref());
        name.is_some_and(|name| self.names.get(name) != Some(&Owner::Agent(*key)))
    }
}
