//! A Nostr client that does only what it is told.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use stoa::{Draft, Event, Keys};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use super::PATIENCE;

pub(crate) struct Nostr {
    pub(crate) socket: WebSocketStream<MaybeTlsStream<TcpStream>>,
    pub(crate) challenge: String,
    url: String,
}

impl Nostr {
    pub(crate) async fn connect(url: &str) -> Self {
        let socket = tokio_tungstenite::connect_async_with_config(url, None, true).await.unwrap().0;
        let mut client = Self { socket, challenge: String::new(), url: url.into() };
        client.challenge = client.next().await.unwrap()[1].as_str().unwrap().into();
        client
    }

    pub(crate) async fn logged_in(url: &str, keys: &Keys) -> Self {
        let mut client = Self::connect(url).await;
        assert_eq!(client.log_in(keys).await, "true ");
        client
    }

    pub(crate) async fn log_in(&mut self, keys: &Keys) -> String {
        let login =
            Draft::new(22242, "").tag(["relay", &self.url]).tag(["challenge", &self.challenge]);
        self.verdict(json!(["AUTH", keys.sign(login)])).await
    }

    pub(crate) async fn send(&mut self, message: impl ToString) {
        let _ = self.socket.send(Message::text(message.to_string())).await;
    }

    /// `None` once the connection has ended.
    pub(crate) async fn next(&mut self) -> Option<Value> {
        loop {
            let message = tokio::time::timeout(PATIENCE, self.socket.next()).await.unwrap();
            if let Message::Text(text) = message?.ok()? {
                return Some(serde_json::from_str(&text).unwrap());
            }
        }
    }

    pub(crate) async fn ask(&mut self, message: impl ToString) -> Value {
        self.send(message).await;
        self.next().await.unwrap()
    }

    /// The last two items of the OK, as in `false invalid: …`.
    pub(crate) async fn verdict(&mut self, message: Value) -> String {
        let reply = self.ask(&message).await;
        assert_eq!([&reply[0], &reply[1]], [&json!("OK"), &message[1]["id"]]);
        format!("{} {}", reply[2], reply[3].as_str().unwrap())
    }

    pub(crate) async fn publish(&mut self, event: &Event) -> String {
        self.verdict(json!(["EVENT", event])).await
    }

    /// The stored events, and then the reason if it was closed before their end.
    pub(crate) async fn read(&mut self, filters: Value) -> (Vec<Event>, Option<String>) {
        let filters = filters.as_array().cloned().unwrap_or(vec![filters]);
        self.send(Value::from_iter([json!("REQ"), json!("read")].into_iter().chain(filters))).await;
        let mut events = Vec::new();
        loop {
            let message = self.next().await.unwrap();
            if message[0] != "EVENT" {
                self.send(json!(["CLOSE", "read"])).await;
                return (events, message[2].as_str().map(String::from));
            }
            events.push(serde_json::from_value(message[2].clone()).unwrap());
        }
    }

    pub(crate) async fn events(&mut self, filters: Value) -> Vec<Event> {
        let (events, closed) = self.read(filters).await;
        assert_eq!(closed, None);
        events
    }

    pub(crate) async fn refusal(&mut self, filters: Value) -> String {
        let (events, closed) = self.read(filters).await;
        assert_eq!(events, []);
        closed.unwrap()
    }
}
