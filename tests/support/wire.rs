//! A BTP peer that does only what it is told, right or wrong. Its framing is not the product's.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use stoa::{Event, Keys, PublicKey};
use stoa_connector::{Packet, Prepare, Reply};
use stoa_identity::{Digest, SharedKey};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use super::PATIENCE;

const RESPONSE: u8 = 1;
const MESSAGE: u8 = 6;
const LOGIN: &str = "stoa.login.v1";

fn octets(bytes: &[u8]) -> Vec<u8> {
    let length = (bytes.len() as u32).to_be_bytes();
    let length = &length[length.iter().take(3).take_while(|byte| **byte == 0).count()..];
    let prefix: &[u8] = if bytes.len() < 128 { &[] } else { &[0x80 | length.len() as u8] };
    [prefix, length, bytes].concat()
}

fn take_octets(wire: &mut Bytes) -> Bytes {
    let first = usize::from(wire.get_u8());
    let length = if first < 128 { first } else { wire.get_uint(first - 128) as usize };
    wire.split_to(length)
}

fn frame(kind: u8, id: u32, protocols: &[(&str, &[u8])]) -> Vec<u8> {
    let mut body = vec![1, protocols.len() as u8];
    for (name, data) in protocols {
        body.extend([octets(name.as_bytes()), vec![0], octets(data)].concat());
    }
    [&[kind][..], &id.to_be_bytes(), &octets(&body)].concat()
}

pub(crate) fn btp_message(id: u32, packet: &[u8]) -> Vec<u8> {
    frame(MESSAGE, id, &[("ilp", packet)])
}

/// A request's data: the event, and any other fields.
pub(crate) fn request(event: &Event, fields: Value) -> String {
    stoa_toon::join(stoa_toon::encode(event).unwrap(), &stoa_toon::encode(&fields).unwrap())
}

/// A PREPARE that only `to` can fulfil.
pub(crate) fn conditioned(
    payer: &Keys,
    to: PublicKey,
    service: &str,
    amount: u64,
    data: &str,
) -> Prepare {
    conditioned_by(&SharedKey::derive(payer, &to).unwrap(), to, service, amount, data)
}

pub(crate) fn conditioned_by(
    key: &SharedKey,
    to: PublicKey,
    service: &str,
    amount: u64,
    data: &str,
) -> Prepare {
    let destination = format!("g.agent.key.{to}.{service}");
    Prepare {
        amount: amount.into(),
        expires_at: SystemTime::now() + Duration::from_secs(30),
        condition: key.packet(&destination, data.as_bytes()).condition(),
        destination: destination.parse().unwrap(),
        data: Bytes::copy_from_slice(data.as_bytes()),
    }
}

pub(crate) struct Wire {
    pub(crate) socket: WebSocketStream<MaybeTlsStream<TcpStream>>,
    last_id: u32,
    /// PREPAREs that came while a reply was awaited.
    waiting: VecDeque<(u32, Prepare)>,
    /// Sends PREPAREs as responses and replies as messages.
    pub(crate) swaps_frames: bool,
    /// `Some` if it gives each paid packet an id, as an agent that keeps receipts does.
    last_payment_id: Option<u64>,
}

impl Wire {
    pub(crate) async fn connect(url: &str) -> Self {
        Self::open(&format!("{url}/btp")).await
    }

    async fn open(btp_url: &str) -> Self {
        let config = WebSocketConfig::default().read_buffer_size(32 * 1024);
        let connecting = tokio_tungstenite::connect_async_with_config(btp_url, Some(config), true);
        let socket = connecting.await.unwrap().0;
        Self {
            socket,
            last_id: 0,
            waiting: VecDeque::new(),
            swaps_frames: false,
            last_payment_id: None,
        }
    }

    pub(crate) async fn with_token(url: &str, token: &str) -> Option<Self> {
        Self::at(&format!("{url}/btp"), token).await
    }

    pub(crate) async fn at(btp_url: &str, token: &str) -> Option<Self> {
        let mut wire = Self::open(btp_url).await;
        wire.ask(&[("auth", b""), ("auth_token", token.as_bytes())]).await.map(|_| wire)
    }

    pub(crate) async fn with_key(url: &str, keys: &Keys) -> Self {
        Self::claiming(url, keys.public_key(), keys).await.unwrap()
    }

    /// Logs in as an agent that says that it keeps receipts.
    pub(crate) async fn with_receipts(url: &str, keys: &Keys) -> Self {
        let wire = Self::log_in(url, keys.public_key(), keys, &["receipts"]).await.unwrap();
        Self { last_payment_id: Some(0), ..wire }
    }

    pub(crate) async fn claiming(url: &str, key: PublicKey, signer: &Keys) -> Option<Self> {
        Self::log_in(url, key, signer, &[]).await
    }

    async fn log_in(url: &str, key: PublicKey, signer: &Keys, features: &[&str]) -> Option<Self> {
        let mut wire = Self::connect(url).await;
        let nonce = Digest::from_bytes(rand::random());
        let mut hello =
            json!({ "key": key, "nonce": nonce, "asset": { "code": "USD", "scale": 6 } });
        if !features.is_empty() {
            hello["features"] = json!(features);
        }
        let hello = hello.to_string();
        let answer =
            wire.ask(&[("auth", b""), ("auth_token", b""), (LOGIN, hello.as_bytes())]).await?;
        let answer: Value = serde_json::from_slice(&answer).unwrap();
        let [their_key, their_nonce] = ["key", "nonce"].map(|name| answer[name].as_str().unwrap());
        let transcript = format!("{LOGIN} dialer {key} {their_key} {nonce} {their_nonce}");
        let proof = json!({ "sig": signer.sign_digest(&Digest::of(&[transcript.as_bytes()])) });
        wire.ask(&[(LOGIN, proof.to_string().as_bytes())]).await.map(|_| wire)
    }

    async fn ask(&mut self, protocols: &[(&str, &[u8])]) -> Option<Bytes> {
        self.send_raw(frame(MESSAGE, 0, protocols)).await;
        self.next_frame().await.filter(|(kind, ..)| *kind == RESPONSE).map(|(.., data)| data)
    }

    pub(crate) async fn send_raw(&mut self, frame: Vec<u8>) {
        let _ = self.socket.send(Message::Binary(frame.into())).await;
    }

    /// The type, the request id, and the first sub-protocol's data. `None` once the link has ended.
    async fn next_frame(&mut self) -> Option<(u8, u32, Bytes)> {
        loop {
            let message = tokio::time::timeout(PATIENCE, self.socket.next()).await.unwrap();
            let Message::Binary(mut wire) = message?.ok()? else { continue };
            let kind = wire.get_u8();
            let id = wire.get_u32();
            let mut body = take_octets(&mut wire);
            if !matches!(kind, RESPONSE | MESSAGE) || take_octets(&mut body)[..] == [0] {
                return Some((kind, id, Bytes::new()));
            }
            let _name = take_octets(&mut body);
            let _content_type = body.get_u8();
            return Some((kind, id, take_octets(&mut body)));
        }
    }

    /// The reason in the frame that closes the link.
    pub(crate) async fn last_words(&mut self) -> String {
        loop {
            match tokio::time::timeout(PATIENCE, self.socket.next()).await.unwrap() {
                Some(Ok(Message::Close(Some(frame)))) => return frame.reason.to_string(),
                Some(Ok(_)) => {}
                _ => return String::new(),
            }
        }
    }

    pub(crate) async fn next_packet(&mut self) -> Option<(u32, Packet)> {
        loop {
            let (_, id, data) = self.next_frame().await?;
            if !data.is_empty() {
                return Some((id, Packet::decode(data).unwrap()));
            }
        }
    }

    pub(crate) async fn next_prepare(&mut self) -> (u32, Prepare) {
        while self.waiting.is_empty() {
            if let (id, Packet::Prepare(prepare)) = self.next_packet().await.unwrap() {
                return (id, prepare);
            }
        }
        self.waiting.pop_front().unwrap()
    }

    /// Queues a packet, for [`Self::flush`] to send.
    pub(crate) async fn queue(&mut self, id: u32, packet: &Packet) {
        let kind = if matches!(packet, Packet::Prepare(_)) != self.swaps_frames {
            MESSAGE
        } else {
            RESPONSE
        };
        let ilp = packet.encode().unwrap();
        let frame = match (packet, &mut self.last_payment_id) {
            (Packet::Prepare(prepare), Some(last)) if !prepare.amount.is_zero() => {
                *last += 1;
                frame(kind, id, &[("ilp", &ilp), ("stoa.payment", &last.to_be_bytes())])
            }
            _ => frame(kind, id, &[("ilp", &ilp)]),
        };
        let _ = self.socket.feed(Message::Binary(frame.into())).await;
    }

    pub(crate) async fn flush(&mut self) {
        let _ = self.socket.flush().await;
    }

    /// Sends a PREPARE, and gives its request id.
    pub(crate) async fn start(&mut self, prepare: &Prepare) -> u32 {
        self.last_id += 1;
        self.queue(self.last_id, &Packet::Prepare(prepare.clone())).await;
        self.flush().await;
        self.last_id
    }

    pub(crate) async fn reply_to(&mut self, awaited: u32) -> Reply {
        loop {
            match self.next_packet().await.unwrap() {
                (id, Packet::Prepare(prepare)) => self.waiting.push_back((id, prepare)),
                (id, Packet::Reply(reply)) if id == awaited => return reply,
                _ => {}
            }
        }
    }

    pub(crate) async fn send(&mut self, prepare: &Prepare) -> Reply {
        let id = self.start(prepare).await;
        self.reply_to(id).await
    }

    /// The code and message of a REJECT, as in `F03 Insufficient…`.
    pub(crate) async fn refusal(&mut self, prepare: &Prepare) -> String {
        self.send(prepare).await.unwrap_err().to_string()
    }

    pub(crate) async fn reply(&mut self, id: u32, reply: Reply) {
        self.queue(id, &Packet::Reply(reply)).await;
        self.flush().await;
    }
}
