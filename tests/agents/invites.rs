//! Joining by an invite, and agents that only dial out.

use std::time::Duration;

use stoa::{Agent, Draft, ErrorKind, InviteOptions, Keys, Offer};
use tokio::time::sleep;

use crate::support::*;

async fn word(inviter: &Agent, adjust: impl FnOnce(&mut InviteOptions)) -> String {
    let mut options = InviteOptions::default();
    adjust(&mut options);
    inviter.invite(options).await.unwrap().invite.unwrap()
}

fn follows(agent: &Agent) -> Vec<(String, u64)> {
    let peers = agent.status().peers.into_iter();
    let mut follows = Vec::from_iter(peers.map(|peer| (peer.name, peer.credit_limit.units())));
    follows.sort();
    follows
}

#[tokio::test(start_paused = true)]
async fn a_seller_that_only_dials_out_is_hired_from_two_hops_away_through_restarts() {
    let network = Simulation::start();
    let [alice, bob] = line_on(&network, ["alice", "bob"]).await;
    let laptop = network.host([10, 0, 0, 3]);
    let carol =
        agent_at_with(&laptop, "carol", |config| config.listen = "127.0.0.1:7700".into()).await;
    let invite = word(&bob, |options| options.credit = Some(700.into())).await;
    let joined = carol.join(&invite, Some(300)).await.unwrap();
    assert!(joined.linked && joined.follows_back);
    assert_eq!(follows(&bob), [("alice".into(), 10_000), ("carol".into(), 700)]);
    assert_eq!(follows(&carol), [("bob".into(), 300)]);

    let mut agents = [alice, bob, carol];
    for place in 0..=3 {
        let [alice, _, carol] = &agents;
        carol.offer_fn(Offer::new("text.copy", "Copies", 25), async |it| Ok(it)).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        let outcome = alice.hire("text.copy", &place.to_string(), 30).await.unwrap();
        assert_eq!(outcome.paid.units(), 26);
        if let Some(agent) = agents.get_mut(place) {
            *agent =
                network.host([10, 0, 0, 1 + place as u8]).enter(restarted(agent.clone())).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_invite_that_is_used_expired_or_revoked_leaves_no_follow_on_either_side() {
    let _network = Simulation::start();
    let [bob, carol, dave] = [agent("bob").await, agent("carol").await, agent("dave").await];
    let used = word(&bob, |_| {}).await;
    let expired = word(&bob, |options| options.expires = "1h".parse().ok()).await;
    let revoked = word(&bob, |options| options.uses = Some(5)).await;
    carol.join(&used, None).await.unwrap();
    carol.join(&used, None).await.unwrap();
    sleep(Duration::from_hours(1)).await;
    let [open] = bob.invites().await.unwrap().try_into().unwrap();
    assert_eq!((open.uses_left, &open.invite), (5, &None));
    bob.revoke_invite(&open.id).await.unwrap();

    for (invite, reason) in [
        (&*used, "has been used"),
        (&expired, "has expired"),
        (&revoked, "was revoked"),
        (&used[..used.len() - 1], "not all of one"),
    ] {
        assert_says!(dave.join(invite, None).await.unwrap_err(), reason);
        assert_eq!((follows(&bob).len(), follows(&dave).len()), (1, 0));
    }
    bob.unfollow("carol").await.unwrap();
    assert_says!(carol.join(&used, None).await.unwrap_err(), "has been used");
}

#[tokio::test(start_paused = true)]
async fn of_many_that_join_at_once_no_more_get_in_than_it_has_uses_and_none_takes_a_name() {
    let _network = Simulation::start();
    let [first, bob] = line(["alice", "bob"]).await;
    let invite = word(&bob, |options| options.uses = Some(2)).await;
    let join = async |_| agent("alice").await.join(&invite, None).await.is_ok();
    let outcomes = futures_util::future::join_all((0..5).map(join)).await;
    assert_eq!(outcomes.into_iter().filter(|has_joined| *has_joined).count(), 2);
    assert_eq!(follows(&bob).len(), 3);
    for name in ["alice", "g.agent.alice"] {
        assert_eq!(bob.client(name).await.unwrap().provider(), first.public_key());
    }
}

#[tokio::test(start_paused = true)]
async fn with_human_authorization_an_invite_and_a_join_wait_for_the_person() {
    let _network = Simulation::start();
    let [bob, carol] = [agent("bob").await, agent("carol").await];
    let invite = word(&bob, |_| {}).await;
    for agent in [&bob, &carol] {
        agent.set_human_key(Some(Keys::generate().public_key())).await.unwrap();
    }
    let refusals = [
        bob.invite(InviteOptions::default()).await.unwrap_err(),
        carol.join(&invite, None).await.unwrap_err(),
    ];
    assert_eq!(refusals.map(|error| error.kind()), [ErrorKind::NeedsApproval; 2]);
    assert_eq!(bob.invites().await.unwrap().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_has_dialled_in_is_listed_and_followed_by_its_key() {
    let _network = Simulation::start();
    let [bob, carol] = [agent("bob").await, agent("carol").await];
    let key = carol.public_key();
    assert_says!(bob.follow(&key.to_string()).await.unwrap_err(), "has not dialled in");
    carol.follow(bob.url()).await.unwrap();
    assert_eq!(bob.status().dialled_in, [key]);

    let followed = bob.follow(&key.to_npub()).await.unwrap();
    assert_eq!((&*followed.name, followed.address.as_str()), ("carol", "g.agent.carol"));
    assert!(followed.follows_back && bob.status().dialled_in.is_empty());
    carol.client("bob").await.unwrap().publish(Draft::note("on credit")).await.unwrap();
}
