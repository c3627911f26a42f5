//! One seller's conduct in a group. Its strategy advises, and its floor has the last word.

use stoa_identity::did::Did;
use stoa_settlement::Amount;

use super::{Message, Move, Phase, Proposal, Role, Strategy, Turn};
use crate::ainp::{Payee, split};

/// A price by which a share is measured.
const WHOLE: Amount = Amount::new(1_000_000);

pub struct Voter {
    pub did: Did,
    /// How many share the price equally, unless the terms have an `incentive_split`.
    pub sellers: usize,
    /// What it would ask of one buyer. `None` if it sells nothing that fits.
    pub offer: Option<Proposal>,
    pub floor: Amount,
}

impl Voter {
    /// The least that it gets of a price, under a proposal's terms.
    fn part_of(&self, price: Amount, proposal: &Proposal) -> Amount {
        let roles = proposal.term("incentive_split");
        if roles.is_null() {
            return Amount::new(price.units() / self.sellers.max(1) as u64);
        }
        let parts = split(price, roles).unwrap_or_default().into_iter();
        let own = parts.filter(|(payee, _)| matches!(payee, Payee::Other(did) if *did == self.did));
        own.map(|(_, part)| part).fold(Amount::ZERO, Amount::saturating_add)
    }

    /// The group's price at which its own part is `wanted`. `None` if it has no part.
    fn price_for(&self, wanted: Amount, proposal: &Proposal) -> Option<Amount> {
        if proposal.term("incentive_split").is_null() || wanted.is_zero() {
            return wanted.checked_mul(self.sellers as u64);
        }
        let share = Some(self.part_of(WHOLE, proposal).units()).filter(|share| *share > 0)?;
        Some(Amount::new(wanted.checked_mul(WHOLE.units())?.units().div_ceil(share)))
    }

    /// Its answer to the group's standing proposal. `None` to abstain.
    pub fn vote(&self, standing: &Message, strategy: &dyn Strategy) -> Option<Message> {
        let theirs = standing.proposal.as_ref()?;
        let mut opening = self.offer.clone().unwrap_or_else(|| Proposal::new(0));
        opening.price = self.price_for(opening.price, theirs)?;
        if let Some(roles) = theirs.terms.get("incentive_split") {
            opening.terms.insert("incentive_split".into(), roles.clone());
        }
        let limit = self.price_for(self.floor, theirs)?;
        let turn = Turn {
            role: Role::Seller,
            limit,
            opening: &opening,
            theirs,
            round: standing.round,
            max_rounds: super::group::most_rounds(
                standing.constraints.max_rounds,
                self.sellers + 1,
            ),
        };
        let can_keep = self.part_of(theirs.price, theirs) >= self.floor
            && (opening.is_encrypted() || !theirs.is_encrypted());
        let (phase, proposal) = match strategy.respond(&turn) {
            Move::Accept if can_keep => (Phase::Accept, Some(theirs.clone())),
            Move::Reject => (Phase::Reject, None),
            // It has nothing of its own to propose.
            Move::Counter(counter) if self.offer.is_none() && counter == opening => return None,
            Move::Accept => (Phase::Counter, Some(Proposal { price: limit, ..opening })),
            Move::Counter(counter) => {
                (Phase::Counter, Some(Proposal { price: counter.price.max(limit), ..counter }))
            }
        };
        Some(Message { phase, proposal, reason: None, ..standing.clone() })
    }
}
