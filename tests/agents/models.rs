//! Real models, which are downloaded once into the user's cache.

#[path = "../../examples/flan_t5_worker.rs"]
#[allow(dead_code, reason = "its main is not called")]
mod flan_t5_worker;

use serde_json::{Value, json};
use stoa::{Agent, Embedding, Offer, Search};

use crate::support::{agent, line, owed, skip};

const MINI_LM: &str = "sentence-transformers/all-MiniLM-L6-v2";

async fn is_at_hand(model: &str) -> bool {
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

/// The request's label, and the first result's name and similarity.
struct Trial(&'static str, String, f32);

async fn trials(agent: &Agent, split: &str) -> Vec<Trial> {
    let mut trials = Vec::new();
    for row in rows(include_str!("../data/requests.tsv")).filter(|row| row[0] == split) {
        let mut search = Search::about(row[2]);
        search.min_similarity = Some(-1.0);
        let findings = loop {
            let findings = agent.find(search.clone()).await.unwrap();
            if !findings.note.as_ref().is_some_and(|note| note.contains("still being embedded")) {
                break findings;
            }
        };
        let first = &findings.results[0];
        trials.push(Trial(row[1], first.name.clone(), first.similarity.unwrap()));
    }
    trials
}

/// Of the requests that a service fits, the share that get it first; and of the others, the share
/// that get anything.
fn hits_and_false_matches(trials: &[Trial], threshold: f32) -> (f64, f64) {
    let share = |fits: bool| {
        let some: Vec<_> =
            trials.iter().filter(|Trial(label, ..)| (*label != "-") == fits).collect();
        let matched = some.iter().filter(|Trial(label, first, similarity)| {
            *similarity >= threshold && (!fits || label == first)
        });
        matched.count() as f64 / some.len() as f64
    };
    (share(true), share(false))
}

#[tokio::test]
async fn a_plain_description_finds_the_right_service_or_none() {
    if !is_at_hand(MINI_LM).await {
        return;
    }
    let agent = agent("index").await;
    for row in rows(include_str!("../data/services.tsv")) {
        agent.offer_fn(Offer::new(row[0], row[1], 1), async |input| Ok(input)).await.unwrap();
    }
    let (tune, test) = (trials(&agent, "tune").await, trials(&agent, "test").await);
    for threshold in (20..60).map(|hundredths| hundredths as f32 / 100.0) {
        println!("tune at {threshold}: {:.3?}", hits_and_false_matches(&tune, threshold));
    }
    let (hits, false_matches) = hits_and_false_matches(&test, stoa_market::MIN_SIMILARITY);
    println!("test: {hits:.3} right, {false_matches:.3} falsely matched");
    assert!(hits >= 0.95 && false_matches <= 0.05);
}
