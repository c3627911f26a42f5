//! One side's conduct. A strategy advises, and the limit has the last word.

use std::sync::Arc;

use stoa_seams::TimestampMs;
use stoa_settlement::Amount;

use super::{Constraints, Message, Negotiation, NegotiationError, Phase, Proposal, Role, Status};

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
        // A buyer wants its own terms kept, and a seller takes on no burden that it did not offer.
        let has_our_terms = match role {
            Role::Buyer => opening.terms.iter().all(|(name, value)| theirs.term(name) == value),
            Role::Seller => ["evidence_required", "incentive_split"]
                .iter()
                .all(|name| theirs.term(name) == opening.term(name)),
        };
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
        if self.role == Role::Buyer {
            proposal.price <= self.limit
        } else {
            proposal.net() >= self.limit
        }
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
            Move::Accept => self.negotiation.message(Phase::Accept, Some(theirs)),
            Move::Counter(mut counter) => {
                counter.price = if self.role == Role::Buyer {
                    counter.price.min(self.limit)
                } else {
                    counter.price.max(self.limit)
                };
                if !self.allows(&counter) {
                    counter.terms.remove("incentive_split");
                }
                self.negotiation.message(Phase::Counter, Some(counter))
            }
            Move::Reject => self.negotiation.message(Phase::Reject, None),
        };
        if self.negotiation.apply(self.role, &message, now).is_ok() {
            return message;
        }
        self.negotiation.status = Status::Ended(Phase::Reject);
        self.negotiation.message(Phase::Reject, None)
    }
}
