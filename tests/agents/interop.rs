//! Other people's software against a real agent. The tests themselves are in tests/interop.

use std::process::Command;

use serde_json::Value;
use stoa::{Keys, StockPeer};
use stoa_connector::{Fulfill, Packet, Prepare};
use stoa_identity::{Digest, SharedKey};

use crate::support::*;

fn run_with_node(file: &str) {
    let Some(folder) = interop_folder(file) else { return };
    // NDK leaves timers running.
    let mut node = Command::new("node");
    node.args(["--test", "--test-force-exit", "--test-reporter=tap", file])
        .current_dir(folder)
        .env("STOA", env!("CARGO_BIN_EXE_stoa"));
    let output = node.output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("# skipped 0"), "{said}");
}

fn run_with_node_and_python(file: &str) {
    match std::env::var_os("STOA_ANP_PYTHON") {
        Some(_) => run_with_node(file),
        None => {
            skip(file, "name a Python that has tests/interop/requirements.txt in STOA_ANP_PYTHON")
        }
    }
}

#[test]
fn a_client_made_of_stock_libraries_stores_queries_and_subscribes() {
    run_with_node("client.test.js");
}

#[test]
fn nostr_tools_and_ndk_work_with_an_open_and_a_paid_relay() {
    run_with_node("nostr.test.js");
}

#[test]
fn ilp_connector_works_as_hop_parent_and_child() {
    run_with_node("connector.test.js");
}

#[test]
fn ilp_protocol_stream_pays_and_is_paid() {
    run_with_node("stream.test.js");
}

#[test]
fn a_client_written_from_the_ainp_specification_trades_in_json_and_cbor() {
    run_with_node("ainp.test.js");
}

#[test]
fn the_mcp_sdk_queries_and_hires_within_limits() {
    run_with_node("mcp.test.js");
}

#[test]
fn the_mcp_example_server_and_a_fastapi_app_are_sold_unchanged() {
    run_with_node_and_python("selling.test.js");
}

#[test]
fn the_makers_of_x402_pay_an_agent_and_are_paid_by_one() {
    run_with_node_and_python("x402.test.js");
}

#[test]
fn the_makers_of_a2a_call_an_agent_and_are_hired_by_one() {
    run_with_node_and_python("a2a.test.js");
}

#[test]
fn the_openai_packages_hire_through_an_agent() {
    run_with_node_and_python("openai.test.js");
}

#[test]
fn a_seller_behind_nat_joins_by_invite_and_is_hired_from_two_hops_away() {
    let can_make_namespaces =
        Command::new("unshare").args(["--net", "--mount", "ip", "link"]).output();
    match can_make_namespaces.is_ok_and(|output| output.status.success()) {
        true => run_with_node("nat.test.js"),
        false => skip("network namespaces", "install iproute2 and nftables, and run as root"),
    }
}

#[test]
fn the_openapi_description_matches_the_routes() {
    run_with_node("openapi.test.js");
}

#[test]
fn the_console_works_in_chromium() {
    match Command::new("chromium").arg("--version").output() {
        Ok(_) => run_with_node("console.test.js"),
        Err(_) => skip("the console", "install chromium"),
    }
}

#[test]
fn an_agent_works_behind_a_tls_proxy() {
    run_with_node("tls.test.js");
}

#[test]
fn the_anp_sdk_and_an_agent_resolve_and_log_in_to_each_other() {
    let Some(python) = std::env::var_os("STOA_ANP_PYTHON") else {
        return skip(
            "the ANP SDK",
            "name a Python that has tests/interop/requirements.txt in STOA_ANP_PYTHON",
        );
    };
    // The SDK reads whom it trusts as it is imported.
    let certificate = tempfile::NamedTempFile::new().unwrap();
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=DNS:localhost,IP:127.0.0.1 \
                   -addext basicConstraints=CA:FALSE -keyout -";
    std::fs::write(
        &certificate,
        Command::new("openssl").args(request.split(' ')).output().unwrap().stdout,
    )
    .unwrap();
    let mut tests = Command::new(python);
    tests.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/test_anp.py"));
    tests.env("STOA", env!("CARGO_BIN_EXE_stoa")).env("SSL_CERT_FILE", certificate.path());
    let output = tests.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_interledger_btp_crate_logs_in_and_trades_packets_from_either_end() {
    let Some(program) = std::env::var_os("STOA_INTERLEDGER_BTP") else {
        let remedy =
            "build tests/interop/interledger-btp, and name the program in STOA_INTERLEDGER_BTP";
        return skip("interledger-btp", remedy);
    };
    for role in ["client", "server"] {
        let hub = agent("hub").await;
        let listen = format!("127.0.0.1:{}", free_port());
        let mut peer = StockPeer::new("rs", "hub:secret");
        peer.url = (role == "server").then(|| format!("btp+ws://{listen}"));
        for peer in [peer, StockPeer::new("other", "token")] {
            hub.add_peer(peer).await.unwrap();
        }
        let mut other = Wire::with_token(hub.url(), "token").await.unwrap();
        let place = if role == "server" { listen } else { format!("{}/btp", hub.url()) };
        let _running =
            Process(Command::new(&program).args([role, &place, "hub:secret"]).spawn().unwrap());
        eventually(true, async || hub.status().peers.iter().all(|peer| peer.linked)).await;

        // It sends each packet back to the address in its data, and answers as that does.
        let fulfill = Fulfill::between_peers("there and back");
        let request = other
            .start(&Prepare {
                amount: 100.into(),
                expires_at: std::time::SystemTime::now() + std::time::Duration::from_secs(30),
                condition: fulfill.condition(),
                destination: "g.agent.hub.rs".parse().unwrap(),
                data: "g.agent.hub.other".into(),
            })
            .await;
        let (id, returned) = other.next_prepare().await;
        other.reply(id, Ok(fulfill.clone())).await;
        assert_eq!((returned.amount.units(), other.reply_to(request).await), (98, Ok(fulfill)));
        assert_eq!([owed(&hub, "other").await, owed(&hub, "rs").await], [2, 0]);
    }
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
