//! Agents that are far apart: each is reached through a proxy that delays every byte.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::Response;
use serde_json::Value;
use stoa_seams::Net;
use stoa_seams::net::HttpClient;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use crate::meter::Subject;
use crate::support::{Process, Stoa, free_port};
use crate::{PLENTY, hub, start};

pub(crate) const ROUND_TRIP: Duration = Duration::from_millis(100);
/// For follow lists and offers to spread.
pub(crate) const GOSSIP_TIME: Duration = Duration::from_secs(3);
const CHUNK_BYTES: usize = 64 * 1024;

/// How long bytes take over each link, one way.
#[derive(Clone, Default)]
pub(crate) struct Delay(Arc<Mutex<Duration>>);

impl Delay {
    /// Makes a path of so many links take this long there and back.
    pub(crate) fn set(&self, round_trip: Duration, links: u32) {
        *self.0.lock() = round_trip / 2 / links;
    }

    async fn carry(self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
        let (sender, mut chunks) = mpsc::unbounded_channel();
        let reading = async move {
            let mut chunk = vec![0; CHUNK_BYTES];
            while let Ok(count @ 1..) = from.read(&mut chunk).await {
                let due =
                    Some(*self.0.lock()).filter(|it| !it.is_zero()).map(|it| Instant::now() + it);
                let _ = sender.send((due, chunk[..count].to_vec()));
            }
        };
        let writing = async move {
            while let Some((due, chunk)) = chunks.recv().await {
                if let Some(due) = due {
                    sleep_until(due).await;
                }
                to.write_all(&chunk).await?;
            }
            std::io::Result::Ok(())
        };
        let _ = tokio::join!(reading, writing);
    }

    /// On a thread of its own, so that neither a command nor the load holds it up. Gives its URL.
    fn proxy_to(&self, url: &str) -> String {
        let address = url.trim_start_matches("ws://").to_owned();
        let listener = std::net::TcpListener::bind(("127.0.0.1", free_port())).unwrap();
        let own_url = format!("ws://{}", listener.local_addr().unwrap());
        listener.set_nonblocking(true).unwrap();
        let delay = self.clone();
        let serving = async move {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(&address).await else { continue };
                let [(from_near, to_near), (from_far, to_far)] = [near, far].map(|stream| {
                    stream.set_nodelay(true).unwrap();
                    stream.into_split()
                });
                tokio::spawn(delay.clone().carry(from_near, to_far));
                tokio::spawn(delay.clone().carry(from_far, to_near));
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || runtime.block_on(serving));
        own_url
    }
}

/// A running agent that others reach through a proxy.
pub(crate) struct Distant {
    pub(crate) stoa: Stoa,
    /// With no proxy between.
    pub(crate) near_url: String,
    pub(crate) subject: Subject,
    pub(crate) running: Process,
    http: HttpClient,
}

impl Distant {
    pub(crate) fn start(name: &str, delay: &Delay) -> Self {
        let mut stoa = hub(name);
        let far_url = delay.proxy_to(&stoa.url);
        let near_url = std::mem::replace(&mut stoa.url, far_url);
        stoa.set("url", &stoa.url);
        stoa.set("limits.spend_per_day", PLENTY);
        stoa.set("market.model", "none");
        let (subject, running) = start(&stoa, "Stoa");
        let http = Net::current().http_client(&"http://127.0.0.1".parse().unwrap(), &[]).unwrap();
        Self { stoa, near_url, subject, running, http }
    }

    /// From a buyer to a seller, which makes these offers.
    pub(crate) async fn line(links: u32, delay: &Delay, offers: &[&[&str]]) -> Vec<Self> {
        let hops = (1..links).map(|number| format!("hop{number}"));
        let names = ["buyer".into()].into_iter().chain(hops).chain(["seller".into()]);
        let line = Vec::from_iter(names.map(|name: String| Self::start(&name, delay)));
        line.windows(2).for_each(|pair| pair[0].stoa.befriend(&pair[1].stoa));
        for offer in offers {
            line[links as usize].stoa.json(&[&["offer"], *offer].concat());
        }
        sleep(GOSSIP_TIME).await;
        line
    }

    /// Calls a verb of its admin API, which spares the time that a command takes to start.
    pub(crate) async fn post(&self, verb: &str, request: &Value) -> Response {
        let access = std::fs::read(self.stoa.home.path().join("admin.json")).unwrap();
        let access: Value = serde_json::from_slice(&access).unwrap();
        let url = format!("{}/v1/{verb}", access["url"].as_str().unwrap());
        let request =
            self.http.post(url).bearer_auth(access["token"].as_str().unwrap()).json(request);
        let response = self.http.send(request).await.unwrap();
        assert!(response.status().is_success(), "{}", response.text().await.unwrap());
        response
    }
}

/// Reads until so many lines have come.
pub(crate) async fn read_lines(response: &mut Response, mut count: usize) {
    while count > 0 {
        let chunk = response.chunk().await.unwrap().unwrap();
        assert!(!chunk.starts_with(br#"{"error""#), "{chunk:?}");
        count = count.saturating_sub(chunk.iter().filter(|byte| **byte == b'\n').count());
    }
}

pub(crate) fn median(mut times: Vec<Duration>) -> Duration {
    times.sort_unstable();
    times[times.len() / 2]
}
