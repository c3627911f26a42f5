//! Alice pays Carol through a hop that the test plays.

use std::sync::Arc;

use parking_lot::Mutex;
use stoa::{Agent, Client, Draft, Keys, Sealing, StockPeer};
use stoa_connector::{Code, Fulfill, Packet, Prepare, Reject, Reply};
use stoa_identity::Digest;

use crate::support::*;

pub(crate) enum Move {
    Forward(Prepare),
    Answer(Reply),
}

pub(crate) struct Table {
    pub(crate) alice: Agent,
    pub(crate) carol: Agent,
    pub(crate) client: Client,
    /// Every PREPARE that Alice sent.
    seen: Arc<Mutex<Vec<Prepare>>>,
    /// Every packet, each way.
    pub(crate) wire: Arc<Mutex<Vec<Vec<u8>>>>,
}

/// In the clear, where a hop can do the most.
async fn table(cheat: fn(Prepare) -> Move, tamper: fn(Reply) -> Reply) -> Table {
    table_with(Sealing::Private, cheat, tamper).await
}

/// The hop plays `cheat` on each of Alice's packets and `tamper` on Carol's replies, and passes
/// pushes on honestly.
pub(crate) async fn table_with(
    sealing: Sealing,
    cheat: impl Fn(Prepare) -> Move + Send + 'static,
    tamper: impl Fn(Reply) -> Reply + Send + 'static,
) -> Table {
    let alice = agent_with("alice", |config| config.sealing = sealing).await;
    let carol = agent("carol").await;
    for (agent, far_end) in [(&alice, &carol), (&carol, &alice)] {
        let mut hop = StockPeer::new("hop", "token");
        hop.address = Some(far_end.identity().address.clone());
        agent.add_peer(hop).await.unwrap();
    }
    let mut near = Wire::with_token(alice.url(), "token").await.unwrap();
    let mut far = Wire::with_token(carol.url(), "token").await.unwrap();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let wire = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let tap = wire.clone();
    let record = move |packet: Packet| {
        tap.lock().push(packet.encode().unwrap().to_vec());
        packet
    };
    tokio::spawn(async move {
        loop {
            tokio::select! {
                Some((id, packet)) = near.next_packet() => match record(packet) {
                    Packet::Prepare(prepare) => {
                        log.lock().push(prepare.clone());
                        match cheat(prepare) {
                            Move::Forward(prepare) => far.queue(id, &Packet::Prepare(prepare)).await,
                            Move::Answer(reply) => near.reply(id, reply).await,
                        }
                    }
                    reply => far.queue(id, &reply).await,
                },
                Some((id, packet)) = far.next_packet() => match record(packet) {
                    Packet::Reply(reply) => near.reply(id, tamper(reply)).await,
                    push => near.queue(id, &push).await,
                },
                else => return,
            }
            tokio::join!(near.flush(), far.flush());
        }
    });
    let client = alice.client(&format!("{}@g.agent.carol", carol.public_key())).await.unwrap();
    Table { alice, carol, client, seen, wire }
}

impl Table {
    async fn assert_nothing_was_paid(&self) {
        assert!(self.seen.lock().iter().any(|prepare| !prepare.amount.is_zero()));
        assert_eq!([owed(&self.alice, "hop").await, owed(&self.carol, "hop").await], [0, 0]);
        assert_eq!(stored(&self.carol, notes()).await, []);
    }
}

fn keeping(fee: u64, prepare: Prepare) -> Move {
    Move::Forward(Prepare { amount: prepare.amount.excess_over(fee.into()), ..prepare })
}

#[tokio::test]
async fn an_honest_hop_is_paid_its_fee_which_is_learnt_once() {
    let Table { alice, carol, client, seen, .. } = table(|p| keeping(7, p), |reply| reply).await;
    for text in ["a", "b"] {
        assert_eq!(client.publish(Draft::note(text)).await.unwrap().paid.units(), 17);
    }
    let amounts: Vec<_> = seen.lock().iter().map(|prepare| prepare.amount.units()).collect();
    assert_eq!(amounts, [0, 10, 17, 17]);
    next_event(&mut client.subscribe(notes()).await.unwrap()).await;
    assert_eq!([owed(&alice, "hop").await, owed(&carol, "hop").await], [-141, 120]);
}

#[tokio::test]
async fn a_hop_that_alters_a_request_is_paid_nothing() {
    let alter = |prepare: Prepare| match prepare.amount.is_zero() {
        true => Move::Forward(prepare),
        false => Move::Forward(Prepare {
            data: [&prepare.data[..], b"\nhops: 3"].concat().into(),
            ..prepare
        }),
    };
    let table = table(alter, |reply| reply).await;
    assert_eq!(table.client.publish(Draft::note("a")).await.unwrap_err().code(), Some("F05"));
    table.assert_nothing_was_paid().await;
}

#[tokio::test]
async fn a_hop_that_makes_up_a_fulfillment_is_paid_nothing() {
    let invent = |prepare: Prepare| match prepare.amount.is_zero() {
        true => Move::Forward(prepare),
        false => Move::Answer(Ok(Fulfill { fulfillment: prepare.condition, data: "".into() })),
    };
    let table = table(invent, |reply| reply).await;
    assert_eq!(table.client.publish(Draft::note("a")).await.unwrap_err().code(), Some("F05"));
    table.assert_nothing_was_paid().await;
}

#[tokio::test]
async fn a_hop_that_shaves_a_deposit_is_paid_nothing() {
    let down_to_five = |p: Prepare| Move::Forward(Prepare { amount: p.amount.min(5.into()), ..p });
    for shave in [down_to_five, |prepare| keeping(90, prepare)] {
        let table = table(shave, |reply| reply).await;
        assert_says!(table.client.subscribe(notes()).await.unwrap_err(), "of a deposit of 100");
        table.assert_nothing_was_paid().await;
    }
}

#[tokio::test]
async fn a_hop_that_always_wants_more_is_tried_six_times() {
    let table =
        table(|p| Move::Forward(Prepare { amount: p.amount.min(9.into()), ..p }), |r| r).await;
    assert_says!(table.client.publish(Draft::note("a")).await.unwrap_err(), "keep rising");
    assert_eq!(table.seen.lock().len(), 1 + 6);
    table.assert_nothing_was_paid().await;
}

#[tokio::test]
async fn a_forged_duplicate_is_reported_as_a_failure() {
    let forge = |_| {
        let reject = Reject::new(Code::APPLICATION, "duplicate: the event is already here");
        Move::Answer(Err(reject.with_data(format!("proof: {}", Digest::of(&[b"guess"])))))
    };
    let table = table(forge, |reply| reply).await;
    assert_says!(table.client.publish(Draft::note("a")).await.unwrap_err(), "without proof");
}

#[tokio::test]
async fn a_replayed_req_is_refused_even_after_a_restart() {
    let Table { carol, client, seen, .. } = table(Move::Forward, |reply| reply).await;
    drop(client.subscribe(notes()).await.unwrap());
    let carol = restarted(carol).await;
    let mut hop = Wire::with_token(carol.url(), "token").await.unwrap();
    let deposit = seen.lock().iter().find(|prepare| !prepare.amount.is_zero()).cloned();
    assert_says!(hop.refusal(&deposit.unwrap()).await, "F99 duplicate:");
    assert_eq!((earned(&carol).await, carol.status().subscriptions), (5, 0));
}

#[tokio::test]
async fn forged_and_unasked_events_are_dropped_from_an_answer() {
    let pad = |reply: Reply| {
        let fulfill = reply?;
        let mut events: Vec<stoa::Event> = stoa_toon::decode(&fulfill.data).unwrap();
        let forged = stoa::Event { content: "forged".into(), ..events[0].clone() };
        let unasked = Keys::generate().sign(Draft::new(7, "+")).into_event();
        events.splice(..0, [forged, unasked, events[0].clone()]);
        Ok(Fulfill { data: stoa_toon::encode(&events).unwrap().into(), ..fulfill })
    };
    let table = table(Move::Forward, pad).await;
    fill(&table.carol, 2, 0).await;
    assert_eq!(
        table.client.query(notes()).await.unwrap().events,
        stored(&table.carol, notes()).await
    );
}
