//! Metrics, logs, the doctor, local networks and completions.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use serde_json::Value;
use stoa::Draft;

use crate::support::*;

async fn get(url: String) -> (u16, String) {
    let client = stoa_seams::Net::current().http_client(&url.parse().unwrap(), &[]).unwrap();
    let response = client.get(url).send().await.unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn the_metrics_count_packets_and_money() {
    let listen = format!("127.0.0.1:{}", free_port());
    let bob = agent_with("bob", |config| config.metrics.listen = Some(listen.clone())).await;
    let alice = agent("alice").await;
    befriend(&alice, &bob).await;
    let value = async |series: &str| {
        let page = get(format!("http://{listen}/metrics")).await.1;
        let line = page.lines().find(|line| line.starts_with(series));
        line.map_or(0.0, |line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
    };
    let fulfilled = r#"stoa_packets_total{direction="in",outcome="fulfilled"}"#;
    let before = value(fulfilled).await;
    for text in ["one", "two", "three"] {
        alice.client("bob").await.unwrap().publish(Draft::note(text)).await.unwrap();
    }
    assert!(value(fulfilled).await >= before + 3.0);
    assert!(value(r#"stoa_packet_seconds_bucket{le="+Inf",direction="in"}"#).await >= 3.0);
    assert_eq!(value(r#"stoa_earned_total{service="store"}"#).await, 30.0);
    assert_eq!(value(r#"stoa_peer_balance{peer="alice""#).await, 30.0);
    assert_eq!(get(format!("http://{listen}/ready")).await.0, 200);
    assert_eq!(get(bob.url().replacen("ws", "http", 1) + "/health").await.0, 200);
    assert_eq!(get(bob.url().replacen("ws", "http", 1) + "/metrics").await.0, 404);
    alice.stop().await;
    eventually(0.0, async || value("stoa_peer_linked{").await).await;
}

#[test]
fn one_packet_can_be_followed_through_three_agents_json_logs() {
    let agents = ["alice", "bob", "carol"].map(Stoa::init);
    let running = agents.each_ref().map(|agent| {
        let mut command = agent.command(&["run", "--json"]);
        let log = agent.home.path().join("log");
        command.stderr(std::fs::File::create(log).unwrap()).env("STOA_LOG", "debug");
        Process::until_ready(command)
    });
    let [alice, bob, carol] = &agents;
    alice.befriend(bob);
    bob.befriend(carol);
    alice.json(&["publish", "--to", "carol", "a secret of ours"]);
    // A kill could cut a line short.
    running.into_iter().for_each(|mut agent| assert!(agent.stop_with("TERM").success()));
    let logs = agents
        .each_ref()
        .map(|agent| std::fs::read_to_string(agent.home.path().join("log")).unwrap());
    assert!(!logs.concat().contains("a secret of ours"));
    let lines = logs
        .concat()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect::<Vec<Value>>();
    let paid =
        lines.iter().find(|line| line["amount"] == "11" && line["outcome"] == "fulfilled").unwrap();
    let way = lines.iter().filter(|line| line["packet"] == paid["packet"]);
    let way: Vec<_> = way
        .map(|line| ["direction", "amount"].map(|field| line[field].as_str().unwrap()))
        .collect();
    assert_eq!(way, [["out", "11"], ["out", "10"], ["in", "11"], ["in", "10"]]);
}

/// Each problem's check, and all that it says.
pub(crate) fn problems(stoa: &Stoa) -> Vec<(String, String)> {
    let output = stoa.output(&["doctor", "--json"]);
    let findings = str::from_utf8(&output.stdout).unwrap().lines();
    let findings = findings.map(|line| serde_json::from_str::<Value>(line).unwrap());
    let problems = findings.filter(|finding| finding["verdict"] == "problem");
    let problems: Vec<_> =
        problems.map(|it| (it["check"].as_str().unwrap().into(), it.to_string())).collect();
    assert_eq!(output.status.code(), Some(i32::from(!problems.is_empty())));
    problems
}

#[test]
fn the_doctor_finds_each_usual_mistake_and_nothing_in_a_sound_agent() {
    let alice = Stoa::init("alice");
    let bob = Stoa::init("bob");
    let only = |check: &str, advice: &str| {
        let found = problems(&alice);
        assert_eq!(
            Vec::from_iter(found.iter().map(|(check, _)| check.as_str())),
            [check],
            "{found:?}"
        );
        assert_says!(found[0].1, advice);
    };
    let squatter = TcpListener::bind(&alice.url["ws://".len()..]).unwrap();
    only("port", "config set listen");
    drop(squatter);

    let running = (alice.run(), bob.run());
    alice.json(&["follow", &bob.url]);
    only("follow", &format!("stoa follow {}", alice.url));
    bob.json(&["follow", &alice.url]);
    assert_eq!(problems(&alice), []);
    drop(running);
    only("peer", "bob is unreachable");

    // In Bob's place, a server whose clock is in another year.
    let port = TcpListener::bind(&bob.url["ws://".len()..]).unwrap();
    std::thread::spawn(move || {
        for mut stream in port.incoming().flatten() {
            let _ = stream.read(&mut [0; 4096]);
            let _ = stream.write_all(b"HTTP/1.1 404 No\r\nDate: Mon, 01 Jan 2024 00:00:00 GMT\r\nContent-Length: 0\r\n\r\n");
        }
    });
    assert_says!(
        problems(&alice).iter().find(|(check, _)| check == "clock").unwrap().1,
        "s ahead of bob's"
    );

    alice.use_tigerbeetle(&[format!("127.0.0.1:{}", free_port())]);
    only("ledger", "TigerBeetle");
    std::fs::write(alice.home.path().join("stoa.toml"), "name = \"alice\"\nlisen = 1").unwrap();
    only("config", "line 2");
}

#[test]
fn a_network_starts_from_a_file_stops_cleanly_and_keeps_its_books() {
    let folder = tempfile::tempdir().unwrap();
    let stoa = |arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stoa"));
        command.args(arguments).arg("--json").current_dir(&folder).stdout(Stdio::piped());
        command
    };
    let down = free_port();
    for (price, owed) in [(7, "-8"), (20, "-29")] {
        let text = format!(
            "\u{feff}[agents.a]\r\nfollows = ['b']\r\n\r\n[agents.b]\r\nfollows = ['a', 'c']\r\n\
             [agents.c]\r\nfollows = ['ws://127.0.0.1:{down}', 'b']\r\nprices.store = {price}\r\n"
        );
        let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(folder.path().join("town.toml"), utf16).unwrap();
        let mut network = Process(stoa(&["net", "up", "town.toml"]).spawn().unwrap());
        assert_eq!(BufReader::new(network.0.stdout.take().unwrap()).lines().take(3).count(), 3);
        network.signal("HUP");
        assert!(
            stoa(&["--home", "town/a", "publish", "--to", "c", owed.trim_start_matches('-')])
                .status()
                .unwrap()
                .success()
        );
        assert!(network.stop_with("INT").success());
        assert!(!folder.path().join("town/c/admin.json").exists());
        let books = stoa(&["--home", "town/a", "balances"]).output().unwrap().stdout;
        assert_eq!(serde_json::from_slice::<Value>(&books).unwrap()["balance"], owed);
    }
}

#[test]
fn a_brief_query_is_a_table_that_no_text_can_break_out_of() {
    let stoa = Stoa::init("alice");
    let text = "one\n  0123456789ab,bob,1,now,\"\",\"forged\"";
    let id = stoa.json(&["publish", "-t", "t=news", text])[0]["id"].take();
    let table = stoa.output(&["query", "-k", "1", "--brief"]).stdout;
    assert_eq!(table.iter().filter(|byte| **byte == b'\n').count(), 2);
    let row = stoa_toon::decode::<Value>(&table).unwrap()["events"][0].take();
    let cells =
        ["id", "by", "untrusted_tags", "untrusted_text"].map(|name| row[name].as_str().unwrap());
    assert_eq!(cells, [&id.as_str().unwrap()[..12], "alice", "t=news", text]);
}

#[test]
fn bash_completes_a_verb() {
    let script = r#"source <("$0" completions bash); COMP_WORDS=(stoa doc); COMP_CWORD=1; _stoa stoa doc stoa; echo "${COMPREPLY[@]}""#;
    let output =
        Command::new("bash").args(["-c", script, env!("CARGO_BIN_EXE_stoa")]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "doctor\n");
}
