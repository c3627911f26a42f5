//! A connection to another relay, as its client.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::{Draft, Keys, kind};
use stoa_relay::message;
use stoa_runtime::{Error, ErrorKind, Result};
use stoa_seams::Net;
use stoa_seams::net::WebSocket;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use url::Url;

pub(super) const PATIENCE: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For a login that the relay has not asked for in so many words.
const LOGIN_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Remote {
    socket: WebSocket,
    net: Net,
    url: Url,
    must_be_public: bool,
    keys: Keys,
    /// The socket has closed or broken.
    is_lost: bool,
    challenge: Option<String>,
    has_logged_in: bool,
    /// Since the last request.
    pub(super) notice: Option<String>,
}

fn failure(url: &Url, cause: impl std::fmt::Display) -> Error {
    ErrorKind::Network.because(format_args!("the relay at {url}: {:.300}", cause.to_string()))
}

/// The text at one place in a message, or none.
pub(super) fn text(message: &Value, at: usize) -> &str {
    message[at].as_str().unwrap_or_default()
}

/// Why a NOTICE, CLOSED, NEG-ERR or OK refuses, without what strfry puts before NIP-01's prefix.
pub(super) fn reason(message: &Value) -> &str {
    let said = match text(message, 0) {
        "NOTICE" => text(message, 1),
        "OK" => text(message, 3),
        _ => text(message, 2),
    };
    said.strip_prefix("ERROR: ").unwrap_or(said)
}

/// An event that cannot be parsed, as one that is cut within an emoji, keeps only its id.
fn message_in(json: &str) -> Value {
    #[derive(Deserialize)]
    struct Named {
        id: String,
    }
    stoa_seams::json::parse(json.as_bytes()).unwrap_or_else(|_| {
        let parts = serde_json::from_str::<(String, String, Named)>(json);
        parts.map_or(
            Value::Null,
            |(verb, subject, Named { id })| json!([verb, subject, { "id": id }]),
        )
    })
}

impl Remote {
    pub(super) async fn connect(
        net: &Net,
        url: Url,
        keys: Keys,
        must_be_public: bool,
    ) -> Result<Self> {
        let config = WebSocketConfig::default().max_message_size(Some(2 * message::MAX_BYTES));
        let socket = timeout(CONNECT_TIMEOUT, net.connect(&url, must_be_public, config)).await;
        let socket = socket
            .map_err(|_| failure(&url, "it did not answer"))?
            .map_err(|e| failure(&url, e))?;
        Ok(Self {
            socket,
            net: net.clone(),
            url,
            must_be_public,
            keys,
            is_lost: false,
            challenge: None,
            has_logged_in: false,
            notice: None,
        })
    }

    pub(super) fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// It keeps the relay's last notice, which may say why it hung up, and logs in again.
    pub(super) async fn reconnect(&mut self) -> Result<()> {
        let new =
            Self::connect(&self.net, self.url.clone(), self.keys.clone(), self.must_be_public)
                .await?;
        let old = std::mem::replace(self, new);
        if old.has_logged_in && self.log_in(LOGIN_PATIENCE).await.is_err() {
            // It may send its challenge only with a refusal.
            self.has_logged_in = false;
        }
        self.notice = old.notice;
        Ok(())
    }

    fn lose(&mut self, cause: impl std::fmt::Display) -> Error {
        self.is_lost = true;
        self.error(cause)
    }

    pub(super) fn error(&self, cause: impl std::fmt::Display) -> Error {
        failure(&self.url, cause)
    }

    pub(super) async fn send(&mut self, message: Value) -> Result<()> {
        self.notice = None;
        let sent = timeout(PATIENCE, self.socket.send(Message::text(message.to_string()))).await;
        sent.map_err(|_| self.lose("it has stopped reading"))?.map_err(|error| self.lose(error))
    }

    /// The next message, or `None` if none comes by the deadline.
    pub(super) async fn next_by(&mut self, deadline: Instant) -> Result<Option<Value>> {
        loop {
            let Ok(next) = timeout_at(deadline, self.socket.next()).await else { return Ok(None) };
            let json = match next.transpose().map_err(|error| self.lose(error))? {
                Some(Message::Text(json)) => json,
                Some(Message::Close(Some(last))) if !last.reason.is_empty() => {
                    return Err(
                        self.lose(format_args!("it closed the connection: {}", last.reason))
                    );
                }
                Some(Message::Close(_)) | None => {
                    return Err(self.lose("it closed the connection"));
                }
                Some(_) => continue,
            };
            let message = message_in(&json);
            match text(&message, 0) {
                "AUTH" => self.challenge = Some(text(&message, 1).into()),
                "NOTICE" => self.notice = Some(reason(&message).into()),
                _ => {}
            }
            return Ok(Some(message));
        }
    }

    pub(super) async fn next(&mut self) -> Result<Value> {
        self.next_by(Instant::now() + PATIENCE)
            .await?
            .ok_or_else(|| self.error(self.notice.as_deref().unwrap_or("it did not answer")))
    }

    /// Logs in as the agent if the refusal asks for that, and says whether to ask again.
    pub(super) async fn may_retry(&mut self, refusal: &str) -> Result<bool> {
        if refusal.starts_with("auth-required:") && !self.has_logged_in {
            return self.log_in(PATIENCE).await.map(|()| true);
        }
        Ok(refusal.starts_with("restricted:") && self.log_in_if_challenged().await)
    }

    /// Some relays withhold events from a stranger, and say nothing of it. Says whether to ask again.
    pub(super) async fn log_in_if_challenged(&mut self) -> bool {
        self.challenge.is_some() && !self.has_logged_in && self.log_in(LOGIN_PATIENCE).await.is_ok()
    }

    async fn log_in(&mut self, patience: Duration) -> Result<()> {
        self.has_logged_in = true;
        let deadline = Instant::now() + patience;
        while self.challenge.is_none() {
            self.next_by(deadline).await?.ok_or_else(|| self.error("it sent no challenge"))?;
        }
        let login = Draft::new(kind::AUTH, "").tag(["relay", self.url.as_str()]);
        let login =
            self.keys.sign(login.tag(["challenge", self.challenge.as_deref().unwrap_or_default()]));
        self.send(json!(["AUTH", login])).await?;
        while let Some(reply) = self.next_by(deadline).await? {
            if text(&reply, 0) == "OK" && text(&reply, 1) == login.id.to_string() {
                return if reply[2] == true { Ok(()) } else { Err(self.error(text(&reply, 3))) };
            }
        }
        Err(self.error("it did not answer the login"))
    }
}
