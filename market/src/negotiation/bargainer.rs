//! One side's conduct. A strategy advises, and the limit has the last word.

use std::sync::Arc;

use stoa_seams::TimestampMs;
use stoa_settlement::Amount;

use super::{Constraints, Message, Negotiation, NegotiationError, Phase, Proposal, Role, Status};
use crate::ainp::credits;

/// What a strategy is asked about.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Turn<'a> {
    /// Which side this is.
    pub role: Role,
    /// A seller's floor, or a buyer's ceiling. Nothing that a strategy says can cross it.
    pub limit: Amount,
    /// What this side wanted at first.
    pub opening: &'a Proposal,
    /// What the other side proposes now.
    pub theirs: &'a Proposal,
    /// The round of that proposal.
    pub round: u32,
    /// The last round that may bring a proposal.
    pub max_rounds: u32,
}

/// A strategy's answer.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Move {
    /// Take their proposal.
    Accept,
    /// Propose this in its place.
    Counter(Proposal),
    /// End the negotiation.
    Reject,
}

/// A way to bargain.
pub trait Strategy: Send + Sync + 'static {
    /// Answers the other side's proposal. It must not block.
    fn respond(&self, turn: &Turn<'_>) -> Move;
}

/// Terms that ask nothing of a seller.
const HARMLESS_TERMS: [&str; 3] = ["escrow_required", "escrow_ref", "description"];

/// Names what one side will not sign of the other's proposal, apart from its price. A buyer wants its own
/// terms kept, and a seller takes on no burden that it did not offer.
fn objections(role: Role, opening: &Proposal, theirs: &Proposal) -> Vec<String> {
    let burdens = theirs.terms.keys().filter(|name| !HARMLESS_TERMS.contains(&name.as_str()));
    let at_stake = match role {
        Role::Buyer => Vec::from_iter(opening.terms.keys()),
        Role::Seller => {
            burdens.chain(opening.terms.keys().filter(|it| *it == "capability")).collect()
        }
    };
    let differing = at_stake.into_iter().filter(|name| theirs.term(name) != opening.term(name));
    let mut names = std::collections::BTreeSet::from_iter(differing.cloned());
    let is_too_quick =
        role == Role::Seller && theirs.latency_ms > 0.0 && theirs.latency_ms < opening.latency_ms;
    names.extend(is_too_quick.then(|| "latency_ms".into()));
    names.extend((theirs.is_encrypted() != opening.is_encrypted()).then(|| "privacy".into()));
    names.into_iter().collect()
}

/// Gives way on the price in even steps, reaching its limit by its last turn, and on nothing else.
pub struct Concede;

impl Strategy for Concede {
    fn respond(
        &self,
        &Turn { role, limit, opening, theirs, round, max_rounds }: &Turn<'_>,
    ) -> Move {
        let steps = max_rounds.saturating_sub(2).max(1);
        let price = i128::from(opening.price)
            + (i128::from(limit) - i128::from(opening.price)) * i128::from(round.min(steps))
                / i128::from(steps);
        let price = Amount::clamped(price);
        let is_first_reply = role == Role::Seller && round == 1 && max_rounds > 2;
        let price = if is_first_reply { opening.price } else { price };
        let has_our_terms = objections(role, opening, theirs).is_empty();
        let is_good =
            if role == Role::Buyer { theirs.price <= price } else { theirs.price >= price };
        if has_our_terms && (is_good || round >= max_rounds) {
            return Move::Accept;
        }
        let mut counter = if has_our_terms { theirs.clone() } else { opening.clone() };
        counter.price = price;
        Move::Counter(counter)
    }
}

pub struct Bargainer {
    pub negotiation: Negotiation,
    role: Role,
    limit: Amount,
    opening: Proposal,
    strategy: Arc<dyn Strategy>,
}

impl Bargainer {
    /// With the OFFER to send.
    pub fn buyer(
        id: String,
        mut opening: Proposal,
        ceiling: Amount,
        constraints: Constraints,
        strategy: Arc<dyn Strategy>,
        now: TimestampMs,
    ) -> Result<(Self, Message), NegotiationError> {
        opening.price = opening.price.min(ceiling);
        let offer = Message {
            negotiation_id: id,
            round: 1,
            phase: Phase::Offer,
            proposal: Some(opening.clone()),
            constraints,
            reason: None,
        };
        Ok((
            Self {
                negotiation: Negotiation::open(&offer, now)?,
                role: Role::Buyer,
                limit: ceiling,
                opening,
                strategy,
            },
            offer,
        ))
    }

    /// With the answer to the OFFER.
    pub fn seller(
        offer: &Message,
        opening: Proposal,
        floor: Amount,
        strategy: Arc<dyn Strategy>,
        now: TimestampMs,
    ) -> Result<(Self, Message), NegotiationError> {
        let mut seller = Self {
            negotiation: Negotiation::open(offer, now)?,
            role: Role::Seller,
            limit: floor,
            opening,
            strategy,
        };
        let answer = seller.answer(None, now);
        Ok((seller, answer))
    }

    /// Takes the other side's message, and gives any answer.
    pub fn hear(&mut self, message: &Message, now: TimestampMs) -> Option<Message> {
        let ours = self.negotiation.proposal().clone();
        let other = if self.role == Role::Buyer { Role::Seller } else { Role::Buyer };
        self.negotiation.apply(other, message, now).ok()?;
        (self.negotiation.status == Status::Open).then(|| self.answer(Some(ours), now))
    }

    fn allows(&self, proposal: &Proposal) -> bool {
        let is_within = match self.role {
            Role::Buyer => proposal.price <= self.limit,
            Role::Seller => proposal.net() >= self.limit,
        };
        is_within && self.can_encrypt_for(proposal)
    }

    /// A side says that it can by its opening. A buyer that has asked for it takes nothing less.
    fn can_encrypt_for(&self, proposal: &Proposal) -> bool {
        match self.role {
            Role::Buyer => self.opening.is_encrypted() == proposal.is_encrypted(),
            Role::Seller => self.opening.is_encrypted() || !proposal.is_encrypted(),
        }
    }

    /// It names no limit, which is this side's secret.
    fn rejection_of(&self, theirs: &Proposal) -> Message {
        let reason = match &objections(self.role, &self.opening, theirs)[..] {
            [] => format!("a price of {} credits is not accepted", credits(theirs.price)),
            names => format!("these terms are not accepted: {:.400}", names.join(", ")),
        };
        Message { reason: Some(reason), ..self.negotiation.message(Phase::Reject, None) }
    }

    /// Only the price may differ.
    fn has_converged(&self, ours: &Proposal, theirs: &Proposal) -> bool {
        let low = ours.price.min(theirs.price);
        let high = ours.price.max(theirs.price);
        let score = if high.is_zero() { 1.0 } else { low.units() as f64 / high.units() as f64 };
        // The other side names the threshold, so it may only raise it.
        let threshold = self
            .negotiation
            .constraints
            .convergence_threshold
            .max(Constraints::default().convergence_threshold);
        score >= threshold && Proposal { price: theirs.price, ..ours.clone() }.binds_like(theirs)
    }

    fn answer(&mut self, ours: Option<Proposal>, now: TimestampMs) -> Message {
        let theirs = self.negotiation.proposal().clone();
        let Negotiation { round, constraints, .. } = &self.negotiation;
        let turn = Turn {
            role: self.role,
            limit: self.limit,
            opening: &self.opening,
            theirs: &theirs,
            round: *round,
            max_rounds: constraints.max_rounds,
        };
        let is_near =
            ours.is_some_and(|ours| self.has_converged(&ours, &theirs)) && self.allows(&theirs);
        let mut advice = if is_near { Move::Accept } else { self.strategy.respond(&turn) };
        let may_counter = *round < constraints.max_rounds;
        // Escrow is filled by the buyer's own ACCEPT, so a seller leaves the last word to it.
        let defers =
            self.role == Role::Seller && theirs.term("escrow_required") == true && may_counter;
        if advice == Move::Accept && (defers || !self.allows(&theirs)) {
            advice = Move::Counter(theirs.clone());
        }
        let message = match advice {
            Move::Accept => self.negotiation.message(Phase::Accept, Some(theirs.clone())),
            Move::Counter(mut counter) => {
                counter.price = if self.role == Role::Buyer {
                    counter.price.min(self.limit)
                } else {
                    counter.price.max(self.limit)
                };
                if !self.can_encrypt_for(&counter) {
                    counter.privacy.clone_from(&self.opening.privacy);
                }
                if !self.allows(&counter) {
                    counter.terms.remove("incentive_split");
                }
                self.negotiation.message(Phase::Counter, Some(counter))
            }
            Move::Reject => self.rejection_of(&theirs),
        };
        if self.negotiation.apply(self.role, &message, now).is_ok() {
            return message;
        }
        self.negotiation.status = Status::Ended(Phase::Reject);
        self.rejection_of(&theirs)
    }
}
