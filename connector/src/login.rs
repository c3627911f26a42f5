//! The first frames of a connection: RFC 23's `auth`, with a token or with proof of a key.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use stoa_identity::{Digest, PeerId, PublicKey, Signature};
use stoa_seams::NetError;
use stoa_seams::net::Io;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{self, Message};

use crate::btp::{self, Content, Frame, Kind};
use crate::oer::WireError;
use crate::peers::NotAdmitted;
use crate::{Asset, Connector, Link, PeerTerms, Settings, durable};

const PROTOCOL: &str = "stoa.login.v1";

/// A byte stream that can carry a link.

#[derive(Serialize, Deserialize)]
struct Hello {
    key: PublicKey,
    nonce: Digest,
    asset: Asset,
    /// What it can do beyond the first release. Unknown names are ignored.
    #[serde(default)]
    features: Vec<String>,
}

/// Who is at the other end of a connection.
pub(crate) struct LoggedIn {
    pub(crate) id: PeerId,
    pub(crate) keeps_receipts: bool,
}

impl LoggedIn {
    fn stock_peer(terms: &PeerTerms) -> Self {
        Self { id: terms.id.clone(), keeps_receipts: false }
    }

    fn agent(hello: &Hello) -> Self {
        let keeps_receipts = hello.features.iter().any(|name| name == durable::FEATURE);
        Self { id: PeerId::Agent(hello.key), keeps_receipts }
    }
}

#[derive(Serialize, Deserialize)]
struct Proof {
    sig: Signature,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    #[serde(flatten)]
    hello: Hello,
    sig: Signature,
}

/// Why a connection did not become a link. The listener tells the dialler this message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LoginError {
    #[error(transparent)]
    Unreachable(#[from] NetError),
    #[error("it did not answer in time")]
    TimedOut,
    #[error(transparent)]
    Socket(#[from] tungstenite::Error),
    #[error("not a BTP frame: {0}")]
    NotBtp(#[from] WireError),
    #[error("`{PROTOCOL}` is missing")]
    NoProof,
    #[error("`{PROTOCOL}` is unreadable: {0}")]
    UnreadableProof(#[from] serde_json::Error),
    /// The other end broke the protocol, or did not prove who it is.
    #[error("{0}")]
    Invalid(&'static str),
    #[error("one end counts in {ours:.40} and the other in {theirs:.40}")]
    OtherAsset { ours: Asset, theirs: Asset },
    #[error("the agent there has the key {0}, not the one that was followed")]
    OtherKey(PublicKey),
    /// By the other end, in its own words.
    #[error("the login was refused: {:.200}", .0.escape_debug().to_string())]
    Refused(String),
    #[error(transparent)]
    NotAdmitted(#[from] NotAdmitted),
}

impl Hello {
    fn new(settings: &Settings) -> Self {
        Self {
            key: settings.keys.public_key(),
            nonce: Digest::from_bytes(rand::random()),
            asset: settings.asset.clone(),
            features: vec![durable::FEATURE.into()],
        }
    }

    fn check(&self, theirs: &Self) -> Result<(), LoginError> {
        if theirs.key == self.key {
            return Err(LoginError::Invalid("an agent cannot link to itself"));
        }
        if theirs.asset != self.asset {
            return Err(LoginError::OtherAsset {
                ours: self.asset.clone(),
                theirs: theirs.asset.clone(),
            });
        }
        Ok(())
    }
}

/// What one end signs. The role keeps a signature from being reflected, and the other's key keeps
/// it from being used with a third agent.
fn transcript(role: &str, dialer: &Hello, listener: &Hello) -> Digest {
    let text = format!(
        "{PROTOCOL} {role} {} {} {} {}",
        dialer.key, listener.key, dialer.nonce, listener.nonce
    );
    Digest::of(&[text.as_bytes()])
}

pub(crate) struct Login<'a, S> {
    socket: &'a mut WebSocketStream<S>,
    /// Of the request last sent or received.
    request_id: u32,
}

impl<'a, S: Io> Login<'a, S> {
    pub(crate) fn new(socket: &'a mut WebSocketStream<S>) -> Self {
        Self { socket, request_id: 0 }
    }

    /// Logs in to a peer that was dialled.
    pub(crate) async fn dial(
        mut self,
        settings: &Settings,
        terms: &PeerTerms,
    ) -> Result<LoggedIn, LoginError> {
        let auth = ("auth", Content::Octets, &[][..]);
        let Some(expected) = terms.id.key() else {
            let name = terms.url.as_ref().map_or("", |url| url.username()).as_bytes();
            let token = terms.stock.as_ref().map_or("", |stock| &stock.token).as_bytes();
            // interledger-rs refuses an empty name, and without one looks for it in the token.
            let name = (!name.is_empty()).then_some(("auth_username", Content::Text, name));
            let protocols = [Some(auth), name, Some(("auth_token", Content::Text, token))];
            let protocols: Vec<_> = protocols.into_iter().flatten().collect();
            self.ask(&protocols).await?;
            return Ok(LoggedIn::stock_peer(terms));
        };
        let ours = Hello::new(settings);
        let hello =
            [auth, ("auth_token", Content::Text, &[]), (PROTOCOL, Content::Json, &json(&ours))];
        let Answer { hello: theirs, sig } = read(&self.ask(&hello).await?)?;
        if theirs.key != expected {
            return Err(LoginError::OtherKey(theirs.key));
        }
        ours.check(&theirs)?;
        if !expected.signed(&transcript("listener", &ours, &theirs), &sig) {
            return Err(LoginError::Invalid("the agent there did not prove its key"));
        }
        let sig = settings.keys.sign_digest(&transcript("dialer", &ours, &theirs));
        self.ask(&[(PROTOCOL, Content::Json, &json(&Proof { sig }))]).await?;
        Ok(LoggedIn::agent(&theirs))
    }

    /// Finds out who has dialled in, and opens its link. A refusal is also told to the peer.
    pub(crate) async fn accept(
        mut self,
        connector: &Arc<Connector>,
    ) -> Result<Arc<Link>, LoginError> {
        let peer = self.identify(connector).await;
        // The welcome must be the link's first frame, because a peer ignores packets until then.
        let welcome = btp::encode(&Kind::Response, self.request_id, &[]);
        let link = peer.and_then(|peer| Ok(connector.open_link(peer, Some(welcome))?));
        if let Err(reason) = &link
            && !matches!(reason, LoginError::Socket(_))
        {
            self.send(&Kind::Error(reason.to_string()), &[]).await?;
        }
        link
    }

    async fn identify(&mut self, connector: &Connector) -> Result<LoggedIn, LoginError> {
        let auth = self.receive().await?;
        if auth.kind != Kind::Message
            || auth.protocols.first().is_none_or(|(name, _)| name != "auth")
        {
            return Err(LoginError::Invalid("the first message must be `auth`"));
        }
        let token =
            auth.protocol("auth_token").ok_or(LoginError::Invalid("`auth_token` is missing"))?;
        if !token.is_empty() || auth.protocol(PROTOCOL).is_none() {
            let peers = connector.peers.read();
            let holder =
                peers.holder_of(token).ok_or(LoginError::Invalid("the token is unknown"))?;
            return Ok(LoggedIn::stock_peer(&holder.terms));
        }
        let theirs: Hello = read(&auth)?;
        let ours = Hello::new(&connector.settings);
        ours.check(&theirs)?;
        let sig = connector.settings.keys.sign_digest(&transcript("listener", &theirs, &ours));
        let answer = Answer { hello: ours, sig };
        self.send(&Kind::Response, &[(PROTOCOL, Content::Json, &json(&answer))]).await?;
        let proof: Proof = read(&self.receive().await?)?;
        if !theirs.key.signed(&transcript("dialer", &theirs, &answer.hello), &proof.sig) {
            return Err(LoginError::Invalid("the signature does not prove the key"));
        }
        Ok(LoggedIn::agent(&theirs))
    }

    async fn ask(&mut self, protocols: &[(&str, Content, &[u8])]) -> Result<Frame, LoginError> {
        self.request_id = self.request_id.wrapping_add(1);
        self.send(&Kind::Message, protocols).await?;
        loop {
            let frame = self.receive().await?;
            match frame.kind {
                Kind::Response => return Ok(frame),
                Kind::Error(reason) => return Err(LoginError::Refused(reason)),
                Kind::Message | Kind::Transfer => {}
            }
        }
    }

    async fn send(
        &mut self,
        kind: &Kind,
        protocols: &[(&str, Content, &[u8])],
    ) -> Result<(), LoginError> {
        let frame = btp::encode(kind, self.request_id, protocols);
        Ok(self.socket.send(Message::Binary(frame)).await?)
    }

    async fn receive(&mut self) -> Result<Frame, LoginError> {
        loop {
            match self.socket.next().await.transpose()? {
                Some(Message::Binary(wire)) => {
                    let frame = Frame::decode(wire)?;
                    self.request_id = frame.request_id;
                    return Ok(frame);
                }
                Some(Message::Ping(_) | Message::Pong(_)) => {}
                Some(Message::Text(_)) => {
                    return Err(LoginError::Invalid("BTP frames are binary, and this is text"));
                }
                _ => return Err(LoginError::Invalid("the connection closed during the login")),
            }
        }
    }
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

fn read<T: DeserializeOwned>(frame: &Frame) -> Result<T, LoginError> {
    let data = frame.protocol(PROTOCOL).ok_or(LoginError::NoProof)?;
    Ok(serde_json::from_slice(data)?)
}
