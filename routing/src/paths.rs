//! Who is within reach, and the best first hops towards each.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use stoa_identity::PublicKey;
use stoa_seams::hash::HashMap;

use crate::Graph;
use crate::graph::{NameHash, name_hash};

/// First hops kept for each agent: the best, and two to fall back on.
const MAX_ALTERNATIVES: usize = 3;

/// One way to an agent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextHop {
    /// The follow to hand the packet to.
    pub via: PublicKey,
    /// Links on the way: 1 for a follow itself.
    pub hops: u8,
    /// What the agents in between say that they take.
    pub fee: u64,
    /// Every follow on the way is returned, so a paid packet can cross.
    pub mutual: bool,
}

pub(crate) struct Member {
    pub(crate) key: PublicKey,
    /// Some list within reach gives it the name that it gives itself.
    pub(crate) name_is_vouched: bool,
    distance: u8,
    fee: u64,
    /// Indexes of members, sorted.
    follows: Vec<u32>,
}

/// All that is looked at for each of millions of follows, small enough to stay in the cache.
struct Card {
    own_name: NameHash,
    number: u32,
    has_name: bool,
    is_vouched: bool,
}

/// The agents reached by following follows, nearest first. This agent is number 0.
pub(crate) fn members(graph: &Graph) -> Vec<Member> {
    let join = |members: &mut Vec<Member>, key: PublicKey, distance| {
        let fee = graph.notices.get(&key).map_or(0, |notice| notice.fee);
        members.push(Member { key, name_is_vouched: false, distance, fee, follows: Vec::new() });
        let name = graph.lists.get(&key).and_then(|list| list.own_name_hash);
        Card {
            own_name: name.unwrap_or_default(),
            number: members.len() as u32 - 1,
            has_name: name.is_some(),
            is_vouched: false,
        }
    };
    // 64 bits of a hash with a secret seed stand for each key.
    let hasher = foldhash::quality::RandomState::default();
    let own_list: Vec<_> =
        graph.follows.iter().map(|(key, name)| (*key, name_hash(name.as_str()))).collect();
    let mut members = Vec::new();
    let mut cards = HashMap::from_iter([(
        hasher.hash_one(graph.own_key),
        join(&mut members, graph.own_key, 0),
    )]);
    let mut at = 0;
    while at < members.len() {
        let distance = members[at].distance;
        let entries = match graph.lists.get(&members[at].key) {
            _ if at == 0 => own_list.as_slice(),
            Some(list) => list.follows.as_slice(),
            None => &[],
        };
        let mut follows = Vec::with_capacity(entries.len());
        let hashes: Vec<u64> = entries.iter().map(|(key, _)| hasher.hash_one(key)).collect();
        for (hash, (key, name)) in hashes.into_iter().zip(entries) {
            let card = match cards.get_mut(&hash) {
                Some(card) => card,
                None if distance >= graph.reach.hops || members.len() > graph.reach.agents => {
                    continue;
                }
                None => cards.entry(hash).or_insert(join(&mut members, *key, distance + 1)),
            };
            card.is_vouched |= card.has_name & (card.own_name == *name);
            follows.push(card.number);
        }
        follows.sort_unstable();
        members[at].follows = follows;
        at += 1;
    }
    cards
        .into_values()
        .for_each(|card| members[card.number as usize].name_is_vouched = card.is_vouched);
    members
}

/// For each member, the ways to it in order of preference: all-mutual paths, then shorter ones.
pub(crate) fn next_hops(graph: &Graph, members: &[Member]) -> Vec<Vec<NextHop>> {
    let mut ways = vec![Vec::new(); members.len()];
    let notices: Vec<_> = members.iter().map(|member| graph.notices.get(&member.key)).collect();
    let says_down = |from: usize, to: usize| {
        notices[from]
            .is_some_and(|notice| !notice.down.is_empty() && notice.down.contains(&members[to].key))
    };
    for mutual in [true, false] {
        let usable = |from: usize, to: usize| {
            // This agent's own links are looked at when a packet is sent, which is more current.
            (from == 0 || !(says_down(from, to) || says_down(to, from)))
                && (!mutual || members[to].follows.binary_search(&(from as u32)).is_ok())
        };
        search(members, graph.reach.hops, mutual, usable, &mut ways);
        if ways[1..].iter().all(|ways| ways.len() == MAX_ALTERNATIVES) {
            break;
        }
    }
    ways
}

/// Breadth first from every follow at once. A member takes each first hop once and a few in all,
/// so the work stays in proportion to the number of follows.
fn search(
    members: &[Member],
    max_hops: u8,
    mutual: bool,
    usable: impl Fn(usize, usize) -> bool,
    ways: &mut [Vec<NextHop>],
) {
    const FREE: u32 = 0;
    let mut first_hops = vec![[FREE; MAX_ALTERNATIVES]; members.len()];
    let mut queue = VecDeque::from([(0_usize, FREE, 0_u8, 0_u64)]);
    // Nearly every follow leads to a member that is done, and this tells so quickly.
    let mut is_done = vec![false; members.len()];
    let mut undone = members.len() - 1;
    is_done[0] = true;
    while let Some((from, first, hops, fee)) = queue.pop_front().filter(|_| undone > 0) {
        if hops >= max_hops {
            continue;
        }
        let fee = if from == 0 { 0 } else { fee.saturating_add(members[from].fee) };
        for &number in &members[from].follows {
            let to = number as usize;
            let first = if from == 0 { number } else { first };
            if is_done[to] {
                continue;
            }
            let taken = &mut first_hops[to];
            let Some(slot) = taken.iter().position(|hop| *hop == FREE) else { continue };
            if taken.contains(&first) || !usable(from, to) {
                continue;
            }
            taken[slot] = first;
            if slot + 1 == MAX_ALTERNATIVES {
                is_done[to] = true;
                undone -= 1;
            }
            queue.push_back((to, first, hops + 1, fee));
            let via = members[first as usize].key;
            if ways[to].len() < MAX_ALTERNATIVES && ways[to].iter().all(|way| way.via != via) {
                ways[to].push(NextHop { via, hops: hops + 1, fee, mutual });
            }
        }
    }
}
