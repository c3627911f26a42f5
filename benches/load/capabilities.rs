//! Search by meaning in a large registry, against a scan of every vector.

use std::path::Path;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use stoa_identity::{Digest, Draft, Keys, kind};
use stoa_market::{
    Arrival, Catalog, Descriptor, Embedding, Matches, Purpose, Registry, Reputations, Search,
    Vector, Viewpoint,
};
use stoa_model::Model;

use crate::meter::Report;
use crate::support::Stoa;

pub(crate) const MODEL: &str = "sentence-transformers/all-MiniLM-L6-v2";
const DIMENSIONS: usize = 384;
const TEXTS: usize = 100_000;
const QUERIES: usize = 500;

const ACTIONS: &str = "translate summarize classify verify sort compress index audit draft rank clean \
    merge forecast label encrypt convert archive review price schedule search monitor repair compare \
    redact score chart extract import sign tag count edit test host scan print map track explain filter \
    publish rewrite measure insure deliver design record split rename";
const THINGS: &str = "invoices photos contracts podcasts emails recipes genomes maps resumes videos \
    patents logs songs receipts tweets essays blueprints payments tickets surveys lectures poems \
    spreadsheets passwords orders reviews prescriptions flights scripts websites loans menus satellites \
    novels exams calendars databases warranties interviews headlines crops cargo paintings taxes games \
    meetings sensors wills tools vaccines stocks";
const BUYERS: &str = "lawyers doctors students farmers banks museums pilots chefs teachers hospitals \
    journalists engineers tourists artists police insurers airlines libraries charities factories \
    children athletes landlords miners hotels courts scientists musicians sailors shops governments \
    parents drivers nurses architects traders churches veterans universities builders";

/// Of distinct texts, in a seeded order. They take minutes to make, so they are kept.
async fn real_vectors() -> Vec<Vector> {
    let mut texts = Vec::new();
    for action in ACTIONS.split(' ') {
        for thing in THINGS.split(' ') {
            texts.extend(BUYERS.split(' ').map(|buyer| format!("{action} {thing} for {buyer}")));
        }
    }
    texts.shuffle(&mut StdRng::seed_from_u64(1));
    let texts = &texts[..TEXTS + QUERIES];
    let name = format!("vectors-{:.16}", Digest::of(&[texts.concat().as_bytes()]));
    let file = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    if !file.exists() {
        let model = Model::load(&stoa::fetch_model(MODEL).await.unwrap()).unwrap();
        let bytes: Vec<_> = model.embed(texts).unwrap().iter().flat_map(Vector::to_bytes).collect();
        std::fs::write(&file, bytes).unwrap();
    }
    std::fs::read(file).unwrap().chunks(4 * DIMENSIONS).filter_map(Vector::from_bytes).collect()
}

/// A real vector, moved part of the way to another.
fn blend(real: &[Vector], random: &mut StdRng) -> Vector {
    let [one, other] = [(); 2].map(|()| real[random.random_range(0..real.len())].numbers());
    let share = random.random_range(0.1..0.4);
    Vector::new(&Vec::from_iter(one.iter().zip(other).map(|(x, y)| x + share * (y - x)))).unwrap()
}

fn registry_of(vectors: &[Vector]) -> Registry {
    let mut registry = Registry::default();
    for (batch, vectors) in vectors.chunks(100).enumerate() {
        let keys = Keys::generate();
        let mut catalog = Catalog::default();
        // The registry checks no signature, so one does for all.
        let mut event = keys.sign(Draft::new(kind::CAPABILITY, "")).into_event();
        for number in 0..vectors.len() {
            let name = format!("data.group{batch}.service{number}");
            event.content = json!({ "name": name, "version": "1.0" }).to_string();
            event.tags = vec![vec!["d".into(), format!("{name}@v1")]];
            catalog.add(&event, |_| Arrival(1, batch as u64));
        }
        let texts: Vec<_> =
            catalog.listings.iter().map(|listing| listing.descriptor.text()).collect();
        registry.set(keys.public_key(), catalog);
        for (text, vector) in texts.iter().zip(vectors) {
            registry.set_vector(Digest::of(&[text.as_bytes()]), vector.clone());
        }
    }
    registry
}

/// As an agent that has the model, and knows nobody.
pub(crate) fn search_in(registry: &Registry, search: &Search, purpose: Purpose) -> Matches {
    let from = Viewpoint {
        reputations: &Reputations::default(),
        unit: "",
        currency: "",
        model: Some(MODEL),
        name_of: &ToString::to_string,
        now: stoa_seams::Timestamp::MIN,
    };
    registry.search(search, &from, purpose).unwrap()
}

fn measure(report: &mut Report, vectors: &[Vector], queries: &[Vector]) {
    let started = Instant::now();
    let registry = registry_of(vectors);
    let built_in = started.elapsed();
    let mut times = Vec::new();
    let mut scans = Vec::new();
    let mut recalled = 0;
    for query in queries {
        let mut search = Search::default();
        search.embedding = Embedding::new(MODEL, query.numbers());
        search.limit = Some(10);
        search.min_similarity = Some(0.0);
        let started = Instant::now();
        let found = search_in(&registry, &search, Purpose::Show).results;
        times.push(started.elapsed());

        let started = Instant::now();
        let mut exact: Vec<_> = vectors.iter().map(|vector| vector.similarity(query)).collect();
        let tenth = *exact.select_nth_unstable_by(9, |left, right| right.total_cmp(left)).1;
        scans.push(started.elapsed());
        // Less what scaling the query again may have rounded away.
        recalled += found.iter().filter(|one| one.similarity.unwrap() >= tenth - 1e-6).count();
    }
    let [p95, scan] =
        [times, scans].map(|mut times| *times.select_nth_unstable(QUERIES * 95 / 100).1);
    let count = vectors.len();
    let recall = recalled as f64 * 10.0 / QUERIES as f64;
    report.remark(format!(
        "{count} capabilities: recall@10 {recall:.2}%, p95 {p95:.2?}; a scan {scan:.2?}; built in {built_in:.0?}"
    ));
}

/// Times a real agent, from its start to its first search of all these capabilities. Its store and its
/// cache of vectors are filled directly.
async fn restart(report: &mut Report, vectors: &[Vector]) {
    let stoa = Stoa::init("index");
    stoa.set("market.max_capabilities", "400000");
    let model = Model::load(&stoa::fetch_model(MODEL).await.unwrap()).unwrap().fingerprint();
    let mut events = String::new();
    let mut rows = Vec::new();
    for (batch, vectors) in vectors.chunks(100).enumerate() {
        let keys = Keys::generate();
        for (number, vector) in vectors.iter().enumerate() {
            let name = format!("data.group{batch}.service{number}");
            let json = json!({ "name": name, "version": "1.0", "description": "Does one of many things", "input_schema": { "type": "string" } });
            let draft =
                Draft::new(kind::CAPABILITY, json.to_string()).tag(["d", &format!("{name}@v1")]);
            events += &format!("{}\n", json!(keys.sign(draft)));
            let key = Digest::of(&[Descriptor::from_json(&json).unwrap().text().as_bytes()]);
            rows.push([key.as_bytes().to_vec(), model.as_bytes().to_vec(), vector.to_bytes()]);
        }
    }
    let file = stoa.home.path().join("capabilities.jsonl");
    std::fs::write(&file, events).unwrap();
    stoa.json(&["import", file.to_str().unwrap()]);
    let mut cache = stoa_migrations::VECTORS.open(&stoa.home.path().join("vectors.db")).unwrap();
    let insert = "INSERT INTO vectors VALUES (?, ?, ?)";
    cache
        .write(|db| {
            rows.into_iter().try_for_each(|row| db.execute(insert, row.map(Into::into)).map(drop))
        })
        .unwrap();
    drop(cache);

    for start in ["first start", "restart"] {
        let started = Instant::now();
        let _running = stoa.run();
        let is_partial = || {
            let output =
                stoa.output(&["find", "translate contracts for lawyers", "--min-similarity", "0"]);
            assert!(output.status.success() && !output.stdout.is_empty());
            String::from_utf8_lossy(&output.stderr).contains("still being embedded")
        };
        while is_partial() {}
        report.remark(format!(
            "{} capabilities: searched {:.1?} after a {start}",
            vectors.len(),
            started.elapsed()
        ));
    }
}

pub(crate) async fn run(report: &mut Report) {
    let all = real_vectors().await;
    let (real, queries) = all.split_at(TEXTS);
    measure(report, &real[..10_000], queries);
    measure(report, real, queries);
    restart(report, real).await;
    let mut random = StdRng::seed_from_u64(2);
    let blends = (0..9 * TEXTS).map(|_| blend(real, &mut random));
    measure(report, &Vec::from_iter(real.iter().cloned().chain(blends)), queries);
}
