//! The indexes give what a plain reading of NIP-01 gives.
#![cfg(test)]

mod common;

use std::cmp::Reverse;

use common::{keys, open, query, read};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use stoa_identity::{Draft, Event};
use stoa_relay::{Filter, List, Store};
use tokio::task::JoinSet;

const CROWD: u64 = 3000;
const KINDS: &[u16] = &[0, 1, 4, 7, 30_000];
const NAMES: &[&str] = &["d", "p", "t", "long"];

fn value() -> impl Strategy<Value = String> {
    select(vec![
        String::new(),
        "a".into(),
        "a\0b".into(),
        r#"["t","a"]"#.into(),
        "[".into(),
        "'; --".into(),
        keys(0).public_key().to_string(),
    ])
}

fn event() -> impl Strategy<Value = Event> {
    let tags = prop::collection::vec((select(NAMES), value()), 0..4);
    (0..3_u8, select(KINDS), 0..6_u64, tags, "[ab ]{0,4}").prop_map(
        |(author, kind, at, tags, content)| {
            let draft = tags
                .into_iter()
                .fold(Draft::new(kind, content), |d, (name, value)| d.tag([name.into(), value]));
            keys(author).sign(draft.at(at)).into_event()
        },
    )
}

/// A filter as JSON, with indexes into the events in place of ids.
fn filter() -> impl Strategy<Value = (Value, Option<Vec<Index>>)> {
    fn sometimes<S: Strategy>(inner: S) -> impl Strategy<Value = Option<S::Value>> {
        prop::option::weighted(0.3, inner)
    }
    fn list<S: Strategy>(item: S) -> impl Strategy<Value = Vec<S::Value>> {
        prop::collection::vec(item, 0..4)
    }
    let authors = sometimes(list((0..4_u8).prop_map(|n| keys(n).public_key())));
    let tags = prop::collection::vec((select(NAMES), list(value())), 0..2);
    let numbers = (sometimes(0..7_u64), sometimes(0..7_u64), sometimes(0..8_u64));
    let ids = prop::option::weighted(0.1, list(any::<Index>()));
    (authors, sometimes(list(select(KINDS))), tags, numbers, ids, sometimes("[AB ]{0,3}")).prop_map(
        |(authors, kinds, tags, (since, until, limit), ids, search)| {
            let mut filter = json!({"authors": authors, "kinds": kinds, "since": since, "until": until, "limit": limit});
            filter["search"] = json!(search);
            tags.into_iter().for_each(|(name, values)| filter[format!("#{name}")] = json!(values));
            (filter, ids)
        },
    )
}

/// NIP-01 on JSON values, sharing no code with the store.
fn plainly_matches(filter: &Value, event: &Event) -> bool {
    let listed = |list: &Value, value: Value| list.as_array().unwrap().contains(&value);
    filter.as_object().unwrap().iter().filter(|(_, wanted)| !wanted.is_null()).all(
        |(field, wanted)| match field.as_str() {
            "ids" => listed(wanted, json!(event.id)),
            "authors" => listed(wanted, json!(event.pubkey)),
            "kinds" => listed(wanted, json!(event.kind)),
            "since" => event.created_at >= wanted.as_u64().unwrap(),
            "until" => event.created_at <= wanted.as_u64().unwrap(),
            "limit" => true,
            "search" => wanted
                .as_str()
                .unwrap()
                .to_lowercase()
                .split_whitespace()
                .all(|word| event.kind != 4 && event.content.split(' ').any(|own| own == word)),
            tag => event.tags.iter().any(|t| t[0] == tag[1..] && listed(wanted, json!(t[1]))),
        },
    )
}

/// What a relay keeps of these events and shows to key 0, in the order of an answer.
fn plainly_kept(mut events: Vec<Event>) -> Vec<Event> {
    events.sort_by_key(|event| (Reverse(event.created_at), event.id));
    let mut slots = std::collections::HashSet::new();
    events.retain(|event| {
        let d_tag = event.tags.iter().find(|tag| tag[0] == "d").map_or("", |tag| &tag[1]);
        let slot = match event.kind {
            0 => String::new(),
            30_000 => d_tag.to_owned(),
            _ => event.id.to_string(),
        };
        slots.insert((event.kind, event.pubkey, slot))
    });
    let reader = keys(0).public_key();
    let addressee = vec!["p".to_owned(), reader.to_string()];
    events.retain(|event| {
        event.kind != 4 || event.pubkey == reader || event.tags.contains(&addressee)
    });
    events
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn paged_answers_are_those_of_a_plain_matcher(
        events in prop::collection::vec(event(), 1..60),
        requests in prop::collection::vec((prop::collection::vec(filter(), 1..4), 1..3000_usize), 30),
    ) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (dir, mut store) = open();
            for (number, event) in events.iter().enumerate() {
                // Closing writes the index out, so that part of it is on disk and part in memory.
                if number == events.len() / 3 {
                    store.close().await;
                    store = common::open_in(&dir, common::keeping_all());
                }
                let _ = store.insert(event.clone().verify().unwrap(), None).await;
            }
            let kept = plainly_kept(events.clone());
            for (filters, page_bytes) in requests {
                let filters = filters.into_iter().map(|(mut filter, ids)| {
                    filter["ids"] = json!(ids.map(|ids| ids.iter().map(|at| at.get(&events).id).collect::<Vec<_>>()));
                    filter
                });
                let filters: Vec<Value> = filters.collect();
                let wanted: Vec<_> = filters.iter().flat_map(|filter| {
                    let limit = filter["limit"].as_u64().map_or(usize::MAX, |limit| limit as usize);
                    kept.iter().filter(|event| plainly_matches(filter, event)).take(limit).map(|event| event.id)
                }).collect();
                let expected: Vec<_> = kept.iter().map(|event| event.id).filter(|id| wanted.contains(id)).collect();

                let query = query(serde_json::from_value(json!(filters)).unwrap(), Some(keys(0).public_key()));
                let found: Vec<_> = read(&store, &query, page_bytes).await.iter().map(|event| event.id).collect();
                assert_eq!(found, expected, "{filters:?}");
                let count = store.count(&query, usize::MAX).await.unwrap();
                assert_eq!((count.events, count.is_whole), (expected.len(), true), "{filters:?}");
            }
        });
    }
}

#[test]
fn a_misspelt_or_mistyped_field_is_named() {
    for (text, field) in [
        (r#"{"kind":1}"#, "kind:"),
        (r#"{"authors":["ab"]}"#, "authors:"),
        (r#"{"limit":-1}"#, "limit:"),
    ] {
        let error = serde_json::from_str::<Filter>(text).unwrap_err().to_string();
        assert!(error.starts_with(field), "{error}");
    }
}

/// Thousands of notes under one tag, every 100th of them with another too, and three reactions.
async fn crowded_store() -> (tempfile::TempDir, Store) {
    let (dir, store) = open();
    let signer = keys(1);
    let events = (0..CROWD).map(|number| {
        let draft = Draft::new(if number % 1000 == 0 { 7 } else { 1 }, "").tag(["t", "common"]);
        let draft = if number % 100 == 0 { draft.tag(["r", "rare"]) } else { draft };
        signer.sign(draft.at(number))
    });
    let mut storing = JoinSet::new();
    for event in events {
        let store = store.clone();
        storing.spawn(async move { store.insert(event, None).await.unwrap() });
    }
    storing.join_all().await;
    (dir, store)
}

#[tokio::test]
async fn a_rare_condition_spares_reading_the_events_of_a_common_one() {
    let (dir, store) = crowded_store().await;
    store.close().await;
    // A read of any of these would fail, so an answer shows that they were skipped.
    let mut db = stoa_migrations::EVENTS.open(&dir.path().join("events.db")).unwrap();
    let spoil = "UPDATE events SET json = x'00' WHERE created_at % 100 != 0 AND created_at < ?";
    db.execute(spoil, [(CROWD as i64 - 50).into()]).unwrap();
    drop(db);

    let store = common::open_in(&dir, common::keeping_all());
    for (filter, expected) in [
        (json!({ "#t": ["common"], "kinds": [7] }), 3),
        (json!({ "#t": ["common"], "#r": ["rare", "other"] }), 30),
        (json!({ "#r": ["rare"], "authors": [keys(1).public_key()], "limit": 25 }), 25),
    ] {
        let query = query(vec![serde_json::from_value(filter.clone()).unwrap()], None);
        assert_eq!(read(&store, &query, 1 << 20).await.len(), expected, "{filter}");
    }
    let everything = query(vec![Filter::new()], None);
    assert_eq!(store.count(&everything, usize::MAX).await.unwrap().events, CROWD as usize);
    assert!(!store.count(&everything, 10).await.unwrap().is_whole);
}

#[tokio::test]
async fn a_count_leaves_out_what_is_banned_or_deleted() {
    let (_dir, store) = open();
    let mut ids = Vec::new();
    for author in [0, 0, 0, 1] {
        let note = keys(author).sign(Draft::note(ids.len().to_string()));
        ids.push(store.insert(note, None).await.unwrap().id);
    }
    let notes = query(vec![Filter::new().kind(1)], None);
    let count = async || store.count(&notes, usize::MAX).await.unwrap().events;
    assert_eq!(count().await, 4);
    let deletion = Draft::new(5, "").tag(["e".into(), ids[0].to_string()]);
    store.insert(keys(0).sign(deletion), None).await.unwrap();
    assert_eq!(count().await, 3);
    store.rule(List::BannedEvents, *ids[1].as_bytes(), Some("spam".into())).await.unwrap();
    assert_eq!(count().await, 2);
    let banned = *keys(1).public_key().as_bytes();
    store.rule(List::BannedKeys, banned, Some("spam".into())).await.unwrap();
    assert_eq!(count().await, 1);
}
