//! Real models, which are downloaded once into the user's cache.

#[path = "../../examples/flan_t5_worker.rs"]
#[allow(dead_code, reason = "its main is not called")]
mod flan_t5_worker;

use serde_json::{Value, json};
use stoa::{Agent, Embedding, Offer, Search};

use crate::support::{agent, line, owed, skip};

pub(crate) const MINI_LM: &str = "sentence-transformers/all-MiniLM-L6-v2";

pub(crate) async fn is_at_hand(model: &str) -> bool {
    let fetched = stoa::fetch_model(model).await;
    fetched.inspect_err(|error| skip(&format!("a test of {model}"), &error.to_string())).is_ok()
}

fn rows(table: &str) -> impl Iterator<Item = Vec<&str>> {
    table.lines().filter(|line| !line.starts_with('#')).map(|line| line.split('\t').collect())
}

#[tokio::test]
async fn the_example_worker_answers_paid_requests() {
    if !is_at_hand("google/flan-t5-small").await {
        return;
    }
    let [buyer, worker] = line(["buyer", "worker"]).await;
    let name = flan_t5_worker::sell_answers(&worker).await.unwrap();
    let ask = async |prompt| buyer.hire(&name, prompt, 1000).await.unwrap().result.content.clone();
    assert_says!(ask("Translate English to German: The house is big.").await, "Haus");
    assert_says!(
        ask("Is this review positive or negative? Review: I loved it.").await.to_lowercase(),
        "positive"
    );
    assert_eq!(owed(&worker, "buyer").await, 2000);
}

#[tokio::test]
async fn embeddings_match_those_of_sentence_transformers() {
    if !is_at_hand(MINI_LM).await {
        return;
    }
    let agent = agent("reader").await;
    let reference: Value =
        serde_json::from_str(include_str!("../data/reference_embeddings.json")).unwrap();
    let mut least = f32::INFINITY;
    for case in reference["texts"].as_array().unwrap() {
        let ours = agent.embed(case["text"].as_str().unwrap()).await.unwrap();
        let theirs =
            json!({ "b64": case["embedding"], "dim": 384, "dtype": "f32", "model": ours.model() });
        least = least
            .min(ours.similarity(&serde_json::from_value::<Embedding>(theirs).unwrap()).unwrap());
    }
    println!("the least cosine is {least}");
    assert!((0.999..1.001).contains(&least));
}

/// Shares of the `test` split, which had no part in choosing the threshold.
#[derive(Debug)]
struct Quality {
    /// Of the requests that a service fits, those that rank it first.
    first: f64,
    /// Those where it also passes the threshold.
    first_and_shown: f64,
    /// Of the requests that nothing fits, those that get a match.
    falsely_matched: f64,
}

async fn quality(agent: &Agent, requests: &str) -> Quality {
    let best = async |words: &str, least| {
        let mut search = Search::about(words);
        search.min_similarity = least;
        search.limit = Some(1);
        loop {
            let mut findings = agent.find(search.clone()).await.unwrap();
            if !findings.note.as_ref().is_some_and(|note| note.contains("still being embedded")) {
                break findings.results.pop().map(|found| found.name);
            }
        }
    };
    let (fitting, unfit): (Vec<_>, Vec<_>) =
        rows(requests).filter(|row| row[0] == "test").partition(|row| row[1] != "-");
    let share = async |rows: &[Vec<&str>], least| {
        let mut count = 0;
        for row in rows {
            count += u32::from(
                best(row[2], least).await.is_some_and(|name| row[1] == "-" || row[1] == name),
            );
        }
        f64::from(count) / rows.len() as f64
    };
    Quality {
        first: share(&fitting, Some(-1.0)).await,
        first_and_shown: share(&fitting, None).await,
        falsely_matched: share(&unfit, None).await,
    }
}

#[tokio::test]
async fn search_by_meaning_is_as_good_as_the_docs_say() {
    if !is_at_hand(MINI_LM).await {
        return;
    }
    let agent = agent("index").await;
    for row in rows(include_str!("../data/services.tsv")) {
        agent.offer_fn(Offer::new(row[0], row[1], 1), async |input| Ok(input)).await.unwrap();
    }
    let plain = quality(&agent, include_str!("../data/plain_requests.tsv")).await;
    let oblique = quality(&agent, include_str!("../data/oblique_requests.tsv")).await;
    println!("plain: {plain:.3?}\noblique: {oblique:.3?}");
    assert!(plain.first >= 0.95);
    // The goals are 95% shown and 5% falsely matched, which this model does not reach together. These
    // hold it to the figures in docs/market.md.
    assert!(plain.first_and_shown >= 0.83 && plain.falsely_matched <= 0.08);
    assert!(
        oblique.first >= 0.745
            && oblique.first_and_shown >= 0.32
            && oblique.falsely_matched <= 0.01
    );
}
