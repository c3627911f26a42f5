//! Directories of agents on the web.

use axum::Json;
use axum::response::{IntoResponse, Redirect, Response};
use serde_json::{Value, json};
use stoa::{Agent, Search};

use crate::support::*;
use crate::work::script;

const DIRECTORY: &str = "/.well-known/agent-descriptions";

fn page(items: impl IntoIterator<Item = String>, next: Option<String>) -> Response {
    let items = Vec::from_iter(
        items.into_iter().map(|url| json!({ "@type": "ad:AgentDescription", "@id": url })),
    );
    Json(json!({ "@type": "CollectionPage", "items": items, "next": next })).into_response()
}

fn description(name: &str, about: &str) -> Response {
    Json(json!({ "type": "AgentDescription", "name": name, "description": about })).into_response()
}

async fn searcher(allows_private_urls: bool) -> Agent {
    agent_with("searcher", |config| {
        config.allow_private_urls = allows_private_urls;
        config.market.model = "none".into();
    })
    .await
}

async fn providers(agent: &Agent, words: &str) -> Vec<String> {
    agent
        .find(Search::about(words))
        .await
        .unwrap()
        .results
        .into_iter()
        .map(|found| found.provider)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn discover_walks_a_paged_directory_of_a_thousand_agents() {
    let web =
        Web::serve(async |asked: Asked, _| match asked.path.rsplit_once(['=', '/']).unwrap() {
            ("/agents", "777") => description("Harbour", "Predicts tides"),
            ("/agents", number) => description(number, "Books hotel rooms"),
            (_, start) => {
                let start = start.parse().unwrap_or(0);
                page(
                    (start..start + 50).map(|n| format!("/agents/{n}")),
                    (start < 950).then(|| format!("?from={}", start + 50)),
                )
            }
        })
        .await;
    let stoa = Stoa::init("searcher");
    stoa.set("market.model", "none");
    let found = stoa.json(&["discover", web.url.trim_start_matches("http://")]).remove(0);
    assert_eq!([&found["pages"], &found["agents"], &found["skipped"]], [20, 1000, 0]);
    let found = stoa.json(&["find", "tides"]);
    assert_eq!(
        Vec::from_iter(found.iter().map(|one| &one["provider"])),
        [&json!(format!("{}/agents/777", web.url))]
    );
}

#[tokio::test(start_paused = true)]
async fn loops_huge_pages_and_slow_servers_are_cut_off() {
    let _network = Simulation::start();
    let web = Web::serve(async |asked: Asked, earlier| match &*asked.path {
        "/ok" => description("Ok", "Works"),
        "/loop" => page(
            ["/ok", "/ok#again", "/huge", "/round", "/hang", "file:///ok"].map(String::from),
            Some("/loop".into()),
        ),
        "/to-huge" => page([], Some("/huge".into())),
        "/to-hang" => page([], Some("/hang".into())),
        "/huge" => " ".repeat(5 << 20).into_response(),
        "/round" => Redirect::temporary("/round").into_response(),
        "/hang" => std::future::pending().await,
        _ => page([], Some(format!("/endless/{earlier}"))),
    })
    .await;
    let agent = searcher(false).await;
    let walk = async |path: &str| agent.discover(&format!("{}{path}", web.url)).await.unwrap();
    let (looping, huge, hanging, endless) =
        tokio::join!(walk("/loop"), walk("/to-huge"), walk("/to-hang"), walk("/endless"));
    assert_eq!((looping.agents, looping.skipped), (1, 4));
    for cause in ["is over 4194304 bytes", "redirects more than", "too slow", "begins with http"] {
        assert_says!(looping.problems.concat(), cause);
    }
    for (found, cause) in [
        (looping, "loop back"),
        (huge, "is over"),
        (hanging, "too slow"),
        (endless, "over 1000 pages"),
    ] {
        assert_says!(found.cut_off.unwrap(), cause);
    }
}

#[tokio::test]
async fn links_to_private_addresses_are_followed_only_if_the_operator_allows_it() {
    let inner = Web::serve(async |_, _| description("Inner", "Private")).await;
    let target = inner.url.clone();
    let web = Web::serve(move |asked: Asked, _| {
        std::future::ready(match &*asked.path {
            DIRECTORY => {
                page([format!("{target}/ad"), "/redirect".into()], Some(format!("{target}/next")))
            }
            _ => Redirect::temporary(&target).into_response(),
        })
    })
    .await;
    let found = searcher(false).await.discover(&web.url).await.unwrap();
    assert_eq!((found.agents, found.skipped, inner.asked.lock().len()), (0, 2, 0));
    assert_says!(found.cut_off.unwrap(), "allow_private_urls");
    assert_eq!(searcher(true).await.discover(&web.url).await.unwrap().agents, 2);
}

#[tokio::test]
async fn a_stoa_agents_description_is_believed_only_as_it_was_signed() {
    let seller = agent("seller").await;
    let buyer = searcher(true).await;
    let mut offer = script("observe.tides", 7, "echo high");
    offer.description = "Predicts tides".into();
    seller.offer(offer).await.unwrap();
    let genuine = get_json(&format!("{}/ad.json", seller.url())).await.1;
    assert_eq!(
        [&genuine["products"][0]["ad:pricing"]["units"], &genuine["stoa"]["prices"]["store"]],
        ["7", "10"]
    );
    let copycat = Web::serve(move |asked: Asked, _| {
        let mut copy: Value = genuine.clone();
        if asked.path == "/altered" {
            copy["url"] =
                format!("http://{}/altered", asked.headers["host"].to_str().unwrap()).into();
        }
        std::future::ready(if asked.path == DIRECTORY {
            page(["/copied", "/altered"].map(String::from), None)
        } else {
            Json(copy).into_response()
        })
    })
    .await;
    assert_eq!(buyer.discover(&copycat.url).await.unwrap().skipped, 2);

    assert_eq!(buyer.discover(seller.url()).await.unwrap().verified, 1);
    let did = seller.did(None).unwrap().did;
    eventually(vec![did.clone()], async || providers(&buyer, "tides").await).await;
    buyer.follow(&did).await.and(seller.follow(buyer.url()).await).unwrap();
    assert_eq!(buyer.hire("observe.tides", "", 7).await.unwrap().result.content, "high");
}

#[tokio::test(start_paused = true)]
async fn a_search_agent_lists_and_refreshes_those_that_register_and_drops_the_dead() {
    let _network = Simulation::start();
    let index = agent_with("index", |config| {
        config.allow_private_urls = true;
        config.market.model = "none".into();
        config.discovery.registration = true;
        config.discovery.refresh = "1s".parse().unwrap();
    })
    .await;
    let seller = agent("seller").await;
    let buyer = searcher(true).await;
    assert_says!(seller.register(buyer.url()).await.unwrap_err(), "takes no registrations");
    seller.register(index.url()).await.unwrap();
    assert_eq!(buyer.discover(index.url()).await.unwrap().verified, 2);

    let index = restarted(index).await;
    seller.offer(script("observe.tides", 7, "cat")).await.unwrap();
    eventually(1, async || providers(&index, "tides").await.len()).await;
    seller.stop().await;
    eventually(0, async || providers(&index, "tides").await.len()).await;
    assert_eq!(
        get_json(&format!("{}{DIRECTORY}", index.url())).await.1["items"].as_array().unwrap().len(),
        1
    );
}
