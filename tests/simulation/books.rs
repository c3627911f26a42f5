//! What must hold of the agents' books.

use std::collections::BTreeMap;

use stoa::{Agent, Amount, IntentState, LedgerEntry, PeerBalance};
use stoa_identity::Digest;

use crate::node::Node;
use crate::world::World;

pub(crate) fn account(at: &Node, of: &Node) -> PeerBalance {
    at.agent().books().peers.into_iter().find(|account| account.peer == of.name).unwrap()
}

pub(crate) fn sum<'a>(amounts: impl IntoIterator<Item = &'a Amount>) -> u64 {
    amounts.into_iter().map(|amount| amount.units()).sum()
}

pub(crate) async fn journal(agent: &Agent) -> Vec<LedgerEntry> {
    let mut entries: Vec<LedgerEntry> = Vec::new();
    loop {
        let page = agent.history(entries.last().map_or(0, |last| last.id), None).await.unwrap();
        if page.is_empty() {
            return entries;
        }
        entries.extend(page);
    }
}

/// At any moment. A run lies within one day.
pub(crate) fn check_spending(world: &World) {
    for node in &world.nodes {
        let spent = node.agent().books().spent.units();
        assert!(spent <= node.spend_per_day, "{} has spent {spent}", node.name);
    }
}

/// Watches that no peer owes more than its credit limit, but for refunds that were asked for.
#[derive(Default)]
pub(crate) struct CreditWatch {
    /// By agent and peer: all that the agent had been refunded when that peer was last within its limit.
    refunded_before: BTreeMap<(&'static str, String), Amount>,
}

impl CreditWatch {
    /// At any moment.
    pub(crate) fn check(&mut self, node: &Node, is_withdrawing: bool) {
        let books = node.agent().books();
        for peer in books.peers {
            let excess = peer.balance + i128::from(peer.held) - i128::from(peer.credit_limit);
            let before = self.refunded_before.entry((node.name, peer.peer.clone())).or_default();
            if excess <= 0 {
                *before = books.refunded;
            }
            let arriving = if is_withdrawing { peer.held } else { Amount::ZERO };
            let refunds = books.refunded.excess_over(*before).saturating_add(arriving);
            assert!(excess <= refunds.into(), "at {}: {peer:?}", node.name);
        }
    }
}

/// After a quiet spell, nothing is under way, and both ends of each link agree.
pub(crate) fn check_links(world: &World) {
    for node in &world.nodes {
        for peer in node.agent().books().peers {
            let is_quiet =
                peer.held.is_zero() && peer.unconfirmed.is_zero() && peer.pending.is_none();
            assert!(is_quiet && !peer.flagged, "at {}: {peer:?}", node.name);
            let theirs = account(world.named(&peer.peer), node);
            assert_eq!(peer.balance, -theirs.balance, "{peer:?} {theirs:?}");
        }
    }
}

/// After a quiet spell, all that was spent has been earned, has come back, or is kept for its payer.
pub(crate) fn check_nothing_is_lost(world: &World) {
    let mut spent = 0;
    let mut found = 0;
    for node in &world.nodes {
        let books = node.agent().books();
        assert_eq!(sum(books.peers.iter().map(|peer| &peer.written_off)), 0, "{books:?}");
        spent += books.spent.units();
        found += sum(books.earned.values()) + books.refunded.units();
        found += sum(books.prepaid.values()) + sum(books.escrow.values());
    }
    assert_eq!(spent, found);
}

/// Once every agreed price has lapsed.
pub(crate) async fn check_no_escrow(world: &World) {
    for node in &world.nodes {
        let escrow = node.agent().books().escrow;
        let mut intents = node.host.enter(node.agent().intents()).await.unwrap();
        intents.retain(|it| ![IntentState::Done, IntentState::Failed].contains(&it.state));
        assert!(escrow.is_empty(), "at {}: {escrow:?}, with these open: {intents:?}", node.name);
    }
}

pub(crate) async fn audit(world: &World) {
    for node in &world.nodes {
        let faults = node.host.enter(node.agent().audit()).await.unwrap();
        assert_eq!(faults, [""; 0], "at {}", node.name);
    }
}

/// Of every entry of every journal, with its time, its keys and its reason.
pub(crate) async fn hash(world: &World) -> String {
    let mut text = String::new();
    for node in &world.nodes {
        text += &format!("{:?}", journal(&node.agent()).await);
    }
    Digest::of(&[text.as_bytes()]).to_string()[..16].to_owned()
}
