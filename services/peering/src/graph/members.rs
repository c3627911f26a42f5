//! The latest list and notice of each agent within reach, and the order in which they changed.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, Event, EventId, PeerId, PublicKey, random_nonce};
use stoa_routing::{Address, FollowList, Graph, LinkNotice, Prefix, RouteTable};
use stoa_seams::hash::HashMap;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::notice;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct ListVersion {
    created_at: u64,
    id: EventId,
}

impl ListVersion {
    fn beats(self, other: Option<Self>) -> bool {
        let rank = |version: Self| (version.created_at, Reverse(version.id));
        Some(rank(self)) > other.map(rank)
    }
}

/// What one agent tells another about a third.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) key: PublicKey,
    pub(super) list: Option<ListVersion>,
    pub(super) notice: Option<Arc<Event>>,
    /// The hash of its capabilities, ratings and endorsements.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) catalog: Option<Digest>,
}

#[derive(Default)]
struct Member {
    /// By [`State::clock`].
    joined_at: u64,
    changed_at: u64,
    list: Option<ListVersion>,
    notice: Option<Arc<Event>>,
    notice_serial: u64,
}

struct State {
    graph: Graph,
    /// This agent too. Word of anyone else is dropped, so a stranger's changes nothing.
    members: HashMap<PublicKey, Member>,
    /// Of anyone whose events are stored, as it may become a member.
    catalogs: HashMap<PublicKey, Digest>,
    changes: BTreeMap<u64, PublicKey>,
    /// The members, by when they joined.
    joinings: BTreeMap<u64, PublicKey>,
    /// Counts changes and joinings.
    clock: u64,
}

pub struct FollowGraph {
    state: Mutex<State>,
    /// Names this run of the agent, because the clock starts again with each.
    pub(super) epoch: String,
    pub(super) news: watch::Sender<()>,
    /// Signals that agents have come within reach.
    pub(super) newcomers: watch::Sender<()>,
    /// Cancelled when another agent first asks about the graph.
    pub(crate) has_followers: CancellationToken,
    pub(super) routes_are_stale: Notify,
    pub(super) rebuilding: tokio::sync::Mutex<()>,
    pub(super) fetching: tokio::sync::Mutex<()>,
}

impl FollowGraph {
    pub fn new(graph: Graph) -> Self {
        let members = HashMap::from_iter([(graph.own_key, Member::default())]);
        let state = State {
            graph,
            members,
            catalogs: HashMap::default(),
            changes: BTreeMap::new(),
            joinings: BTreeMap::new(),
            clock: 0,
        };
        Self {
            state: Mutex::new(state),
            epoch: random_nonce(),
            news: watch::Sender::new(()),
            newcomers: watch::Sender::new(()),
            has_followers: CancellationToken::new(),
            routes_are_stale: Notify::new(),
            rebuilding: Default::default(),
            fetching: Default::default(),
        }
    }

    pub(crate) fn set_contacts(
        &self,
        follows: BTreeMap<PublicKey, Address>,
        fixed_routes: BTreeMap<Prefix, PeerId>,
    ) {
        let graph = &mut self.state.lock().graph;
        graph.follows = follows;
        graph.fixed_routes = fixed_routes;
    }

    pub fn graph(&self) -> Graph {
        self.state.lock().graph.clone()
    }

    /// Makes the table's agents the members, and gives those that are new.
    pub(super) fn admit(&self, table: &RouteTable) -> Vec<PublicKey> {
        let State { graph, members, changes, joinings, clock, .. } = &mut *self.state.lock();
        for (key, left) in members.extract_if(|key, _| !table.is_member(key)) {
            changes.remove(&left.changed_at);
            joinings.remove(&left.joined_at);
            graph.lists.remove(&key);
            graph.notices.remove(&key);
        }
        let keys = table.agents().map(|(key, _)| *key);
        let joined: Vec<_> = keys.filter(|key| !members.contains_key(key)).collect();
        for key in &joined {
            *clock += 1;
            joinings.insert(*clock, *key);
            members.insert(*key, Member { joined_at: *clock, ..Member::default() });
        }
        if !joined.is_empty() {
            self.newcomers.send_replace(());
        }
        joined
    }

    pub(crate) fn followed_among(
        &self,
        owner: &PublicKey,
        keys: impl Iterator<Item = PublicKey>,
    ) -> Vec<PublicKey> {
        let graph = &self.state.lock().graph;
        let list = graph.lists.get(owner);
        keys.filter(|key| match *owner == graph.own_key {
            true => graph.follows.contains_key(key),
            false => list.is_some_and(|list| list.follows(key)),
        })
        .collect()
    }

    pub fn is_member(&self, key: &PublicKey) -> bool {
        self.state.lock().members.contains_key(key)
    }

    /// The first members to have joined after `clock`, each with when it did.
    pub(super) fn joined_since(&self, clock: u64, most: usize) -> Vec<(u64, PublicKey)> {
        let state = self.state.lock();
        state.joinings.range(clock + 1..).take(most).map(|(at, key)| (*at, *key)).collect()
    }

    pub(super) fn lacks_list(&self, key: &PublicKey, offered: ListVersion) -> bool {
        self.state.lock().members.get(key).is_some_and(|member| offered.beats(member.list))
    }

    /// The `created_at` of the last list that this agent had, even if it was deleted since.
    pub(crate) fn own_list_time(&self) -> Option<u64> {
        let state = self.state.lock();
        Some(state.members.get(&state.graph.own_key)?.list?.created_at)
    }

    /// Takes a stored follow list, if it is a member's latest.
    pub(crate) fn take_list(&self, event: &Event) {
        let key = event.pubkey;
        let version = ListVersion { created_at: event.created_at, id: event.id };
        if !self.lacks_list(&key, version) {
            return;
        }
        let list = Arc::new(FollowList::new(key, FollowList::entries(event)));
        self.change(key, |member, graph| {
            version.beats(member.list).then(|| {
                member.list = Some(version);
                graph.lists.insert(key, list.clone()) != Some(list)
            })
        });
    }

    pub(super) fn drop_list(&self, key: PublicKey) {
        self.change(key, |member, graph| {
            member.list.take().map(|_| graph.lists.remove(&key).is_some())
        });
    }

    /// Takes a notice, if it is a member's latest and really that member's.
    pub(super) fn take_notice(&self, event: Arc<Event>) {
        let key = event.pubkey;
        let Some((serial, notice)) = notice::read(&event) else { return };
        let is_later = |member: &Member| serial > member.notice_serial;
        let is_wanted = self.state.lock().members.get(&key).is_some_and(is_later);
        if !is_wanted || Event::clone(&event).verify().is_err() {
            return;
        }
        let notice = Arc::new(notice);
        self.change(key, |member, graph| {
            is_later(member).then(|| {
                member.notice = Some(event);
                member.notice_serial = serial;
                graph.notices.insert(key, notice.clone()) != Some(notice)
            })
        });
    }

    pub fn catalog_of(&self, key: &PublicKey) -> Option<Digest> {
        self.state.lock().catalogs.get(key).copied()
    }

    pub fn authors_of_catalogs(&self) -> Vec<PublicKey> {
        self.state.lock().catalogs.keys().copied().collect()
    }

    pub fn set_catalog(&self, key: PublicKey, digest: Option<Digest>) {
        let old = match digest {
            Some(digest) => self.state.lock().catalogs.insert(key, digest),
            None => self.state.lock().catalogs.remove(&key),
        };
        self.change(key, |_, _| (old != digest).then_some(false));
    }

    pub(super) fn own_notice(&self) -> Option<(u64, Arc<LinkNotice>)> {
        let State { graph, members, .. } = &*self.state.lock();
        let notice = graph.notices.get(&graph.own_key)?.clone();
        Some((members.get(&graph.own_key)?.notice_serial, notice))
    }

    /// `apply` gives `None` if it changed nothing, and otherwise whether the routes may differ.
    fn change(&self, key: PublicKey, apply: impl FnOnce(&mut Member, &mut Graph) -> Option<bool>) {
        let State { graph, members, changes, clock, .. } = &mut *self.state.lock();
        let Some(member) = members.get_mut(&key) else { return };
        let Some(alters_routes) = apply(member, graph) else { return };
        *clock += 1;
        changes.remove(&std::mem::replace(&mut member.changed_at, *clock));
        changes.insert(*clock, key);
        self.news.send_replace(());
        if alters_routes {
            self.routes_are_stale.notify_one();
        }
    }

    pub(super) fn entry(&self, key: PublicKey) -> Option<Entry> {
        let state = self.state.lock();
        let member = state.members.get(&key)?;
        Some(Entry {
            key,
            list: member.list,
            notice: member.notice.clone(),
            catalog: state.catalogs.get(&key).copied(),
        })
    }

    /// The first member to have changed after `clock`, and when it did.
    pub(super) fn next_change(&self, clock: u64) -> Option<(u64, PublicKey)> {
        let state = self.state.lock();
        state.changes.range(clock.checked_add(1)?..).next().map(|(at, key)| (*at, *key))
    }
}
