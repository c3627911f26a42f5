//! Payments whose reply is lost: they stay pending, and then end as the payee booked them.

use std::time::Duration;

use serde_json::{Value, json};
use stoa::{Agent, DataRetention, Draft, Job, JobState, JobStatus, Offer, handler_fn};
use stoa_connector::{Code, Fulfill, Packet, Reject, Shortfall};
use stoa_identity::SharedKey;
use tokio::time::sleep;

use crate::support::*;

pub(crate) const LATENCY: Duration = Duration::from_millis(50);

pub(crate) fn network() -> Simulation {
    let network = Simulation::start();
    network.set_latency(LATENCY);
    network
}

/// The host that [`line_on`] gives the agent at a place in its line.
pub(crate) fn host(network: &Simulation, place: u8) -> Host {
    network.host([10, 0, 0, place + 1])
}

fn pending(agent: &Agent) -> u64 {
    agent.books().peers.iter().filter_map(|peer| peer.pending).map(|sum| sum.units()).sum()
}

/// Ends within a millisecond of the moment, which is sooner than any packet arrives.
pub(crate) async fn until(has_come: impl AsyncFn() -> bool) {
    while !has_come().await {
        sleep(Duration::from_millis(1)).await;
    }
}

/// Waits until every link of a line is quiet, and gives what each agent owes the next.
pub(crate) async fn debts(line: &[&Agent]) -> Vec<i128> {
    for agent in line {
        let is_quiet = async || {
            let mut peers = agent.books().peers.into_iter();
            peers.all(|it| it.pending.is_none() && it.held.is_zero() && it.unconfirmed.is_zero())
        };
        eventually(true, is_quiet).await;
        assert!(agent.books().peers.iter().all(|peer| peer.written_off.is_zero()));
    }
    let mut debts = Vec::new();
    for pair in line.windows(2) {
        let debt = owed(pair[1], &pair[0].identity().name).await;
        assert_eq!(owed(pair[0], &pair[1].identity().name).await, -debt);
        debts.push(debt);
    }
    debts
}

async fn only_job(buyer: &Agent) -> JobStatus {
    let [job] = buyer.jobs().await.unwrap().try_into().unwrap();
    job
}

async fn collected_job(buyer: &Agent) -> JobStatus {
    eventually(JobState::Done, async || only_job(buyer).await.state).await;
    buyer.job(&only_job(buyer).await.id.to_string()).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_job_whose_link_drops_while_it_runs_is_done_once_and_paid_for() {
    let network = network();
    let [alice, bob] = line_on(&network, ["alice", "bob"]).await;
    let runs = std::sync::Arc::new(tokio::sync::watch::Sender::new(0));
    let counted = runs.clone();
    let copy = move |text: Value| {
        counted.send_modify(|runs| *runs += 1);
        async {
            sleep(Duration::from_secs(2)).await;
            Ok(text)
        }
    };
    bob.offer_fn(Offer::new("text.copy", "Copies", 25), copy).await.unwrap();

    let hire = || alice.hire_once("order", "text.copy", "hello", 100);
    let cutting = async {
        until(async || *runs.borrow() > 0).await;
        network.cut(&host(&network, 0), &host(&network, 1));
        sleep(Duration::from_secs(5)).await;
        network.mend(&host(&network, 0), &host(&network, 1));
    };
    let _ = tokio::join!(hire(), cutting);
    assert_eq!(hire().await.unwrap().result.content, "hello");
    assert_eq!((*runs.borrow(), debts(&[&alice, &bob]).await), (1, vec![25]));
}

#[tokio::test(start_paused = true)]
async fn a_lost_fulfill_is_paid_hop_by_hop_through_a_restart_and_its_result_is_fetched() {
    let network = network();
    let [alice, bob, carol] = line_on(&network, ["alice", "bob", "carol"]).await;
    let mut offer = Offer::new("text.copy", "Copies", 25);
    offer.retention = DataRetention::None;
    carol.offer_fn(offer, async |text: Value| Ok(text)).await.unwrap();

    let cutting = async {
        until(async || earned(&carol).await > 0).await;
        network.cut(&host(&network, 1), &host(&network, 2));
    };
    let (hired, ()) = tokio::join!(alice.hire("text.copy", "hello", 100), cutting);
    assert_eq!(hired.unwrap_err().code(), Some("R00"));
    let bob = host(&network, 1).enter(restarted(bob)).await;
    sleep(Duration::from_secs(600)).await;
    assert_eq!([pending(&alice), pending(&bob)], [26, 25]);
    assert_eq!(only_job(&alice).await.pending, Some(26.into()));

    network.mend(&host(&network, 1), &host(&network, 2));
    assert_eq!(debts(&[&alice, &bob, &carol]).await, [26, 25]);
    let job = collected_job(&alice).await;
    assert_eq!((job.result.unwrap().content.as_str(), job.paid.units()), ("hello", 26));
    eventually(true, async || carol.job(&job.id.to_string()).await.unwrap().result.is_none()).await;
}

#[tokio::test(start_paused = true)]
async fn a_lost_prepare_counts_against_the_days_limit_until_it_is_void() {
    let network = network();
    let [alice, bob] = line_on(&network, ["alice", "bob"]).await;
    alice.home().set_config("limits.spend_per_day", "15").unwrap();
    let alice = host(&network, 0).enter(restarted(alice)).await;
    let carol = agent_at(&host(&network, 2), "carol").await;
    befriend(&alice, &carol).await;
    let bobs = alice.client("bob").await.unwrap();
    let carols = alice.client("carol").await.unwrap();

    let cutting = async {
        // The quote takes a round trip, and the paid packet is then half way there.
        sleep(LATENCY * 5 / 2).await;
        network.cut(&host(&network, 0), &host(&network, 1));
    };
    let (stored, ()) = tokio::join!(bobs.publish(Draft::note("lost")), cutting);
    assert_eq!((stored.unwrap_err().code(), pending(&alice)), (Some("R00"), 10));
    assert_says!(carols.publish(Draft::note("a")).await.unwrap_err(), "5 is left today");

    network.mend(&host(&network, 0), &host(&network, 1));
    assert_eq!(debts(&[&alice, &bob]).await, [0]);
    carols.publish(Draft::note("a")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_page_that_was_paid_for_and_lost_is_fetched_again_free() {
    // The second is too large for a packet, so what is paid for is its key.
    for padding in [0, 40_000] {
        let network = network();
        let [alice, bob, carol] = line_on(&network, ["alice", "bob", "carol"]).await;
        fill(&carol, 1, padding).await;
        let client = alice.client("carol").await.unwrap();

        let cutting = async {
            until(async || earned(&carol).await > 0).await;
            network.cut(&host(&network, 1), &host(&network, 2));
        };
        let (page, ()) = tokio::join!(client.query(notes()), cutting);
        assert_eq!(page.unwrap_err().code(), Some("R00"));
        let carol = host(&network, 2).enter(restarted(carol)).await;
        network.mend(&host(&network, 1), &host(&network, 2));
        assert_eq!(debts(&[&alice, &bob, &carol]).await, [8, 7]);
        can_pay(&alice, &carol).await;

        for expected in [[8, 7], [16, 14]] {
            let answer = client.query(notes()).await.unwrap();
            assert_eq!((answer.events.len(), answer.paid.units()), (1, 8));
            assert_eq!(debts(&[&alice, &bob, &carol]).await, expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_is_paid_for_though_a_hops_fast_clock_gives_up_on_it() {
    let network = network();
    let hosts = [0, 1, 2].map(|place| host(&network, place));
    let alice = agent_at(&hosts[0], "alice").await;
    let bob = agent_at(&hosts[1], "bob").await;
    let carol = agent_at(&hosts[2], "carol").await;
    befriend(&alice, &bob).await;
    befriend(&bob, &carol).await;
    can_pay(&alice, &carol).await;
    let slow = async |_: Job| {
        sleep(Duration::from_secs(8)).await;
        Ok(Draft::new(6000, "done"))
    };
    carol.add_handler(5000, handler_fn(25, slow));

    hosts[1].set_clock_ahead(Duration::from_secs(22));
    let hired = alice.client("carol").await.unwrap().hire(Draft::new(5000, "")).await;
    assert_eq!(hired.unwrap_err().code(), Some("R00"));
    assert_eq!(collected_job(&alice).await.result.unwrap().content, "done");
    assert_eq!(debts(&[&alice, &bob, &carol]).await, [26, 25]);
}

#[tokio::test(start_paused = true)]
async fn credit_is_withdrawn_once_though_a_link_drops_on_its_way() {
    let network = network();
    let [buyer, hop, seller] = line_on(&network, ["buyer", "hop", "seller"]).await;
    seller.grant_credit(buyer.public_key(), 4000.into(), "a refund").await.unwrap();
    let client = buyer.client("seller").await.unwrap();

    let cutting = async {
        until(async || !buyer.books().refunded.is_zero()).await;
        network.cut(&host(&network, 1), &host(&network, 2));
        sleep(Duration::from_secs(1)).await;
        network.mend(&host(&network, 1), &host(&network, 2));
    };
    let _ = tokio::join!(client.withdraw(), cutting);
    sleep(Duration::from_secs(10)).await;
    assert!(client.withdraw().await.unwrap().withdrawn.is_zero());
    assert_eq!(buyer.books().refunded.units(), 3999);
    assert_eq!(debts(&[&seller, &hop, &buyer]).await, [4000, 3999]);
}

#[tokio::test]
async fn a_page_that_is_given_again_has_no_later_events_whatever_its_cursor_says() {
    let seller = agent("seller").await;
    let keys = follow_a_stand_in(&seller, "buyer", 1000).await;
    let mut buyer = Wire::with_key(seller.url(), &keys).await;
    let far_ahead = format!("v1.999999.{0}.{0}.{0}.x", i64::MAX);
    let content = json!({ "filters": [{ "kinds": [1] }], "after": far_ahead });
    let query = keys.sign(Draft::new(10_000, content.to_string()));
    let mut ask = async |amount, again| {
        let mut fields = json!(*query);
        fields["again"] = Value::Bool(again);
        let data = stoa_toon::encode(&fields).unwrap();
        let asking =
            buyer.start(&conditioned(&keys, seller.public_key(), "query", amount, &data)).await;
        buyer.reply_to(asking).await.unwrap().data
    };
    fill(&seller, 1, 0).await;
    let page = ask(7, false).await;
    assert_says!(String::from_utf8_lossy(&page), "[1]");
    seller.local().publish(Draft::note("later")).await.unwrap();
    assert_eq!(ask(0, true).await, page);
}

/// Asks 600 for anything, never says how a payment ended, and answers `open` for ever.
async fn stall(mut wire: Wire) {
    while let Some((id, Packet::Prepare(prepare))) = wire.next_packet().await {
        let reply = match prepare.destination.as_str() {
            "peer.stoa.payments.v1" => {
                let question: Value = serde_json::from_slice(&prepare.data).unwrap();
                let outcomes = vec!["open"; question["ids"].as_array().unwrap().len()];
                Ok(Fulfill::between_peers(json!({ "outcomes": outcomes }).to_string()))
            }
            other if other.starts_with("peer.") => continue,
            _ if prepare.amount.is_zero() => Err(Shortfall::new(600.into(), 0.into()).into()),
            _ => Err(Reject::new(Code::TIMED_OUT, "who knows")),
        };
        wire.reply(id, reply).await;
    }
}

#[tokio::test]
async fn a_payee_that_answers_open_for_ever_pins_no_more_than_the_cap() {
    let alice = agent_with("alice", |config| config.limits.pending = 1000.into()).await;
    let keys = follow_a_stand_in(&alice, "mallory", 0).await;
    tokio::spawn(stall(Wire::with_receipts(alice.url(), &keys).await));
    let client = alice.client("mallory").await.unwrap();
    for expected in [600, 1200] {
        assert_eq!(client.publish(Draft::note("a")).await.unwrap_err().code(), Some("R00"));
        assert_eq!(pending(&alice), expected);
    }
    assert_says!(client.publish(Draft::note("a")).await.unwrap_err(), "limits.pending is 1000");
    assert_eq!(pending(&alice), 1200);

    alice.clear_write_offs("mallory", "it never says").await.unwrap();
    assert_eq!((pending(&alice), owed(&alice, "mallory").await), (0, 0));
    assert_eq!(pending(&restarted(alice).await), 0);
}

#[tokio::test]
async fn a_late_fulfill_earns_nothing_if_the_payer_would_not_stand_by_it() {
    let hop = agent("hop").await;
    let payer_keys = follow_a_stand_in(&hop, "payer", 1000).await;
    let payee_keys = follow_a_stand_in(&hop, "mallory", 0).await;
    let mut payer = Wire::with_key(hop.url(), &payer_keys).await;
    let mut payee = Wire::with_receipts(hop.url(), &payee_keys).await;

    let mut prepare = conditioned(&payer_keys, payee_keys.public_key(), "storage", 100, "");
    prepare.expires_at = std::time::SystemTime::now() + Duration::from_secs(3);
    let request = payer.start(&prepare).await;
    let (id, onward) = loop {
        let (id, onward) = payee.next_prepare().await;
        if !onward.amount.is_zero() {
            break (id, onward);
        }
    };
    assert_eq!(payer.reply_to(request).await.unwrap_err().code, Code::TIMED_OUT);
    assert_eq!(pending(&hop), 0);

    let key = SharedKey::derive(&payee_keys, &payer_keys.public_key()).unwrap();
    let fulfillment = key.packet(onward.destination.as_str(), &onward.data).fulfillment();
    payee.reply(id, Ok(Fulfill { fulfillment, data: Default::default() })).await;
    // Its answer shows that the hop has read the FULFILL before it.
    payee.refusal(&conditioned(&payee_keys, hop.public_key(), "storage", 0, "")).await;
    assert_eq!([owed(&hop, "payer").await, owed(&hop, "mallory").await], [0, 0]);
}
