//! DIDs, logging in by them, and following by any name.

use serde_json::{Value, json};
use stoa::{Agent, WebRequest};
use stoa_identity::did::{Did, DidKey, HttpRequest};

use crate::support::*;

async fn trusting(name: &str) -> Agent {
    agent_with(name, |config| config.allow_private_urls = true).await
}

fn login_url(agent: &Agent) -> String {
    format!("{}/anp/login", agent.url().replace("ws", "http"))
}

async fn log_in(caller: &Agent, server: &Agent, purpose: Option<&str>) -> (u16, Value) {
    let mut request = WebRequest::new(login_url(server));
    request.purpose = purpose.map(String::from);
    let response = caller.fetch(request).await.unwrap();
    (response.status, serde_json::from_str(&response.body).unwrap())
}

#[tokio::test]
async fn an_agent_is_followed_by_its_dids_and_its_nip05_name() {
    let bob = agent("Bob").await;
    let own = bob.did(None).unwrap();
    let host = bob.url().trim_start_matches("ws://");
    let [web, key] = &own.aliases[..] else { panic!("{own:?}") };
    for name in [&own.did, web, &format!("bob@{host}"), &format!("_@{host}"), &host.to_owned()] {
        let followed = agent("alice").await.follow(name).await.unwrap();
        assert_eq!((followed.pubkey, followed.linked), (bob.public_key(), true), "{name}");
    }
    let alice = agent("alice").await;
    assert_says!(alice.follow(key).await.unwrap_err(), "names no place");
    assert_says!(alice.follow(&format!("carol@{host}")).await.unwrap_err(), "knows no carol");
    assert_eq!(alice.resolve_did(key).await.unwrap()["id"], json!(key));
}

#[tokio::test]
async fn a_name_that_leads_to_another_key_or_a_private_address_is_not_followed() {
    let bob = agent("bob").await;
    let other = stoa::Keys::generate().public_key().to_string();
    let names = json!({ "names": { "bob": other }, "relays": { &other: [bob.url()] } });
    let web = Web::serve(move |_, _| {
        std::future::ready(axum::response::IntoResponse::into_response(axum::Json(names.clone())))
    })
    .await;
    let name = web.url.replace("http://", "bob@");
    assert_says!(agent("wary").await.follow(&name).await.unwrap_err(), "not a public address");
    assert_says!(trusting("alice").await.follow(&name).await.unwrap_err(), "does not have the key");
}

#[tokio::test]
async fn a_rotated_did_names_its_successor_and_a_deactivated_one_ends() {
    let alice = agent("alice").await;
    let bob = agent("bob").await;
    let first = bob.did(None).unwrap();
    let old_key = alice.resolve_did(&first.aliases[0]).await.unwrap()["verificationMethod"].take();
    bob.rotate_did(None).await.unwrap();
    let third = bob.rotate_did(None).await.unwrap();
    let bob = restarted(bob).await;
    assert_eq!(alice.resolve_did(&first.did).await.unwrap()["id"], json!(third.did));
    assert_ne!(alice.resolve_did(&first.aliases[0]).await.unwrap()["verificationMethod"], old_key);

    bob.deactivate_did(None).await.unwrap();
    for did in [&first.did, &first.aliases[0]] {
        assert_says!(alice.resolve_did(did).await.unwrap_err(), "is deactivated");
    }
    assert_says!(bob.fetch(WebRequest::new(login_url(&alice))).await.unwrap_err(), "deactivated");
    assert_eq!(bob.signing_log().await.unwrap().len(), 3);
}

#[tokio::test]
async fn nothing_links_a_sub_identity_to_the_main_one() {
    let alice = agent("alice").await;
    let shop = agent("shop").await;
    let main = alice.did(None).unwrap();
    let shopping = alice.new_did("shopping", None).await.unwrap();
    let hosted = alice.new_did("travel", Some("example.com")).await.unwrap();
    assert!(hosted.did.starts_with("did:wba:example.com:"));
    let mains = [
        alice.public_key().to_string(),
        "alice".into(),
        "127.0.0.1".into(),
        main.aliases[1].replace("did:key:", ""),
    ];
    for own in [&shopping, &hosted] {
        let theirs = json!(own.documents).to_string();
        let key = own.documents[0]["verificationMethod"][0]["publicKeyMultibase"].as_str().unwrap();
        assert_eq!(mains.iter().find(|part| theirs.contains(*part)), None);
        assert!(!json!(alice.did(None).unwrap().documents).to_string().contains(key));
    }
    assert_says!(alice.new_did("near", Some(alice.url())).await.unwrap_err(), "would be linked");
    assert_eq!(
        log_in(&alice, &shop, Some("shopping")).await,
        (200, json!({ "did": shopping.did }))
    );
}

#[tokio::test]
async fn a_login_is_signed_once_and_then_goes_by_token() {
    let alice = agent("alice").await;
    let server = trusting("server").await;
    for _ in 0..3 {
        assert_eq!(
            log_in(&alice, &server, None).await,
            (200, json!({ "did": alice.did(None).unwrap().did }))
        );
    }
    assert_eq!(alice.signing_log().await.unwrap().len(), 1);
    let (status, refusal) = log_in(&alice, &agent("wary").await, None).await;
    assert_says!(format!("{status} {refusal}"), "401");
    assert_says!(refusal, "not a public address");
    assert_eq!(get_json(&login_url(&server)).await.0, 401);
}

#[tokio::test]
async fn a_signed_request_works_once_at_one_server_and_a_token_cannot_be_altered() {
    let server = agent("server").await;
    let other = agent("other").await;
    let key = DidKey::generate();
    let url = login_url(&server).parse().unwrap();
    let signed = HttpRequest { method: "GET", url: &url, body: b"", header: &|_| None }.sign(
        &Did::of_key(&key),
        &key,
        "once",
    );
    let send = async |to: &Agent, headers: &[(&str, String)]| {
        let request = stoa_seams::Net::current()
            .http_client(&url, &[])
            .unwrap()
            .get(login_url(to))
            .header("host", url.authority());
        headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, value))
            .send()
            .await
            .unwrap()
    };
    assert_eq!(send(&other, &signed).await.status(), 401);
    let info =
        send(&server, &signed).await.headers()["authentication-info"].to_str().unwrap().to_owned();
    let server = restarted(server).await;
    assert_says!(send(&server, &signed).await.text().await.unwrap(), "the nonce has been used");

    let token = info.split('"').nth(1).unwrap();
    let with = |token: &str| [("authorization", format!("Bearer {token}"))];
    assert_eq!(send(&server, &with(token)).await.status(), 200);
    assert_eq!(send(&other, &with(token)).await.status(), 401);
    assert_eq!(send(&server, &with(&token.replacen(".1", ".9", 1))).await.status(), 401);
}
