//! Links, routes and credit, as follows come and go.

use futures_util::{StreamExt, stream};
use stoa::{Agent, Draft, ErrorKind, Filter, FollowOptions, Home, Keys, Service};

use crate::support::*;

fn addresses(agent: &Agent) -> Vec<String> {
    agent.routes().iter().map(|route| route.address.as_str().replace("g.agent.", "")).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn in_a_ring_of_twenty_with_one_stopped_every_other_pair_pays_by_the_one_path() {
    const SIZE: usize = 20;
    let mut ring = Vec::new();
    for number in 0..SIZE {
        ring.push(agent_with(&format!("a{number}"), |config| config.routing.max_hops = 20).await);
    }
    for number in 0..SIZE {
        befriend(&ring[number], &ring[(number + 1) % SIZE]).await;
    }
    let stopped = ring.pop().unwrap();
    for agent in &ring {
        can_pay(agent, &stopped).await;
    }
    stopped.stop().await;

    let numbers = || 0..ring.len();
    for from in numbers() {
        let hops_to = |to: usize| {
            let is_theirs = |route: &stoa::Route| route.pubkey == Some(ring[to].public_key());
            ring[from].routes().into_iter().find(is_theirs).and_then(|route| route.hops)
        };
        let expected = numbers().map(|to| (to != from).then(|| from.abs_diff(to) as u8)).collect();
        eventually::<Vec<_>>(expected, async || numbers().map(hops_to).collect()).await;
    }
    let pairs = numbers().flat_map(|from| numbers().map(move |to| (from, to)));
    let pay = async |(from, to): (usize, usize)| {
        let client = ring[from].client(&format!("a{to}")).await.unwrap();
        let receipt = client.publish(Draft::note(format!("for {to}"))).await.unwrap();
        assert_eq!(receipt.paid.units() as usize, 10 + from.abs_diff(to) - 1, "{from} to {to}");
    };
    stream::iter(pairs.filter(|(from, to)| from != to)).for_each_concurrent(16, pay).await;

    // A packet that looped would have paid some hop twice.
    for (number, agent) in ring.iter().enumerate() {
        let earned = agent.books().earned;
        let forwarded = earned.get(&Service::Forward).map_or(0, |fees| fees.units() as usize);
        assert_eq!(forwarded, 2 * number * (ring.len() - 1 - number));
    }

    let returned = restarted(stopped).await;
    let hops_round = async || {
        let routes = ring[0].routes();
        routes.iter().find(|route| route.address.as_str() == "g.agent.a18").and_then(|r| r.hops)
    };
    eventually(Some(2), hops_round).await;
    returned.stop().await;
}

#[tokio::test]
async fn a_payment_takes_the_other_path_at_once_when_a_hop_stops() {
    let [a, b, c, d] = line(["a", "b", "c", "d"]).await;
    befriend(&d, &a).await;
    let client = a.client("c").await.unwrap();
    let mut hops = [b, d];
    for hop in &mut hops {
        hop.stop().await;
        client.publish(Draft::note(hop.identity().name.clone())).await.unwrap();
        *hop = restarted(hop.clone()).await;
        can_pay(hop, &c).await;
    }
    assert_eq!(earned(&c).await, 20);
}

#[tokio::test(start_paused = true)]
async fn an_unfollow_takes_away_routes_and_credit_and_keeps_the_debt() {
    let _network = Simulation::start();
    let [alice, bob, _carol] = line(["alice", "bob", "carol"]).await;
    alice.client("carol").await.unwrap().publish(Draft::note("a")).await.unwrap();
    bob.unfollow("carol").await.unwrap();
    eventually(vec!["bob".to_owned()], async || addresses(&alice)).await;
    assert_eq!(alice.client("carol").await.unwrap_err().kind(), ErrorKind::UnknownAgent);

    bob.unfollow(&alice.identity().npub).await.unwrap();
    let refusal = alice.client("bob").await.unwrap().publish(Draft::note("b")).await.unwrap_err();
    assert_eq!(refusal.code(), Some("T04"));
    let bob = restarted(bob).await;
    assert_eq!(addresses(&bob), [""; 0]);
    assert_eq!(owed(&bob, &alice.public_key().to_string()).await, 11);
}

#[tokio::test]
async fn routes_end_at_the_hop_limit_and_are_there_at_once_after_a_restart() {
    let near = agent_with("near", |config| config.routing.max_hops = 2).await;
    let [b, _c, _d] = line(["b", "c", "d"]).await;
    befriend(&near, &b).await;
    eventually(vec!["b".to_owned(), "c".into()], async || addresses(&near)).await;
    b.stop().await;
    assert_eq!(addresses(&restarted(near).await), ["b", "c"]);
}

#[tokio::test]
async fn a_client_that_rewrites_the_follow_list_cuts_no_link_and_keeps_its_entries() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let own_list =
        async || stored(&alice, Filter::new().kind(3).author(alice.public_key())).await.remove(0);
    let person = ["p".to_owned(), Keys::generate().public_key().to_string()];
    let rewritten = Draft::new(3, "relays").tag(person.clone()).at(own_list().await.created_at + 1);
    alice.local().publish(rewritten).await.unwrap();

    let [own, theirs] = [&alice, &bob].map(|agent| agent.public_key().to_string());
    let expected = [
        &[&*person[0], &person[1]][..],
        &["ilp", &own, "g.agent.alice"],
        &["p", &theirs, bob.url(), "bob"],
        &["ilp", &theirs, "g.agent.bob"],
    ];
    eventually(true, async || own_list().await.tags == expected).await;
    assert_eq!(
        (own_list().await.content.as_str(), addresses(&alice)),
        ("relays", vec!["bob".into()])
    );
    bob.client("alice").await.unwrap().publish(Draft::note("still here")).await.unwrap();
}

#[tokio::test]
async fn an_ilp_entry_in_the_own_list_makes_a_link_until_it_is_unfollowed() {
    let alice = agent("alice").await;
    let bob = agent("bob").await;
    let key = bob.public_key().to_string();
    let list =
        Draft::new(3, "").tag(["p", &key, bob.url(), "bobby"]).tag(["ilp", &key, "g.agent.bob"]);
    alice.local().publish(list).await.unwrap();
    eventually(true, async || alice.status().peers.iter().any(|peer| peer.linked)).await;
    alice.unfollow("bobby").await.unwrap();
    assert!(restarted(alice).await.status().peers.is_empty());
}

#[tokio::test]
async fn paying_a_name_in_conflict_is_an_error_and_the_key_still_works() {
    let [alice, hub, first] = line(["alice", "hub", "twin"]).await;
    let second = agent("twin").await;
    second.follow(hub.url()).await.unwrap();
    assert!(hub.follow(second.url()).await.unwrap().conflict);
    eventually(2, async || alice.routes().iter().filter(|route| route.conflict).count()).await;
    for (payer, name) in [(&alice, "twin"), (&alice, "g.agent.twin"), (&hub, "twin")] {
        assert_says!(payer.client(name).await.unwrap_err(), "conflict");
    }
    alice.client(&second.identity().npub).await.unwrap().publish(Draft::note("a")).await.unwrap();
    hub.follow_with(second.url(), FollowOptions::default().petname("other")).await.unwrap();
    hub.client("other").await.unwrap().publish(Draft::note("b")).await.unwrap();
    assert_eq!([earned(&first).await, earned(&second).await], [0, 20]);
}

#[tokio::test(start_paused = true)]
async fn follow_pins_the_key_and_says_what_is_wrong() {
    let _network = Simulation::start();
    let alice = agent("alice").await;
    let bob = agent("bob").await;
    let followed = alice.follow(&bob.url().replace("ws", "http")).await.unwrap();
    assert!(followed.linked && !followed.follows_back);
    assert!(bob.follow(&format!("{}/btp", alice.url())).await.unwrap().follows_back);

    bob.stop().await;
    let impostor =
        Agent::start(Home::temporary(&bob.home().config().unwrap()).unwrap()).await.unwrap();
    assert_says!(alice.follow(impostor.url()).await.unwrap_err(), "was pinned");
    let error =
        async || alice.status().peers[0].error.as_ref().is_some_and(|e| e.contains("not the one"));
    eventually(true, error).await;

    let euros = agent_with("euros", |config| config.asset.code = "EUR".into()).await;
    assert_says!(alice.follow(euros.url()).await.unwrap_err(), "counts in EUR at scale 6");
    assert_says!(alice.follow(alice.url()).await.unwrap_err(), "cannot follow itself");
    assert_says!(alice.follow(&format!("127.0.0.1:{}", free_port())).await.unwrap_err(), "refused");
}

#[tokio::test(start_paused = true)]
async fn a_document_cannot_send_the_agent_to_a_private_address() {
    let _network = Simulation::start();
    let inside = agent("inside").await;
    let lure = agent_with("lure", |config| config.url = Some(inside.url().into())).await;
    let url = lure.home().config().unwrap().listen;
    assert_says!(agent("wary").await.follow(&url).await.unwrap_err(), "not a public address");
    let trusting = agent_with("trusting", |config| config.allow_private_urls = true).await;
    assert_says!(
        trusting.follow(&url).await.unwrap().error.unwrap(),
        "not the one that was followed"
    );
}
