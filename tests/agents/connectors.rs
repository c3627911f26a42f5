//! Relations, announced and static routes, other units, and ILP over HTTP.

use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use bytes::Bytes;
use stoa::{Agent, Draft, Payment, Relation, StockPeer};
use stoa_connector::{Code, Fulfill, Packet, Prepare};

use crate::support::*;

fn prepare(destination: &str, amount: u64, data: impl Into<Bytes>) -> Prepare {
    Prepare {
        amount: amount.into(),
        expires_at: SystemTime::now() + Duration::from_secs(30),
        condition: Fulfill::between_peers("").condition(),
        destination: destination.parse().unwrap(),
        data: data.into(),
    }
}

async fn add(agent: &Agent, name: &str, adjust: impl FnOnce(&mut StockPeer)) {
    let mut peer = StockPeer::new(name, name);
    adjust(&mut peer);
    agent.add_peer(peer).await.unwrap();
}

async fn linked(agent: &Agent, name: &str, adjust: impl FnOnce(&mut StockPeer)) -> Wire {
    add(agent, name, adjust).await;
    Wire::with_token(agent.url(), name).await.unwrap()
}

fn texts(texts: &[&str]) -> Vec<u8> {
    let each = texts.iter().flat_map(|text| [&[text.len() as u8], text.as_bytes()].concat());
    [1, texts.len() as u8].into_iter().chain(each).collect()
}

/// A CCP update from one epoch to the next. Each route is its prefix and then its path.
fn update(epoch: u32, hold_ms: u32, added: &[&[&str]], withdrawn: &[&str]) -> Prepare {
    let mut data = [
        &[7; 16][..],
        &[epoch + 1, epoch, epoch + 1, hold_ms].map(u32::to_be_bytes).concat(),
        b"\x03g.x",
    ]
    .concat();
    data.extend([1, added.len() as u8]);
    for route in added {
        data.extend([&texts(&route[..1])[2..], &texts(&route[1..]), &[0; 32], &[1, 0]].concat());
    }
    prepare("peer.route.update", 0, [data, texts(withdrawn)].concat())
}

fn routes_via(agent: &Agent, peer: &str) -> Vec<String> {
    let routes = agent.routes().into_iter().filter(|route| route.via.as_deref() == Some(peer));
    routes.map(|route| route.address.to_string()).collect()
}

/// Sends a packet, has `to` fulfil it, and gives what `to` received.
async fn carried(from: &mut Wire, to: &mut Wire, packet: Prepare) -> Prepare {
    let request = from.start(&packet).await;
    loop {
        let (id, onward) = to.next_prepare().await;
        to.reply(id, Ok(Fulfill::between_peers(""))).await;
        if onward.destination == packet.destination {
            return from.reply_to(request).await.map(|_| onward).unwrap();
        }
    }
}

#[tokio::test]
async fn a_peer_announces_only_what_its_filter_allows_and_never_takes_an_agents_name() {
    let [hub, bob] = line(["hub", "bob"]).await;
    let mut client = linked(&hub, "client", |_| {}).await;
    let mut peer = linked(&hub, "peer", |peer| {
        peer.relation = Some(Relation::Peer);
        peer.address = "test.peer".parse().ok();
        peer.accept = ["test.eu", "g"].map(|prefix| prefix.parse().unwrap()).into();
    })
    .await;
    assert_eq!(peer.next_prepare().await.1.destination.as_str(), "peer.route.control");
    let announced: [&[&str]; 5] = [
        &["test.eu.bank", "test.peer"],
        &["test.europe", "test.peer"],
        &["test.eu.looped", "test.peer", "g.agent.hub"],
        &["peer.config", "test.peer"],
        &["g.agent.bob", "test.peer"],
    ];
    assert_says!(client.refusal(&update(0, 60_000, &announced, &[])).await, "no routes are taken");
    peer.send(&update(0, 60_000, &announced, &[])).await.unwrap();
    assert_eq!(routes_via(&hub, "peer"), ["g.agent.bob", "test.eu.bank", "test.peer"]);
    carried(&mut client, &mut peer, prepare("test.eu.bank.1", 10, "")).await;
    let to_bob = client.send(&prepare("g.agent.bob", 10, "")).await.unwrap_err();
    assert_eq!(to_bob.triggered_by.as_ref(), Some(&bob.identity().address));

    peer.send(&update(1, 60_000, &[], &["test.eu.bank"])).await.unwrap();
    assert_says!(client.refusal(&prepare("test.eu.bank.1", 10, "")).await, "F02");
    for lapse in [update(2, 1, &[], &[]), update(9, 60_000, &announced, &[])] {
        peer.send(&lapse).await.unwrap();
        eventually(vec!["test.peer".to_owned()], async || routes_via(&hub, "peer")).await;
        peer.send(&update(0, 60_000, &announced, &[])).await.unwrap();
    }
    drop(peer);
    eventually(0, async || routes_via(&hub, "peer").len()).await;
}

#[tokio::test]
async fn the_table_is_the_same_whether_a_parents_routes_or_its_address_come_first() {
    let mut tables = Vec::new();
    for routes_first in [true, false] {
        let hub = agent("hub").await;
        let mut child = linked(&hub, "child", |_| {}).await;
        let mut parent = linked(&hub, "up", |peer| peer.relation = Some(Relation::Parent)).await;
        let routes = update(
            0,
            60_000,
            &[&["test.far", "test.up"], &["test.up.me.x", "test.up", "test.up.me"]],
            &[],
        );
        let (id, asked) = parent.next_prepare().await;
        assert_eq!(asked.destination.as_str(), "peer.config");
        assert_says!(
            child.refusal(&prepare("test.far", 10, "")).await,
            "has not confirmed its asset"
        );
        if routes_first {
            parent.send(&routes).await.unwrap();
        }
        parent.reply(id, Ok(Fulfill::between_peers("\x0atest.up.me\x06\x03USD"))).await;
        eventually(true, async || hub.status().peers[1].assigned_address.is_some()).await;
        if !routes_first {
            parent.send(&routes).await.unwrap();
        }
        tables.push(routes_via(&hub, "up"));

        assert_eq!(
            child.send(&prepare("peer.config", 0, "")).await.unwrap().data,
            "\x10test.up.me.child\x06\x03USD"
        );
        carried(&mut parent, &mut child, prepare("test.up.me.child.1", 10, "")).await;
        carried(&mut child, &mut parent, prepare("example.anywhere", 10, "")).await;
        assert_says!(parent.refusal(&prepare("test.up.me.x", 10, "")).await, "nothing answers");
        assert_says!(parent.refusal(&prepare("example.anywhere", 10, "")).await, "F02");
    }
    assert!(tables[0] == tables[1] && tables[0].contains(&"test.far".into()));
}

#[tokio::test]
async fn no_money_moves_through_a_parent_that_counts_in_another_unit_than_was_given() {
    let hub = agent("hub").await;
    let mut parent = linked(&hub, "up", |peer| peer.relation = Some(Relation::Parent)).await;
    let (id, _) = parent.next_prepare().await;
    parent.reply(id, Ok(Fulfill::between_peers("\x0atest.up.me\x09\x03USD"))).await;
    let error = async || {
        hub.status().peers[0].error.as_ref().is_some_and(|e| e.contains("counts in USD at scale 9"))
    };
    eventually(true, error).await;
    assert_says!(parent.refusal(&prepare("g.agent.hub", 10, "")).await, "T01");
}

#[tokio::test]
async fn static_routes_lead_through_a_follow_or_a_stock_peer() {
    let alice = agent_with("alice", |config| {
        let routes = [("test", "fallback"), ("test.bank", "bob")];
        config
            .routing
            .static_routes
            .extend(routes.map(|(prefix, to)| (prefix.parse().unwrap(), to.into())));
    })
    .await;
    let bob = agent("bob").await;
    befriend(&alice, &bob).await;
    let mut bank = linked(&bob, "bank", |peer| peer.address = "test.bank".parse().ok()).await;
    let mut client = linked(&alice, "client", |_| {}).await;
    let mut fallback = linked(&alice, "fallback", |_| {}).await;
    assert_eq!(
        carried(&mut client, &mut bank, prepare("test.bank.1", 10, "")).await.amount.units(),
        8
    );
    assert_eq!(
        carried(&mut client, &mut fallback, prepare("test.banker", 10, "")).await.amount.units(),
        9
    );
}

#[tokio::test]
async fn amounts_are_converted_exactly_and_each_account_stays_in_its_own_unit() {
    let hub = agent_with("hub", |config| {
        config.prices.forward = 0.into();
        config.limits.max_packet_amount = u64::MAX.into();
    })
    .await;
    let rich = |peer: &mut StockPeer| peer.credit = Some(u64::MAX.into());
    let mut micro = linked(&hub, "micro", rich).await;
    let mut nano = linked(&hub, "nano", |peer| peer.asset_scale = Some(9)).await;
    let mut euro = linked(&hub, "euro", |peer| {
        peer.asset_code = Some("EUR".into());
        peer.asset_scale = Some(2);
        peer.rate = Some("1.25".into());
        peer.credit = Some(100.into());
    })
    .await;
    assert_says!(nano.refusal(&prepare("g.agent.hub.micro", 1, "")).await, "R01");
    for amount in [u64::MAX, u64::MAX / 1000] {
        assert_says!(micro.refusal(&prepare("g.agent.hub.nano", amount, "")).await, "F08");
    }
    assert_says!(micro.refusal(&prepare("g.agent.hub.euro", 12_499, "")).await, "R01");
    assert_says!(euro.refusal(&prepare("g.agent.hub.nano", 101, "")).await, "F08");

    assert_eq!(
        carried(&mut nano, &mut micro, prepare("g.agent.hub.micro", 2999, "")).await.amount.units(),
        2
    );
    assert_eq!(
        carried(&mut euro, &mut nano, prepare("g.agent.hub.nano", 3, "")).await.amount.units(),
        37_500_000
    );
    assert_eq!(
        euro.send(&prepare("peer.config", 0, "")).await.unwrap().data,
        "\x10g.agent.hub.euro\x02\x03EUR"
    );
    let hub = restarted(hub).await;
    assert_eq!(
        [owed(&hub, "euro").await, owed(&hub, "micro").await, owed(&hub, "nano").await],
        [3, -2, 2999 - 37_500_000]
    );
    hub.remove_peer("nano").await.unwrap();
    assert_says!(
        hub.add_peer(StockPeer::new("nano", "new")).await.unwrap_err(),
        "has a balance in USD at scale 9"
    );
}

/// Two agents that are each other's stock peers over HTTP.
async fn over_http(callback: bool, far_scale: u8) -> (Agent, Agent) {
    let alice = agent("alice").await;
    let bob = agent_with("bob", |config| config.asset.scale = far_scale).await;
    for (near, far, scale) in [(&alice, &bob, far_scale), (&bob, &alice, 6)] {
        add(near, "http", |peer| {
            peer.address = Some(far.identity().address.clone());
            peer.callback = callback;
            peer.asset_scale = Some(scale.min(6));
            peer.url = Some(format!("{}/ilp", far.url().replace("ws", "http")));
        })
        .await;
    }
    (alice, bob)
}

#[tokio::test]
async fn packets_go_both_ways_over_http_with_replies_at_once_or_by_callback() {
    for callback in [false, true] {
        let (alice, bob) = over_http(callback, 6).await;
        let client = alice.client(&format!("{}@g.agent.bob", bob.public_key())).await.unwrap();
        let mut subscription = client.subscribe(notes()).await.unwrap();
        client.publish(Draft::note("by HTTP")).await.unwrap();
        assert_eq!(next_event(&mut subscription).await.content, "by HTTP");
        assert_eq!([owed(&alice, "http").await, owed(&bob, "http").await], [-110, 110]);
        bob.stop().await;
        assert_eq!(alice.ping("http").await.unwrap_err().code(), Some("T01"));
    }
}

#[tokio::test]
async fn a_price_in_another_unit_is_not_paid_as_if_it_were_ours() {
    let (alice, bob) = over_http(false, 9).await;
    let name = format!("{}@g.agent.bob", bob.public_key());
    let refusal = alice.client(&name).await.unwrap().publish(Draft::note("a")).await.unwrap_err();
    assert_says!(refusal, "prices are in USD at scale 9");
    assert_eq!(alice.pay(Payment::new(name, 5)).await.unwrap().delivered.units(), 5000);
    assert_eq!((owed(&bob, "http").await, earned(&bob).await), (5, 5000));
}

#[tokio::test]
async fn http_needs_the_token_a_packet_and_a_callback_that_is_not_private() {
    let hub = agent("hub").await;
    add(&hub, "peer", |_| {}).await;
    let url = format!("{}/ilp", hub.url().replace("ws", "http")).parse().unwrap();
    let http = stoa_seams::Net::current().http_client(&url, &[]).unwrap();
    let config = Packet::Prepare(prepare("peer.config", 0, "")).encode().unwrap();
    let stray_reply = Packet::Reply(Ok(Fulfill::between_peers(""))).encode().unwrap();
    let post = |token, body: &[u8]| http.post(url.clone()).bearer_auth(token).body(body.to_vec());
    for (request, status) in [
        (post("peer", &config), 200),
        (post("guess", &config), 401),
        (post("peer", &config[..20]), 400),
        (post("peer", &stray_reply).header("request-id", "1"), 400),
        (post("peer", &config).header("request-id", "1").header("callback-url", url.as_str()), 400),
        (post("peer", &[0; 70_000]), 413),
    ] {
        assert_eq!(request.send().await.unwrap().status().as_u16(), status);
    }
}

#[tokio::test]
async fn a_parent_that_refuses_the_token_is_asked_for_its_unit_again() {
    use axum::response::IntoResponse;
    let parent = Web::serve(async |asked: Asked, earlier: usize| {
        let is_ildcp = asked.body.windows(11).any(|part| part == b"peer.config");
        if earlier < 2 || !is_ildcp {
            return StatusCode::UNAUTHORIZED.into_response();
        }
        let in_cents = Fulfill::between_peers("\x0atest.up.me\x02\x03USD");
        Packet::Reply(Ok(in_cents)).encode().unwrap().into_response()
    })
    .await;
    let hub = agent("hub").await;
    add(&hub, "up", |peer| {
        peer.relation = Some(Relation::Parent);
        peer.url = Some(parent.url.clone());
    })
    .await;
    let error = async || {
        hub.status().peers[0].error.as_ref().is_some_and(|e| e.contains("counts in USD at scale 2"))
    };
    eventually(true, error).await;
}

#[tokio::test]
async fn a_stock_peer_is_told_the_most_that_its_credit_could_ever_carry() {
    let hub = agent("hub").await;
    let mut wallet = linked(&hub, "wallet", |peer| peer.credit = Some(1000.into())).await;
    let mut shop = linked(&hub, "shop", |_| {}).await;
    let reject = wallet.send(&prepare("g.agent.hub.shop", 50_000, "")).await.unwrap_err();
    assert_eq!(reject.code, Code::AMOUNT_TOO_LARGE);
    assert_eq!(reject.data, [50_000_u64, 1000].map(u64::to_be_bytes).concat());

    // Settling would make room for this one.
    carried(&mut wallet, &mut shop, prepare("g.agent.hub.shop", 600, "a")).await;
    assert_says!(wallet.refusal(&prepare("g.agent.hub.shop", 600, "b")).await, "T04");
}

#[tokio::test]
async fn a_payment_is_not_sent_again_after_any_failure_that_a_proxy_can_report() {
    for status in [504, 503, 520, 500, 408, 302] {
        is_not_sent_again_after(StatusCode::from_u16(status).unwrap()).await;
    }
}

async fn is_not_sent_again_after(status: StatusCode) {
    let (alice, bob) = over_http(false, 6).await;
    let behind: url::Url = format!("{}/ilp", bob.url().replace("ws", "http")).parse().unwrap();
    let http = stoa_seams::Net::current().http_client(&behind, &[]).unwrap();
    let proxy = async move |packet: Bytes| {
        let reply = http
            .post(behind)
            .bearer_auth("http")
            .body(packet)
            .send()
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap();
        let is_fulfill = reply[0] == 13;
        if is_fulfill { Err(status) } else { Ok(reply) }
    };
    let port = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", port.local_addr().unwrap());
    tokio::spawn(async { axum::serve(port, axum::Router::new().fallback(proxy)).await });
    add(&alice, "http", |peer| (peer.url, peer.address) = (Some(url), "g.agent.bob".parse().ok()))
        .await;
    let error = alice
        .pay(Payment::new(format!("{}@g.agent.bob", bob.public_key()), 1000))
        .await
        .unwrap_err();
    assert_says!(error, "more may have arrived");
    assert_eq!(earned(&bob).await, 1000);
}
