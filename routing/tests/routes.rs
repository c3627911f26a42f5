//! Routes and names, from hand-made and random graphs. Agent 0 is the one that routes.
#![cfg(test)]

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use stoa_identity::PublicKey;
use stoa_routing::{Address, Destination, FollowList, Graph, LinkNotice, Reach, RouteTable};

fn key(agent: u8) -> PublicKey {
    PublicKey::from_bytes([agent; 32])
}

fn address(text: &str) -> Address {
    text.parse().unwrap()
}

fn graph_named(follows: &[(u8, u8)], name: impl Fn(u8) -> String) -> Graph {
    let entry = |agent| (key(agent), address(&name(agent)));
    let mut graph = Graph::new(key(0), entry(0).1, Reach { hops: 6, agents: 100 });
    for owner in follows.iter().flat_map(|(from, to)| [*from, *to]) {
        let followed = follows.iter().filter(|(from, _)| *from == owner).map(|(_, to)| entry(*to));
        if owner == 0 {
            graph.follows = followed.collect();
        } else {
            let list = FollowList::new(key(owner), followed.chain([entry(owner)]));
            graph.lists.insert(key(owner), Arc::new(list));
        }
    }
    graph
}

fn graph(follows: &[(u8, u8)]) -> Graph {
    graph_named(follows, |agent| format!("g.agent.a{agent}"))
}

fn both_ways(pairs: &[(u8, u8)]) -> Vec<(u8, u8)> {
    pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect()
}

fn ways(table: &RouteTable, to: u8) -> Vec<(u8, u8)> {
    let hops = &table.agent(&key(to)).unwrap().next_hops;
    hops.iter().map(|hop| (hop.via.as_bytes()[0], hop.hops)).collect()
}

#[test]
fn a_longer_mutual_path_comes_before_a_shorter_one_way_path() {
    let mut follows = both_ways(&[(0, 1), (1, 2), (2, 3)]);
    follows.push((0, 3));
    assert_eq!(ways(&graph(&follows).routes(), 3), [(1, 3), (3, 1)]);
}

#[test]
fn a_link_that_either_end_reports_down_is_avoided_and_fees_add_up() {
    let mut graph = graph(&both_ways(&[(0, 1), (1, 2), (0, 3), (3, 4), (4, 2)]));
    let notice = |fee, down: &[u8]| {
        Arc::new(LinkNotice { fee, down: down.iter().copied().map(key).collect() })
    };
    graph.notices.extend([
        (key(2), notice(50, &[1])),
        (key(3), notice(2, &[])),
        (key(4), notice(3, &[])),
    ]);
    let table = graph.routes();
    assert_eq!(ways(&table, 2), [(3, 3)]);
    assert_eq!(table.agent(&key(2)).unwrap().next_hops[0].fee, 5);
}

#[test]
fn prefixes_match_whole_segments() {
    let table = graph(&[(0, 1)]).routes();
    assert_eq!(table.lookup(&address("g.agent.a1.query")), Destination::Agent(key(1)));
    assert_eq!(table.lookup(&address("g.agent.a10")), Destination::Unknown);
    assert_eq!(table.lookup(&address("g.agent.a0.x.y")), Destination::Here("x.y"));
    assert_eq!(table.lookup(&Address::of_key(&key(0))), Destination::Here(""));
}

#[test]
fn a_strangers_list_changes_nothing() {
    let table =
        graph_named(&[(0, 1), (1, 2), (9, 0), (9, 8)], |n| format!("g.agent.a{}", n % 7)).routes();
    assert!(!table.is_member(&key(9)) && !table.is_member(&key(8)));
    assert_eq!(table.lookup(&address("g.agent.a2")), Destination::Agent(key(2)));
}

#[test]
fn a_name_counts_only_if_its_owner_claims_it_too() {
    let mut graph = graph(&[(0, 1), (1, 2)]);
    graph
        .lists
        .insert(key(2), Arc::new(FollowList::new(key(2), [(key(2), address("g.agent.other"))])));
    let table = graph.routes();
    assert_eq!(table.lookup(&address("g.agent.a2")), Destination::Unknown);
    assert_eq!(table.lookup(&address("g.agent.other")), Destination::Unknown);
    assert_eq!(ways(&table, 2), [(1, 2)]);
}

#[test]
fn equal_or_overlapping_names_conflict_unless_the_operator_fixed_one() {
    let names = ["me", "bob", "bob", "bob.query", "x", "x", "y", "y.z", "me.query", "key"];
    let follows: Vec<_> = [(0, 1)].into_iter().chain((2..11).map(|n| (1, n))).collect();
    let name = |n: u8| {
        names.get(usize::from(n)).map_or("g.agent".into(), |name| format!("g.agent.{name}"))
    };
    let table = graph_named(&follows, name).routes();
    assert_eq!(table.lookup(&address("g.agent.bob.query")), Destination::Agent(key(1)));
    assert_eq!(table.lookup(&address("g.agent.me.query")), Destination::Here("query"));
    for disputed in ["g.agent.x", "g.agent.y", "g.agent.y.z.query"] {
        assert_eq!(table.lookup(&address(disputed)), Destination::Disputed);
    }
    assert_eq!(table.lookup(&address("g.agent.nobody")), Destination::Unknown);
    let conflicts: Vec<_> = (1..11).filter(|n| table.has_conflict(&key(*n))).collect();
    assert_eq!(conflicts, [2, 3, 4, 5, 6, 7, 8]);
    assert_eq!(table.lookup(&Address::of_key(&key(4))), Destination::Agent(key(4)));
}

#[test]
fn the_graph_stops_at_its_limits() {
    let mut graph = graph(&(0..10).map(|n| (n, n + 1)).collect::<Vec<_>>());
    assert_eq!(graph.routes().agents().len(), 6);
    graph.reach.agents = 4;
    assert_eq!(graph.routes().agents().len(), 4);
}

fn distances(follows: &BTreeSet<(u8, u8)>, start: u8, max: u8) -> HashMap<u8, u8> {
    let mut found = HashMap::from([(start, 0)]);
    for distance in 0..max {
        for (from, to) in follows {
            if found.get(from) == Some(&distance) && *to != 0 {
                found.entry(*to).or_insert(distance + 1);
            }
        }
    }
    found
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_best_route_is_a_shortest_path_with_mutual_follows_first(
        pairs in prop::collection::vec((0..14_u8, 0..14_u8, any::<bool>()), 0..40),
    ) {
        let follows: BTreeSet<_> = pairs.iter().filter(|(a, b, _)| a != b)
            .flat_map(|&(a, b, returned)| [(a, b), if returned { (b, a) } else { (a, b) }]).collect();
        let mutual: BTreeSet<_> = follows.iter().copied().filter(|&(a, b)| follows.contains(&(b, a))).collect();
        let table = graph(&Vec::from_iter(follows.clone())).routes();
        let reachable = distances(&follows, 0, 6);
        prop_assert_eq!(table.agents().len() + 1, reachable.len());
        for agent in reachable.keys().filter(|agent| **agent != 0) {
            let best = table.agent(&key(*agent)).unwrap().next_hops[0];
            prop_assert_eq!(best.mutual, distances(&mutual, 0, 6).contains_key(agent));
            let edges = if best.mutual { &mutual } else { &follows };
            let via = best.via.as_bytes()[0];
            prop_assert!(edges.contains(&(0, via)));
            prop_assert_eq!(best.hops, distances(edges, 0, 6)[agent]);
            prop_assert_eq!(best.hops, 1 + distances(edges, via, 5)[agent]);
        }
    }
}
