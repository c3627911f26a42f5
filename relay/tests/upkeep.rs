//! Search, bans, vanishing, retention and reconciliation.
#![cfg(test)]

mod common;

use std::sync::Arc;
use std::time::Duration;

use common::{keeping_all, keys, open, open_in, query, read};
use futures_util::future::try_join_all;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use stoa_identity::{Digest, Draft, unix_now};
use stoa_relay::message::FromClient;
use stoa_relay::{Filter, List, Query, Refusal, Retention, Store};

async fn put(store: &Store, author: u8, draft: Draft) -> Result<(), stoa_relay::StoreError> {
    store.insert(keys(author).sign(draft), None).await.map(drop)
}

async fn contents(store: &Store, filter: Filter) -> Vec<String> {
    let found = read(store, &Arc::new(Query::of_operator(vec![filter]).unwrap()), 1000).await;
    let mut contents: Vec<_> = found.into_iter().map(|event| event.content).collect();
    contents.sort();
    contents
}

fn searching(words: &str) -> Filter {
    serde_json::from_value(json!({ "search": words })).unwrap()
}

#[tokio::test]
async fn a_search_finds_whole_words_in_any_case_and_script_and_takes_no_operators() {
    let (_dir, store) = open();
    let texts =
        ["Größe of the STOA, ΟΔΟΣ", "stoats AND weasels", "東京の天気☔", "see https://a.test/b"];
    for text in texts {
        put(&store, 1, Draft::note(text)).await.unwrap();
    }
    for (words, expected) in [
        ("stoa  GRÖße", &texts[..1]),
        ("οδος language:el", &texts[..1]),
        ("stoa* OR weasels", &[]),
        ("\"weasels\" AND (", &texts[1..2]),
        ("天気", &texts[2..3]),
        ("☔", &texts[2..3]),
        ("https://a.test", &texts[3..]),
        ("\"*\0", &[]),
    ] {
        assert_eq!(contents(&store, searching(words)).await, expected, "{words}");
    }
}

#[tokio::test]
async fn a_common_word_and_a_rare_one_both_come_newest_first() {
    let (_dir, store) = open();
    let note = |n: u64| Draft::note(format!("common word{}", n % 2000)).at(n * 7919 % 6000);
    try_join_all((0..6000).map(|n| put(&store, 1, note(n)))).await.unwrap();
    let times = async |words| {
        let found = read(&store, &query(vec![searching(words).limit(3)], None), 1).await;
        found.iter().map(|event| event.created_at).collect::<Vec<_>>()
    };
    assert_eq!(times("common").await, [5999, 5998, 5997]);
    assert_eq!(times("common word0").await, [4000, 2000, 0]);
    store.delete(&query(vec![searching("word0").limit(1)], None)).await.unwrap();
    assert_eq!(times("word0").await, [2000, 0]);
}

#[tokio::test]
async fn a_ban_refuses_and_hides_through_a_restart_until_it_is_lifted() {
    let (dir, store) = open();
    put(&store, 1, Draft::note("old")).await.unwrap();
    let subject = *keys(1).public_key().as_bytes();
    store.rule(List::BannedKeys, subject, Some("spam\0".into())).await.unwrap();
    store.close().await;

    let store = open_in(&dir, keeping_all());
    let shown = async || read(&store, &query(vec![Filter::new()], None), 1000).await.len();
    assert_eq!(&*store.policy().list(List::BannedKeys)[&subject], "spam\0");
    assert_eq!(
        (put(&store, 1, Draft::note("new")).await, shown().await),
        (Err(Refusal::Banned.into()), 0)
    );
    store.rule(List::BannedKeys, subject, None).await.unwrap();
    assert_eq!((put(&store, 1, Draft::note("new")).await, shown().await), (Ok(()), 2));
}

#[tokio::test]
async fn vanishing_removes_a_keys_past_and_its_gift_wraps_for_good() {
    for is_kept in [true, false] {
        let (_dir, store) = open();
        let to_one = |kind, text| {
            Draft::new(kind, text).tag(["p".into(), keys(1).public_key().to_string()]).at(5)
        };
        let past =
            [(1, Draft::note("a").at(10)), (1, Draft::new(5, "b").at(9)), (2, to_one(1059, "c"))];
        let others = [(1, Draft::note("later").at(11)), (2, to_one(1, "mention"))];
        for (author, draft) in past.iter().chain(&others) {
            put(&store, *author, draft.clone()).await.unwrap();
        }
        let request = |relay| Draft::new(62, "").tag(["relay", relay]).at(10);
        put(&store, 1, request("wss://elsewhere.test")).await.unwrap();
        assert_eq!(contents(&store, Filter::new()).await.len(), 6);
        match is_kept {
            true => put(&store, 1, request("wss://here.test/")).await.unwrap(),
            false => store.vanish(keys(1).sign(request("ALL_RELAYS"))).await.unwrap(),
        }
        assert_eq!(
            contents(&store, Filter::new()).await,
            ["", "later", "mention"][usize::from(!is_kept)..]
        );
        for (author, draft) in past {
            assert_eq!(put(&store, author, draft).await, Err(Refusal::Deleted.into()));
        }
    }
}

#[tokio::test]
async fn retention_goes_by_age_and_kind_and_spares_the_owner_and_profiles() {
    let (dir, store) = open();
    for (author, kind, age, text) in [
        (1, 1, 2000, "old"),
        (1, 1, 500, "fresh"),
        (1, 7, 500, "reaction"),
        (1, 30_023, 2000, "article"),
        (1, 0, 2000, "profile"),
        (0, 1, 2000, "own"),
    ] {
        put(&store, author, Draft::new(kind, text).at(unix_now() - age)).await.unwrap();
    }
    let max_age_by_kind = [(7, Some(Duration::from_secs(100))), (30_023, None)].into();
    let retention =
        Retention { max_age: Some(Duration::from_secs(1000)), max_age_by_kind, ..keeping_all() };
    store.close().await;
    let store = open_in(&dir, retention);
    assert_eq!(store.sweep().await, Ok(2));
    assert_eq!(put(&store, 1, Draft::note("late").at(5)).await, Err(Refusal::TooOld.into()));
    assert_eq!(contents(&store, Filter::new()).await, ["article", "fresh", "own", "profile"]);
}

#[tokio::test]
async fn past_the_size_limit_the_earliest_arrivals_go() {
    let (dir, store) = open();
    let note = |n: u64| Draft::note(format!("{n:03} {}", "x".repeat(10_000))).at(1000 - n);
    try_join_all((0..400).map(|n| put(&store, u8::from(n > 0), note(n)))).await.unwrap();
    store.close().await;
    let store = open_in(&dir, Retention { max_bytes: Some(2_000_000), ..keeping_all() });
    store.sweep().await.unwrap();
    let kept: Vec<usize> = contents(&store, Filter::new())
        .await
        .iter()
        .map(|text| text[..3].parse().unwrap())
        .collect();
    assert!((120..200).contains(&kept.len()), "{}", kept.len());
    assert!(kept[0] == 0 && kept[1..].iter().copied().eq(401 - kept.len()..400));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 30, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_cut_or_altered_message_gets_an_answer_and_no_panic(
        changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>(), any::<bool>()), 50),
    ) {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (_dir, store) = open();
            let everything = query(vec![Filter::new()], None);
            try_join_all((0..40).map(|n| put(&store, 1, Draft::note(n.to_string()).at(n / 8)))).await.unwrap();
            let first = store.reconciler(&everything).await.unwrap().begin().unwrap();
            let mut reconciler = store.reconciler(&everything).await.unwrap();
            assert_eq!(reconciler.answer(&first).unwrap(), "61");
            let open = json!(["NEG-OPEN", "id", { "kinds": [1] }, first]).to_string();
            for (at, byte, is_cut) in changes {
                let mut hex = first.clone();
                let at_digit = at.index(first.len() - 1);
                hex.replace_range(at_digit..if is_cut { hex.len() } else { at_digit + 2 }, &format!("{byte:02x}"));
                assert!(reconciler.answer(&hex).map_or(true, |answer| answer.starts_with("61")));

                let mut text = open.clone().into_bytes();
                text[at.index(open.len())] = byte;
                if let Err(unreadable) = FromClient::parse(&text) {
                    assert!(serde_json::from_str::<Vec<String>>(&unreadable.reply).is_ok());
                }
            }
        });
    }
}

#[tokio::test]
async fn tombstones_for_unknown_ids_crowd_out_neither_events_nor_real_deletions() {
    let dir = tempfile::tempdir().unwrap();
    let store = open_in(&dir, Retention { max_bytes: Some(4_000_000), ..keeping_all() });
    let regretted = keys(1).sign(Draft::note("oops"));
    store.insert(regretted.clone(), None).await.unwrap();
    put(&store, 1, Draft::new(5, "").tag(["e", &regretted.id.to_string()]).at(1)).await.unwrap();
    for batch in 0..60_u32 {
        let id = |number: u32| Digest::of(&[&(batch * 1000 + number).to_be_bytes()]).to_string();
        let ids = (0..1000).map(id);
        let deletion = ids.fold(Draft::new(5, ""), |draft, id| draft.tag(["e", &id]));
        put(&store, 2, deletion).await.unwrap();
    }
    for number in 0..20 {
        put(&store, 1, Draft::note(number.to_string())).await.unwrap();
    }
    store.sweep().await.unwrap();
    assert_eq!(contents(&store, Filter::new().kind(1)).await.len(), 20);
    assert_eq!(store.insert(regretted, None).await.map(drop), Err(Refusal::Deleted.into()));
}
