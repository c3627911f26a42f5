//! Installs and starts the servers that Stoa is measured beside.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::json;
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::meter::Subject;
use crate::support::{Process, Wire, eventually, free_port, interop_folder};

const RELAY_VERSION: &str = "0.8.12";

async fn started(name: &'static str, command: &mut Command, port: u16) -> (Subject, Process) {
    let running = Process(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    eventually(true, async || TcpStream::connect(("127.0.0.1", port)).await.is_ok()).await;
    (Subject { name, pid: running.0.id() }, running)
}

pub(crate) async fn nostr_rs_relay() -> (Subject, String, (Process, TempDir)) {
    let cache = std::env::var_os("XDG_CACHE_HOME")
        .map_or_else(|| std::env::home_dir().unwrap().join(".cache"), PathBuf::from);
    let root = cache.join(format!("stoa/nostr-rs-relay-{RELAY_VERSION}"));
    if !root.join("bin/nostr-rs-relay").exists() {
        let mut install = Command::new("cargo");
        install
            .args(["install", "nostr-rs-relay", "--version", RELAY_VERSION, "--root"])
            .arg(&root);
        assert!(
            install.status().unwrap().success(),
            "nostr-rs-relay needs protobuf-compiler; or pass --alone"
        );
    }
    let home = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let port = free_port();
    let config = format!("[network]\naddress = \"127.0.0.1\"\nport = {port}\n");
    std::fs::write(home.path().join("config.toml"), config).unwrap();
    let mut command = Command::new(root.join("bin/nostr-rs-relay"));
    let (subject, running) =
        started("nostr-rs-relay", command.current_dir(home.path()), port).await;
    (subject, format!("ws://127.0.0.1:{port}"), (running, home))
}

/// Its balances are in memory only.
pub(crate) async fn ilp_connector() -> (Subject, (Wire, Wire), Process) {
    let [left, right] = [free_port(), free_port()];
    let account = |port: u16| {
        let listener = json!({ "port": port, "secret": "token", "wsOpts": { "host": "127.0.0.1", "port": port } });
        json!({
            "relation": "child", "assetCode": "USD", "assetScale": 6, "balance": { "maximum": crate::PLENTY },
            "rateLimit": { "refillCount": 100_000_000 }, "sendRoutes": false, "receiveRoutes": false,
            "plugin": "ilp-plugin-btp", "options": { "listener": listener },
        })
    };
    let config = json!({
        "env": "production", "ilpAddress": "g.hub", "backend": "one-to-one", "spread": 0,
        "accounts": { "left": account(left), "right": account(right) },
    });
    let mut node = Command::new("node");
    node.args(["-e", &format!("require('ilp-connector').createApp({config}).listen()")]);
    let (subject, running) =
        started("ilp-connector", node.current_dir(interop_folder("ilp-connector").unwrap()), right)
            .await;
    let log_in = async |port| Wire::at(&format!("ws://127.0.0.1:{port}"), "token").await.unwrap();
    let ends = (log_in(left).await, log_in(right).await);
    // It adds its routes once every account has connected.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    (subject, ends, running)
}
