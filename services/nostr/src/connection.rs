//! One client's WebSocket. All its requests run in this one task, so that many answers share a write.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, Stream, StreamExt};
use serde_json::json;
use stoa_connector::Bucket;
use stoa_relay::message::{self, FromClient, Unreadable};
use stoa_seams::net::{Io, oversized};
use tokio::time::Instant;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::Door;
use crate::access::Session;
use crate::inbox::Inbox;
use crate::reconciling::Reconciliations;
use crate::repoll::repolled;

/// Open at once on one connection.
pub const MAX_SUBSCRIPTIONS: usize = 1000;
/// Events and counts under way. Further messages wait in the inbox.
const MAX_REQUESTS: usize = 512;
const MAX_REQUEST_BYTES: usize = 8 * 1024 * 1024;
/// Before other connections get the thread.
const REQUESTS_PER_TURN: usize = 16;
/// For each message that is taken, so that reading keeps ahead of any client.
const READS_PER_REQUEST: usize = 32;

pub(crate) async fn serve(door: Arc<Door>, io: Box<dyn Io>) {
    let limit = Some(message::MAX_BYTES);
    let config = WebSocketConfig::default().read_buffer_size(4096).write_buffer_size(0);
    let config = config.max_message_size(limit).max_frame_size(limit);
    let (incoming, outgoing) = tokio::io::split(io);

    let session = Session::new(door);
    let both = tokio::io::join(incoming, &session.outbox);
    let mut socket = WebSocketStream::from_raw_socket(both, Role::Server, Some(config)).await;
    session.outbox.push(json!(["AUTH", session.challenge]).to_string());
    let writer_ended = CancellationToken::new();
    let reading = async {
        let refusal = Connection::new(&session).read(&mut socket, &writer_ended).await;
        let has_unread = refusal.is_some();
        let _ = socket.close(refusal).await;
        session.outbox.finish();
        if has_unread {
            oversized::drain(socket.get_mut()).await;
        }
    };
    let writing = async {
        session.outbox.write_to(outgoing).await;
        writer_ended.cancel();
    };
    repolled(async { tokio::join!(biased; reading, writing) }).await;
}

struct Connection<'a> {
    session: &'a Session,
    rate: Bucket,
    inbox: Inbox,
    /// Ends its counts.
    hung_up: CancellationToken,
    /// Each gives the size of its message.
    requests: FuturesUnordered<BoxFuture<'a, usize>>,
    request_bytes: usize,
    /// Subscriptions and reconciliations.
    streams: FuturesUnordered<BoxFuture<'a, ()>>,
    subscriptions: HashMap<String, (CancellationToken, DropGuard)>,
    reconciliations: Reconciliations,
    /// Why it is to be closed, if a message was too large to be read.
    refusal: Option<CloseFrame>,
}

impl<'a> Connection<'a> {
    fn new(session: &'a Session) -> Self {
        Self {
            rate: Bucket::new(session.door.live.load().limits.rate),
            session,
            inbox: Inbox::default(),
            hung_up: CancellationToken::new(),
            requests: FuturesUnordered::new(),
            request_bytes: 0,
            streams: FuturesUnordered::new(),
            subscriptions: HashMap::new(),
            reconciliations: Reconciliations::default(),
            refusal: None,
        }
    }

    async fn read(
        mut self,
        mut stream: impl Stream<Item = Result<Message, Error>> + Unpin,
        writer_ended: &CancellationToken,
    ) -> Option<CloseFrame> {
        let mut writer_ended = std::pin::pin!(writer_ended.cancelled());
        let session = self.session;
        let outbox = &self.session.outbox;
        let mut stop_asked = std::pin::pin!(session.door.tasks.stopping());
        let mut is_open = true;
        let mut reads = 0;
        let mut turn = 0;
        // What a client sent before it hung up is still taken.
        while is_open || !self.inbox.is_empty() {
            let is_full = outbox.is_full();
            let has_room = self.requests.len() < MAX_REQUESTS
                && self.request_bytes < MAX_REQUEST_BYTES
                && self.streams.len() < 2 * MAX_SUBSCRIPTIONS;
            let may_take = has_room && !is_full && !self.inbox.is_empty();
            let may_read = is_open
                && !is_full
                && !self.inbox.is_full()
                && (reads < READS_PER_REQUEST || !may_take);
            tokio::select! {
                biased;
                Some(bytes) = self.requests.next() => self.request_bytes -= bytes,
                Some(()) = self.streams.next() => {}
                message = stream.next(), if may_read => {
                    is_open = self.receive(message);
                    reads += 1;
                    turn += usize::from(reads % READS_PER_REQUEST == 0);
                }
                () = std::future::ready(()), if may_take => {
                    self.inbox.pop().into_iter().for_each(|text| self.take(&text, false));
                    reads = 0;
                    turn += 1;
                }
                () = outbox.room(), if is_full => {}
                () = &mut stop_asked => break,
                () = &mut writer_ended => break,
            }
            // A client that never lets its socket run dry must not keep the thread.
            if turn >= REQUESTS_PER_TURN {
                if (&mut stop_asked).now_or_never().or((&mut writer_ended).now_or_never()).is_some()
                {
                    break;
                }
                turn = 0;
                tokio::task::yield_now().await;
            }
        }
        self.streams.clear();
        self.hung_up.cancel();
        while let Some(text) = self.inbox.pop().filter(|_| !session.door.tasks.is_stopping()) {
            if let Ok(FromClient::Event(_)) = FromClient::parse(&text) {
                self.take(&text, false);
            }
            if self.requests.len() >= REQUESTS_PER_TURN {
                self.requests.next().await;
            }
        }
        // An event that is being stored is still paid for and answered.
        while self.requests.next().await.is_some() {}
        for (id, (ended, _)) in
            self.subscriptions.iter().filter(|_| session.door.tasks.is_stopping())
        {
            if !ended.is_cancelled() {
                outbox.push(message::closed(id, "error: the relay is stopping"));
            }
        }
        self.refusal.take()
    }

    /// Says whether more can come.
    fn receive(&mut self, message: Option<Result<Message, Error>>) -> bool {
        match message {
            Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                let text = message.into_data();
                // A CLOSE cannot be refused, and must not overtake its REQ.
                match self.inbox.is_crowded() && !message::is_close(&text) {
                    true => self.take(&text, true),
                    false => self.inbox.push(text),
                }
            }
            Some(Ok(Message::Close(_))) | None => return false,
            Some(Ok(_)) => {}
            Some(Err(error)) => {
                self.refusal = oversized::frame_for(&error);
                self.session.outbox.push(match &self.refusal {
                    Some(frame) => message::notice(&frame.reason),
                    None => message::notice(format_args!("invalid: {error}")),
                });
                return false;
            }
        }
        true
    }

    fn take(&mut self, text: &[u8], is_crowded: bool) {
        let session = self.session;
        let outbox = &self.session.outbox;
        let is_allowed = !is_crowded && self.rate.take(Instant::now());
        let too_fast = match is_crowded {
            true => "rate-limited: too many requests are waiting",
            false => "rate-limited: too many requests a second",
        };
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
                outbox.push(message::ok(event.id, false, too_fast));
            }
            FromClient::Req { id, .. } | FromClient::Count { id, .. } if !is_allowed => {
                self.subscriptions.remove(&id);
                // An earlier REQ with this id may still be waiting.
                if is_crowded {
                    self.inbox.push(json!(["CLOSE", id]).to_string().into());
                }
                outbox.push(message::closed(&id, too_fast));
            }
            FromClient::NegOpen { id, .. } | FromClient::NegMessage { id, .. } if !is_allowed => {
                self.reconciliations.close(&id);
                outbox.push(message::neg_error(&id, too_fast));
            }
            FromClient::Auth(event) => session.log_in(event),
            FromClient::Event(event) => self.start(text.len(), session.publish(event)),
            FromClient::Count { id, filters } => {
                let counting =
                    self.hung_up.clone().run_until_cancelled_owned(session.count(id, filters));
                self.start(text.len(), counting.map(drop));
            }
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
