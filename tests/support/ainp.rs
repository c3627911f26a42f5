//! A client that speaks only AINP, and does only what it is told.

use std::time::{SystemTime, UNIX_EPOCH};

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use stoa_identity::did::{Did, DidKey};
use stoa_market::ainp::{Envelope, MessageType};
use tokio::net::{TcpSocket, TcpStream};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

use super::{PATIENCE, get_json};

pub(crate) struct Ainp {
    pub(crate) key: DidKey,
    pub(crate) did: String,
    pub(crate) socket: WebSocketStream<TcpStream>,
    broker: String,
}

/// A FreeformNote with a budget of 100 credits.
pub(crate) fn note_payload(text: &str) -> Value {
    json!({
        "@context": "https://ainp.dev/contexts/freeform/v1", "@type": "FreeformNote", "version": "1.0.0", "embedding": "AACAPw==",
        "semantics": { "body": text, "format": "plaintext", "constraints": { "max_latency_ms": 5000 } },
        "budget": { "max_credits": 100, "max_rounds": 5, "timeout_ms": 60_000 },
    })
}

impl Ainp {
    /// It is online once it has said something.
    pub(crate) async fn connect_from(url: &str, key: DidKey, address: [u8; 4]) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((address, 0).into()).unwrap();
        let stream =
            socket.connect(url.trim_start_matches("ws://").parse().unwrap()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let socket =
            tokio_tungstenite::client_async(format!("{url}/ainp"), stream).await.unwrap().0;
        let broker =
            get_json(&format!("{url}/.well-known/did.json")).await.1["id"].as_str().unwrap().into();
        Self { did: Did::of_key(&key).to_string(), key, socket, broker }
    }

    pub(crate) async fn online(url: &str, key: DidKey) -> Self {
        let mut client = Self::connect_from(url, key, [127, 0, 0, 1]).await;
        client.errand("urn:stoa:account", json!({})).await;
        client
    }

    pub(crate) fn sign(&self, kind: &str, mut fields: Value) -> Value {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
        if kind == "INTENT" && fields["schema"].is_null() {
            fields["schema"] = "https://ainp.dev/schemas/intents/freeform-note/v1".into();
        }
        let kind: MessageType = serde_json::from_value(kind.into()).unwrap();
        Envelope::sign(&self.key, kind, stoa_seams::TimestampMs::from_millis(now), fields)
            .unwrap()
            .into()
    }

    pub(crate) async fn send_raw(&mut self, envelope: &Value) {
        self.socket.send(Message::text(envelope.to_string())).await.unwrap();
    }

    /// Gives its id.
    pub(crate) async fn send(&mut self, kind: &str, fields: Value) -> Value {
        let mut envelope = self.sign(kind, fields);
        self.send_raw(&envelope).await;
        envelope["id"].take()
    }

    pub(crate) async fn next(&mut self) -> Value {
        loop {
            if let Message::Text(text) =
                tokio::time::timeout(PATIENCE, self.socket.next()).await.unwrap().unwrap().unwrap()
            {
                return serde_json::from_str(&text).unwrap();
            }
        }
    }

    pub(crate) async fn ask(&mut self, kind: &str, fields: Value) -> Value {
        self.send(kind, fields).await;
        self.next().await
    }

    /// The code of the ERROR that answers.
    pub(crate) async fn refusal(&mut self, kind: &str, fields: Value) -> Value {
        self.ask(kind, fields).await["error_code"].take()
    }

    /// Asks the broker itself, and gives the result or the error's code.
    pub(crate) async fn errand(&mut self, schema: &str, payload: Value) -> Value {
        let answer = self
            .ask("INTENT", json!({ "to_did": self.broker, "schema": schema, "payload": payload }))
            .await;
        answer.get("error_code").unwrap_or(&answer["payload"]["result"]).clone()
    }

    /// As in `9.990 of which 1.000 reserved`. No letter may be waiting.
    pub(crate) async fn balance(&mut self) -> String {
        let account = self.errand("urn:stoa:account", json!({})).await;
        format!(
            "{} of which {} reserved",
            account["balance"].as_str().unwrap(),
            account["reserved"].as_str().unwrap()
        )
    }

    pub(crate) async fn succeed(&mut self, intent: &Value, attestations: Value) {
        let payload = json!({ "intent_id": intent["id"], "status": "success", "result": { "by": self.did }, "attestations": attestations });
        self.send("RESULT", json!({ "to_did": intent["from_did"], "payload": payload })).await;
    }
}
