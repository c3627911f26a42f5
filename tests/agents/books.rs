//! Running totals between peers, statements, and the operator's own entries.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};
use stoa::{Agent, Draft, Keys, PeerBalance};
use stoa_connector::{Fulfill, Packet, Reply};
use tokio::sync::mpsc;

use crate::support::*;

/// A follow of Bob's with 100 of credit, which says whatever it is told to about its payments.
struct Debtor {
    bob: Agent,
    name: String,
    admits: Arc<AtomicU64>,
    orders: mpsc::Sender<()>,
    replies: mpsc::Receiver<Reply>,
}

impl Debtor {
    async fn start() -> Self {
        let bob = agent("bob").await;
        let keys = follow_a_stand_in(&bob, "debtor", 100).await;

        let mut wire = Wire::with_key(bob.url(), &keys).await;
        let payee = bob.public_key();
        let (orders, mut ordered) = mpsc::channel(1);
        let (replied, replies) = mpsc::channel(1);
        let admits = Arc::new(AtomicU64::new(0));
        let total = admits.clone();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    Some(()) = ordered.recv() => {
                        let note = request(&keys.sign(Draft::note(stoa_identity::random_nonce())), json!({}));
                        wire.start(&conditioned(&keys, payee, "storage", 10, &note)).await;
                    }
                    Some((id, packet)) = wire.next_packet() => match packet {
                        Packet::Reply(reply) => replied.send(reply).await.unwrap(),
                        Packet::Prepare(asked) if asked.destination.as_str() == "peer.stoa.totals.v1" => {
                            let mut answer: Value = serde_json::from_slice(&asked.data).unwrap();
                            answer["paid"] = total.load(Ordering::SeqCst).to_string().into();
                            answer["in_flight"] = "0".into();
                            wire.reply(id, Ok(Fulfill::between_peers(answer.to_string()))).await;
                        }
                        Packet::Prepare(_) => {}
                    },
                    else => return,
                }
            }
        });
        Self { bob, name: "debtor".into(), admits, orders, replies }
    }

    /// Stores for 10, and says whether that was served.
    async fn buy(&mut self) -> bool {
        self.orders.send(()).await.unwrap();
        self.replies.recv().await.unwrap().is_ok()
    }

    async fn comes_to(&self, balance: i128, written_off: u64, flagged: bool) {
        let seen = |a: PeerBalance| {
            (a.balance, a.written_off.units(), a.flagged, a.flagged || a.unconfirmed.is_zero())
        };
        eventually((balance, written_off, flagged, true), async || {
            seen(self.bob.books().peers.remove(0))
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn denied_debts_are_written_off_in_sight_and_use_credit_until_cleared() {
    let mut debtor = Debtor::start().await;
    for _ in 0..10 {
        assert!(debtor.buy().await);
    }
    debtor.comes_to(0, 100, false).await;
    assert!(!debtor.buy().await);
    let history = debtor.bob.history(0, Some(&debtor.name)).await.unwrap();
    let written_off = history.iter().filter(|entry| entry.debit.starts_with("write-off:"));
    assert_eq!(written_off.map(|entry| entry.amount.units()).sum::<u64>(), 100);

    assert_eq!(debtor.bob.clear_write_offs(&debtor.name, "forgiven").await.unwrap().units(), 100);
    assert!(debtor.buy().await);
    debtor.comes_to(0, 10, false).await;
    assert_eq!(debtor.bob.audit().await, Ok(vec![]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_goes_back_on_a_confirmed_total_is_flagged_and_loses_its_credit() {
    let mut debtor = Debtor::start().await;
    debtor.admits.store(10, Ordering::SeqCst);
    debtor.buy().await;
    eventually(true, async || debtor.bob.books().peers[0].unconfirmed.is_zero()).await;
    let confirmed = debtor.bob.books().peers[0].balance;
    debtor.admits.store(0, Ordering::SeqCst);
    debtor.buy().await;
    debtor.comes_to(confirmed + 10, 0, true).await;
    eventually(0, async || debtor.bob.books().peers[0].credit_limit.units()).await;
    assert!(!debtor.buy().await);
    assert_says!(debtor.bob.audit().await.unwrap()[0], "denies payments that it had confirmed");

    let bob = restarted(debtor.bob).await;
    assert_eq!(
        (bob.books().peers[0].flagged, bob.books().peers[0].credit_limit.units()),
        (true, 0)
    );
    bob.clear_write_offs("debtor", "").await.unwrap();
    assert_eq!(
        (bob.books().peers[0].flagged, bob.books().peers[0].credit_limit.units()),
        (false, 100)
    );
}

#[test]
fn statements_show_trade_recorded_payments_and_grants_with_their_reasons() {
    let alice = Stoa::init("alice");
    let bob = Stoa::init("bob");
    let running = (alice.run(), bob.run());
    alice.befriend(&bob);
    alice.json(&["publish", "--to", "bob", "x"]);
    alice.json(&["query", "bob", "-k", "1"]);
    assert_says!(alice.fails(1, &["settle", "bob"]), "no channel or engine");
    alice.json(&["settle", "bob", "--record", "--amount", "5"]);
    assert_says!(
        String::from_utf8_lossy(&bob.output(&["ledger", "audit"]).stdout),
        "a net 5 as settled with us, and we have 0"
    );
    alice.json(&["settle", "bob", "--record", "--amount", "5", "--received"]);
    bob.json(&["ledger", "audit"]);
    drop(running);
    let earned = |service, amount| json!({ "service": service, "peer": "alice", "amount": amount });
    assert_eq!(bob.json(&["ledger", "earnings"]), [earned("store", "10"), earned("query", "7")]);
    assert!(bob.json(&["ledger", "earnings", "--until", "2001-01-01"]).is_empty());

    let reason = "cash, \"in hand\"\n\u{1b}[2J";
    for (end, peer) in [(&alice, "bob"), (&bob, "alice")] {
        let settled = &end.json(&["settle", peer, "--record", "--reason", reason])[0];
        assert_eq!([&settled["amount"], &settled["balance"]], ["17", "0"]);
    }
    let key = alice.key().to_string();
    bob.json(&["credit", "grant", "alice", "50", "--reason", "=1+1"]);
    assert_says!(bob.fails(1, &["credit", "revoke", &key, "51", "--reason", "r"]), "only 50");
    bob.json(&["credit", "revoke", &key, "20", "--reason", "too generous"]);
    assert_eq!(bob.json(&["credit", "show"]), [json!({ "pubkey": key, "credit": "30" })]);

    let history = bob.json(&["ledger", "history", "--peer", "alice"]);
    let reasons: Vec<_> = history.iter().map(|entry| entry["reason"].as_str()).collect();
    let recorded = format!("recorded payment: {reason}");
    assert_eq!(
        reasons,
        [
            None,
            None,
            Some(&*recorded),
            Some("credit granted: =1+1"),
            Some("credit revoked: too generous")
        ]
    );
    let csv = bob.output(&["ledger", "history", "--csv"]).stdout;
    let rows: Vec<_> = csv::Reader::from_reader(&csv[..]).records().map(Result::unwrap).collect();
    assert_eq!(rows.iter().map(|row| &row[4]).collect::<Vec<_>>(), ["10", "7", "17", "50", "20"]);
    assert!(!csv.contains(&0x1b));
}

#[test]
fn an_audit_fails_on_a_journal_that_was_altered() {
    for (change, finding) in [
        ("UPDATE transfers SET amount = 6 WHERE id = 1", "its entries add up to"),
        ("DELETE FROM transfers WHERE id = 1", "a gap before entry 2"),
    ] {
        let stoa = Stoa::init("a");
        let key = Keys::generate().public_key().to_string();
        for _ in 0..2 {
            stoa.json(&["credit", "grant", &key, "5", "--reason", "r"]);
        }
        assert_eq!(stoa.json(&["ledger", "audit"])[0]["ok"], true);
        let mut db = stoa_migrations::LEDGER.open(&stoa.home.path().join("ledger.db")).unwrap();
        db.execute(change, []).unwrap();
        let audit = stoa.output(&["ledger", "audit"]);
        assert_eq!(audit.status.code(), Some(1));
        assert_says!(String::from_utf8_lossy(&audit.stdout), finding);
    }
}
