//! Other people's software against a real agent. The tests themselves are in tests/interop.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use stoa::Keys;
use stoa_connector::{Packet, Prepare};
use stoa_identity::{Digest, SharedKey};

fn run_with_node(file: &str) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop");
    if !folder.join("node_modules").exists() {
        let notice = format!("SKIPPED {file}: install Node 20, and run `npm ci` in tests/interop");
        assert!(std::env::var_os("CI").is_none(), "{notice}");
        // Straight to the terminal, because the harness hides what a passing test prints.
        return writeln!(std::io::stderr(), "\n*** {notice} ***").unwrap();
    }
    let mut node = Command::new("node");
    node.args(["--test", file]).current_dir(folder).env("STOA", env!("CARGO_BIN_EXE_stoa"));
    let output = node.output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("# skipped 0"), "{said}");
}

#[test]
fn a_client_made_of_stock_libraries_stores_queries_and_subscribes() {
    run_with_node("client.test.js");
}

#[test]
fn fulfillments_and_packets_match_those_of_independent_libraries() {
    let known: Value = serde_json::from_str(include_str!("../interop/fulfillments.json")).unwrap();
    let [payer, recipient] = ["01", "02"].map(|byte| byte.repeat(32).parse::<Keys>().unwrap());
    let key = SharedKey::derive(&recipient, &payer.public_key()).unwrap();
    let packets = known["packets"].as_array().unwrap();
    assert_eq!(packets.len(), 3);
    for packet in packets {
        let text = |name: &str| packet[name].as_str().unwrap();
        let secret = key.packet(text("destination"), text("data").as_bytes());
        let prepare = Prepare {
            amount: packet["amount"].as_u64().unwrap().into(),
            expires_at: chrono::DateTime::parse_from_rfc3339(text("expires_at")).unwrap().into(),
            condition: secret.condition(),
            destination: text("destination").parse().unwrap(),
            data: text("data").to_owned().into(),
        };
        let wire = Digest::of(&[&Packet::Prepare(prepare).encode().unwrap()]);
        let ours = [secret.fulfillment(), secret.condition(), wire].map(|hash| hash.to_string());
        assert_eq!(ours, ["fulfillment", "condition", "prepare_sha256"].map(text));
    }
}
