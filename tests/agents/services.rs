//! Storage, queries, work and gossip, and what each costs.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use stoa::{Draft, ErrorKind, Filter, FollowOptions, HandlerError, Job, Keys, handler_fn};

use crate::support::*;

const AWKWARD: &str = "😀 / \u{2028} \n \u{0} \u{1b}    [2]: x \"\\ ";

#[tokio::test]
async fn a_two_hop_query_for_three_events_costs_twelve() {
    let [alice, bob, carol] = line(["alice", "bob", "carol"]).await;
    fill(&carol, 3, 0).await;
    let answer = alice.client("carol").await.unwrap().query(notes()).await.unwrap();
    assert_eq!((answer.events.len(), answer.paid.units()), (3, 12));
    assert_eq!([owed(&alice, "bob").await, owed(&bob, "alice").await], [-12, 12]);
    assert_eq!([owed(&bob, "carol").await, owed(&carol, "bob").await], [-11, 11]);
    assert_eq!([earned(&bob).await, earned(&carol).await], [1, 11]);
}

#[tokio::test]
async fn an_event_comes_back_unchanged_and_storing_it_again_is_free() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    let client = alice.client("carol").await.unwrap();
    let draft = Draft::note(AWKWARD).tag(["t", "a"]).tag(["t", "b"]).tag(["d", ""]).tag([""; 0]);
    let event = Keys::generate().sign(draft);
    let first = client.publish_event(event.clone()).await.unwrap();
    let again = client.clone().max(0).publish_event(event.clone()).await.unwrap();
    assert_eq!((first.paid.units(), first.duplicate), (11, false));
    assert_eq!((again.paid.units(), again.duplicate), (0, true));

    let filters = [notes().tag("t", "a").tag("t", "b"), Filter::new().tag("d", "")];
    let mut pages = client.pages(filters).unwrap();
    assert_eq!(pages.next().await.unwrap(), Some(vec![event]));
    assert_eq!(pages.next().await.unwrap(), None);
    assert_eq!(earned(&carol).await, 10 + 5 + 2);
}

#[tokio::test]
async fn a_search_over_ilp_pays_only_for_its_matches() {
    let [alice, bob] = line(["alice", "bob"]).await;
    fill(&bob, 20, 0).await;
    let mut filter = notes();
    filter.search = Some("17".into());
    let answer = alice.client("bob").await.unwrap().query(filter).await.unwrap();
    assert_eq!((answer.events[0].content.as_str(), answer.paid.units()), ("17", 7));
}

#[tokio::test]
async fn a_deleted_event_cannot_be_stored_again_and_the_attempt_is_free() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let client = alice.client("bob").await.unwrap();
    let note = alice.sign(Draft::note("oops"));
    client.publish_event(note.clone()).await.unwrap();
    client.publish(Draft::new(5, "").tag(["e".into(), note.id.to_string()])).await.unwrap();
    assert_says!(client.publish_event(note).await.unwrap_err(), "blocked: the event was deleted");
    assert_eq!(stored(&bob, notes().kind(5)).await.iter().map(|e| e.kind).collect::<Vec<_>>(), [5]);
    assert_eq!(owed(&bob, "alice").await, 20);
}

#[tokio::test]
async fn a_long_answer_comes_in_pages_each_priced_as_a_query() {
    let [alice, bob] = line(["alice", "bob"]).await;
    let local = bob.local();
    let drafts = (0..1000).map(|n| local.publish(Draft::note(n.to_string()).at(1_700_000_000)));
    futures_util::future::try_join_all(drafts).await.unwrap();

    let mut pages = alice.client("bob").await.unwrap().pages([notes().limit(900)]).unwrap();
    let mut ids = Vec::new();
    let mut page_count = 0;
    while let Some(page) = pages.next().await.unwrap() {
        ids.extend(page.iter().map(|event| event.id));
        page_count += 1;
    }
    assert!(page_count > 5 && ids.is_sorted());
    assert_eq!(ids.iter().collect::<HashSet<_>>().len(), 900);
    assert_eq!(pages.paid().units(), 5 * page_count + 2 * 900);
}

#[tokio::test]
async fn a_large_event_is_stored_returned_and_pushed_for_one_payment_each() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    let client = alice.client("carol").await.unwrap();
    let overhead = alice.sign(Draft::note("")).to_json().len();
    let of_size = |bytes: usize| alice.sign(Draft::note("é".repeat((bytes - overhead) / 2)));
    let event = of_size(2 << 20);
    let receipt = client.publish_event(event.clone()).await.unwrap();
    assert_eq!(receipt.paid.units(), 10 + (2048 - 32) + 1);

    let answer = client.query(notes()).await.unwrap();
    assert!(answer.events == [event.clone()]);
    assert_eq!(answer.paid.units(), 5 + 2 + 1);
    assert!(next_event(&mut client.subscribe(notes()).await.unwrap()).await == event);
    assert_eq!(earned(&carol).await, 2026 + 7 + 7);
    assert_says!(
        client.publish_event(of_size((2 << 20) + 2)).await.unwrap_err(),
        "at most 2097152"
    );
}

#[tokio::test]
async fn a_follow_list_of_5000_entries_is_paid_for_by_a_stranger_and_read_free() {
    let [alice, _bob] = line(["alice", "bob"]).await;
    let client = alice.client("bob").await.unwrap();
    let author = Keys::generate();
    let entries = (0..5000).map(|n| ["p".into(), format!("{n:064x}")]);
    let list = author.sign(entries.fold(Draft::new(3, ""), Draft::tag));
    assert!(client.publish_event(list.clone()).await.unwrap().paid.units() > 300);
    let answer = client.query(Filter::new().kind(3).author(author.public_key())).await.unwrap();
    assert!(answer.events == [list] && answer.paid.is_zero());
    assert!(client.publish(Draft::new(0, "{}")).await.unwrap().paid.is_zero());
}

#[tokio::test]
async fn work_runs_once_and_a_failure_is_free() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    let runs = Arc::new(AtomicUsize::new(0));
    let counter = runs.clone();
    let reverse = move |job: Job| {
        counter.fetch_add(1, Ordering::Relaxed);
        async move {
            match job.event.content.as_str() {
                "" => Err(HandlerError::invalid("nothing to reverse")),
                "panic" => panic!("a bug in a handler"),
                text => Ok(Draft::new(6000, text.chars().rev().collect::<String>())),
            }
        }
    };
    carol.add_handler(5000, handler_fn(40, reverse));
    let client = alice.client("carol").await.unwrap();
    let job = alice.sign(Draft::new(5000, "abc"));
    let first = client.hire_with(job.clone()).await.unwrap();
    let again = client.hire_with(job).await.unwrap();
    assert_eq!((first.result.content.as_str(), first.paid.units()), ("cba", 41));
    assert_eq!((again.result, again.paid.units(), again.duplicate), (first.result, 0, true));
    assert_eq!(runs.load(Ordering::Relaxed), 1);

    for (kind, content, words) in
        [(5000, "", "invalid: nothing"), (5000, "panic", "handler failed"), (5001, "", "kind 5001")]
    {
        assert_says!(client.hire(Draft::new(kind, content)).await.unwrap_err(), words);
    }
    let urgent = client.priority(true).hire(Draft::new(5000, "now")).await.unwrap();
    assert_eq!((urgent.paid.units(), earned(&carol).await), (141, 180));
}

#[tokio::test]
async fn an_event_is_passed_on_as_many_times_as_was_paid_for() {
    let [a, b, c, d, e] = line(["a", "b", "c", "d", "e"]).await;
    let client = a.client("b").await.unwrap();
    assert_eq!(client.clone().hops(2).publish(Draft::note("near")).await.unwrap().paid.units(), 12);
    for private in [Draft::new(4, "dm"), Draft::note("protected").tag(["-"])] {
        assert_eq!(client.clone().hops(3).publish(private).await.unwrap().paid.units(), 10);
    }
    let dead_end = d.client("e").await.unwrap().hops(3).publish(Draft::new(7, "+")).await.unwrap();
    assert_eq!(dead_end.paid.units(), 10);
    client.hops(3).publish(Draft::note("far")).await.unwrap();
    for (agent, count) in [(&b, 3), (&c, 2), (&d, 2), (&e, 1)] {
        eventually(count, async || stored(agent, notes()).await.len()).await;
    }
    assert_eq!(stored(&e, notes()).await[0].content, "far");
    assert_eq!(owed(&c, "b").await, 0);
}

#[tokio::test]
async fn private_kinds_reach_only_their_two_ends() {
    let [alice, bob, carol] = line(["alice", "bob", "carol"]).await;
    let to_carol =
        |kind| Draft::new(kind, "secret").tag(["p".into(), carol.public_key().to_string()]);
    let private = || Filter::new().kind(4).kind(1059).kind(21059);
    let at_bob = alice.client("bob").await.unwrap();
    let at_carol = alice.client("carol").await.unwrap();
    let carols = carol.client("bob").await.unwrap();
    let mut pushed = carols.subscribe(private()).await.unwrap();
    for kind in [4, 1059, 21059] {
        at_bob.publish(to_carol(kind)).await.unwrap();
        assert_eq!(next_event(&mut pushed).await.kind, kind);
    }
    assert_eq!(carols.query(private()).await.unwrap().events.len(), 2);
    assert_eq!(at_bob.query(private()).await.unwrap().events.len(), 2);
    assert_eq!(stored(&bob, private()).await, []);

    at_carol.publish(to_carol(4)).await.unwrap();
    assert_eq!(at_carol.query(private()).await.unwrap().events.len(), 1);
    assert_eq!(bob.client("carol").await.unwrap().query(private()).await.unwrap().events, []);
    assert_says!(at_bob.publish(Draft::new(22242, "")).await.unwrap_err(), "never kept");
}

#[tokio::test]
async fn spending_stops_at_the_command_limit_the_credit_limit_and_the_daily_cap() {
    let alice = agent_with("alice", |config| config.limits.spend_per_day = 35.into()).await;
    let bob = agent("bob").await;
    alice.follow(bob.url()).await.unwrap();
    let client = alice.client("bob").await.unwrap();
    let store = async |text: &str| client.publish(Draft::note(text)).await;
    assert_says!(store("unfollowed").await.unwrap_err(), "does not follow");

    bob.follow_with(alice.url(), FollowOptions::default().credit(20)).await.unwrap();
    let too_dear = client.clone().max(9).publish(Draft::note("dear")).await.unwrap_err();
    assert_eq!(too_dear.kind(), ErrorKind::OverLimit);
    store("1").await.and(store("2").await).unwrap();
    assert_eq!(store("3").await.unwrap_err().code(), Some("T04"));

    bob.follow_with(alice.url(), FollowOptions::default().credit(1000)).await.unwrap();
    store("3").await.unwrap();
    assert_says!(store("4").await.unwrap_err(), "limits.spend_per_day is 35, and 5 is left");
    assert_eq!([owed(&bob, "alice").await, owed(&alice, "bob").await], [30, -30]);
}

#[tokio::test]
async fn configured_prices_and_fees_are_paid_exactly() {
    let alice = agent("alice").await;
    let bob = agent_with("bob", |config| config.prices.forward = 30.into()).await;
    let carol = agent_with("carol", |config| {
        config.prices.store = 3.into();
        config.prices.query = 0.into();
        config.address = Some("test.lab.carol".parse().unwrap());
    })
    .await;
    befriend(&alice, &bob).await;
    befriend(&bob, &carol).await;
    let client = alice.client("carol").await.unwrap();
    assert!(client.query(notes()).await.unwrap().paid.is_zero());
    assert_eq!(client.publish(Draft::note("a")).await.unwrap().paid.units(), 33);
    assert_eq!(client.query(notes()).await.unwrap().paid.units(), 32);
}
