//! What is kept, and what feeds deliver.
#![cfg(test)]

mod common;

use common::{keeping_all, keys, open, open_in, query, read};
use stoa_identity::{Draft, EventId, VerifiedEvent, unix_now};
use stoa_migrations::EVENTS;
use stoa_relay::{Feed, Filter, Phase, Position, Refusal, Sponsor, Store, StoreError};

async fn put(store: &Store, event: &VerifiedEvent) -> Result<(), Refusal> {
    match store.insert(event.clone(), None).await {
        Ok(_) => Ok(()),
        Err(StoreError::Refused(refusal)) => Err(refusal),
        Err(error) => panic!("{error}"),
    }
}

async fn all(store: &Store) -> Vec<EventId> {
    let query = query(vec![Filter::new()], Some(keys(1).public_key()));
    read(store, &query, 32_000).await.iter().map(|event| event.id).collect()
}

fn note(number: u64) -> VerifiedEvent {
    keys(0).sign(Draft::note(number.to_string()).at(100))
}

fn deletion(by: u8, name: &str, target: impl ToString) -> VerifiedEvent {
    keys(by).sign(Draft::new(5, "").tag([name.into(), target.to_string()]).at(200))
}

async fn take(feed: &mut Feed) -> (Phase, Vec<EventId>) {
    let delivery = feed.next().await.unwrap();
    (delivery.phase, delivery.events.iter().map(|(stored, _)| stored.id).collect())
}

#[tokio::test]
async fn of_two_profiles_in_one_second_the_lower_id_stays() {
    let mut pair = ["a", "b"].map(|name| keys(0).sign(Draft::new(0, name).at(5)));
    pair.sort_by_key(|event| event.id);
    for (first, second, outcome) in [(0, 1, Err(Refusal::Replaced)), (1, 0, Ok(()))] {
        let (_dir, store) = open();
        put(&store, &pair[first]).await.unwrap();
        assert_eq!(put(&store, &pair[second]).await, outcome);
        assert_eq!(all(&store).await, [pair[0].id]);
    }
}

#[tokio::test]
async fn a_deleted_event_stays_gone_whichever_arrives_first() {
    let (_dir, store) = open();
    let early = note(1);
    let late = note(2);
    put(&store, &early).await.unwrap();
    assert_eq!(put(&store, &early).await, Err(Refusal::Duplicate));
    let mut deletions = [deletion(0, "e", early.id), deletion(0, "e", late.id)];
    deletions.sort_by_key(|event| event.id);
    for deletion in &deletions {
        put(&store, deletion).await.unwrap();
    }
    for event in [&early, &late] {
        assert_eq!(put(&store, event).await, Err(Refusal::Deleted));
    }
    assert_eq!(all(&store).await, deletions.map(|event| event.id));
}

#[tokio::test]
async fn only_the_author_or_a_gift_wraps_addressee_deletes() {
    let (_dir, store) = open();
    let to_one = ["p".to_owned(), keys(1).public_key().to_string()];
    let [mention, wrap] =
        [1, 1059].map(|kind| keys(0).sign(Draft::new(kind, "").tag(to_one.clone()).at(1)));
    for event in [&mention, &wrap, &deletion(1, "e", mention.id), &deletion(2, "e", wrap.id)] {
        put(&store, event).await.unwrap();
    }
    assert!(all(&store).await.contains(&wrap.id));
    put(&store, &deletion(1, "e", wrap.id)).await.unwrap();
    let left = all(&store).await;
    assert!(left.contains(&mention.id) && !left.contains(&wrap.id));
    assert_eq!(put(&store, &wrap).await, Err(Refusal::Deleted));
}

#[tokio::test]
async fn deleting_an_address_removes_versions_up_to_that_time() {
    let (_dir, store) = open();
    let version = |at| keys(0).sign(Draft::new(30_023, "").tag(["d", "a:b"]).at(at));
    let address = format!("30023:{}:a:b", keys(0).public_key());
    put(&store, &version(100)).await.unwrap();
    put(&store, &deletion(1, "a", &address)).await.unwrap();
    assert!(all(&store).await.contains(&version(100).id));
    put(&store, &deletion(0, "a", &address)).await.unwrap();
    assert!(!all(&store).await.contains(&version(100).id));
    assert_eq!(put(&store, &version(200)).await, Err(Refusal::Deleted));
    assert_eq!(put(&store, &version(201)).await, Ok(()));
}

#[tokio::test]
async fn an_expired_event_is_neither_served_nor_kept() {
    let (_dir, store) = open();
    let expiry = unix_now() + 2;
    let event = keys(0).sign(Draft::note("").tag(["expiration".into(), expiry.to_string()]));
    put(&store, &event).await.unwrap();
    while unix_now() < expiry {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert_eq!(all(&store).await, []);
    assert_eq!(store.sweep().await, Ok(1));
    assert_eq!(put(&store, &event).await, Err(Refusal::Expired));
}

#[tokio::test]
async fn logins_oversized_and_future_events_are_refused() {
    let (_dir, store) = open();
    for (draft, refusal) in [
        (Draft::new(22_242, ""), Refusal::Login),
        (Draft::note("x".repeat(2 << 20)), Refusal::TooLarge),
        (Draft::note("").at(u64::MAX), Refusal::Future),
    ] {
        assert_eq!(put(&store, &keys(0).sign(draft)).await, Err(refusal));
    }
}

#[tokio::test]
async fn a_quota_counts_what_is_kept() {
    let (_dir, store) = open();
    let sponsor = Some(Sponsor { key: keys(1).public_key(), quota_bytes: 500 });
    for at in 1..5 {
        store.insert(keys(0).sign(Draft::new(0, "").at(at)), sponsor).await.unwrap();
    }
    assert_eq!(store.insert(note(1), sponsor).await.unwrap_err(), Refusal::Quota.into());
    put(&store, &deletion(0, "a", format!("0:{}:", keys(0).public_key()))).await.unwrap();
    assert!(store.insert(note(1), sponsor).await.is_ok());
}

#[tokio::test]
async fn a_thousand_events_of_one_second_come_once_each_after_a_reopening() {
    let (dir, store) = open();
    let mut ids = Vec::new();
    let mut writes = tokio::task::JoinSet::new();
    for event in (0..1000).map(note) {
        ids.push(event.id);
        let store = store.clone();
        writes.spawn(async move { put(&store, &event).await.unwrap() });
    }
    writes.join_all().await;
    store.close().await;
    ids.sort();
    assert_eq!(all(&open_in(&dir, keeping_all())).await, ids);
}

#[tokio::test]
async fn a_limit_of_zero_gives_the_mark_and_then_live_events_once() {
    let (_dir, store) = open();
    put(&store, &note(1)).await.unwrap();
    let filters = vec![Filter::new().limit(0), Filter::new().tag("t", "a").tag("t", "b")];
    let mut feed = store.feed(query(filters, None), None);
    assert_eq!(take(&mut feed).await, (Phase::EndOfStored, vec![]));
    let [private, ephemeral, plain] =
        [4, 20_001, 1].map(|k| keys(0).sign(Draft::new(k, "").tag(["t", "a"]).tag(["t", "b"])));
    for event in [&private, &ephemeral, &plain] {
        put(&store, event).await.unwrap();
    }
    assert_eq!(take(&mut feed).await, (Phase::Live, vec![ephemeral.id, plain.id]));
    assert!(!all(&store).await.contains(&ephemeral.id));
}

#[tokio::test]
async fn a_feed_that_falls_behind_misses_nothing() {
    let (_dir, store) = open();
    let mut feed = store.feed(query(vec![Filter::new()], None), None);
    assert_eq!(take(&mut feed).await.0, Phase::EndOfStored);
    let mut sent = Vec::new();
    let mut seen = Vec::new();
    for number in 0..40 {
        let event = keys(0).sign(Draft::note("x".repeat(100_000)).at(number));
        put(&store, &event).await.unwrap();
        sent.push(event.id);
        if number == 25 {
            seen.extend(take(&mut feed).await.1);
        }
    }
    while seen.len() < sent.len() {
        seen.extend(take(&mut feed).await.1);
    }
    assert_eq!(seen, sent);
}

#[tokio::test]
async fn a_feed_resumes_in_the_middle_and_sees_late_arrivals_with_old_dates() {
    let (_dir, store) = open();
    let query = query(vec![Filter::new().limit(2)], None);
    let dated = |at| keys(0).sign(Draft::note("").at(at));
    for at in [10, 20, 30] {
        put(&store, &dated(at)).await.unwrap();
    }
    let (first, position) = store.feed(query.clone(), None).next().await.unwrap().events.remove(0);
    assert_eq!(first.id, dated(30).id);
    put(&store, &dated(1)).await.unwrap();

    let mut feed =
        store.feed(query.clone(), Some(Position::parse(&position.to_string(), &query).unwrap()));
    assert_eq!(take(&mut feed).await, (Phase::Stored, vec![dated(20).id]));
    assert_eq!(take(&mut feed).await, (Phase::Stored, vec![dated(1).id]));
    assert_eq!(take(&mut feed).await, (Phase::EndOfStored, vec![]));
}

#[tokio::test]
async fn the_log_stays_bounded_under_reads_that_always_overlap() {
    let (dir, store) = open();
    let search = serde_json::from_str(r#"{"search":"absent"}"#).unwrap();
    let query = query(vec![search], None);
    let mut readers = tokio::task::JoinSet::new();
    for _ in 0..3 {
        let store = store.clone();
        let query = query.clone();
        readers.spawn(
            async move { while store.page(&query, store.start(&query), 1).await.is_ok() {} },
        );
    }
    for number in 0..150 {
        put(&store, &keys(0).sign(Draft::new(0, "x".repeat(1_000_000)).at(number))).await.unwrap();
        assert!(dir.path().join("events.db-wal").metadata().unwrap().len() < 100_000_000);
    }
    store.close().await;
    readers.join_all().await;
}

/// Each event has enough tags that the index is flushed part way through.
#[tokio::test]
async fn the_index_is_whole_through_flushes_deletions_and_a_crash_at_any_point() {
    let (dir, store) = open();
    let mut kept = Vec::new();
    for round in 0..14_u64 {
        let tags = (0..40_000).map(|n| vec!["t".into(), format!("{round} {n}")]);
        let mut draft = Draft::note("").tag(["t", "all"]).at(round);
        draft.tags.extend(tags);
        let event = keys(1).sign(draft);
        store.insert(event.clone(), None).await.unwrap();
        kept.insert(0, event.id);
        if round % 4 == 3 || round == 12 {
            let deletion = Draft::new(5, "").tag(["e".into(), kept.remove(1).to_string()]);
            store.insert(keys(1).sign(deletion), None).await.unwrap();
        }
        let all = query(vec![Filter::new().tag("t", "all")], None);
        let ids = async |store| {
            read(store, &all, 1).await.iter().map(|event| event.id).collect::<Vec<_>>()
        };
        assert_eq!(ids(&store).await, kept);
        if round % 6 < 2 && round > 1 {
            // A snapshot of the tables, without what is only in memory.
            let copy = tempfile::tempdir().unwrap();
            let mut db = EVENTS.open(&dir.path().join("events.db")).unwrap();
            db.execute("VACUUM INTO ?", [copy.path().join("events.db").to_str().unwrap().into()])
                .unwrap();
            let crashed = common::open_in(&copy, common::keeping_all());
            let found = read(&crashed, &all, 1).await;
            assert_eq!(found.iter().map(|event| event.id).collect::<Vec<_>>(), kept);
        }
    }
    store.close().await;
    let mut db = EVENTS.open(&dir.path().join("events.db")).unwrap();
    let astray =
        "SELECT count(*), count(*) FILTER (WHERE seq NOT IN (SELECT seq FROM events)) FROM entries";
    let counts = db.first(astray, [], |row| Ok([row.integer(0)?, row.integer(1)?]));
    assert_eq!(counts, Ok(Some([10 * 40_006 + 4 * 6, 0])));
}

#[tokio::test]
async fn an_answer_that_began_before_a_replacement_has_the_old_version_unless_it_was_deleted() {
    let (_dir, store) = open();
    let [old, new] = [1, 2].map(|at| keys(1).sign(Draft::new(0, "").at(at)));
    store.insert(old.clone(), None).await.unwrap();
    let profiles = query(vec![Filter::new().kind(0)], None);
    let began = store.start(&profiles);
    let ids = async |from| {
        Vec::from_iter(store.page(&profiles, from, 9999).await.unwrap().events.iter().map(|e| e.id))
    };
    store.insert(new.clone(), None).await.unwrap();
    assert_eq!([ids(began.clone()).await, ids(store.start(&profiles)).await], [[old.id], [new.id]]);
    store.delete(&profiles).await.unwrap();
    assert_eq!(ids(began).await, []);
}
