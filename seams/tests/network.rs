//! The simulated network and clock, as a test that runs hosts sees them.

#![cfg(test)]

use std::io::ErrorKind;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use hyper_util::rt::TokioIo;
use stoa_seams::net::{Listener, Stream, read_body};
use stoa_seams::{Clock, Host, Net, NetError, Simulation, Tasks, blocking, is_simulated};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

const MINUTE: Duration = Duration::from_secs(60);

struct Pair {
    simulation: Simulation,
    server: Host,
    client: Host,
    listener: Listener,
    /// The client's.
    net: Net,
}

async fn net_of(host: &Host) -> Net {
    host.enter(async { Net::current() }).await
}

impl Pair {
    async fn start() -> Self {
        let simulation = Simulation::start();
        let server = simulation.host([10, 0, 0, 1]);
        let client = simulation.host([10, 0, 0, 2]);
        simulation.add_name("server.test", &server);
        let listener = net_of(&server).await.bind("10.0.0.1:80").await.unwrap();
        let net = net_of(&client).await;
        Self { simulation, server, client, listener, net }
    }

    async fn dial(&self) -> std::io::Result<(Stream, Stream)> {
        let near = self.net.open_stream(&[self.listener.local_addr()]).await?;
        let (far, peer) = self.listener.accept().await?;
        assert_eq!(peer.ip(), self.client.ip());
        Ok((near, far))
    }
}

#[tokio::test(start_paused = true)]
async fn bytes_arrive_whole_and_in_order_after_the_latency() {
    let pair = Pair::start().await;
    pair.simulation.set_latency(Duration::from_millis(40));
    let started = Instant::now();
    let (mut near, mut far) = pair.dial().await.unwrap();
    near.write_u8(7).await.unwrap();
    assert_eq!(far.read_u8().await.unwrap(), 7);
    assert_eq!(started.elapsed(), Duration::from_millis(120));

    let sent: Vec<u8> = (0..1_000_000_u32).map(|at| (at % 251) as u8).collect();
    let copy = sent.clone();
    tokio::spawn(async move { near.write_all(&copy).await });
    let mut received = Vec::new();
    far.read_to_end(&mut received).await.unwrap();
    assert!(received == sent);
    assert_eq!(far.write_u8(1).await.unwrap_err().kind(), ErrorKind::BrokenPipe);
}

#[tokio::test(start_paused = true)]
async fn a_cut_breaks_connections_for_good_and_refuses_new_ones_until_it_is_mended() {
    let pair = Pair::start().await;
    let (mut near, mut far) = pair.dial().await.unwrap();
    let reading = tokio::spawn(async move { far.read_u8().await });
    sleep(MINUTE).await;
    pair.simulation.cut(&pair.server, &pair.client);
    assert_eq!(reading.await.unwrap().unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert_eq!(pair.dial().await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    pair.simulation.mend(&pair.client, &pair.server);
    assert!(near.write_u8(1).await.is_err());
    assert!(pair.dial().await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn silence_stalls_bytes_and_connections_until_it_is_mended() {
    let pair = Pair::start().await;
    let (mut near, mut far) = pair.dial().await.unwrap();
    pair.simulation.silence(&pair.server, &pair.client);
    near.write_u8(7).await.unwrap();
    drop(near);
    assert!(timeout(MINUTE, far.read_u8()).await.is_err());
    assert_eq!(pair.dial().await.unwrap_err().kind(), ErrorKind::TimedOut);
    pair.simulation.mend(&pair.server, &pair.client);
    assert_eq!(far.read_u8().await.unwrap(), 7);
    assert_eq!(far.read_u8().await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
}

#[tokio::test(start_paused = true)]
async fn each_host_has_its_own_ports_and_loopback() {
    let pair = Pair::start().await;
    let server = net_of(&pair.server).await;
    assert_eq!(server.bind("0.0.0.0:80").await.unwrap_err().kind(), ErrorKind::AddrInUse);
    assert_eq!(server.bind("10.0.0.2:81").await.unwrap_err().kind(), ErrorKind::AddrNotAvailable);
    let private = server.bind("127.0.0.1:81").await.unwrap();
    assert!(server.open_stream(&[private.local_addr()]).await.is_ok());
    assert!(pair.net.open_stream(&[private.local_addr()]).await.is_err());
    assert!(pair.net.open_stream(&[(pair.server.ip(), 81).into()]).await.is_err());
    drop(private);
    assert!(server.bind("127.0.0.1:81").await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_websocket_opens_by_name_unless_the_address_must_be_public() {
    let pair = Pair::start().await;
    let url = "ws://server.test/".parse().unwrap();
    let guarded = pair.net.connect(&url, true, Default::default()).await;
    assert!(matches!(guarded, Err(NetError::NotPublic { .. })));
    let unknown = pair.net.resolve(&"ws://other.test/".parse().unwrap(), false).await;
    assert!(matches!(unknown, Err(NetError::UnknownHost { .. })));

    let accepting = async {
        let (stream, _) = pair.listener.accept().await.unwrap();
        tokio_tungstenite::accept_async(stream).await.unwrap()
    };
    let (near, mut far) =
        tokio::join!(pair.net.connect(&url, false, Default::default()), accepting);
    near.unwrap().send("hello".into()).await.unwrap();
    assert_eq!(far.next().await.unwrap().unwrap().to_text().unwrap(), "hello");
}

#[tokio::test(start_paused = true)]
async fn http_goes_over_the_simulated_network_and_its_errors_hide_the_url() {
    let Pair { simulation, server, client, listener, net } = Pair::start().await;
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = hyper::service::service_fn(async |request: hyper::Request<_>| {
                sleep(MINUTE).await;
                let echo = format!("{:?} {}", request.headers()["host"], request.uri());
                hyper::Response::builder().status(201).body(echo)
            });
            let server = hyper::server::conn::http1::Builder::new();
            tokio::spawn(server.serve_connection(TokioIo::new(stream), service));
        }
    });
    let url: url::Url = "http://server.test/a?key=secret".parse().unwrap();
    let http = net.http_client(&url, &[]).unwrap();
    let get = |limit| http.send(http.get(url.clone()).timeout(limit));

    let response = get(2 * MINUTE).await.unwrap();
    assert_eq!((response.status().as_u16(), response.url()), (201, &url));
    assert_eq!(read_body(response, 100).await.unwrap(), br#""server.test" /a?key=secret"#);
    let long = read_body(http.send(http.post(url.clone()).body("x")).await.unwrap(), 5).await;
    assert_eq!(long.unwrap_err().to_string(), "its answer is over 5 bytes");
    let slow = get(MINUTE / 2).await.unwrap_err();
    assert!(slow.is_timeout() && !slow.is_connect());
    simulation.cut(&server, &client);
    let refused = get(MINUTE).await.unwrap_err();
    assert!(refused.is_connect());
    assert_eq!(refused.to_string(), "connection refused");
}

#[tokio::test(start_paused = true)]
async fn the_clock_follows_virtual_time_and_a_hosts_tasks_keep_its_skew() {
    let pair = Pair::start().await;
    pair.server.set_clock_ahead(MINUTE);
    pair.client.set_clock_behind(MINUTE);
    let tasks = pair.server.enter(async { Tasks::new() }).await;
    sleep(60 * MINUTE).await;
    assert_eq!(Clock::now(), Simulation::START + 60 * MINUTE);
    assert_eq!(pair.client.enter(async { Clock::now() }).await, Simulation::START + 59 * MINUTE);
    let in_task = tasks.child().run("read the clock", blocking(Clock::now)).await;
    assert_eq!(in_task, Ok(Ok(Simulation::START + 61 * MINUTE)));
}

#[tokio::test(start_paused = true)]
async fn a_simulation_holds_only_on_its_thread_and_while_it_lives() {
    let simulation = Simulation::start();
    assert!(is_simulated());
    assert!(!std::thread::spawn(is_simulated).join().unwrap());
    drop(simulation);
    assert!(!is_simulated());
}
