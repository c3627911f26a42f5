//! Search, trust and agreements.

use std::fmt::Debug;
use std::path::PathBuf;

use serde_json::Value;
use stoa::{
    Agreement, Amount, Candidate, DataRetention, Deal, Dimensions, Embedding, Event, Findings,
    Flag, Found, Marks, Need, PricingModel, PublicKey, Result, Search, SortBy, TestCase, Trust,
    fetch_model,
};

use crate::macros::{AllAuto, Serde, sendable};

implements!(Findings: AllAuto + Clone + Debug + Default + Serde);
fields!(Findings { results: Vec<Found>, note: Option<String> });

async fn fetches_a_model(name: &str) -> Result<PathBuf> {
    sendable(fetch_model(name)).await
}

implements!(Agreement: AllAuto + Clone + Debug + Serde);
fields!(Agreement { hash: String, need: String, protocol: Value, acceptance: Event });

implements!(Deal: AllAuto + Clone + Debug + Serde);
fields!(Deal { agreement: Agreement, negotiated: bool, output: Value, paid: Amount });

implements!(Candidate: AllAuto + Clone + Debug + PartialEq + Serde);
fields!(Candidate { input_schema: Value, output_schema: Value, tests: Vec<TestCase> });
methods!(Candidate {
    fn check(this: &Candidate) -> Result<(), String>;
});

/// `stoa` does not export the interface's type, but a user can read its fields.
fn schemas_of(candidate: &Candidate) -> [Value; 2] {
    let interface = candidate.interface();
    [interface.input_schema, interface.output_schema]
}

implements!(DataRetention: AllAuto + Copy + Debug + Default + Eq + Serde);
variants!(DataRetention { None, Day, Month, Indefinite });

implements!(Dimensions: AllAuto + Copy + Debug + Default + PartialEq + Serde);
fields!(Dimensions { reliability: f64, honesty: f64, competence: f64, timeliness: f64 });

implements!(Embedding: AllAuto + Clone + Debug + PartialEq + Serde);
methods!(Embedding {
    fn new(model: impl Into<String>, numbers: &[f32]) -> Option<Embedding>;
    fn of_keywords(text: &str) -> Embedding;
    fn model(this: &Embedding) -> Option<&str>;
    fn numbers(this: &Embedding) -> &[f32];
    fn similarity(this: &Embedding, other: &Embedding) -> Option<f32>;
});

implements!(Flag: AllAuto + Copy + Debug + Eq + Serde);
variants!(Flag { Unrated, LowTrust, LowSuccess, Outlier, Misleading, Flooding, Cloned });

implements!(Found: AllAuto + Clone + Debug + PartialEq + Serde);
fields!(Found {
    name: String,
    version: String,
    provider_agent_id: PublicKey,
    provider: String,
    metadata: Value,
    price: Option<Amount>,
    trust_score: f64,
    endorsement: f64,
    score: f64,
    similarity: Option<f32>,
    declared_at: u64,
    is_canonical: bool,
    superseded_by: Option<PublicKey>,
    flags: Vec<Flag>,
});
methods!(Found {
    fn capability(this: &Found) -> String;
});

implements!(Marks: AllAuto + Copy + Debug + Default + PartialEq + Serde);
fields!(Marks {
    reliability: Option<f64>,
    honesty: Option<f64>,
    competence: Option<f64>,
    timeliness: Option<f64>,
});
methods!(Marks {
    fn all(mark: f64) -> Marks;
    fn check(this: Marks) -> Result<(), String>;
});

implements!(Need: AllAuto + Clone + Debug + PartialEq + Serde);
fields!(Need { need: String, candidates: Vec<Candidate> });
methods!(Need {
    fn check(this: &Need) -> Result<(), String>;
});

implements!(PricingModel: AllAuto + Copy + Debug + Default + Eq + Serde);
variants!(PricingModel { Free, PerRequest, PerToken, PerSecond, Subscription });

implements!(Search: AllAuto + Clone + Debug + Default + PartialEq + Serde);
fields!(Search {
    cap: Option<String>,
    q: Option<String>,
    embedding: Option<Embedding>,
    min_similarity: Option<f32>,
    tags: Vec<String>,
    provider: Option<PublicKey>,
    min_trust: Option<f64>,
    max_latency_ms: Option<u64>,
    max_price_usd: Option<f64>,
    max_price: Option<Amount>,
    supported_language: Option<String>,
    sort_by: Option<SortBy>,
    include_conflicts: bool,
    limit: Option<usize>,
});
methods!(Search {
    fn about(words: impl Into<String>) -> Search;
    fn named(name: impl Into<String>) -> Search;
    fn check(this: &Search) -> Result<(), String>;
});

implements!(SortBy: AllAuto + Copy + Debug + Eq + Serde);
variants!(SortBy { Relevance, Trust, Latency, Price });

implements!(TestCase: AllAuto + Clone + Debug + PartialEq + Serde);
fields!(TestCase { input: Value, output: Value });
methods!(TestCase {
    fn is_passed_by(this: &TestCase, output: &Value) -> bool;
});

implements!(Trust: AllAuto + Clone + Debug + PartialEq + Serde);
fields!(Trust {
    score: f64,
    dimensions: Dimensions,
    decay_rate: f64,
    last_updated: u64,
    flags: Vec<Flag>,
});
