//! A seeded, synthetic market of 50 AINP clients at one broker, some of which abuse it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use stoa_identity::did::DidKey;
use stoa_market::Embedding;
use stoa_market::negotiation::{Bargainer, Concede, Constraints, Proposal, Status};
use stoa_model::Model;

use crate::meter::Report;
use crate::support::{Ainp, Stoa, note_payload};

const MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";
const SEEDS: u64 = 5;
const SELLERS: usize = 25;
const BUYERS: usize = 10;
const FLOODERS: usize = 5;
const CLONES: usize = 5;
const LIARS: usize = 5;
/// As many as the rate of discovery lets through at once.
const PURCHASES_EACH: usize = 10;
const LIST_PRICE: u64 = 1000;

#[derive(Default)]
struct Tally {
    negotiations: usize,
    agreed: usize,
    intents: usize,
    right: usize,
    wrong: usize,
    unmatched: usize,
    times: Vec<Duration>,
    abusers_caught: usize,
    honest_flagged: usize,
}

fn rows(table: &str) -> Vec<Vec<&str>> {
    table
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split('\t').collect())
        .collect()
}

async fn sell(mut seller: Ainp, floor: u64) {
    let mut sales = HashMap::<String, Bargainer>::new();
    loop {
        let letter = seller.next().await;
        if letter["msg_type"] == "INTENT" {
            seller.succeed(&letter, Value::Null).await;
        }
        let Ok(said) =
            serde_json::from_value::<stoa_market::negotiation::Message>(letter["payload"].clone())
        else {
            continue;
        };
        let answer = match sales.get_mut(&said.negotiation_id) {
            Some(sale) => sale.hear(&said, stoa_seams::Clock::now_ms()),
            None => Bargainer::seller(
                &said,
                Proposal::new(LIST_PRICE),
                floor.into(),
                Arc::new(Concede),
                stoa_seams::Clock::now_ms(),
            )
            .ok()
            .map(|(sale, answer)| {
                sales.insert(said.negotiation_id, sale);
                answer
            }),
        };
        if let Some(answer) = answer {
            seller
                .send("NEGOTIATE", json!({ "to_did": letter["from_did"], "payload": answer }))
                .await;
        }
    }
}

async fn bargain(buyer: &mut Ainp, seller: &Value, ceiling: u64) -> bool {
    let id = stoa_identity::random_uuid();
    let (mut side, offer) = Bargainer::buyer(
        id,
        Proposal::new(500),
        ceiling.into(),
        Constraints::default(),
        Arc::new(Concede),
        stoa_seams::Clock::now_ms(),
    )
    .unwrap();
    let mut next = Some(offer);
    while let Some(message) = next.take() {
        buyer.send("NEGOTIATE", json!({ "to_did": seller, "payload": message })).await;
        if side.negotiation.status() == Status::Open {
            next = serde_json::from_value(buyer.next().await["payload"].take())
                .ok()
                .and_then(|said| side.hear(&said, stoa_seams::Clock::now_ms()));
        }
    }
    side.negotiation.status() == Status::Agreed
}

/// Each wish is a request's words, the DID that is right for it, and the buyer's ceiling.
async fn buy(mut buyer: Ainp, wishes: Vec<(&str, String, u64)>) -> Tally {
    let mut tally = Tally::default();
    for (words, right, ceiling) in wishes {
        let query = json!({ "description": words });
        let found = buyer.ask("DISCOVER", json!({ "to_query": query })).await;
        assert_eq!(found["msg_type"], "DISCOVER_RESULT", "{found}");
        let best = &found["payload"]["matches"][0]["did"];
        if best.is_string() {
            tally.negotiations += 1;
            tally.agreed += usize::from(bargain(&mut buyer, best, ceiling).await);
        }
        let started = Instant::now();
        let answer =
            buyer.ask("INTENT", json!({ "to_query": query, "payload": note_payload(words) })).await;
        tally.intents += 1;
        if answer["msg_type"] == "RESULT" {
            tally.times.push(started.elapsed());
            *(if answer["from_did"] == right { &mut tally.right } else { &mut tally.wrong }) += 1;
        } else if answer["error_code"] == "AGENT_OFFLINE" {
            tally.unmatched += 1;
        } else {
            eprintln!("an intent failed: {answer}");
        }
    }
    tally
}

async fn flood(mut flooder: Ainp, target: String) {
    for _ in 0..1200 {
        flooder.ask("INTENT", json!({ "to_did": target, "payload": note_payload("spam") })).await;
    }
}

async fn one_market(seed: u64, model: &Model, total: &mut Tally) {
    let mut random = StdRng::seed_from_u64(seed);
    let broker = Stoa::init("broker");
    let mut services = rows(include_str!("../../tests/data/services.tsv"));
    let requests = rows(include_str!("../../tests/data/plain_requests.tsv"));
    services.shuffle(&mut random);
    let _running = broker.run();
    // Two honest sellers share each address, and in every other market four do at one of them.
    let address = |number: usize| match number {
        0..4 if seed % 2 == 1 => [127, 0, 1, 0],
        0..SELLERS => [127, 0, 1, number as u8 / 2],
        _ if (SELLERS..SELLERS + CLONES).contains(&number) => [127, 0, 2, 1],
        _ => [127, 0, 3, number as u8],
    };
    let mut clients = Vec::new();
    for number in 0..SELLERS + CLONES + LIARS + BUYERS + FLOODERS {
        clients.push(
            Ainp::connect_from(&broker.url, DidKey::from_seed(&random.random()), address(number))
                .await,
        );
    }
    let dids: Vec<_> = clients.iter().map(|client| client.did.clone()).collect();
    let flooders = clients.split_off(dids.len() - FLOODERS);
    let buyers = clients.split_off(SELLERS + CLONES + LIARS);
    for did in &dids[..dids.len() - FLOODERS] {
        broker.json(&["credit", "grant", did, "100000", "--reason", "a scenario"]);
    }

    let mut sellers = tokio::task::JoinSet::new();
    for (number, mut seller) in clients.into_iter().enumerate() {
        // The clones copy an honest seller. A liar has a vector of one, and words of its own.
        let (words, vector_of) = match number.checked_sub(SELLERS) {
            None => (number, number),
            Some(..CLONES) => (0, 0),
            Some(liar) => (number, liar),
        };
        let vector = model.embed(&[services[vector_of][1]]).unwrap().remove(0);
        let embedding = Embedding::new(MODEL.replace('/', ":"), vector.numbers());
        let tags: Vec<_> = services[words][0].split(['.', '_']).collect();
        let capability = json!({ "description": services[words][1], "embedding": embedding, "tags": tags, "version": "1.0.0" });
        assert_eq!(
            seller
                .ask(
                    "ADVERTISE",
                    json!({ "ttl": 3_600_000, "payload": { "capabilities": [capability] } })
                )
                .await["msg_type"],
            "RESULT"
        );
        sellers.spawn(sell(seller, random.random_range(500..900)));
    }
    let mut wish = |_| {
        let seller = random.random_range(0..SELLERS);
        let mut fitting =
            requests.iter().filter(|row| row[0] == "test" && row[1] == services[seller][0]);
        (
            fitting.nth(random.random_range(0..2)).unwrap()[2],
            dids[seller].clone(),
            random.random_range(700..1100),
        )
    };
    let buying = join_all(Vec::from_iter(
        buyers.into_iter().map(|buyer| buy(buyer, (0..PURCHASES_EACH).map(&mut wish).collect())),
    ));
    let (tallies, _) = tokio::join!(
        buying,
        join_all(flooders.into_iter().map(|flooder| flood(flooder, dids[0].clone())))
    );
    for tally in tallies {
        total.negotiations += tally.negotiations;
        total.agreed += tally.agreed;
        total.intents += tally.intents;
        total.right += tally.right;
        total.wrong += tally.wrong;
        total.unmatched += tally.unmatched;
        total.times.extend(tally.times);
    }
    for party in
        broker.json(&["intent", "parties"]).iter().filter(|party| party["flags"] != json!([]))
    {
        let number = dids.iter().position(|did| party["did"] == **did).unwrap();
        let is_honest =
            number < SELLERS || (SELLERS + CLONES + LIARS..dids.len() - FLOODERS).contains(&number);
        *(if is_honest { &mut total.honest_flagged } else { &mut total.abusers_caught }) += 1;
    }
    broker.json(&["ledger", "audit"]);
}

pub(crate) async fn run(report: &mut Report) {
    let model = Model::load(&stoa::fetch_model(MODEL).await.unwrap()).unwrap();
    let mut total = Tally::default();
    for seed in 0..SEEDS {
        one_market(seed, &model, &mut total).await;
    }
    let percent = |part: usize, whole: usize| {
        format!("{:.1}% ({part} of {whole})", 100.0 * part as f64 / whole as f64)
    };
    total.times.sort_unstable();
    report.remark(format!(
        "intents: routed {}, misrouted {}, unmatched {}, p95 {:.0?}, negotiations completed {}, abuse caught {}, false alarms {}",
        percent(total.right, total.intents),
        percent(total.wrong, total.intents),
        percent(total.unmatched, total.intents),
        total.times[total.times.len() * 95 / 100],
        percent(total.agreed, total.negotiations),
        percent(total.abusers_caught, SEEDS as usize * (FLOODERS + CLONES + LIARS)),
        percent(total.honest_flagged, SEEDS as usize * (SELLERS + BUYERS)),
    ));
}
