//! A negotiation among many, which a broker runs by rounds of votes.

use serde::Deserialize;
use serde_json::Value;
use stoa_identity::did::Did;
use stoa_seams::TimestampMs;

use super::{Message, Negotiation, NegotiationError, Phase, Proposal, Status};

const MAX_PARTICIPANTS: usize = 20;
/// So that a group of strangers still has a vote each.
const LEAST_WEIGHT: f64 = 0.01;

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Voting {
    #[default]
    Unanimous,
    Majority,
    Weighted,
}

/// What an OFFER's proposal says, if it is for a group.
#[derive(Debug, Clone, Deserialize)]
pub struct GroupTerms {
    pub participants: Vec<Did>,
    #[serde(default)]
    voting_mechanism: Voting,
    convergence_threshold: Option<f64>,
}

#[derive(Debug, Clone)]
struct Member {
    did: Did,
    weight: f64,
    vote: Option<(Phase, Option<Proposal>)>,
}

#[derive(Debug, Clone)]
pub struct Group {
    /// Holds the rounds, the times and the standing proposal.
    state: Negotiation,
    initiator: Did,
    voters: Vec<Member>,
    voting: Voting,
    threshold: f64,
}

/// The median price and latency, and every item that anyone listed under a term.
fn synthesis(standing: &Proposal, views: &[&Proposal]) -> Proposal {
    let (mut prices, mut latencies): (Vec<_>, Vec<_>) =
        views.iter().map(|view| (view.price, view.latency_ms)).unzip();
    prices.sort_unstable();
    latencies.sort_unstable_by(f64::total_cmp);
    let mut next = Proposal {
        price: prices[prices.len() / 2],
        latency_ms: latencies[latencies.len() / 2],
        ..standing.clone()
    };
    for (name, value) in views.iter().flat_map(|view| &view.terms) {
        if let (Value::Array(known), Value::Array(items)) =
            (next.terms.entry(name).or_insert(value.clone()), value)
        {
            known
                .extend(Vec::from_iter(items.iter().filter(|item| !known.contains(item)).cloned()));
        }
    }
    if next.check().is_ok() { next } else { Proposal { terms: standing.terms.clone(), ..next } }
}

/// A larger group has fewer rounds.
pub(super) fn most_rounds(asked: u32, participants: usize) -> u32 {
    asked.min((MAX_PARTICIPANTS / participants) as u32).max(1)
}

impl Group {
    pub fn open(
        offer: &Message,
        terms: GroupTerms,
        initiator: &Did,
        trust: impl Fn(&Did) -> f64,
        now: TimestampMs,
    ) -> Result<Self, NegotiationError> {
        let GroupTerms { participants, voting_mechanism: voting, convergence_threshold } = terms;
        let count = participants.len();
        if !(2..=MAX_PARTICIPANTS).contains(&count)
            || participants.iter().collect::<std::collections::HashSet<_>>().len() < count
        {
            return Err(NegotiationError::Invalid(format!(
                "a group has from 2 to {MAX_PARTICIPANTS} different participants"
            )));
        }
        let mut state = Negotiation::open(offer, now)?;
        state.constraints.max_rounds = most_rounds(state.constraints.max_rounds, count);
        let voter = |did: Did| Member {
            weight: if voting == Voting::Weighted { trust(&did).max(LEAST_WEIGHT) } else { 1.0 },
            vote: (did == *initiator).then_some((Phase::Accept, None)),
            did,
        };
        let usual =
            if voting == Voting::Weighted { state.constraints.convergence_threshold } else { 0.0 };
        let voters = participants.into_iter().map(voter).collect();
        let threshold = convergence_threshold.unwrap_or(usual);
        Ok(Self { state, initiator: initiator.clone(), voters, voting, threshold })
    }

    pub fn status(&self) -> Status {
        self.state.status
    }

    pub fn deadline(&self) -> TimestampMs {
        self.state.deadline()
    }

    pub fn id(&self) -> &str {
        &self.state.id
    }

    pub fn proposal(&self) -> &Proposal {
        self.state.proposal()
    }

    pub fn initiator(&self) -> &Did {
        &self.initiator
    }

    /// The others that have accepted the standing proposal.
    pub fn supporters(&self) -> impl Iterator<Item = &Did> {
        let accepting =
            self.voters.iter().filter(|voter| matches!(voter.vote, Some((Phase::Accept, _))));
        accepting.map(|voter| &voter.did).filter(|did| **did != self.initiator)
    }

    /// Everyone who hears of it.
    pub fn members(&self) -> impl Iterator<Item = &Did> {
        self.voters
            .iter()
            .map(|voter| &voter.did)
            .filter(|did| **did != self.initiator)
            .chain([&self.initiator])
    }

    /// Gives what the broker then tells everyone, if anything.
    pub fn vote(
        &mut self,
        from: &Did,
        message: &Message,
        now: TimestampMs,
    ) -> Result<Option<Message>, NegotiationError> {
        if self.state.status != Status::Open || now > self.state.deadline() {
            return Err(NegotiationError::Invalid("the round is over".into()));
        }
        if message.phase == Phase::Abort && *from == self.initiator {
            return Ok(Some(self.end(Status::Ended(Phase::Abort), Phase::Abort)));
        }
        let voter = self.voters.iter_mut().find(|voter| {
            voter.did == *from && voter.vote.is_none() && message.round == self.state.round
        });
        let voter = voter.ok_or_else(|| {
            NegotiationError::Invalid(format!(
                "each participant has one vote in round {}",
                self.state.round
            ))
        })?;
        message.proposal.as_ref().map_or(Ok(()), Proposal::check)?;
        // To accept other terms is to counter.
        let is_same = message
            .proposal
            .as_ref()
            .is_none_or(|proposal| proposal.binds_like(self.state.proposal()));
        voter.vote = Some((
            if message.phase == Phase::Accept && !is_same { Phase::Counter } else { message.phase },
            message.proposal.clone(),
        ));
        Ok(self.tick(now))
    }

    fn is_carried(&self) -> bool {
        let worth = |voter: &Member| match voter.vote {
            Some((Phase::Accept, _)) => voter.weight,
            Some((Phase::Abstain, _)) if self.voting == Voting::Weighted => voter.weight / 2.0,
            _ => 0.0,
        };
        let score = self.voters.iter().map(worth).sum::<f64>()
            / self.voters.iter().map(|voter| voter.weight).sum::<f64>();
        match self.voting {
            Voting::Unanimous => score >= 1.0,
            Voting::Majority => score > 0.5 && score >= self.threshold,
            Voting::Weighted => score > 0.0 && score >= self.threshold,
        }
    }

    fn end(&mut self, status: Status, phase: Phase) -> Message {
        self.state.status = status;
        self.state.message(phase, Some(self.state.proposal().clone()))
    }

    /// Closes the round once it is decided, complete or late. Silence is a no.
    pub fn tick(&mut self, now: TimestampMs) -> Option<Message> {
        let is_closed =
            now > self.state.deadline() || self.voters.iter().all(|voter| voter.vote.is_some());
        match self.state.status {
            Status::Open if self.is_carried() => {
                return Some(self.end(Status::Agreed, Phase::Accept));
            }
            Status::Open if is_closed => {}
            _ => return None,
        }
        let standing = self.state.proposal();
        let votes = self.voters.iter().filter_map(|voter| voter.vote.as_ref());
        let views: Vec<_> = votes
            .filter_map(|(phase, proposal)| {
                proposal.as_ref().or((*phase == Phase::Accept).then_some(standing))
            })
            .collect();
        if views.is_empty()
            || self.state.round >= self.state.constraints.max_rounds
            || now > self.state.ends_at
        {
            return Some(self.end(Status::Ended(Phase::Abort), Phase::Abort));
        }
        let counter = self.state.message(Phase::Counter, Some(synthesis(standing, &views)));
        self.state.round = counter.round;
        self.state.standing.1 = counter.proposal.clone()?;
        self.state.round_ends_at = now + self.state.constraints.round_timeout();
        self.voters.iter_mut().for_each(|voter| voter.vote = None);
        Some(counter)
    }
}
