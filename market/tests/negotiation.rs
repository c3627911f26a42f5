//! Negotiations over a network that loses, delays and repeats.

#![cfg(test)]

use std::sync::{Arc, Mutex};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use stoa_identity::did::{Did, DidKey};
use stoa_market::ainp::{Payee, split};
use stoa_market::negotiation::{
    Bargainer, Concede, Constraints, Group, Message, Move, Negotiation, Phase, Proposal, Role,
    Status, Strategy, Turn,
};
use stoa_seams::TimestampMs;

/// Says anything at all.
struct Wild(Mutex<StdRng>);

impl Strategy for Wild {
    fn respond(&self, turn: &Turn<'_>) -> Move {
        let mut random = self.0.lock().unwrap();
        let mut counter = turn.theirs.clone();
        counter.price = random.random_range(0..2000).into();
        if random.random_bool(0.2) {
            counter.terms.insert(
                "incentive_split".into(),
                json!({ "broker": random.random_range(0.0..1.2) }),
            );
        }
        [Move::Accept, Move::Accept, Move::Reject]
            .get(random.random_range(0..10))
            .cloned()
            .unwrap_or(Move::Counter(counter))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stop {
    Broker(Role),
    Party(Role),
}

struct Network {
    random: StdRng,
    loss: f64,
    on_the_way: Vec<(u64, Stop, Message)>,
}

impl Network {
    /// Through JSON, as on the wire.
    fn send(&mut self, now: u64, to: Stop, message: &Message) {
        let message: Message = serde_json::from_value(json!(message)).unwrap();
        for chance in [1.0 - self.loss, self.loss * 3.0] {
            let longest = if self.random.random_bool(self.loss) { 9000 } else { 300 };
            let delay = self.random.random_range(1..longest);
            self.on_the_way.extend(
                self.random.random_bool(chance).then(|| (now + delay, to, message.clone())),
            );
        }
    }

    fn next(&mut self) -> Option<(u64, Stop, Message)> {
        let first = (0..self.on_the_way.len()).min_by_key(|at| self.on_the_way[*at].0)?;
        Some(self.on_the_way.remove(first))
    }
}

/// Gives what the broker would charge for, having checked that both sides said so.
fn haggle(seed: u64, loss: f64, is_wild: bool, (floor, ceiling): (u64, u64)) -> Option<Proposal> {
    let mut network = Network { random: StdRng::seed_from_u64(seed), loss, on_the_way: Vec::new() };
    let strategy: Arc<dyn Strategy> = if is_wild {
        Arc::new(Wild(StdRng::seed_from_u64(!seed).into()))
    } else {
        Arc::new(Concede)
    };
    let constraints = Constraints {
        max_rounds: network.random.random_range(3..12),
        convergence_threshold: network.random.random(),
        ..Constraints::default()
    };
    let mut opening = Proposal::new(network.random.random_range(0..1200));
    opening.terms.insert("escrow_required".into(), network.random.random::<bool>().into());
    let (mut buyer, offer) = Bargainer::buyer(
        "n".into(),
        opening,
        ceiling.into(),
        constraints,
        strategy.clone(),
        TimestampMs::MIN,
    )
    .unwrap();
    let mut seller = None::<Bargainer>;
    let mut broker = None::<Negotiation>;
    let mut said = vec![(Role::Buyer, offer.clone())];
    network.send(0, Stop::Broker(Role::Buyer), &offer);
    while let Some((now, stop, message)) = network.next() {
        assert!(said.len() <= 12, "seed {seed}: it does not end");
        let answer = match (stop, &mut broker, &mut seller) {
            (Stop::Broker(from), known, _) => {
                let is_taken = match known {
                    Some(negotiation) => {
                        negotiation.apply(from, &message, TimestampMs::from_millis(now)).is_ok()
                    }
                    None => Negotiation::open(&message, TimestampMs::from_millis(now))
                        .map(|new| *known = Some(new))
                        .is_ok(),
                };
                if is_taken {
                    network.send(
                        now,
                        Stop::Party(if from == Role::Buyer { Role::Seller } else { Role::Buyer }),
                        &message,
                    );
                }
                None
            }
            (Stop::Party(Role::Buyer), ..) => buyer
                .hear(&message, TimestampMs::from_millis(now))
                .map(|answer| (Role::Buyer, answer)),
            (_, _, Some(seller)) => seller
                .hear(&message, TimestampMs::from_millis(now))
                .map(|answer| (Role::Seller, answer)),
            (_, _, new) => Bargainer::seller(
                &message,
                Proposal::new(floor + 400),
                floor.into(),
                strategy.clone(),
                TimestampMs::from_millis(now),
            )
            .ok()
            .map(|(seller, answer)| {
                *new = Some(seller);
                (Role::Seller, answer)
            }),
        };
        if let Some((role, answer)) = answer {
            network.send(now, Stop::Broker(role), &answer);
            said.push((role, answer));
        }
    }
    for negotiation in [
        Some(&mut buyer.negotiation),
        seller.as_mut().map(|seller| &mut seller.negotiation),
        broker.as_mut(),
    ]
    .into_iter()
    .flatten()
    {
        negotiation.tick(TimestampMs::from_millis(80_000));
        assert_ne!(negotiation.status(), Status::Open, "seed {seed}");
    }
    for (role, proposal) in
        said.iter().filter_map(|(role, message)| Some((role, message.proposal.as_ref()?)))
    {
        let net = split(proposal.price, proposal.term("incentive_split")).unwrap().pop().unwrap().1;
        assert!(
            if *role == Role::Buyer {
                proposal.price.units() <= ceiling
            } else {
                net.units() >= floor
            },
            "seed {seed}"
        );
    }
    let deal = broker.filter(|broker| broker.status() == Status::Agreed)?.proposal().clone();
    let signed_by = |role| {
        said.iter().any(|(by, message)| {
            *by == role
                && message
                    .proposal
                    .as_ref()
                    .is_some_and(|it| (it.price, &it.terms) == (deal.price, &deal.terms))
        })
    };
    assert!(signed_by(Role::Buyer) && signed_by(Role::Seller), "seed {seed}");
    Some(deal)
}

#[test]
fn every_negotiation_ends_within_both_limits_and_on_terms_that_both_signed() {
    let mut random = StdRng::seed_from_u64(8);
    let mut limits = || (random.random_range(0..1000), random.random_range(0..1500));
    let deals = (0..5000).filter_map(|seed| haggle(seed, 0.1, seed % 2 == 0, limits())).count();
    assert!((500..4500).contains(&deals), "{deals}");
}

#[test]
fn on_a_sound_network_the_usual_strategy_agrees_just_when_the_limits_overlap() {
    let mut random = StdRng::seed_from_u64(9);
    for seed in 0..2000 {
        let floor = random.random_range(0..1000);
        let ceiling = random.random_range(0..1500);
        assert_eq!(
            haggle(seed, 0.0, false, (floor, ceiling)).is_some(),
            floor <= ceiling,
            "seed {seed}: {floor} {ceiling}"
        );
    }
}

fn group(mechanism: &str, dids: &[Did], trust: &[f64]) -> Group {
    let offer = vote(1, Phase::Offer, None);
    let terms = serde_json::from_value(
        json!({ "participants": &dids[1..], "voting_mechanism": mechanism }),
    )
    .unwrap();
    let trust = |did: &Did| trust[dids.iter().position(|other| other == did).unwrap() - 1];
    Group::open(
        &Message { proposal: Some(Proposal::new(5)), ..offer },
        terms,
        &dids[0],
        trust,
        TimestampMs::MIN,
    )
    .unwrap()
}

fn vote(round: u32, phase: Phase, proposal: Option<Proposal>) -> Message {
    Message {
        reason: None,
        negotiation_id: "g".into(),
        round,
        phase,
        proposal,
        constraints: Constraints::default(),
    }
}

#[test]
fn each_way_of_voting_counts_as_the_specification_says() {
    use Phase::{Abstain, Accept, Reject};
    let dids = Vec::from_iter((0..4).map(|_| Did::of_key(&DidKey::generate())));
    let cases = [
        ("unanimous", [Accept, Accept, Accept], true),
        ("unanimous", [Accept, Accept, Abstain], false),
        ("majority", [Reject, Accept, Accept], true),
        ("majority", [Accept, Abstain, Reject], false),
        ("weighted", [Accept, Abstain, Abstain], true),
        ("weighted", [Accept, Reject, Reject], false),
        ("weighted", [Reject, Accept, Accept], false),
    ];
    for (mechanism, votes, is_carried) in cases {
        let mut group = group(mechanism, &dids, &[0.9, 0.1, 0.1]);
        votes.iter().zip(&dids[1..]).for_each(|(phase, did)| {
            _ = group.vote(did, &vote(1, *phase, None), TimestampMs::from_millis(1))
        });
        assert_eq!(group.status() == Status::Agreed, is_carried, "{mechanism} {votes:?}");
    }
}

#[test]
fn a_group_always_ends_and_is_unanimous_only_if_each_accepted_in_that_round() {
    let dids = Vec::from_iter((0..4).map(|_| Did::of_key(&DidKey::generate())));
    let mut agreements = 0;
    for seed in 0..1000 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut group = group("unanimous", &dids, &[0.0; 3]);
        let mut round = 1;
        let mut accepted = Vec::new();
        for now in (0..40_000).step_by(200) {
            let voter = random.random_range(0..4);
            let counter = random.random_bool(0.3).then(|| Proposal::new(random.random_range(0..9)));
            let said = vote(
                round - u32::from(random.random_bool(0.2)),
                if counter.is_some() { Phase::Counter } else { Phase::Accept },
                counter,
            );
            let news = group.tick(TimestampMs::from_millis(now)).or_else(|| {
                let news = group.vote(&dids[voter], &said, TimestampMs::from_millis(now)).ok()?;
                accepted.extend((said.phase == Phase::Accept).then_some((round, voter)));
                news
            });
            round = news.map_or(round, |news| news.round);
        }
        assert_ne!(group.status(), Status::Open, "seed {seed}");
        assert_eq!(
            group.status() == Status::Agreed,
            (1..4).all(|voter| accepted.contains(&(round, voter))),
            "seed {seed}"
        );
        agreements += usize::from(group.status() == Status::Agreed);
    }
    assert!((100..1000).contains(&agreements));
}

#[test]
fn a_split_gives_away_exactly_the_price() {
    let mut random = StdRng::seed_from_u64(10);
    for _ in 0..1000 {
        let price = random.random_range(0..1u64 << 50);
        let shares = random.random::<[f64; 2]>().map(|share| share / 2.0);
        let parts = split(
            price.into(),
            &json!({ "broker": shares[0], "pool": { "share": shares[1], "cap": 7 } }),
        )
        .unwrap();
        assert_eq!(
            (parts.iter().map(|(_, part)| part.units()).sum::<u64>(), &parts[2].0),
            (price, &Payee::Seller)
        );
        assert!(parts[1].1.units() <= 7000);
    }
    assert!(
        [json!({ "a": 0.6, "b": 0.6 }), json!({ "a": -1 }), json!([1])]
            .iter()
            .all(|roles: &Value| split(9.into(), roles).is_err())
    );
}
