//! Lasting tokens, and what a budget holds one to.

use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};
use stoa::{Agent, Draft, Home};

use crate::support::*;
use crate::work::script;

async fn token(agent: &Agent, name: &str, budget: Option<&str>) -> Value {
    let request = json!({ "name": name, "budget": budget });
    Api::of(agent.home()).ask("tokens/new", request).await["token"].clone()
}

fn copying(input: &str) -> Value {
    json!({ "capability": "text.copy", "input": input })
}

async fn pair() -> [Agent; 2] {
    let [alice, bob] = line(["alice", "bob"]).await;
    bob.offer(script("text.copy", 25, "cat")).await.unwrap();
    [alice, bob]
}

#[tokio::test]
async fn a_budget_holds_against_hires_at_once_and_through_a_restart() {
    let [alice, bob] = pair().await;
    bob.offer(script("text.fail", 25, "exit 1")).await.unwrap();
    fill(&bob, 3, 0).await;
    let secret = token(&alice, "model", Some("120")).await;
    let api = Api::of(alice.home()).with_token(&secret);
    assert_eq!(api.call("hire", json!({ "capability": "text.fail" })).await.0, 409);
    let hires = join_all((0..12).map(|_| api.call("hire", copying("x")))).await;
    let count = |status| hires.iter().filter(|(got, _)| *got == status).count();
    assert_eq!([count(200), count(402)], [4, 8]);

    let alice = restarted(alice).await;
    let api = Api::of(alice.home()).with_token(&secret);
    assert_eq!(api.ask("budget", Value::Null).await["left"], "20");
    assert_says!(
        api.call("hire", copying("x")).await.1,
        "20 is left of the budget of the token model"
    );
    let query = json!({ "agent": "bob", "filters": [{ "kinds": [1] }] });
    api.lines("query", query.clone()).await.next_of("done").await;
    assert_eq!(api.lines("query", query).await.next_of("error").await["kind"], "over_limit");
    assert_eq!(owed(&bob, "alice").await, 111);
    assert_eq!(Api::of(alice.home()).ask("tokens", Value::Null).await[0]["spent"], "111");
}

#[tokio::test]
async fn a_token_with_a_budget_reaches_no_other_route() {
    let alice = agent("alice").await;
    let api = Api::of(alice.home()).with_token(&token(&alice, "model", Some("1")).await);
    let described: Value = serde_norway::from_str(include_str!("../../docs/openapi.yaml")).unwrap();
    let mut reached = Vec::new();
    for (path, methods) in described["paths"].as_object().unwrap() {
        let Some(verb) = path.strip_prefix("/v1/") else { continue };
        let method = if methods.get("get").is_some() { Method::GET } else { Method::POST };
        if api.send(method, verb, "7".into()).await.status() != 403 {
            reached.push(verb);
        }
    }
    reached.sort();
    let open = "budget chat/completions fetch files files/{sha256} find hire hire/stream hire/watch job jobs models query";
    assert_eq!(reached.join(" "), open);
}

#[tokio::test]
async fn a_token_sees_only_its_own_jobs_request_ids_and_files_and_no_private_event() {
    let [alice, _bob] = pair().await;
    let operator = Api::of(alice.home());
    let one = operator.with_token(&token(&alice, "one", Some("1000")).await);
    let other = operator.with_token(&token(&alice, "other", Some("1000")).await);
    let mut jobs = Vec::new();
    for (api, input) in [(&operator, "secret"), (&one, "first"), (&other, "second")] {
        let hire = json!({ "capability": "text.copy", "input": input, "request_id": "1", "as_file": true });
        jobs.push(api.ask("hire", hire.clone()).await);
        assert_eq!(api.ask("hire", hire).await["id"], jobs.last().unwrap()["id"]);
    }
    assert_eq!(one.ask("budget", Value::Null).await["left"], "975");
    let listed = one.ask("jobs", Value::Null).await;
    assert_eq!(
        Vec::from_iter(listed.as_array().unwrap().iter().map(|it| &it["id"])),
        [&jobs[1]["id"]]
    );
    for (job, status) in jobs.iter().zip([400, 200, 400]) {
        let file = format!("files/{}", job["file"]["sha256"].as_str().unwrap());
        assert_eq!(one.call("job", json!({ "name": job["id"] })).await.0, status);
        assert_eq!(one.call(&file, Value::Null).await.0, status);
        let sending = json!({ "capability": "text.copy", "file": job["file"] });
        assert_eq!(one.call("hire", sending).await.0, status);
    }

    let own_key = alice.public_key().to_string();
    let drafts = [
        Draft::note("public"),
        Draft::note("no").tag(["confidential"]),
        Draft::new(4, "no").tag(["p", &own_key]),
    ];
    for draft in drafts {
        alice.local().publish(draft).await.unwrap();
    }
    assert_eq!(one.call("query", json!({ "filters": [{ "kinds": [4] }] })).await.0, 409);
    let mut lines = one.lines("query", json!({ "filters": [{ "authors": [own_key] }] })).await;
    let mut texts = Vec::new();
    while let Some(line) = lines.next().await {
        texts.extend(line["event"]["content"].as_str().map(String::from));
    }
    assert!(texts.contains(&"public".into()) && !texts.contains(&"no".into()), "{texts:?}");
}

#[tokio::test]
async fn a_lasting_token_works_on_a_fixed_port_until_it_is_revoked() {
    let stoa = Stoa::init("alice");
    assert_says!(stoa.fails(2, &["config", "set", "admin.listen", "0.0.0.0:7799"]), "loopback");
    let listen = format!("127.0.0.1:{}", free_port());
    stoa.set("admin.listen", &listen);
    let secret = stoa.json(&["token", "new", "deploy"])[0]["token"].clone();
    assert_says!(stoa.fails(2, &["token", "new", "deploy"]), "already");
    let _running = stoa.run();
    let api = Api::of(&Home::open(stoa.home.path()).unwrap()).with_token(&secret);
    assert_eq!(api.url, format!("http://{listen}"));
    let mut news = api.lines("subscribe", json!({ "filters": [{ "kinds": [1] }] })).await;
    news.next_of("end_of_stored").await;

    for file in std::fs::read_dir(stoa.home.path()).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&bytes).contains(secret.as_str().unwrap()));
    }
    stoa.json(&["token", "revoke", "deploy"]);
    assert_eq!(news.next().await, None);
    assert_eq!(api.call("status", Value::Null).await.0, 401);
}
