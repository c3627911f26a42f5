//! Records: what the first format stored, versions, and a plain list as a model.
#![cfg(test)]

use std::path::Path;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use stoa_identity::Digest;
use stoa_migrations::{LEDGER, Value};
use stoa_seams::Timestamp;
use stoa_settlement::{
    Account, Amount, DecodeError, EmbeddedLedger, Index, Ledger, LedgerError, Posting, RawRecord,
    RawRecords, Record, Records,
};
use tempfile::TempDir;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Job {
    id: String,
    is_open: bool,
}

const BY_ID: Index<Job> = Index::new("id", |job| Some(job.id.clone()));
const OPEN: Index<Job> = Index::new("open", |job| job.is_open.then(String::new));

impl Record for Job {
    const KIND: &'static str = "job";
    const INDEXES: &'static [Index<Self>] = &[BY_ID, OPEN];
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct LaterJob {
    title: String,
}

const BY_TITLE: Index<LaterJob> = Index::new("title", |job| Some(job.title.clone()));

impl Record for LaterJob {
    const KIND: &'static str = "job";
    const VERSION: u32 = 2;
    const INDEXES: &'static [Index<Self>] = &[BY_TITLE];

    fn upgrade(_version: u32, json: &[u8]) -> Result<Self, DecodeError> {
        Ok(Self { title: serde_json::from_slice::<Job>(json)?.id })
    }
}

#[derive(Debug, PartialEq)]
struct Body(Vec<u8>);

impl RawRecord for Body {
    type Name = str;
    const KIND: &'static str = "body";

    fn key(name: &str) -> Digest {
        Digest::of(&[b"body", name.as_bytes()])
    }

    fn encode(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(bytes))
    }
}

#[derive(Serialize, Deserialize)]
struct Unindexed(Job);

impl Record for Unindexed {
    const KIND: &'static str = Job::KIND;
}

fn job(id: &str, is_open: bool) -> Job {
    Job { id: id.into(), is_open }
}

fn open(folder: &TempDir) -> Arc<dyn Ledger> {
    Arc::new(EmbeddedLedger::open(&folder.path().join("ledger.db")).unwrap())
}

type FirstRow = (Digest, Vec<u8>, Option<i64>, Option<&'static str>);

fn write_first_format(path: &Path, rows: &[FirstRow]) {
    let mut db = LEDGER.up_to(1).open(path).unwrap();
    db.write(|db| {
        for (key, value, keep_until, topic) in rows {
            let keep_until = keep_until.map_or(Value::Null, Value::from);
            let topic = topic.map_or(Value::Null, Value::from);
            let params = [key.as_bytes().to_vec().into(), value.clone().into(), keep_until, topic];
            db.execute("INSERT INTO memos VALUES (?, ?, ?, ?)", params)?;
        }
        Ok(())
    })
    .unwrap();
}

fn first_row(
    topic: &'static str,
    name: &str,
    value: &impl Serialize,
    until: Option<i64>,
) -> FirstRow {
    let key = Digest::of(&[format!("{topic}\0{name}").as_bytes()]);
    (key, serde_json::to_vec(value).unwrap(), until, Some(topic))
}

#[tokio::test]
async fn every_row_of_the_first_format_is_carried_over_and_indexed() {
    let topics = "agreement ainp-advert ainp-binding ainp-deal ainp-intent ainp-letter approval channel \
                  described engine escrow first-claim mandate purchase signing stale tab totals";
    let bodies: [(&str, &[u8]); 3] = [("mark", b""), ("carry", b"\0\xff\0"), ("result", b"{}")];
    // More than one commit indexes.
    let mut jobs: Vec<_> =
        (0..1200).map(|number| job(&format!("{number:04}"), number == 7)).collect();

    let mut rows: Vec<_> =
        topics.split(' ').map(|topic| first_row(topic, "", &topic, None)).collect();
    rows.extend(bodies.map(|(name, bytes)| (Body::key(name), bytes.into(), Some(i64::MAX), None)));
    rows.extend(jobs.iter().map(|job| first_row("job", &job.id, job, None)));
    rows.push(first_row("job", "expired", &job("0070", true), Some(1)));
    rows.push((Digest::of(&[b"job\0erased"]), Vec::new(), Some(0), Some("job")));
    let folder = TempDir::new().unwrap();
    write_first_format(&folder.path().join("ledger.db"), &rows);

    let ledger = open(&folder);
    let mut db = stoa_migrations::Db::reader(&folder.path().join("ledger.db")).unwrap();
    for topic in topics.split(' ') {
        let key = Digest::of(&[topic.as_bytes(), b"\0"]).as_bytes().to_vec();
        let sql = "SELECT value FROM records WHERE key = ? AND kind = ? AND version = 1";
        let value = db.first(sql, [key.into(), topic.into()], |row| row.blob(0));
        assert_eq!(value, Ok(Some(serde_json::to_vec(topic).unwrap())));
    }
    for (name, bytes) in bodies {
        assert_eq!(RawRecords::new(ledger.clone()).get(name).await, Ok(Some(Body(bytes.into()))));
    }
    let records = Records::<Job>::new(ledger.clone());
    assert_eq!(records.get(b"0007").await, Ok(Some(job("0007", true))));
    assert_eq!(records.get(b"expired").await, Ok(None));
    assert_eq!(records.all_in(OPEN).await, Ok(vec![job("0007", true)]));
    assert_eq!(records.find_by_prefix(BY_ID, "007", 99).await.unwrap().len(), 10);
    jobs.reverse();
    assert_eq!(records.all().await.unwrap(), jobs);
    assert_eq!(records.all_in(BY_ID).await.unwrap(), jobs);
    assert_eq!(ledger.audit().await, Ok(vec![]));
}

#[tokio::test]
async fn an_older_record_is_upgraded_and_a_newer_one_is_refused() {
    let folder = TempDir::new().unwrap();
    let ledger = open(&folder);
    let earlier = Records::<Job>::new(ledger.clone());
    let later = Records::<LaterJob>::new(ledger.clone());
    ledger.post(Records::put(Posting::default(), b"a", &job("x", true), None)).await.unwrap();
    let upgraded = later.find(BY_TITLE, "x", 9).await.unwrap();
    assert_eq!(upgraded, [LaterJob { title: "x".into() }]);
    assert_eq!(earlier.all_in(OPEN).await, Ok(vec![job("x", true)]));

    ledger.post(Records::put(Posting::default(), b"a", &upgraded[0], None)).await.unwrap();
    let refusal = LedgerError::NewerRecord { kind: "job", found: 2, known: 1 };
    assert_eq!(earlier.get(b"a").await.unwrap_err(), refusal);
    assert_eq!(earlier.all().await.unwrap_err(), refusal);
    assert_eq!(earlier.all_in(OPEN).await.unwrap_err(), refusal);
    let undeclared = earlier.all_in(Index::new("other", |_| None)).await;
    assert_eq!(undeclared, Err(LedgerError::UndeclaredIndex { kind: "job", index: "other" }));
}

#[tokio::test]
async fn a_refused_posting_writes_no_record() {
    let folder = TempDir::new().unwrap();
    let ledger = open(&folder);
    let unbalanced = Posting::default().credit(Account::Grants, Amount::new(1));
    let posting = RawRecords::put(unbalanced, "a", &Body(vec![1]), None);
    assert_eq!(ledger.post(posting).await, Err(LedgerError::Unbalanced));
    assert_eq!(RawRecords::<Body>::new(ledger).get("a").await, Ok(None));
}

#[tokio::test]
async fn what_is_erased_or_expired_leaves_nothing_in_the_file() {
    let folder = TempDir::new().unwrap();
    let ledger = open(&folder);
    let secret = job("confidential", true);
    ledger.post(Records::put(Posting::default(), b"erased", &secret, None)).await.unwrap();
    let mut posting = Records::<Job>::erase(Posting::default(), b"erased");
    for name in 0..200 {
        posting = Records::put(posting, &[name], &secret, Some(Timestamp::MIN));
    }
    ledger.post(posting).await.unwrap();
    ledger.journal().forget_expired().await.unwrap();
    ledger.close().await;
    let file = std::fs::read(folder.path().join("ledger.db")).unwrap();
    assert!(!String::from_utf8_lossy(&file).contains("confidential"));
}

fn random_text(random: &mut StdRng) -> String {
    let length = random.random_range(0..3);
    (0..length).map(|_| ['a', '\0', char::MAX][random.random_range(0..3)]).collect()
}

#[tokio::test]
async fn records_match_a_plain_model() {
    let mut random = StdRng::seed_from_u64(1);
    let folder = TempDir::new().unwrap();
    let mut ledger = open(&folder);
    // Newest first.
    let mut model: Vec<([u8; 1], Job)> = Vec::new();
    for round in 1..=300 {
        let mut posting = Posting::default();
        for _ in 0..random.random_range(1..4) {
            let name = [random.random_range(0..12)];
            let job = job(&random_text(&mut random), random.random());
            let action = random.random_range(0..7);
            posting = match action {
                0 | 1 => Records::<Job>::erase(posting, &name),
                2 => Records::put(posting, &name, &job, Some(Timestamp::MIN)),
                // By a declaration with no indexes, as a migrated row has none.
                3 => Records::put(posting, &name, &Unindexed(job.clone()), None),
                4 => Records::put(posting, &name, &job, Some(Timestamp::MAX)),
                _ => Records::put(posting, &name, &job, None),
            };
            model.retain(|(other, _)| *other != name);
            if action >= 3 {
                model.insert(0, (name, job));
            }
        }
        ledger.post(posting).await.unwrap();
        if round % 100 == 0 {
            ledger.close().await;
            ledger = open(&folder);
        }

        let records = Records::<Job>::new(ledger.clone());
        let text = random_text(&mut random);
        let most = random.random_range(0..8);
        let expected = |most, is_wanted: &dyn Fn(&Job) -> bool| {
            Ok(model.iter().map(|(_, job)| job.clone()).filter(is_wanted).take(most).collect())
        };
        assert_eq!(records.newest(most).await, expected(most, &|_| true));
        assert_eq!(records.all_in(OPEN).await, expected(usize::MAX, &|job| job.is_open));
        assert_eq!(records.find(BY_ID, &text, most).await, expected(most, &|job| job.id == text));
        let found = records.find_by_prefix(BY_ID, &text, most).await;
        assert_eq!(found, expected(most, &|job| job.id.starts_with(&text)));
        let name = [random.random_range(0..12)];
        let kept = model.iter().find(|(other, _)| *other == name).map(|(_, job)| job.clone());
        assert_eq!(records.get(&name).await, Ok(kept));
    }
}
