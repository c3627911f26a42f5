//! What a hop sees of sealed packets, and what it can change.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use stoa::{Draft, Filter, Sealing};
use stoa_connector::{Code, Fulfill, Prepare, Reject, Reply, Shortfall};

use crate::cheating::{Move, Table, table_with};
use crate::support::*;
use crate::work::script;

const SECRET: &str = "the treasure is under the elm";

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// Changes the byte at `place` of each packet that has as many, and counts those.
#[derive(Clone, Default)]
struct Flipper {
    place: Arc<AtomicUsize>,
    flips: Arc<AtomicUsize>,
}

impl Flipper {
    fn flipped(&self, data: bytes::Bytes) -> bytes::Bytes {
        let mut data = data.to_vec();
        if let Some(byte) = data.get_mut(self.place.load(Ordering::SeqCst)) {
            *byte ^= 1;
            self.flips.fetch_add(1, Ordering::SeqCst);
        }
        data.into()
    }

    /// Tries each place in turn, and gives how many there were.
    async fn spoil_each_byte(&self, table: &Table) -> usize {
        fill(&table.carol, 1, 0).await;
        self.place.store(usize::MAX, Ordering::SeqCst);
        table.client.query(notes()).await.unwrap();
        for place in 0.. {
            self.place.store(place, Ordering::SeqCst);
            let answer = table.client.query(notes()).await;
            let was_changed = self.flips.swap(0, Ordering::SeqCst) > 0;
            assert_eq!(answer.is_err(), was_changed, "byte {place}: {answer:?}");
            if !was_changed {
                return place;
            }
        }
        0
    }
}

#[tokio::test]
async fn a_hop_sees_no_content_and_no_payer_unless_sealing_is_turned_down() {
    for sealing in [Sealing::Hops, Sealing::Private] {
        let table = table_with(sealing, Move::Forward, |reply| reply).await;
        let Table { alice, carol, client, .. } = &table;
        let large = SECRET.repeat(3000);
        carol.offer(script("text.copy", 5, "cat")).await.unwrap();
        client.publish(Draft::note(&large).tag(["t", "treasure"])).await.unwrap();
        client.publish(Draft::note(SECRET).tag(["t", "treasure"])).await.unwrap();
        assert_eq!(client.query(notes().tag("t", "treasure")).await.unwrap().events.len(), 2);
        assert_eq!(client.hire_for("text.copy", SECRET).await.unwrap().result.content, SECRET);
        assert_says!(
            next_event(&mut client.subscribe(notes()).await.unwrap()).await.content,
            SECRET
        );

        let wire = table.wire.lock().concat();
        let key = alice.public_key();
        let telling =
            [b"treasure".into(), b"kinds".into(), b"payer".into(), key.to_string().into_bytes()];
        assert_eq!(
            telling.map(|part: Vec<u8>| holds(&wire, &part)),
            [sealing == Sealing::Private; 4]
        );
        assert!(!holds(&wire, key.as_bytes()));
    }
}

#[tokio::test]
async fn any_changed_byte_of_a_request_is_caught_and_costs_nothing() {
    let flipper = Flipper::default();
    let hop = flipper.clone();
    let cheat = move |prepare: Prepare| match prepare.amount.is_zero() {
        true => Move::Forward(prepare),
        false => Move::Forward(Prepare { data: hop.flipped(prepare.data.clone()), ..prepare }),
    };
    // A changed session id is refused as unknown, which the client would try again and again.
    let make_final = |reply: Reply| {
        reply.map_err(|reject| {
            if reject.code.is_temporary() {
                Reject::new(Code::BAD_REQUEST, "refused")
            } else {
                reject
            }
        })
    };
    let table = table_with(Sealing::Hops, cheat, make_final).await;
    assert!(flipper.spoil_each_byte(&table).await > 400);
    assert_eq!(earned(&table.carol).await, 2 * 7);
}

#[tokio::test]
async fn any_changed_byte_of_an_answer_or_a_quote_is_caught() {
    for changes_quotes in [false, true] {
        let flipper = Flipper::default();
        let hop = flipper.clone();
        let tamper = move |reply: Reply| match reply {
            Ok(fulfill) if !changes_quotes => {
                Ok(Fulfill { data: hop.flipped(fulfill.data), ..fulfill })
            }
            Err(reject) if changes_quotes => {
                Err(Reject { data: hop.flipped(reject.data), ..reject })
            }
            reply => reply,
        };
        let table = table_with(Sealing::Hops, Move::Forward, tamper).await;
        assert!(flipper.spoil_each_byte(&table).await > 100);
    }
}

#[tokio::test]
async fn a_hop_can_neither_make_up_a_quote_nor_give_an_earlier_answer() {
    let raise = |reply: Reply| reply.map_err(|_| Shortfall::new(999.into(), 0.into()).into());
    let table = table_with(Sealing::Hops, Move::Forward, raise).await;
    assert_says!(table.client.query(notes()).await.unwrap_err(), "altered or made up");
    assert_eq!(owed(&table.alice, "hop").await, 0);

    let answers = parking_lot::Mutex::new(Vec::new());
    let repeat = move |reply: Reply| {
        let fulfill = reply?;
        let mut answers = answers.lock();
        answers.push(fulfill.data);
        // The first is the handshake's.
        Ok(Fulfill { data: answers[answers.len().min(2) - 1].clone(), ..fulfill })
    };
    let table = table_with(Sealing::Hops, Move::Forward, repeat).await;
    table.client.query(notes()).await.unwrap();
    assert_says!(table.client.query(notes()).await.unwrap_err(), "served and paid for");
}

#[tokio::test]
async fn private_kinds_cross_a_hop_sealed_whatever_the_setting() {
    let table = table_with(Sealing::Private, Move::Forward, |reply| reply).await;
    let private = || Filter::new().kind(4);
    let mut pushed = table.client.subscribe(private()).await.unwrap();
    table.client.publish(Draft::new(4, SECRET)).await.unwrap();
    assert_eq!(next_event(&mut pushed).await.content, SECRET);
    assert_eq!(table.client.query(private()).await.unwrap().events.len(), 1);
    assert_eq!(table.client.query(Filter::new()).await.unwrap().events, []);
    assert!(!holds(&table.wire.lock().concat(), b"treasure"));
}

#[tokio::test]
async fn a_provider_that_has_lost_the_session_is_greeted_again() {
    let [alice, _bob, carol] = line(["alice", "bob", "carol"]).await;
    let client = alice.client("carol").await.unwrap();
    client.publish(Draft::note("before")).await.unwrap();
    let carol = restarted(carol).await;
    eventually(true, async || client.publish(Draft::note("after").at(1)).await.is_ok()).await;
    assert_eq!(earned(&carol).await, 20);
}
