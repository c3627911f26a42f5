//! A link goes silent while another path is up.

use std::time::Duration;

use stoa::{Agent, Client, Draft, ErrorKind, Filter, Keys, Offer};
use tokio::time::{Instant, sleep};

use crate::support::*;

const LATENCY: Duration = Duration::from_millis(25);
const BUYER: usize = 0;
const SELLER: usize = 3;

/// Alice reaches Dave through Bob or through Carol.
struct Diamond {
    network: Simulation,
    hosts: [Host; 4],
    agents: Vec<Agent>,
    client: Client,
    hop_in_use: usize,
}

impl Diamond {
    /// Alice has paid 11 to store one event there.
    async fn new() -> Self {
        let network = Simulation::start();
        network.set_latency(LATENCY);
        let hosts = [1, 2, 3, 4].map(|number| network.host([10, 0, 0, number]));
        let mut agents = Vec::new();
        for (host, name) in hosts.iter().zip(["alice", "bob", "carol", "dave"]) {
            agents.push(agent_at(host, name).await);
        }
        for (one, other) in [(BUYER, 1), (BUYER, 2), (1, SELLER), (2, SELLER)] {
            befriend(&agents[one], &agents[other]).await;
        }
        let offer = Offer::new("text.copy", "Copies", 25);
        agents[SELLER].offer_fn(offer, async |it| Ok(it)).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        let client = agents[BUYER].client("dave").await.unwrap();
        client.publish(Draft::note("first")).await.unwrap();
        let hop_in_use = if earned(&agents[1]).await > 0 { 1 } else { 2 };
        Self { network, hosts, agents, client, hop_in_use }
    }

    fn silence_beside(&self, end: usize) {
        self.network.silence(&self.hosts[self.hop_in_use], &self.hosts[end]);
    }

    /// Lets the packets that were stuck arrive, and gives all that Alice has then paid.
    async fn mend_beside(&self, end: usize) -> i128 {
        self.network.mend(&self.hosts[self.hop_in_use], &self.hosts[end]);
        sleep(Duration::from_secs(60)).await;
        -owed(&self.agents[BUYER], "bob").await - owed(&self.agents[BUYER], "carol").await
    }
}

#[tokio::test(start_paused = true)]
async fn purchases_and_pushes_get_round_it_within_five_seconds_and_are_paid_once() {
    for end in [BUYER, SELLER] {
        let diamond = Diamond::new().await;
        let Diamond { agents, client, .. } = &diamond;
        let mut news = client.subscribe(Filter::new().kind(7)).await.unwrap();
        sleep(Duration::from_secs(1)).await;

        diamond.silence_beside(end);
        let started = Instant::now();
        agents[SELLER].local().publish(Draft::new(7, "+")).await.unwrap();
        let (hired, published, answer, _) = tokio::join!(
            agents[BUYER].hire("text.copy", "hello", 100),
            client.publish(Draft::new(1111, "hello")),
            client.query(notes().limit(1)),
            next_event(&mut news),
        );
        assert!(started.elapsed() <= Duration::from_secs(5), "{:?}", started.elapsed());
        let paid = [hired.unwrap().paid, published.unwrap().paid, answer.unwrap().paid];
        assert_eq!(paid.map(|amount| amount.units()), [26, 11, 8]);

        assert_eq!(diamond.mend_beside(end).await, 11 + 101 + 26 + 11 + 8);
        assert_eq!(earned(&agents[SELLER]).await, 10 + (5 + 2) + 25 + 10 + 7);
    }
}

#[tokio::test(start_paused = true)]
async fn stores_whose_answers_are_stuck_in_it_are_reported_as_paid() {
    for count in [1, 20] {
        let diamond = Diamond::new().await;
        let note = |number: usize| diamond.agents[BUYER].sign(Draft::note(number.to_string()));
        let silencing = async {
            sleep(LATENCY * 5 / 2).await;
            diamond.silence_beside(BUYER);
        };
        let storing = diamond.client.publish_all((0..count).map(note).collect());
        let (outcomes, ()) = tokio::join!(storing, silencing);
        for receipt in outcomes.into_iter().map(Result::unwrap) {
            assert_eq!((receipt.paid.units(), receipt.duplicate), (11, false));
        }
        assert_eq!(diamond.mend_beside(BUYER).await, 11 + 11 * count as i128);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_an_approval_is_no_silence_and_its_refusal_is_final() {
    let _network = Simulation::start();
    let alice = agent_with("alice", |config| config.approval.over = 5.into()).await;
    let bob = agent("bob").await;
    befriend(&alice, &bob).await;
    alice.set_human_key(Some(Keys::generate().public_key())).await.unwrap();
    let client = alice.client("bob").await.unwrap();
    let refusing = async {
        sleep(Duration::from_secs(10)).await;
        alice.approve(&alice.approvals().await.unwrap()[0].id, None).await.unwrap();
    };
    let started = Instant::now();
    let (outcome, ()) = tokio::join!(client.publish(Draft::note("dear")), refusing);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::NeedsApproval);
    assert!(
        started.elapsed() < Duration::from_secs(11) && alice.approvals().await.unwrap().is_empty()
    );
}
