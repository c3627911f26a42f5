//! Three agents in a line trade under load, and are killed at random. `STOA_KILLS` says how often,
//! and `STOA_SEED` chooses the victims and the moments.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use stoa::{Draft, EventId, Keys, Receipt};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::support::*;

const NAMES: [&str; 3] = ["alice", "bob", "carol"];
/// Who stores events at whom.
const TRADES: [(usize, usize); 4] = [(0, 2), (2, 0), (0, 1), (1, 2)];
const IN_FLIGHT_PER_TRADE: usize = 8;
const PRICE: i64 = 10;

#[derive(Default)]
struct Tally {
    acknowledged: [Mutex<HashSet<EventId>>; 3],
    /// Stores at each agent that its payer saw fulfilled.
    paid_for: [AtomicI64; 3],
    spent: [AtomicI64; 3],
    /// On the link between each agent and the next.
    in_flight: [AtomicI64; 2],
    is_over: AtomicBool,
}

async fn admin(stoa: &Stoa, http: &stoa_seams::HttpClient, body: &Value) -> Option<Receipt> {
    let access: Value =
        serde_json::from_slice(&std::fs::read(stoa.home.path().join("admin.json")).ok()?).ok()?;
    let request = http
        .post(format!("{}/v1/publish", access["url"].as_str()?))
        .bearer_auth(access["token"].as_str()?);
    request.json(body).send().await.ok()?.json().await.ok()
}

/// Sends each event until it is acknowledged, as a user would.
async fn trade(homes: &[Stoa; 3], (from, to): (usize, usize), tally: &Tally) {
    let http =
        stoa_seams::Net::current().http_client(&"http://127.0.0.1".parse().unwrap(), &[]).unwrap();
    let keys = Keys::generate();
    let links = &tally.in_flight[from.min(to)..from.max(to)];
    let note_in_flight =
        |sign: i64| links.iter().for_each(|link| _ = link.fetch_add(sign * (PRICE + 1), SeqCst));
    for n in (0_u64..).take_while(|_| !tally.is_over.load(SeqCst)) {
        let body = json!({ "agent": NAMES[to], "event": keys.sign(Draft::note(n.to_string())) });
        let receipt = loop {
            note_in_flight(1);
            let receipt = admin(&homes[from], &http, &body).await;
            note_in_flight(-1);
            match receipt {
                Some(receipt) => break receipt,
                None => sleep(Duration::from_millis(10)).await,
            }
        };
        tally.acknowledged[to].lock().insert(receipt.id);
        tally.paid_for[to].fetch_add((!receipt.duplicate).into(), SeqCst);
        tally.spent[from].fetch_add(receipt.paid.units() as i64, SeqCst);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_or_charged_twice_and_the_books_agree() {
    let kills = setting("STOA_KILLS", 20);
    let seed = setting("STOA_SEED", 1);
    let homes = NAMES.map(Stoa::init);
    for (key, value) in [
        ("credit.follow", "1000000000"),
        ("limits.spend_per_day", "1000000000"),
        ("limits.free_rate", "0"),
    ] {
        homes.iter().for_each(|stoa| stoa.set(key, value));
    }
    let mut running = homes.each_ref().map(|stoa| Some(stoa.run()));
    homes.windows(2).for_each(|pair| pair[0].befriend(&pair[1]));

    let tally = Tally::default();
    let mut random = StdRng::seed_from_u64(seed);
    let mut at_risk = [0; 2];
    let killing = async {
        for kill in 0..=kills {
            let before = tally.paid_for.each_ref().map(|count| count.load(SeqCst));
            eventually(true, async || {
                (0..3).all(|at| tally.paid_for[at].load(SeqCst) > before[at])
            })
            .await;
            sleep(Duration::from_millis(random.random_range(0..100))).await;
            if kill < kills {
                let victim = random.random_range(0..3);
                running[victim] = None;
                (0..2).for_each(|link| at_risk[link] += tally.in_flight[link].load(SeqCst));
                let command = homes[victim].command(&["run", "--json"]);
                running[victim] =
                    Some(spawn_blocking(|| Process::until_ready(command)).await.unwrap());
            }
        }
        tally.is_over.store(true, SeqCst);
    };
    let trades =
        TRADES.repeat(IN_FLIGHT_PER_TRADE).into_iter().map(|pair| trade(&homes, pair, &tally));
    tokio::join!(killing, join_all(trades));

    for link in 0..2 {
        let both_ends = |field| {
            [
                homes[link].account(NAMES[link + 1], field),
                homes[link + 1].account(NAMES[link], field),
            ]
        };
        eventually([[0; 2]; 2], async || ["held", "unconfirmed"].map(both_ends)).await;
        assert_eq!(both_ends("balance").iter().sum::<i64>(), 0);
        assert_eq!(both_ends("written_off"), [0, 0], "of {at_risk:?} in flight");
    }
    let mut events = 0;
    let mut unpaid = 0;
    for (at, stoa) in homes.iter().enumerate() {
        let exported = stoa.output(&["export", "-k", "1"]).stdout;
        let kept = serde_json::Deserializer::from_slice(&exported).into_iter::<stoa::Event>();
        let kept: HashSet<_> = kept.map(|event| event.unwrap().id).collect();
        assert!(kept == *tally.acknowledged[at].lock(), "{} lacks events", NAMES[at]);
        let charged = stoa.earned("store") / PRICE;
        let count = kept.len() as i64;
        assert!(
            (tally.paid_for[at].load(SeqCst)..=count).contains(&charged),
            "{charged} of {count}"
        );
        let history = stoa.json(&["ledger", "history"]);
        let spending = history
            .iter()
            .filter(|entry| entry["debit"].as_str().unwrap().starts_with("spending:"));
        assert!(
            spending.map(|entry| number(&entry["amount"])).sum::<i64>()
                >= tally.spent[at].load(SeqCst)
        );
        eventually(true, async || stoa.output(&["ledger", "audit"]).status.success()).await;
        events += count;
        unpaid += count - charged;
    }
    println!(
        "seed {seed}: {kills} kills; {events} events, {unpaid} of them stored unpaid; \
         nothing written off of {at_risk:?} in flight"
    );
}
