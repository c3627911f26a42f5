//! How well a search finds the right tool, on a sample of the public set ToolE.

use std::path::Path;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::{Keys, PublicKey};
use stoa_market::{
    Arrival, Catalog, Descriptor, Embedding, Listing, Matches, Purpose, Registry, Search, Vector,
};
use stoa_model::Model;

use crate::capabilities::{MODEL, search_in};
use crate::meter::Report;

#[derive(Deserialize)]
struct Tool {
    name: String,
    description: String,
    examples: Vec<String>,
}

#[derive(Deserialize)]
struct Request {
    q: String,
    tool: String,
}

/// Each tool has a seller of its own.
struct Shelved {
    seller: PublicKey,
    descriptor: Descriptor,
    vector: Vector,
}

fn read<T: serde::de::DeserializeOwned>(folder: &Path, name: &str) -> Vec<T> {
    let bytes = std::fs::read(folder.join(format!("{name}.json"))).unwrap();
    Deserialize::deserialize(&serde_json::from_slice::<Value>(&bytes).unwrap()[name]).unwrap()
}

fn put(registry: &mut Registry, tool: &Shelved) {
    let mut catalog = Catalog::default();
    catalog
        .listings
        .push(Listing::new(tool.seller, tool.descriptor.clone(), 1, Arrival(1, 1)).into());
    registry.set(tool.seller, catalog);
    for (key, _) in registry.unembedded(1) {
        registry.set_vector(key, tool.vector.clone());
    }
}

fn search(registry: &Registry, words: &str, vector: &Vector, purpose: Purpose) -> Matches {
    let mut search = Search::about(words);
    search.embedding = Embedding::new(MODEL, vector.numbers());
    search_in(registry, &search, purpose)
}

fn measure(tools: &[Shelved], requests: &[Request], vectors: &[Vector]) -> String {
    let mut registry = Registry::default();
    tools.iter().for_each(|tool| put(&mut registry, tool));
    let mut counts = [0; 4];
    for (request, vector) in requests.iter().zip(vectors) {
        let Matches { results, nearest } = search(&registry, &request.q, vector, Purpose::Show);
        let place = results.iter().chain(&nearest).position(|found| found.name == request.tool);
        let paid = search(&registry, &request.q, vector, Purpose::Spend).results;
        let right = tools.iter().find(|tool| tool.descriptor.id.name == request.tool).unwrap();
        registry.set(right.seller, Catalog::default());
        let wrongly_paid = search(&registry, &request.q, vector, Purpose::Spend).results;
        put(&mut registry, right);
        let facts = [
            place == Some(0),
            place.is_some_and(|place| place < 5),
            paid.first().is_some_and(|found| found.name == request.tool),
            !wrongly_paid.is_empty(),
        ];
        counts.iter_mut().zip(facts).for_each(|(count, is_so)| *count += u32::from(is_so));
    }
    let [first, five, paid, wrong] =
        counts.map(|count| 100.0 * f64::from(count) / requests.len() as f64);
    format!(
        "first {first:.1}%, among five {five:.1}%, paid by an intent {paid:.1}%; without it, another is paid {wrong:.1}%"
    )
}

pub(crate) async fn run(report: &mut Report, folder: &Path) {
    let model = Model::load(&stoa::fetch_model(MODEL).await.unwrap()).unwrap();
    let tools: Vec<Tool> = read(folder, "tools");
    let requests: Vec<Request> = read(folder, "requests");
    let vectors = model.embed(&Vec::from_iter(requests.iter().map(|it| it.q.clone()))).unwrap();
    for (what, has_examples) in [("by its description", false), ("with examples", true)] {
        let shelve = |tool: &Tool| {
            let examples = Some(&tool.examples).filter(|_| has_examples);
            let json = json!({ "name": tool.name, "version": "1.0", "description": tool.description, "examples": examples });
            let descriptor = Descriptor::from_json(&json).unwrap();
            let vector = Vector::mean_of(&model.embed(&descriptor.texts()).unwrap()).unwrap();
            Shelved { seller: Keys::generate().public_key(), descriptor, vector }
        };
        let figures = measure(&Vec::from_iter(tools.iter().map(shelve)), &requests, &vectors);
        report.remark(format!("ToolE, the right tool {what}: {figures}."));
    }
}
