//! One client's WebSocket. All its requests run in this one task, so that many answers share a write.

use std::collections::HashMap;
use std::time::Instant;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, Stream, StreamExt};
use serde_json::json;
use stoa_connector::Bucket;
use stoa_relay::message::{self, FromClient, Unreadable};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::access::Session;
use super::reconciling::Reconciliations;
use crate::Agent;

pub(crate) const MAX_SUBSCRIPTIONS: usize = 1000;
/// Events and counts under way. Further messages wait in the socket.
const MAX_REQUESTS: usize = 512;
const MAX_REQUEST_BYTES: usize = 8 * 1024 * 1024;

/// Serves a connection that has just been upgraded to a WebSocket, until it ends.
pub(crate) async fn serve(agent: Agent, io: impl AsyncRead + AsyncWrite + Unpin + Send) {
    let limit = Some(message::MAX_BYTES);
    let config = WebSocketConfig::default().read_buffer_size(4096).write_buffer_size(32 * 1024);
    let config = config.max_message_size(limit).max_frame_size(limit);
    let (sink, stream) =
        WebSocketStream::from_raw_socket(io, Role::Server, Some(config)).await.split();
    let (_tracked, session) = (agent.core.tasks.token(), Session::new(agent));
    session.outbox.push(json!(["AUTH", session.challenge]).to_string());
    let writer_ended = CancellationToken::new();
    let reading = async {
        Connection::new(&session).read(stream, &writer_ended).await;
        session.outbox.finish();
    };
    let writing = async {
        session.outbox.write_to(sink).await;
        writer_ended.cancel();
    };
    tokio::join!(biased; reading, writing);
}

struct Connection<'a> {
    session: &'a Session,
    rate: Bucket,
    /// Each gives the size of its message.
    requests: FuturesUnordered<BoxFuture<'a, usize>>,
    request_bytes: usize,
    /// Subscriptions and reconciliations.
    streams: FuturesUnordered<BoxFuture<'a, ()>>,
    subscriptions: HashMap<String, (CancellationToken, DropGuard)>,
    reconciliations: Reconciliations,
}

impl<'a> Connection<'a> {
    fn new(session: &'a Session) -> Self {
        Self {
            rate: Bucket::new(session.agent.core.config.limits.rate),
            session,
            requests: FuturesUnordered::new(),
            request_bytes: 0,
            streams: FuturesUnordered::new(),
            subscriptions: HashMap::new(),
            reconciliations: Reconciliations::default(),
        }
    }

    async fn read(
        mut self,
        mut stream: impl Stream<Item = Result<Message, Error>> + Unpin,
        writer_ended: &CancellationToken,
    ) {
        let mut writer_ended = std::pin::pin!(writer_ended.cancelled());
        let (session, outbox) = (self.session, &self.session.outbox);
        let mut stop_asked = std::pin::pin!(session.agent.core.stop_asked.cancelled());
        loop {
            let is_full = outbox.is_full();
            let has_room = self.requests.len() < MAX_REQUESTS
                && self.request_bytes < MAX_REQUEST_BYTES
                && self.streams.len() < 2 * MAX_SUBSCRIPTIONS;
            tokio::select! {
                biased;
                Some(bytes) = self.requests.next() => self.request_bytes -= bytes,
                Some(()) = self.streams.next() => {}
                () = &mut stop_asked => break,
                () = &mut writer_ended => break,
                () = outbox.room(), if is_full => {}
                message = stream.next(), if has_room && !is_full => match message {
                    Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => self.take(&message.into_data()),
                    Some(Ok(Message::Close(_))) | None => break,
                    Some(Ok(_)) => {}
                    Some(Err(error)) => {
                        outbox.push(message::notice(format_args!("invalid: {error}")));
                        break;
                    }
                },
            }
            // A client that never lets its socket run dry must not keep the thread.
            tokio::task::coop::consume_budget().await;
        }
        // A reconciliation may hold the turn that a count is waiting for.
        self.streams.clear();
        // An event that is being stored is still paid for and answered.
        while self.requests.next().await.is_some() {}
        for (id, (ended, _)) in
            self.subscriptions.iter().filter(|_| session.agent.core.stop_asked.is_cancelled())
        {
            if !ended.is_cancelled() {
                outbox.push(message::closed(id, "error: the relay is stopping"));
            }
        }
    }

    fn take(&mut self, text: &[u8]) {
        const TOO_FAST: &str = "rate-limited: too many requests a second";
        let (session, outbox) = (self.session, &self.session.outbox);
        let is_allowed = self.rate.take(Instant::now());
        let message = match FromClient::parse(text) {
            Ok(message) => message,
            Err(Unreadable { reply, closes }) => {
                closes.iter().for_each(|id| drop(self.subscriptions.remove(id)));
                return outbox.push(reply);
            }
        };
        match message {
            FromClient::Close { id } => drop(self.subscriptions.remove(&id)),
            FromClient::NegClose { id } => self.reconciliations.close(&id),
            FromClient::Event(event) | FromClient::Auth(event) if !is_allowed => {
                outbox.push(message::ok(event.id, false, TOO_FAST));
            }
            FromClient::Req { id, .. } | FromClient::Count { id, .. } if !is_allowed => {
                self.subscriptions.remove(&id);
                outbox.push(message::closed(&id, TOO_FAST));
            }
            FromClient::NegOpen { id, .. } | FromClient::NegMessage { id, .. } if !is_allowed => {
                self.reconciliations.close(&id);
                outbox.push(message::neg_error(&id, TOO_FAST));
            }
            FromClient::Auth(event) => session.log_in(event),
            FromClient::Event(event) => self.start(text.len(), session.publish(event)),
            FromClient::Count { id, filters } => self.start(text.len(), session.count(id, filters)),
            FromClient::Req { id, filters } => self.subscribe(id, filters),
            FromClient::NegOpen { id, filters, message } => {
                let running = self.reconciliations.open(session, id, filters, message);
                self.streams.extend(running);
            }
            FromClient::NegMessage { id, message } => {
                self.reconciliations.pass(session, &id, message)
            }
        }
    }

    fn start(&mut self, bytes: usize, request: impl Future<Output = ()> + Send + 'a) {
        self.request_bytes += bytes;
        self.requests.push(request.map(move |()| bytes).boxed());
    }

    fn subscribe(&mut self, id: String, filters: Vec<stoa_relay::Filter>) {
        self.subscriptions.remove(&id);
        if self.subscriptions.len() >= MAX_SUBSCRIPTIONS {
            self.subscriptions.retain(|_, (ended, _)| !ended.is_cancelled());
        }
        if self.subscriptions.len() >= MAX_SUBSCRIPTIONS {
            let reason =
                format!("rate-limited: a connection has at most {MAX_SUBSCRIPTIONS} subscriptions");
            return self.session.outbox.push(message::closed(&id, reason));
        }
        let ended = CancellationToken::new();
        self.subscriptions.insert(id.clone(), (ended.clone(), ended.clone().drop_guard()));
        self.streams.push(self.session.subscribe(id, filters, ended).boxed());
    }
}
