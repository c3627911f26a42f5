//! Trust, from jobs and ratings.

#![cfg(test)]

mod common;

use common::{NOW, World};
use serde_json::json;
use stoa_identity::{Draft, Keys, PublicKey, kind};
use stoa_market::{CapabilityId, Endorsement, Flag, Marks, Observation, Rating};
use stoa_routing::{Address, FollowList};
use stoa_seams::Timestamp;

impl World {
    fn follow(&mut self, key: PublicKey) {
        self.graph.follows.insert(key, Address::of_key(&key));
    }

    fn list(&mut self, owner: &Keys, followed: &[Keys]) {
        let entries =
            followed.iter().map(|keys| (keys.public_key(), Address::of_key(&keys.public_key())));
        self.graph
            .lists
            .insert(owner.public_key(), FollowList::new(owner.public_key(), entries).into());
    }

    fn rate(&mut self, rater: &Keys, subject: PublicKey, mark: f64) {
        self.say(rater, Rating::draft(subject, Marks::all(mark)).unwrap());
    }

    fn score(&self, agent: PublicKey) -> f64 {
        self.reputations().of(&agent).score
    }
}

fn crowd(count: usize) -> Vec<Keys> {
    (0..count).map(|_| Keys::generate()).collect()
}

#[test]
fn the_dimensions_have_the_specifications_weights_and_decay() {
    let mut world = World::new();
    let subjects = crowd(5);
    let own = world.own.clone();
    for (subject, dimension) in
        subjects.iter().zip(["reliability", "honesty", "competence", "timeliness"])
    {
        let marks = serde_json::from_value(json!({ dimension: 1.0 })).unwrap();
        world.say(&own, Rating::draft(subject.public_key(), marks).unwrap());
    }
    let month_old =
        Rating::draft(subjects[4].public_key(), Marks::all(1.0)).unwrap().at(NOW - 30 * 86_400);
    world.say(&own, month_old);
    // The operator's rating weighs 10, against a doubt of 0.5.
    let scores = subjects.iter().map(|subject| (world.score(subject.public_key()) * 105.0).round());
    assert_eq!(Vec::from_iter(scores), [35.0, 35.0, 20.0, 10.0, 50.0]);
}

#[test]
fn an_agent_that_mostly_fails_is_flagged() {
    let mut world = World::new();
    let provider = Keys::generate().public_key();
    assert_eq!(world.reputations().of(&provider).flags, [Flag::Unrated]);
    for succeeded in [true, false, false, false, false] {
        world.experience.add(
            provider,
            Observation {
                at: Timestamp::from_seconds(NOW),
                succeeded,
                was_on_time: succeeded,
                was_honest: succeeded,
            },
        );
    }
    assert_eq!(world.reputations().of(&provider).flags, [Flag::LowTrust, Flag::LowSuccess]);
}

#[test]
fn a_rating_counts_for_less_with_distance_and_for_nothing_about_oneself() {
    let mut world = World::new();
    let raters = crowd(3);
    let subjects = crowd(3);
    world.follow(raters[0].public_key());
    world.list(&raters[0], &raters[1..2]);
    for (rater, subject) in raters.iter().zip(&subjects) {
        world.rate(rater, subject.public_key(), 1.0);
    }
    world.rate(&raters[0], raters[0].public_key(), 1.0);
    let scores = subjects
        .iter()
        .chain(&raters[..1])
        .map(|agent| (world.score(agent.public_key()) * 100.0).round());
    assert_eq!(Vec::from_iter(scores), [50.0, 33.0, 0.0, 0.0]);
}

#[test]
fn a_thousand_new_keys_that_rate_each_other_gain_no_trust() {
    let mut world = World::new();
    let ring = crowd(1000);
    let friend = Keys::generate();
    world.follow(friend.public_key());
    for (at, member) in ring.iter().enumerate() {
        let next = [1, 2, 3].map(|step| ring[(at + step) % ring.len()].clone());
        world.list(member, &next);
        next.iter().for_each(|other| world.rate(member, other.public_key(), 1.0));
        world.rate(member, friend.public_key(), 1.0);
    }
    let highest = |world: &World| {
        let reputations = world.reputations();
        ring.iter()
            .chain([&friend])
            .map(|keys| reputations.of(&keys.public_key()).score)
            .fold(0.0, f64::max)
    };
    assert_eq!(highest(&world), 0.0);

    // Even once a follow lets them all in, they share its voice, and cannot praise it with that.
    world.list(&friend, &ring);
    assert!(highest(&world) < 0.01, "{}", highest(&world));
    assert_eq!(world.score(friend.public_key()), 0.0);
}

#[test]
fn only_signed_endorsements_of_the_present_version_are_shown() {
    let mut world = World::new();
    let [follow, stale, forged] = [(); 3].map(|()| Keys::generate());
    let provider =
        world.offer("text.trim", json!({ "quality": { "verified_by": [forged.public_key()] } }));
    world.follow(follow.public_key());
    let id = CapabilityId::parse("text.trim@v1").unwrap();
    for (endorser, version) in [(&follow, "1.0"), (&stale, "1.1")] {
        world.say(
            endorser,
            Endorsement { provider, id: id.clone(), version: version.into() }.draft(),
        );
    }
    world.say(&forged, Draft::new(kind::ENDORSEMENT, "").tag(["d", "nonsense"]));
    let found = world.find(json!({})).remove(0);
    assert_eq!(found.metadata["quality"]["verified_by"], json!([follow.public_key()]));
    assert_eq!(found.endorsement, 0.5);
}
