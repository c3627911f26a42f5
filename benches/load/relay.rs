//! Any Nostr relay: ingest, queries and live delivery.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use rand::seq::IndexedRandom;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::time::{timeout, timeout_at};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Message, Utf8Bytes};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async_with_config};

use crate::drive::{Requests, closed_loop, open_loop};
use crate::meter::{Report, Subject};
use crate::notes::{Notes, id_of};

const CONNECTIONS: usize = 16;
pub(crate) const QUERY_TIME: Duration = Duration::from_secs(3);
/// After which a relay is taken to have stalled.
const STALL: Duration = Duration::from_secs(10);
pub(crate) const AN_HOUR: Duration = Duration::from_secs(3600);

pub(crate) struct Socket(WebSocketStream<MaybeTlsStream<TcpStream>>);

impl Socket {
    pub(crate) async fn connect(url: &str) -> Self {
        let config = WebSocketConfig::default().read_buffer_size(16 * 1024);
        Self(connect_async_with_config(url, Some(config), true).await.unwrap().0)
    }

    pub(crate) async fn queue(&mut self, text: impl Into<Utf8Bytes>) {
        self.0.feed(Message::Text(text.into())).await.unwrap();
    }

    async fn next(&mut self) -> Utf8Bytes {
        loop {
            match self.0.next().await.unwrap().unwrap() {
                Message::Text(text) if !text.starts_with(r#"["AUTH""#) => return text,
                _ => {}
            }
        }
    }

    pub(crate) async fn count(&mut self, filter: &Value) -> u64 {
        self.queue(format!(r#"["COUNT","c",{filter}]"#)).await;
        self.0.flush().await.unwrap();
        let answer: Value = serde_json::from_str(&self.next().await).unwrap();
        answer[2]["count"].as_u64().unwrap()
    }

    /// Opens so many subscriptions at once, to a filter that nothing matches, and waits for their ends.
    pub(crate) async fn subscribe_many(&mut self, count: usize, filter: &Value) {
        for id in 0..count {
            self.queue(format!(r#"["REQ","{id}",{filter}]"#)).await;
        }
        self.0.flush().await.unwrap();
        for _ in 0..count {
            let text = self.next().await;
            assert!(text.starts_with(r#"["EOSE""#), "{text}");
        }
    }

    /// Gives the number of stored events.
    pub(crate) async fn subscribe(&mut self, id: usize, filter: &Value) -> usize {
        self.queue(format!(r#"["REQ","{id}",{filter}]"#)).await;
        self.0.flush().await.unwrap();
        let own = format!(r#"["EVENT","{id}""#);
        let mut count = 0;
        loop {
            let text = self.next().await;
            if text.starts_with(r#"["EOSE""#) {
                return count;
            }
            assert!(text.starts_with(r#"["EVENT""#), "{text}");
            count += usize::from(text.starts_with(&own));
        }
    }
}

pub(crate) struct Publisher<'a> {
    socket: Socket,
    messages: &'a [Utf8Bytes],
    unanswered: HashMap<&'a str, usize>,
    sent_at: Vec<Instant>,
}

impl<'a> Publisher<'a> {
    pub(crate) async fn connect(url: &str, messages: &'a [Utf8Bytes]) -> Self {
        Self {
            socket: Socket::connect(url).await,
            messages,
            unanswered: HashMap::new(),
            sent_at: Vec::new(),
        }
    }
}

impl Requests for Publisher<'_> {
    async fn queue(&mut self, number: usize) -> bool {
        let Some(message) = self.messages.get(number) else { return false };
        self.unanswered.insert(id_of(message), number);
        self.sent_at.push(Instant::now());
        self.socket.queue(message.clone()).await;
        true
    }

    async fn flush(&mut self) {
        self.socket.0.flush().await.unwrap();
    }

    async fn reply(&mut self) -> Result<usize, usize> {
        let text = self.socket.next().await;
        let (_, id, is_taken, reason): (&str, &str, bool, &str) =
            serde_json::from_str(&text).unwrap();
        assert!(is_taken || reason.starts_with("rate-limited:"), "{text}");
        let number = self.unanswered.remove(id).unwrap();
        if is_taken { Ok(number) } else { Err(number) }
    }
}

/// Publishes them over many connections, and gives how long each took.
pub(crate) async fn publish_all(url: &str, messages: &[Utf8Bytes]) -> Vec<Duration> {
    let share = |first| messages.iter().skip(first).step_by(CONNECTIONS).cloned().collect();
    let shares: Vec<Vec<_>> = (0..CONNECTIONS).map(share).collect();
    let mut publishers = join_all(shares.iter().map(|share| Publisher::connect(url, share))).await;
    join_all(publishers.iter_mut().map(|publisher| closed_loop(publisher, 64, AN_HOUR)))
        .await
        .concat()
}

/// Gives the rate.
pub(crate) async fn ingest(
    report: &mut Report,
    work: &str,
    subject: Subject,
    url: &str,
    messages: &[Utf8Bytes],
) -> f64 {
    let meter = subject.meter();
    report.add(work, &meter, publish_all(url, messages).await)
}

/// One query at a time, each closed as the next is sent. Gives their times, and whether it stalled.
pub(crate) async fn ask(
    mut socket: Socket,
    filters: &[Value],
    expected: usize,
    length: Duration,
) -> (Vec<Duration>, bool) {
    let deadline = Instant::now() + length;
    let mut times = Vec::new();
    let asking = async {
        let first = rand::random_range(0..filters.len());
        for (id, filter) in
            filters.iter().cycle().skip(first).enumerate().take_while(|_| Instant::now() < deadline)
        {
            let started = Instant::now();
            let count = socket.subscribe(id, filter).await;
            assert!(count == expected, "{count} for {filter}");
            times.push(started.elapsed());
            socket.queue(format!(r#"["CLOSE","{id}"]"#)).await;
        }
    };
    let has_stalled = timeout_at((deadline + STALL).into(), asking).await.is_err();
    (times, has_stalled)
}

pub(crate) fn by_id(notes: &Notes) -> Value {
    json!({ "ids": [id_of(notes.messages.choose(&mut rand::rng()).unwrap())] })
}

/// One kind of query: its name, how many events answer it, and filters with varied values.
pub(crate) struct Shape {
    pub(crate) work: &'static str,
    expected: usize,
    filters: Vec<Value>,
}

impl Shape {
    fn new(work: &'static str, expected: usize, count: usize, filter: impl Fn() -> Value) -> Self {
        Self { work, expected, filters: (0..count).map(|_| filter()).collect() }
    }

    /// Asks over many connections. Gives the time of each query, and whether any stalled.
    pub(crate) async fn ask(&self, url: &str, length: Duration) -> (Vec<Duration>, bool) {
        let sockets = join_all((0..CONNECTIONS).map(|_| Socket::connect(url))).await;
        let asking =
            sockets.into_iter().map(|socket| ask(socket, &self.filters, self.expected, length));
        let (times, stalls): (Vec<_>, Vec<_>) = join_all(asking).await.into_iter().unzip();
        (times.concat(), stalls.contains(&true))
    }
}

pub(crate) fn shapes(notes: &Notes) -> [Shape; 7] {
    let author = || notes.any_author().public_key();
    let count = notes.messages.len();
    let time = |first| notes.first_at + rand::random_range(first..count) as u64;
    [
        Shape::new("One event by id", 1, 200_000, || by_id(notes)),
        Shape::new(
            "20 by author and kind",
            20,
            20_000,
            || json!({ "authors": [author()], "kinds": [1], "limit": 20 }),
        ),
        Shape::new(
            "20 by author and kind before a time",
            20,
            50_000,
            || json!({ "authors": [author()], "kinds": [1], "until": time(count * 3 / 5), "limit": 20 }),
        ),
        Shape::new("20 by #p", 20, 20_000, || json!({ "#p": [author()], "limit": 20 })),
        Shape::new("The latest 50 of a kind", 50, 1, || json!({ "kinds": [1], "limit": 50 })),
        Shape::new(
            "50 of a kind before a time",
            50,
            50_000,
            || json!({ "kinds": [1], "until": time(200), "limit": 50 }),
        ),
        Shape::new(
            "50 from 100 authors",
            50,
            5000,
            || json!({ "authors": Vec::from_iter((0..100).map(|_| author())), "limit": 50 }),
        ),
    ]
}

pub(crate) async fn queries(
    report: &mut Report,
    suffix: &str,
    subject: Subject,
    url: &str,
    notes: &Notes,
) {
    for shape in shapes(notes) {
        let work = shape.work;
        let meter = subject.meter();
        let (times, has_stalled) = shape.ask(url, QUERY_TIME).await;
        report.add(&format!("{work}{suffix}"), &meter, times);
        if has_stalled {
            return report.remark(format!(
                "{} stalled at \"{work}\", so its later queries were not run.",
                subject.name
            ));
        }
    }
}

/// Five times 1,000 events to 200 subscribers. The CPU time includes storing them.
async fn live(report: &mut Report, subject: Subject, url: &str, notes: &Notes) {
    let messages = notes.more(5000, Some("live"));
    let mut subscribers = Vec::new();
    for _ in 0..200 {
        let mut socket = Socket::connect(url).await;
        if timeout(STALL, socket.subscribe(0, &json!({ "kinds": [1], "#t": ["live"] })))
            .await
            .is_err()
        {
            return report.remark(format!("{} stalled at a subscription.", subject.name));
        }
        subscribers.push(socket);
    }
    let meter = subject.meter();
    let mut times = Vec::new();
    for round in messages.chunks(1000) {
        let mut publisher = Publisher::connect(url, round).await;
        let receive = async |socket: &mut Socket| {
            let mut arrivals = Vec::with_capacity(round.len());
            let receiving = async {
                while arrivals.len() < round.len() {
                    arrivals.push((socket.next().await, Instant::now()).1);
                }
            };
            let _ = timeout(STALL, receiving).await;
            arrivals
        };
        let receiving = join_all(subscribers.iter_mut().map(receive));
        let (_, arrivals) = tokio::join!(closed_loop(&mut publisher, 64, AN_HOUR), receiving);
        times.extend(
            arrivals
                .iter()
                .flat_map(|own| own.iter().zip(&publisher.sent_at).map(|(at, sent)| *at - *sent)),
        );
    }
    if times.len() < messages.len() * 200 {
        report.remark(format!(
            "{} made only {} of the live deliveries in time.",
            subject.name,
            times.len()
        ));
    }
    report.add("One live delivery", &meter, times);
}

/// A write makes the store's readers drop what they have cached. The CPU time includes the writes.
async fn mixed(report: &mut Report, subject: Subject, url: &str, notes: &Notes) {
    const WRITES: usize = 1500;
    let filter =
        |_| json!({ "authors": [notes.any_author().public_key()], "kinds": [1], "limit": 20 });
    let filters = Vec::from_iter((0..20_000).map(filter));
    let messages = notes.more(WRITES, None);
    let sockets = join_all((0..CONNECTIONS).map(|_| Socket::connect(url))).await;
    let mut publisher = Publisher::connect(url, &messages).await;
    let meter = subject.meter();
    let writing = open_loop(&mut publisher, WRITES, WRITES as f64 / QUERY_TIME.as_secs_f64());
    let (_, asked) = tokio::join!(
        writing,
        join_all(sockets.into_iter().map(|socket| ask(socket, &filters, 20, QUERY_TIME)))
    );
    let times = asked.into_iter().flat_map(|(times, _)| times).collect();
    report.add("20 by author and kind, beside 500 writes a second", &meter, times);
}

/// Stoa fills its search index once the rush is over, and a search waits for that.
pub(crate) async fn await_search_index(url: &str) {
    Socket::connect(url).await.subscribe(0, &json!({ "search": "w1", "limit": 1 })).await;
}

pub(crate) async fn run(report: &mut Report, subject: Subject, url: &str, notes: &Notes) {
    ingest(report, "Ingest", subject, url, &notes.messages).await;
    if subject.name == "Stoa" {
        let meter = subject.meter();
        await_search_index(url).await;
        report.add_counted("Search index, afterwards", &meter, notes.messages.len(), Vec::new());
    }
    live(report, subject, url, notes).await;
    queries(report, "", subject, url, notes).await;
    if subject.name == "Stoa" {
        mixed(report, subject, url, notes).await;
    }
}
