//! Paid stores and queries over ILP, with the price known. CPU and memory are the provider's.

use std::time::Duration;

use serde_json::json;
use stoa::{Draft, Home, Keys, PublicKey};
use stoa_connector::Prepare;

use crate::drive::closed_loop;
use crate::meter::Report;
use crate::notes::{Notes, many};
use crate::packets::{Packets, RUN_TIME};
use crate::relay::{AN_HOUR, Publisher, await_search_index};
use crate::start;
use crate::support::{Stoa, Wire, conditioned_by, eventually, request};

/// Makes `count` requests to a service, each for `amount`.
pub(crate) fn orders(
    provider: PublicKey,
    (service, amount): (&str, u64),
    count: usize,
    event: &(dyn Fn() -> stoa::VerifiedEvent + Sync),
) -> impl FnMut(usize) -> Option<Prepare> + use<> {
    let payer = Keys::generate();
    let key = stoa_identity::SharedKey::derive(&payer, &provider).unwrap();
    let made = many(count, |_| {
        let envelope =
            json!({ "payer": payer.public_key(), "nonce": stoa_identity::random_nonce() });
        conditioned_by(&key, provider, service, amount, &request(&event(), envelope))
    });
    let mut made = made.into_iter();
    move |_| made.next()
}

/// Logs in as a follow whose payments are durable, which makes them so on every later link too.
pub(crate) async fn as_an_agent(entry: &Stoa) -> Wire {
    let payer = Stoa::init("payer");
    let running = payer.run();
    entry.json(&["follow", &payer.url]);
    drop(running);
    let keys = Home::open(payer.home.path()).unwrap().keys().unwrap();
    Wire::with_receipts(&entry.url, &keys).await
}

/// Has running agents follow their neighbours, and waits until the first can pay the last.
pub(crate) async fn link_up(line: &[Stoa; 3]) {
    line.windows(2).for_each(|pair| pair[0].befriend(&pair[1]));
    eventually(true, async || {
        line[0].json(&["routes"]).iter().any(|route| route["hops"] == 2 && route["mutual"] == true)
    })
    .await;
}

pub(crate) async fn run(report: &mut Report, name: &'static str, hub: &dyn Fn(&str) -> Stoa) {
    let line = ["first", "second", "provider"].map(hub);
    let notes = Notes::new(100_000);
    let running = line.each_ref().map(|stoa| start(stoa, name));
    link_up(&line).await;
    let (subject, _) = &running[2];
    let provider = line[2].key();
    let url = &line[2].url;
    closed_loop(&mut Publisher::connect(url, &notes.messages).await, 512, AN_HOUR).await;

    let throwaway = Keys::generate();
    let query = || {
        let filter =
            json!({ "authors": [notes.any_author().public_key()], "kinds": [1], "limit": 20 });
        throwaway.sign(Draft::new(10_000, filter.to_string()))
    };
    for (path, entry, fees, is_durable) in [
        ("direct", &line[2], 0, false),
        ("three hops", &line[0], 2, false),
        ("three durable hops", &line[0], 2, true),
    ] {
        let wire = &mut if is_durable {
            as_an_agent(entry).await
        } else {
            Wire::with_token(&entry.url, "left").await.unwrap()
        };
        for (is_query, in_flight, count) in
            [(true, 256, 30_000), (false, 256, 50_000), (false, 1, 2000)]
        {
            let (what, price) = if is_query {
                ("20-event query", ("query", 45 + fees))
            } else {
                ("store", ("storage", 10 + fees))
            };
            let make = orders(provider, price, count, &|| {
                if is_query { query() } else { notes.note(None) }
            });
            await_search_index(url).await;
            let meter = subject.meter();
            let alone = if in_flight == 1 { ", one at a time" } else { "" };
            let times: Vec<Duration> =
                closed_loop(&mut Packets { wire, make }, in_flight, RUN_TIME).await;
            report.add(&format!("Paid {what}, {path}{alone}"), &meter, times);
        }
    }
}
