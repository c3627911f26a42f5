//! A million events, 10,000 idle connections, and 10,000 follows.

use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::json;
use stoa::{EventId, PublicKey};

use crate::meter::{Report, Subject};
use crate::notes::Notes;
use crate::relay::{self, Socket};
use crate::support::{Process, Stoa, free_port};
use crate::{hub, start};

const MILLION: usize = 1_000_000;

pub(crate) async fn million(report: &mut Report, stoa: &Stoa) {
    let mut notes = Notes::new(0);
    let (subject, mut running) = start(stoa, "Stoa");
    for (count, ingest, suffix) in [
        (100_000, "Ingest, to 100,000", Some(", of 100,000")),
        (700_000, "Ingest, to 800,000", None),
        (200_000, "Ingest, to 1,000,000", Some(", of 1,000,000")),
    ] {
        let more = notes.more(count, None);
        relay::ingest(report, ingest, subject, &stoa.url, &more).await;
        notes.messages.extend(more);
        if let Some(suffix) = suffix {
            relay::await_search_index(&stoa.url).await;
            relay::queries(report, suffix, subject, &stoa.url, &notes).await;
        }
    }
    assert!(running.stop_with("TERM").success());
    let bytes = stoa.home.path().join("events.db").metadata().unwrap().len() as usize;
    let json = notes.messages.iter().map(|message| event_of(message).len()).sum::<usize>();
    report.remark(format!(
        "An event of {} bytes takes {} on disk, with the search index.",
        json / MILLION,
        bytes / MILLION
    ));
    round_trip(report, &notes);
}

fn event_of(message: &str) -> &str {
    &message[r#"["EVENT","#.len()..message.len() - 1]
}

/// Imports them into a new home and exports them again, and checks that they come back the same.
fn round_trip(report: &mut Report, notes: &Notes) {
    let stoa = Stoa::init("archive");
    let events = || notes.messages.iter().map(|message| event_of(message));
    let run = |verb: &str| {
        let mut command = stoa.command(&[verb]);
        let process = Process(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        (Subject { name: "Stoa", pid: process.0.id() }, process, Instant::now())
    };
    let (subject, mut import, started) = run("import");
    let mut input = BufWriter::new(import.0.stdin.take().unwrap());
    let mut peaks = [0; 4];
    for (number, event) in events().enumerate() {
        writeln!(input, "{event}").unwrap();
        if number % 5000 == 0 {
            peaks[number * 4 / MILLION] = peaks[number * 4 / MILLION].max(subject.memory_mib());
        }
    }
    drop(input);
    assert!(import.0.wait().unwrap().success());
    report.remark(format!(
        "Importing a million takes {:.0?}, and at most {peaks:?} MiB in each quarter.",
        started.elapsed()
    ));

    let (subject, mut export, started) = run("export");
    let mut peak = 0;
    let mut lines = BufReader::new(export.0.stdout.take().unwrap()).lines();
    for (number, event) in events().enumerate() {
        assert_eq!(lines.next().unwrap().unwrap(), event);
        peak = if number % 5000 == 0 { subject.memory_mib().max(peak) } else { peak };
    }
    assert!(lines.next().is_none());
    report.remark(format!(
        "Exporting them takes {:.0?} and {peak} MiB, and gives the same bytes.",
        started.elapsed()
    ));
}

/// None of them answers, so each is dialled again and again.
pub(crate) async fn follows(report: &mut Report, stoa: &Stoa) {
    const WATCHED: Duration = Duration::from_secs(30);
    let url = format!("ws://127.0.0.1:{}/", free_port());
    let follow = |number| {
        let key = stoa::Keys::generate().public_key();
        let name = format!("a{number}");
        let follow = json!({
            "key": key, "petname": name, "address": format!("g.agent.{name}"), "url": url,
            "btp_url": format!("{url}btp"), "is_host_unvetted": false, "credit": "100",
        });
        (key.to_string(), follow)
    };
    let path = stoa.home.path().join("peers.json");
    let mut peers: serde_json::Value =
        serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    peers["follows"] = (0..10_000).map(follow).collect();
    std::fs::write(path, peers.to_string()).unwrap();

    let (subject, _running) = start(stoa, "Stoa");
    tokio::time::sleep(WATCHED).await;
    assert!(stoa.json(&["status"])[0]["agents"].as_u64() >= Some(10_000));
    report.remark(format!(
        "With 10,000 follows that are down, an agent peaks at {} MiB, and uses {:.1?} of CPU in {WATCHED:?}.",
        subject.peak_resident_mib(),
        subject.cpu_time(),
    ));
}

pub(crate) async fn idle(report: &mut Report) {
    let notes = Notes::new(100_000);
    for (work, count) in
        [("Ingest, with no other connections", 0), ("Ingest, with 10,000 idle connections", 10_000)]
    {
        let stoa = hub("hub");
        let mut sockets = Vec::new();
        let (subject, _running) = start(&stoa, "Stoa");
        for _ in 0..count {
            let mut socket = Socket::connect(&stoa.url).await;
            for id in 0..10 {
                let key = PublicKey::from_bytes(rand::random());
                let event = EventId::from_bytes(rand::random());
                let filter = match id % 3 {
                    0 => json!({ "kinds": [1, 6], "authors": [key] }),
                    1 => json!({ "kinds": [1, 7], "#p": [key] }),
                    _ => json!({ "#e": [event] }),
                };
                socket.subscribe(id, &filter).await;
            }
            sockets.push(socket);
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
        relay::ingest(report, work, subject, &stoa.url, &notes.messages).await;
    }
}
