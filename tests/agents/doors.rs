//! Every door refuses input past its size, count and nesting limits, names the limit, and takes little
//! memory to do it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use futures_util::{SinkExt, StreamExt};
use reqwest::Method;
use serde_json::{Value, json};
use stoa::{Draft, Home, Keys};
use stoa_identity::Digest;
use stoa_seams::Net;
use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

const MIB: usize = 1024 * 1024;
const MOST_MEMORY: usize = 256 * MIB;
const TOO_MANY: &str = "at most 250000 values";
const TOO_DEEP: &str = "at most 127 deep";

fn door() -> (Stoa, Process) {
    let stoa = Stoa::init("door");
    // TigerBeetle's client has buffers of its own.
    stoa.set("ledger.backend", "embedded");
    stoa.set("market.model", "none");
    stoa.set("relay.read", "open");
    stoa.set("relay.write", "open");
    stoa.json(&["offer", "text.copy", "Copies", "--price", "0", "--", "cat"]);
    stoa.json(&[
        "offer",
        "data.copy",
        "Copies",
        "--price",
        "0",
        "--input-schema",
        "{}",
        "--",
        "cat",
    ]);
    let running = Process::until_ready(capped(&stoa, &["run", "--json"]));
    (stoa, running)
}

/// A command to which the system refuses more memory than the cap.
fn capped(stoa: &Stoa, arguments: &[&str]) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!(r#"ulimit -d {} && exec "$@""#, MOST_MEMORY / 1024), "sh"]);
    command.arg(binary()).args(arguments).env("STOA_HOME", stoa.home.path());
    // Each thread's stack counts, so a machine's cores must not decide how many there are.
    command.env("TOKIO_WORKER_THREADS", "2").stdin(Stdio::null());
    command
}

fn assert_lean(process: &Process) {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    let bytes = peak.trim().trim_end_matches(" kB").parse::<usize>().unwrap() * 1024;
    assert!(bytes < MOST_MEMORY, "it took {} MiB", bytes / MIB);
}

/// Copies of an item between commas, in a little less than so many bytes.
fn many(item: &str, bytes: usize) -> String {
    vec![item; (bytes - 1000) / (item.len() + 1)].join(",")
}

fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

/// Fewer values than the limit, each of which takes the memory of five.
fn heavy_objects() -> String {
    format!("[{}]", many(&(r#"{"":"#.repeat(100) + "0" + &"}".repeat(100)), MIB))
}

fn event_with_tags(tags: &str) -> String {
    let event = json!(Keys::generate().sign(Draft::note("hello")));
    event.to_string().replace(r#""tags":[]"#, &format!(r#""tags":[{tags}]"#))
}

/// All that a WebSocket says after a message, until it has said `words` or has ended.
async fn said_after(url: &str, message: Message, words: &str) -> String {
    let mut socket = tokio_tungstenite::connect_async(url).await.unwrap().0;
    socket.send(message).await.unwrap();
    let mut said = String::new();
    let deadline = tokio::time::Instant::now() + PATIENCE;
    while !said.contains(words)
        && let Some(Ok(reply)) = tokio::time::timeout_at(deadline, socket.next()).await.unwrap()
    {
        said += &String::from_utf8_lossy(&reply.into_data());
    }
    said
}

async fn assert_socket_says(url: &str, message: impl Into<Message>, words: &str) {
    assert_says!(said_after(url, message.into(), words).await, words);
}

async fn posted(stoa: &Stoa, path: &str, body: String) -> String {
    let url: url::Url = format!("{}{path}", stoa.url.replacen("ws", "http", 1)).parse().unwrap();
    let client = Net::current().http_client(&url, &[]).unwrap();
    let request = client.post(url).header("content-type", "application/json").body(body);
    client.send(request.header("a2a-version", "1.0")).await.unwrap().text().await.unwrap()
}

#[tokio::test]
async fn nostr() {
    let (stoa, running) = door();
    let mut client = Nostr::connect(&stoa.url).await;
    let names = Vec::from_iter((0..300_000).map(|number| format!(r##""#{number}":[]"##)));
    for (message, verb, limit) in [
        (format!(r#"["REQ","a",{}]"#, many("{}", 4 * MIB)), "CLOSED", "100 filters"),
        (format!(r#"["COUNT","a",{}]"#, many("{}", 4 * MIB)), "CLOSED", "100 filters"),
        (format!(r#"["NEG-OPEN","a",[{}],"61"]"#, many("{}", 4 * MIB)), "NEG-ERR", "100 filters"),
        (format!(r#"["REQ","a",{{{}}}]"#, names.join(",")), "CLOSED", TOO_MANY),
        (format!(r#"["REQ","a",{{"kinds":{}}}]"#, nested(MIB)), "CLOSED", TOO_DEEP),
        (format!(r#"["EVENT",{}]"#, event_with_tags(&many(r#"[""]"#, 4 * MIB))), "OK", TOO_MANY),
    ] {
        let reply = client.ask(message).await;
        assert_eq!(reply[0], verb);
        assert_says!(reply, limit);
    }
    assert_eq!(client.events(json!({ "kinds": [1] })).await, []);
    assert_socket_says(&stoa.url, "x".repeat(20 * MIB), "at most 4194304 bytes").await;
    assert_lean(&running);
}

#[tokio::test]
async fn btp() {
    let (stoa, running) = door();
    let url = format!("{}/btp", stoa.url);
    assert_socket_says(&url, vec![6; 20 * MIB], "at most 65536 bytes").await;

    let keys = Keys::generate();
    let to = stoa.key();
    let mut wire = Wire::with_key(&stoa.url, &keys).await;
    let toon_of = |content: String| stoa_toon::encode(&keys.sign(Draft::new(10000, content)));
    let indented = (0..2000).map(|depth| format!("{}a:\n", "  ".repeat(depth)));
    for (body, limit) in [
        (format!("tags[3900000]: {}", vec!["a"; 3_900_000].join(",")), TOO_MANY),
        (indented.collect(), TOO_DEEP),
        (toon_of(format!(r#"{{"filters":[{}]}}"#, many("{}", 2 * MIB))).unwrap(), TOO_MANY),
        (toon_of(format!(r#"["REQ","a",{}]"#, many("{}", MIB / 2))).unwrap(), "100 filters"),
        (toon_of(nested(1000)).unwrap(), TOO_DEEP),
    ] {
        let payer = keys.public_key();
        let hash = Digest::of(&[body.as_bytes()]);
        let parts = body.as_bytes().chunks(32_000);
        let count = parts.len();
        for (index, part) in parts.enumerate() {
            let part = str::from_utf8(part).unwrap();
            let data = format!("stoa.part.v1 {payer} {hash} {index} {count}\n{part}");
            wire.send(&conditioned(&keys, to, "query", 0, &data)).await.unwrap();
        }
        let data = stoa_toon::encode(&json!({ "payer": payer, "body": hash })).unwrap();
        assert_says!(wire.refusal(&conditioned(&keys, to, "query", 0, &data)).await, limit);
    }
    wire.send_raw(vec![6; MIB]).await;
    assert_says!(wire.last_words().await, "at most 65536 bytes");
    assert_lean(&running);
}

#[tokio::test]
async fn ainp() {
    let (stoa, running) = door();
    let url = format!("{}/ainp", stoa.url);
    let items = 1_000_000_u32;
    let cbor_list =
        [&[0xa1, 0x0e, 0x9a][..], &items.to_be_bytes(), &vec![0x80; 1_000_000]].concat();
    assert_socket_says(&url, format!(r#"{{"payload":[{}]}}"#, many("0", MIB)), TOO_MANY).await;
    assert_socket_says(&url, heavy_objects(), TOO_MANY).await;
    assert_socket_says(&url, nested(1000), TOO_DEEP).await;
    assert_socket_says(&url, cbor_list, TOO_MANY).await;
    assert_socket_says(&url, vec![0x81; 1000], "at most 100 deep").await;
    assert_socket_says(&url, "x".repeat(20 * MIB), "at most 2228224 bytes").await;
    assert_lean(&running);
}

#[tokio::test]
async fn http() {
    let (stoa, running) = door();
    for path in ["/", "/ilp", "/anp/register"] {
        assert_says!(posted(&stoa, path, "x".repeat(8 * MIB)).await, "at most 65536 bytes");
    }
    assert_says!(posted(&stoa, "/", nested(1000)).await, TOO_DEEP);
    assert_lean(&running);
}

#[test]
fn the_head_of_an_http_request() {
    let (stoa, running) = door();
    let head =
        |path: &str, headers: &str| format!("GET /{path} HTTP/1.1\r\nhost: a\r\n{headers}\r\n");
    let long = head("", &format!("a: {}\r\n", "x".repeat(8 * MIB)));
    for requests in [
        head(&"x".repeat(MIB), ""),
        head("", &"a: b\r\n".repeat(101)),
        head("nothing", "") + &long,
        long,
    ] {
        let mut socket = TcpStream::connect(stoa.url.trim_start_matches("ws://")).unwrap();
        socket.write_all(requests.as_bytes()).unwrap();
        let answer = std::io::read_to_string(socket).unwrap();
        assert_says!(answer, "HTTP/1.1 431 ");
        assert_says!(answer, "at most 100 headers, and 65536 bytes");
    }
    assert_lean(&running);
}

#[tokio::test]
async fn the_gateway() {
    let (stoa, running) = door();
    let call = |data: String| {
        let message =
            format!(r#"{{"messageId":"1","role":"ROLE_USER","parts":[{{"data":{data}}}]}}"#);
        format!(
            r#"{{"jsonrpc":"2.0","id":1,"method":"SendMessage","params":{{"message":{message}}}}}"#
        )
    };
    let crowded = call(format!("[{}]", many("0", MIB)));
    assert_says!(posted(&stoa, "/offers/text.copy/a2a", crowded).await, TOO_MANY);
    assert_says!(posted(&stoa, "/offers/text.copy/a2a", call(nested(1000))).await, TOO_DEEP);
    assert_says!(
        posted(&stoa, "/offers/data.copy", heavy_objects()).await,
        "at most 600000 values"
    );
    let records = format!("[{}]", many(r#"{"id":1,"on":true}"#, MIB));
    assert!(posted(&stoa, "/offers/data.copy", records.clone()).await == records);
    assert_says!(posted(&stoa, "/offers/text.copy", "x".repeat(2 * MIB)).await, "1048576 bytes");
    assert_lean(&running);
}

#[tokio::test]
async fn the_admin_api() {
    let (stoa, running) = door();
    let api = Api::of(&Home::open(stoa.home.path()).unwrap());
    for (verb, body, limit) in [
        ("query", "x".repeat(8 * MIB), "at most 4194304 bytes"),
        ("query", format!(r#"{{"filters":[{}]}}"#, many("{}", 4 * MIB)), TOO_MANY),
        ("query", format!(r#"{{"filters":[{}]}}"#, many("{}", MIB / 2)), "100 filters"),
        ("publish", format!(r#"{{"draft":{}}}"#, nested(1000)), TOO_DEEP),
        ("chat/completions", format!(r#"{{"messages":[{}]}}"#, many("0", 4 * MIB)), TOO_MANY),
        ("chat/completions", "x".repeat(8 * MIB), "at most 4194304 bytes"),
    ] {
        let response = api.send(Method::POST, verb, body.into()).await;
        assert!(response.status().is_client_error());
        assert_says!(response.text().await.unwrap(), limit);
    }
    assert_lean(&running);
}

#[test]
fn mcp() {
    let stoa = Stoa::init("door");
    stoa.set("ledger.backend", "embedded");
    let mut command = capped(&stoa, &["mcp"]);
    let mut server = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let mut input = server.0.stdin.take().unwrap();
    let mut replies = BufReader::new(server.0.stdout.take().unwrap()).lines();
    let mut ask = |id: u32, method: &str, params: &str| {
        let request =
            format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"{method}","params":{params}}}"#);
        writeln!(input, "{request}").unwrap();
        let reply: Value = serde_json::from_str(&replies.next().unwrap().unwrap()).unwrap();
        assert_eq!(reply["id"], id, "{reply}");
        reply
    };
    let client = r#"{"protocolVersion":"2025-06-18","capabilities":{},"clientInfo":{"name":"a","version":"1"}}"#;
    ask(1, "initialize", client);
    let query = |kinds: String| format!(r#"{{"name":"query","arguments":{{"kinds":{kinds}}}}}"#);
    assert_says!(ask(2, "tools/call", &query(format!("[{}]", many("1", 4 * MIB)))), TOO_MANY);
    assert_says!(ask(3, "tools/call", &query(nested(1000))), TOO_DEEP);
    let long = format!(r#""{}""#, "x".repeat(300 * MIB));
    assert_says!(ask(4, "tools/call", &query(long)), "at most 8388608 bytes");
    assert_says!(ask(5, "tools/call", &query("[1]".into())), "paid: 0");
    let call = |arguments: &str| format!(r#"{{"name":"query","arguments":{arguments}}}"#);
    for arguments in ["null", "[]", r#""""#, r#""{\"kinds\": [1]}""#] {
        assert_says!(ask(6, "tools/call", &call(arguments)), "paid: 0");
    }
    let deep_text = json!(format!(r#"{{"kinds":{}}}"#, nested(1000))).to_string();
    for arguments in ["[1]", r#""kinds""#, &deep_text] {
        assert_eq!(ask(7, "tools/call", &call(arguments))["error"]["code"], -32602);
    }
    assert_lean(&server);
}

#[test]
fn import() {
    let stoa = Stoa::init("door");
    stoa.set("ledger.backend", "embedded");
    let keys = Keys::generate();
    // Together they have more values than one request to the agent may.
    let tagged = |number: u32| {
        let mut draft = Draft::note(number.to_string());
        draft.tags = vec![vec!["a".into()]; 50_000];
        json!(keys.sign(draft)).to_string()
    };
    let lines = [
        event_with_tags(&many(r#"[""]"#, 12 * MIB)),
        format!(r#"["EVENT",{}]"#, many("0", 12 * MIB)),
        event_with_tags(&nested(1000)),
        event_with_tags(&format!(r#"["{}"]"#, "x".repeat(20 * MIB))),
        tagged(1),
        tagged(2),
        tagged(3),
    ];
    let mut command = capped(&stoa, &["import"]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut importing = Process(command.spawn().unwrap());
    let mut input = importing.0.stdin.take().unwrap();
    writeln!(input, "{}", lines.join("\n")).unwrap();
    let mut complaints = BufReader::new(importing.0.stderr.take().unwrap()).lines();
    for limit in [TOO_MANY, TOO_MANY, TOO_DEEP, "at most 2097152 bytes"] {
        let about_line = complaints.find(|it| it.as_ref().unwrap().starts_with("line "));
        assert_says!(about_line.unwrap().unwrap(), limit);
    }
    assert_lean(&importing);
    drop(input);
    let summary = std::io::read_to_string(importing.0.stdout.take().unwrap()).unwrap();
    assert_says!(summary, "stored 3; already here 0; outdated 0; bad 4");
}
