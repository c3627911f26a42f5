//! Runs one WebSocket, from its login to its end.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use stoa_seams::net::{Io, oversized};
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use tracing::Instrument;

use crate::btp::{self, Frame, Kind, MAX_FRAME_BYTES};
use crate::login::{Login, LoginError};
use crate::{Code, Connector, Link, Packet, Reject, durable, packet};

pub(crate) const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);
/// For how long a socket is still read once nothing more can be written. Replies may be waiting in it, and
/// to close it with data unread would reset it, and lose the peer those that we sent last.
const LINGER: Duration = Duration::from_millis(500);

pub(crate) fn socket_config() -> WebSocketConfig {
    let limit = Some(MAX_FRAME_BYTES);
    WebSocketConfig::default()
        .read_buffer_size(16 * 1024)
        .max_message_size(limit)
        .max_frame_size(limit)
}

impl Connector {
    /// Serves a connection that has just been upgraded to a WebSocket, until it ends.
    pub fn accept(self: Arc<Self>, io: Box<dyn Io>) -> BoxFuture<'static, ()> {
        Box::pin(async move { self.log_in_and_serve(io).await })
    }

    async fn log_in_and_serve(self: &Arc<Self>, io: Box<dyn Io>) {
        let mut socket =
            WebSocketStream::from_raw_socket(io, Role::Server, Some(socket_config())).await;
        match timeout(LOGIN_TIMEOUT, Login::new(&mut socket).accept(self)).await {
            Ok(Ok(link)) => self.run_link(link, socket).await,
            Ok(Err(LoginError::Socket(error))) => {
                tracing::debug!("a login broke off: {error}");
                oversized::refuse(&mut socket, &error).await;
            }
            Ok(Err(reason)) => {
                tracing::debug!("a login failed: {:?}", reason.to_string());
                let _ = timeout(LOGIN_TIMEOUT, socket.close(None)).await;
            }
            Err(_) => tracing::debug!("a login timed out"),
        }
    }

    pub(crate) async fn run_link<S: Io>(
        self: &Arc<Self>,
        link: Arc<Link>,
        mut socket: WebSocketStream<S>,
    ) {
        let open = OpenLink { connector: self, link: &link };
        let tracked = self.connections.token();
        let (sink, stream) = (&mut socket).split();
        let writing = async {
            let ended = self.write(&link, sink).await;
            tokio::time::sleep(LINGER).await;
            ended
        };
        let carrying = async {
            tokio::select! {
                ended = self.read(&link, stream) => ended,
                ended = writing => ended,
                () = link.closed.cancelled() => Ok(()),
                () = link.liveness.watch(&link.peer.requests) => {
                    Err(Error::Io(std::io::ErrorKind::TimedOut.into()))
                }
            }
        };
        let ended = carrying.instrument(tracing::debug_span!("link", peer = %link.peer())).await;
        drop((open, tracked));
        if let Err(error) = ended {
            tracing::debug!("a link to {} ended: {error}", link.peer());
            oversized::refuse(&mut socket, &error).await;
        }
    }

    async fn read<S: Io>(
        self: &Arc<Self>,
        link: &Arc<Link>,
        mut stream: SplitStream<&mut WebSocketStream<S>>,
    ) -> Result<(), Error> {
        loop {
            let message = stream.next().await.transpose()?;
            link.liveness.messages.add_one();
            match message {
                Some(Message::Binary(wire)) => self.on_frame(link, wire),
                None | Some(Message::Close(_)) => return Ok(()),
                Some(_) => {}
            }
        }
    }

    /// Writes all that has queued up with one flush.
    async fn write<S: Io>(
        &self,
        link: &Link,
        mut sink: SplitSink<&mut WebSocketStream<S>, Message>,
    ) -> Result<(), Error> {
        let mut hanging_up = std::pin::pin!(self.hanging_up.cancelled());
        let mut flushed_bytes = 0;
        loop {
            let frames = link.take_frames(flushed_bytes);
            flushed_bytes = frames.iter().map(Bytes::len).sum();
            for frame in frames {
                sink.feed(Message::Binary(frame)).await?;
            }
            if flushed_bytes > 0 {
                sink.flush().await?;
                continue;
            }
            tokio::select! {
                biased;
                () = link.frames_queued() => {}
                () = link.liveness.ping_due.notified() => sink.send(Message::Ping(Bytes::new())).await?,
                () = &mut hanging_up => return sink.close().await,
            }
        }
    }

    fn on_frame(self: &Arc<Self>, link: &Arc<Link>, wire: Bytes) {
        // RFC 23 forbids answering an unreadable frame: two peers could trade errors for ever.
        let frame = match Frame::decode(wire) {
            Ok(frame) => frame,
            Err(error) => {
                return tracing::debug!("{} sent an unreadable frame: {error}", link.peer());
            }
        };
        let id = frame.request_id;
        // Some connectors put a PREPARE in a RESPONSE and its reply in a MESSAGE, so the ILP type decides.
        let Some(wire) = frame.protocol("ilp") else {
            return match frame.kind {
                Kind::Message => link.send(btp::encode(&Kind::Response, id, &[])),
                Kind::Transfer => link.send(btp::encode(
                    &Kind::Error("transfers are not accepted".into()),
                    id,
                    &[],
                )),
                Kind::Response => link.resolve(
                    id,
                    Err(Reject::new(Code::INTERNAL, "the next hop's reply was empty")),
                ),
                Kind::Error(reason) => link.resolve(
                    id,
                    Err(Reject::new(Code::INTERNAL, format!("the next hop failed: {reason}"))),
                ),
            };
        };
        match Packet::decode(wire.clone()) {
            Ok(Packet::Prepare(prepare)) => {
                let payment_id =
                    frame.protocol(durable::ID_PROTOCOL).and_then(|id| durable::read_id(id));
                self.on_prepare(link, prepare, payment_id, move |link, reply| link.reply(id, reply))
            }
            Ok(Packet::Reply(reply)) => link.resolve(id, reply),
            Err(error) if frame.kind == Kind::Message && !packet::is_reply(wire) => {
                link.reply(
                    id,
                    self.signed(Err(Reject::new(
                        Code::INVALID_PACKET,
                        format!("the packet is unreadable: {error}"),
                    ))),
                );
            }
            Err(error) => link.resolve(
                id,
                Err(Reject::new(
                    Code::INTERNAL,
                    format!("the next hop's reply is unreadable: {error}"),
                )),
            ),
        }
    }
}

/// Takes the link out of service however its task ends.
struct OpenLink<'a> {
    connector: &'a Connector,
    link: &'a Arc<Link>,
}

impl Drop for OpenLink<'_> {
    fn drop(&mut self) {
        self.link.close();
        self.connector.peers.write().remove(self.link);
        self.connector.changed.send_replace(());
    }
}
