//! Searches of a registry.

#![cfg(test)]

mod common;

use common::{NOW, World, descriptor};
use serde_json::{Value, json};
use stoa_identity::{Draft, Keys, kind};
use stoa_market::{
    CapabilityId, Descriptor, Embedding, Flag, Matches, Observation, Purpose, Registry,
};
use stoa_seams::Timestamp;

fn priced(dollars: f64, latency_ms: u64) -> Value {
    json!({
        "constraints": { "p95_latency_ms": latency_ms, "supported_languages": ["ja"] },
        "pricing": { "currency": "USD", "model": "per_request", "amount": dollars,
                     "units": ((dollars * 1e6) as u64).to_string(), "unit": "1e-6 USD" },
    })
}

fn vector(model: &str, numbers: &[f32]) -> Value {
    json!({ "embedding": Embedding::new(model, numbers).unwrap() })
}

#[test]
fn each_bound_filters_and_each_order_has_its_score() {
    let mut world = World::new();
    let quick = world.offer("vision.ocr.document", priced(0.004, 100));
    let cheap = world.offer("vision.ocr.receipt", priced(0.001, 400));
    let silent = world.offer("vision.ocr.sign", json!({ "tags": ["street"] }));
    world.offer("vision.ocrish", priced(0.0, 1));
    let success = Observation {
        at: Timestamp::from_seconds(NOW),
        succeeded: true,
        was_on_time: true,
        was_honest: true,
    };
    world.experience.add(cheap, success);

    let with =
        |name: &str, value: Value| world.providers(json!({ "cap": "vision.ocr", name: value }));
    assert_eq!(with("max_latency_ms", json!(100)), [quick]);
    assert_eq!(with("max_price_usd", json!(0.002)), [cheap]);
    assert_eq!(with("max_price", json!("1000")), [cheap]);
    assert_eq!(with("min_trust", json!(0.5)), [cheap]);
    assert_eq!(with("tags", json!(["Street"])), [silent]);
    assert_eq!(with("supported_language", json!("ja")), [cheap, quick]);
    assert_eq!(with("limit", json!(1)), [cheap]);

    let scores = |order: &str| {
        let found = world.find(json!({ "cap": "vision.ocr", "sort_by": order }));
        Vec::from_iter(found.iter().map(|one| (one.provider_agent_id, (one.score * 100.0).round())))
    };
    assert_eq!(scores("latency"), [(quick, 75.0), (cheap, 0.0), (silent, 0.0)]);
    assert_eq!(scores("price"), [(cheap, 75.0), (quick, 0.0), (silent, 0.0)]);
    // One success is a trust of 2/3, and the score is trust / (highest + 1).
    assert_eq!(scores("trust"), [(cheap, 40.0), (quick, 0.0), (silent, 0.0)]);
}

#[test]
fn each_provider_is_found_at_its_own_highest_major_unless_another_is_asked_for() {
    let mut world = World::new();
    let old = world.offer("text.trim", json!({ "version": "1.4" }));
    let both = Keys::generate();
    let versions = ["1.0", "2.0"].map(|it| descriptor("text.trim", json!({ "version": it })));
    let list = json!({ "capabilities": versions }).to_string();
    world.say(&both, Draft::new(kind::CAPABILITY, list).tag(["d", "all"]));
    let found = |search: Value, purpose| {
        let results = world.search(search, purpose).results;
        Vec::from_iter(results.into_iter().map(|it| (it.provider_agent_id == old, it.version)))
    };
    let row = |is_old: bool, version: &str| (is_old, version.to_owned());
    assert_eq!(
        found(json!({ "cap": "text.trim" }), Purpose::Show),
        [row(true, "1.4"), row(false, "2.0")]
    );
    assert_eq!(
        found(json!({ "cap": "text.trim@v1" }), Purpose::Show),
        [row(true, "1.4"), row(false, "1.0")]
    );
    assert_eq!(
        found(json!({}), Purpose::Page { offset: 1, rows: 9 }),
        [row(false, "1.0"), row(false, "2.0")]
    );
}

#[test]
fn rivals_do_not_hide_each_other_and_the_nearest_fill_an_answer() {
    let mut world = World::new();
    let rivals = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]
        .map(|own| world.offer("observe.weather", vector("one", &[0.45, 0.9, own])));
    let far = [0.2, 0.1].map(|near| world.offer("text.other", vector("one", &[near, 0.0, -1.0])));
    let mut search = vector("one", &[1.0, 0.0, 0.0]);
    assert_eq!(world.providers(search.clone()), rivals);
    assert_eq!(world.search(search.clone(), Purpose::Spend).results.len(), 6);
    assert_eq!(world.search(search.clone(), Purpose::Show).nearest, []);

    search["limit"] = json!(7);
    let [filler] = &world.search(search.clone(), Purpose::Show).nearest[..] else { panic!() };
    assert_eq!((filler.provider_agent_id, filler.weak), (far[0], true));
    assert_eq!(world.search(search, Purpose::Spend).nearest, []);
    let Matches { results, nearest } =
        world.search(vector("one", &[0.0, -1.0, 0.0]), Purpose::Show);
    assert_eq!([results.len(), nearest.len()], [0, 5]);
}

#[test]
fn a_reader_for_a_large_file_that_keeps_nothing_is_found_within_a_price_in_dollars() {
    let mut world = World::new();
    let reader = |bytes: u64, retention: &str, logs: bool, dollars: f64| {
        json!({
            "constraints": { "max_input_bytes": bytes },
            "policy": { "data_retention": retention, "model_logs_inputs": logs, "geo_restrictions": ["NZ"] },
            "pricing": { "currency": "USD", "model": "per_request", "amount": dollars },
        })
    };
    let right = world.offer("vision.ocr", reader(6_000_000, "none", false, 0.007));
    world.offer("vision.ocr", reader(4_000_000, "none", false, 0.007));
    world.offer("vision.ocr", reader(6_000_000, "ephemeral_24h", false, 0.007));
    world.offer("vision.ocr", reader(6_000_000, "none", true, 0.007));
    world.offer("vision.ocr", reader(6_000_000, "none", false, 0.007_000_1));
    world.offer("vision.ocr", json!({ "pricing": { "currency": "USD", "model": "free" } }));
    let mut search = json!({
        "max_input_bytes": 5_000_000, "data_retention": "none", "model_logs_inputs": false, "max_price": "7000",
    });
    assert_eq!(world.providers(search.clone()), [right]);
    search["country"] = json!("nz");
    assert_eq!(world.providers(search), []);
}

#[test]
fn examples_are_searched_too() {
    let mut world = World::new();
    let doctor = world.offer("x.leaf", json!({ "examples": ["my monstera is going yellow"] }));
    assert_eq!(world.providers(json!({ "q": "yellow monstera" })), [doctor]);
}

#[test]
fn the_first_to_arrive_sets_a_names_meaning_until_the_operator_overrides_it() {
    let first = Keys::generate();
    let squatter = Keys::generate();
    let fill = |world: &mut World| {
        for (keys, kind_of_input, at) in [(&first, "string", NOW), (&squatter, "integer", 1)] {
            let json =
                descriptor("text.trim", json!({ "input_schema": { "type": kind_of_input } }));
            world.say(
                keys,
                Draft::new(kind::CAPABILITY, json.to_string()).tag(["d", "text.trim@v1"]).at(at),
            );
        }
    };
    let mut world = World::new();
    fill(&mut world);
    assert_eq!(world.providers(json!({})), [first.public_key()]);
    let all = world.find(json!({ "include_conflicts": true }));
    assert_eq!(Vec::from_iter(all.iter().map(|found| found.is_canonical)), [true, false]);

    let mut world = World::new();
    world.registry = Registry::new(
        [(CapabilityId::parse("text.trim@v1").unwrap(), squatter.public_key())].into(),
    );
    fill(&mut world);
    assert_eq!(world.providers(json!({})), [squatter.public_key()]);
    let loser = world.find(json!({ "include_conflicts": true, "provider": first.public_key() }));
    assert_eq!(loser[0].superseded_by, Some(squatter.public_key()));
}

#[test]
fn a_malformed_descriptor_is_not_found() {
    let mut world = World::new();
    let author = Keys::generate();
    let faults = [
        json!({ "version": "one" }),
        json!({ "name": "Text.Trim" }),
        json!({ "input_schema": { "type": 5 } }),
        json!({ "constraints": { "p95_latency_ms": "quick" } }),
        json!({ "pricing": { "currency": "dollars", "model": "free" } }),
        json!({ "pricing": { "currency": "USD", "model": "per_request", "amount": -1 } }),
        json!({ "embedding": { "b64": "AAAA", "dim": 7, "dtype": "f32" } }),
    ];
    for fault in faults {
        let json = descriptor("text.trim", fault);
        assert!(Descriptor::from_json(&json).is_err(), "{json}");
        world.say(
            &author,
            Draft::new(kind::CAPABILITY, json.to_string()).tag(["d", "text.trim@v1"]),
        );
    }
    let sound = descriptor("text.trim", json!({})).to_string();
    world.say(&author, Draft::new(kind::CAPABILITY, &sound).tag(["d", "text.other@v1"]));
    assert_eq!(world.find(json!({ "include_conflicts": true })), []);
    world.say(&author, Draft::new(kind::CAPABILITY, sound).tag(["d", "text.trim@v1"]));
    assert_eq!(world.providers(json!({})), [author.public_key()]);
}

#[test]
fn vectors_are_compared_only_with_those_of_their_model() {
    let mut world = World::new();
    let near = world.offer("text.a", vector("one", &[1.0, 0.1]));
    let further = world.offer("text.b", vector("one", &[1.0, 0.9]));
    world.offer("text.c", vector("one", &[-1.0, 0.0]));
    let foreign = world.offer("text.d", vector("two", &[1.0, 0.0]));
    assert_eq!(world.providers(vector("one", &[1.0, 0.0])), [near, further]);
    assert_eq!(world.providers(vector("two", &[1.0, 0.0])), [foreign]);
    assert_eq!(world.providers(vector("one", &[1.0, 0.0, 0.0])), []);
    assert_eq!(world.providers(vector("three", &[1.0, 0.0])), []);
}

#[test]
fn a_filter_finds_a_match_behind_hundreds_of_nearer_ones() {
    let mut world = World::new();
    for n in 0..300 {
        world.offer("text.near", vector("one", &[1.0, n as f32 / 1000.0]));
    }
    let mut fields = vector("one", &[1.0, 1.0]);
    fields["tags"] = json!(["rare"]);
    let wanted = world.offer("text.far", fields);
    let mut search = vector("one", &[1.0, 0.0]);
    search["tags"] = json!(["rare"]);
    assert_eq!(world.providers(search), [wanted]);
}

#[test]
fn a_description_far_from_those_of_its_name_is_flagged() {
    let mut world = World::new();
    for n in 0..8 {
        world.offer("translate.ja_en", vector("one", &[1.0, n as f32 / 20.0, 0.0]));
    }
    let odd = world.offer("translate.ja_en", vector("one", &[0.0, 0.0, 1.0]));
    let found = world.find(json!({}));
    let flagged = found.iter().filter(|found| found.flags.contains(&Flag::Outlier));
    assert_eq!(Vec::from_iter(flagged.map(|found| found.provider_agent_id)), [odd]);
}

#[test]
fn with_no_vector_words_are_keywords() {
    let mut world = World::new();
    let translator =
        world.offer("translate.ja_en", json!({ "description": "Translates Japanese to English" }));
    world.offer("audio.transcribe", json!({ "description": "Writes down what is said" }));
    assert_eq!(world.providers(json!({ "q": "I need a Japanese translation" })), [translator]);
    assert_eq!(world.providers(json!({ "q": "bake a cake" })), []);
}
