//! Trust, from what this agent saw and from ratings. docs/market.md gives the formula.

use std::collections::VecDeque;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::PublicKey;
use stoa_routing::Graph;
use stoa_seams::Timestamp;
use stoa_seams::hash::HashMap;

use crate::voices::Voices;
use crate::{Marks, Registry};

const WEIGHTS: [f64; 4] = [0.35, 0.35, 0.20, 0.10];
const DAILY_DECAY: f64 = 0.977;
const LOW_TRUST: f64 = 0.3;
const REMEMBERED_JOBS: usize = 100;
/// Every agent starts with this much evidence of nothing, so that a new key has no trust.
const DOUBT: f64 = 0.5;
/// The operator's own rating counts as this many jobs.
const OWN_RATING: f64 = 10.0;
/// A job that this agent has only brokered counts as this much of one of its own, and all such jobs of
/// one seller as at most so many, because a seller can be its own buyer.
const BROKERED_JOB: f64 = 0.5;
const MOST_BROKERED: f64 = 5.0;
/// A voice is shared among an agent's ratings past this many.
const RATINGS_AT_FULL_VOICE: usize = 20;

/// What marks an agent or a capability as doubtful.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Flag {
    /// Nothing is known of the agent.
    Unrated,
    /// Its trust is under 0.3.
    LowTrust,
    /// Fewer than half of its last 100 jobs succeeded.
    LowSuccess,
    /// The description is far from those of capabilities with like names.
    Outlier,
    /// The vector that it advertises is far from its own description.
    Misleading,
    /// It has sent over 1,000 messages in a minute.
    Flooding,
    /// More than three advertisers come from its address.
    Cloned,
}

/// Each from 0 to 1.
#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
#[schemars(extend("additionalProperties" = { "type": "number" }))]
pub struct Dimensions {
    /// It finishes what it takes on.
    pub reliability: f64,
    /// It does and charges what it says.
    pub honesty: f64,
    /// Its results are good.
    pub competence: f64,
    /// It is as quick as it says.
    pub timeliness: f64,
}

/// How far this agent trusts another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Trust {
    /// From 0 to 1: the weighted dimensions, decayed since `last_updated`.
    pub score: f64,
    /// Before decay.
    pub dimensions: Dimensions,
    /// What is left of the score after a day.
    pub decay_rate: f64,
    /// Milliseconds since 1970.
    pub last_updated: u64,
    /// Doubts.
    pub flags: Vec<Flag>,
}

/// One job that this agent gave another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Observation {
    pub at: Timestamp,
    pub succeeded: bool,
    pub was_on_time: bool,
    /// It asked no more than it had said, and did not take money for nothing.
    pub was_honest: bool,
}

impl Observation {
    fn marks(&self) -> Marks {
        // A job that fails and is not charged for says nothing of honesty.
        let honesty = (self.succeeded || !self.was_honest).then_some(self.was_honest);
        Marks {
            honesty: honesty.map(f64::from),
            timeliness: Some(self.was_on_time.into()),
            ..Marks::all(self.succeeded.into())
        }
    }
}

/// The last jobs given to each agent.
#[derive(Default, Clone)]
pub struct Experience(HashMap<PublicKey, VecDeque<Observation>>);

impl Experience {
    pub fn add(&mut self, provider: PublicKey, observation: Observation) {
        let seen = self.0.entry(provider).or_default();
        seen.truncate(REMEMBERED_JOBS - 1);
        seen.push_front(observation);
    }
}

#[derive(Default, Clone)]
struct Evidence {
    marks: [f64; 4],
    weights: [f64; 4],
    /// Times are averaged by weight, so that a faint voice cannot make old news fresh.
    weighted_time: f64,
    weight: f64,
    fails_mostly: bool,
    /// The ratings' weighted distance from a half, and their weight.
    praise: f64,
    praise_weight: f64,
    last_job: Option<Observation>,
    has_cheated: bool,
}

/// What is known of an agent, apart from how often its jobs have failed.
#[derive(Debug, Default, Clone, Copy)]
pub struct Standing {
    /// By ratings alone, from -0.5 to 0.5. An agent that nobody has rated has 0.
    pub opinion: f64,
    pub last_job: Option<Observation>,
    /// It has asked more than it had said, or kept money for nothing.
    pub has_cheated: bool,
}

impl Evidence {
    fn add(&mut self, marks: Marks, weight: f64, at: u64) {
        for (dimension, mark) in marks.in_order().into_iter().enumerate() {
            self.marks[dimension] += mark.map_or(0.0, |mark| mark * weight);
            self.weights[dimension] += mark.map_or(0.0, |_| weight);
        }
        self.weighted_time += weight * at as f64;
        self.weight += weight;
    }
}

/// What is known of every agent, at one time.
#[derive(Default)]
pub struct Reputations {
    evidence: HashMap<PublicKey, Evidence>,
    /// The scores of those that have done brokered jobs, as they are without them.
    unbrokered: HashMap<PublicKey, f64>,
    pub(crate) voices: Voices,
    now: Timestamp,
}

impl Reputations {
    pub fn assess(
        graph: &Graph,
        experience: &Experience,
        registry: &Registry,
        now: Timestamp,
    ) -> Self {
        let voices = if registry.has_opinions() { Voices::of(graph) } else { Voices::default() };
        let mut evidence = HashMap::<PublicKey, Evidence>::default();
        for (provider, seen) in &experience.0 {
            let known = evidence.entry(*provider).or_default();
            let latest = seen.iter().map(|job| job.at).max().unwrap_or(now).min(now).seconds();
            for job in seen {
                known.add(job.marks(), 1.0, latest);
            }
            known.last_job = seen.front().copied();
            known.has_cheated = seen.iter().any(|job| !job.was_honest);
            known.fails_mostly = 2 * seen.iter().filter(|job| job.succeeded).count() < seen.len();
        }
        for (rater, ratings) in registry.ratings() {
            let share = match *rater == graph.own_key {
                true => OWN_RATING,
                false => (RATINGS_AT_FULL_VOICE as f64 / ratings.len() as f64).min(1.0),
            };
            for rating in ratings.iter().filter(|rating| rating.subject != graph.own_key) {
                let weight = share * voices.about(&rating.subject, rater);
                if weight > 0.0 {
                    let known = evidence.entry(rating.subject).or_default();
                    known.add(rating.marks, weight, rating.at.min(now.seconds()));
                    for (mark, share) in rating.marks.in_order().into_iter().zip(WEIGHTS) {
                        known.praise += mark.map_or(0.0, |mark| (mark - 0.5) * share * weight);
                    }
                    known.praise_weight += weight;
                }
            }
        }
        Self { evidence, unbrokered: HashMap::default(), voices, now }
    }

    /// Adds the jobs that others have paid for through this agent's broker.
    pub fn with_brokered(mut self, jobs: &Experience) -> Self {
        for (seller, seen) in &jobs.0 {
            self.unbrokered.insert(*seller, self.score(seller));
            let weight = BROKERED_JOB.min(MOST_BROKERED / seen.len() as f64);
            let latest = seen.iter().map(|job| job.at).max().unwrap_or(self.now).min(self.now);
            let known = self.evidence.entry(*seller).or_default();
            seen.iter().for_each(|job| known.add(job.marks(), weight, latest.seconds()));
        }
        self
    }

    /// By what nobody can buy: this agent's own jobs, and ratings.
    pub fn unbrokered_score(&self, agent: &PublicKey) -> f64 {
        self.unbrokered.get(agent).copied().unwrap_or_else(|| self.score(agent))
    }

    pub fn of(&self, agent: &PublicKey) -> Trust {
        let known = self.evidence.get(agent).cloned().unwrap_or_default();
        let values: [f64; 4] =
            std::array::from_fn(|at| known.marks[at] / (known.weights[at] + DOUBT));
        let updated = if known.weight > 0.0 { known.weighted_time / known.weight } else { 0.0 };
        let days = (self.now.seconds() as f64 - updated).max(0.0) / 86_400.0;
        let fresh: f64 = values.iter().zip(WEIGHTS).map(|(value, weight)| value * weight).sum();
        let score = fresh * DAILY_DECAY.powf(days);
        let flags = [
            (Flag::Unrated, known.weight == 0.0),
            (Flag::LowTrust, known.weight > 0.0 && score < LOW_TRUST),
            (Flag::LowSuccess, known.fails_mostly),
        ];
        let [reliability, honesty, competence, timeliness] = values;
        Trust {
            score,
            dimensions: Dimensions { reliability, honesty, competence, timeliness },
            decay_rate: DAILY_DECAY,
            last_updated: (updated * 1000.0).round() as u64,
            flags: flags.into_iter().filter_map(|(flag, is_so)| is_so.then_some(flag)).collect(),
        }
    }

    pub fn standing(&self, agent: &PublicKey) -> Standing {
        self.evidence.get(agent).map_or_else(Standing::default, |known| Standing {
            opinion: known.praise / (known.praise_weight + DOUBT),
            last_job: known.last_job,
            has_cheated: known.has_cheated,
        })
    }

    pub(crate) fn score(&self, agent: &PublicKey) -> f64 {
        if self.evidence.contains_key(agent) { self.of(agent).score } else { 0.0 }
    }
}
