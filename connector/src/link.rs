//! One way to a peer: what waits to be written, and which requests await a reply.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_identity::PeerId;
use stoa_seams::Clock;
use stoa_seams::hash::HashMap;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use crate::btp::{self, Content, Kind};
use crate::durable::ID_PROTOCOL;
use crate::endpoint::Transport;
use crate::liveness::Liveness;
use crate::peer::Peer;
use crate::reject::bad_request;
use crate::{Code, Fulfill, MAX_LIFETIME, Packet, Prepare, Reject, Relation, Reply};

#[derive(Default)]
struct Queues {
    frames: Vec<Bytes>,
    /// Queued, or with the socket and not yet flushed.
    unwritten_bytes: usize,
    awaited: HashMap<u32, oneshot::Sender<Reply>>,
    last_request_id: u32,
}

pub struct Link {
    pub(crate) peer: Arc<Peer>,
    pub(crate) transport: Transport,
    keeps_receipts: bool,
    queues: Mutex<Queues>,
    queued: Notify,
    pub(crate) liveness: Liveness,
    pub(crate) closed: CancellationToken,
}

impl Link {
    pub(crate) fn new(peer: Arc<Peer>, transport: Transport, keeps_receipts: bool) -> Self {
        Self {
            peer,
            transport,
            keeps_receipts,
            queues: Mutex::default(),
            queued: Notify::new(),
            liveness: Liveness::default(),
            closed: CancellationToken::new(),
        }
    }

    pub fn peer(&self) -> &PeerId {
        &self.peer.id
    }

    /// Whether the operator follows the peer, or gave it a token.
    pub fn is_known(&self) -> bool {
        self.peer.is_known()
    }

    /// Whether the peer can say afterwards what became of a payment.
    pub fn keeps_receipts(&self) -> bool {
        self.keeps_receipts
    }

    /// `None` for an agent.
    pub fn relation(&self) -> Option<Relation> {
        self.peer.stock.as_ref().map(|stock| stock.relation)
    }

    /// One of the peer's turns for short work, so that its flood waits in its own queue and not in
    /// those that everyone shares.
    pub async fn turn(&self) -> impl Sized {
        self.peer.turns.acquire().await
    }

    /// Counts more work against the peer's rate of unpaid requests. Says whether that allows it.
    pub fn may_have_free_work(&self) -> bool {
        self.peer.budgets.allow_free(tokio::time::Instant::now())
    }

    /// Whether it has stopped answering, and is not yet given up.
    pub fn is_quiet(&self) -> bool {
        self.liveness.is_quiet()
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Waits until the connection has ended.
    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    /// Ends the connection, and every wait for a reply on it.
    pub(crate) fn close(&self) {
        self.closed.cancel();
        self.queues.lock().awaited.clear();
    }

    /// Sends a request to `peer.<protocol>`, and gives the data of its FULFILL.
    pub async fn ask(&self, protocol: &str, data: Vec<u8>) -> Result<Bytes, Reject> {
        let prepare = Prepare {
            amount: 0.into(),
            expires_at: Clock::system_time() + MAX_LIFETIME,
            condition: Fulfill::between_peers("").condition(),
            destination: format!("peer.{protocol}").parse().map_err(bad_request)?,
            data: data.into(),
        };
        self.request(&prepare, None).await.map(|fulfill| fulfill.data)
    }

    /// Sends a PREPARE, and waits until it expires for a reply that meets its condition.
    pub(crate) async fn request(&self, prepare: &Prepare, payment_id: Option<u64>) -> Reply {
        let packet = prepare
            .encode()
            .map_err(|error| Reject::new(Code::INVALID_PACKET, error.to_string()))?;
        let replied = async {
            match &self.transport {
                Transport::Btp => {
                    let (sender, reply) = oneshot::channel();
                    let _awaited = self.queue_request(&packet, payment_id, sender)?;
                    reply.await.map_err(|_| {
                        Reject::new(Code::TIMED_OUT, "the link was lost before a reply came")
                    })?
                }
                // Boxed, or every packet's task would be as large as an HTTP request.
                Transport::Http(Some(endpoint)) => Box::pin(endpoint.request(packet)).await,
                Transport::Http(None) => Err(Reject::new(Code::UNREACHABLE, "the peer has no URL")),
            }
        };
        let patience = prepare.expires_at.duration_since(Clock::system_time()).unwrap_or_default();
        // Neither kind of silence is a dead end: the packet may have arrived, so no other path is tried.
        let reply = tokio::time::timeout(patience, replied).await;
        let fulfill = reply.map_err(|_| {
            Reject::new(Code::TIMED_OUT, "no reply came before the packet expired")
        })??;
        if fulfill.condition() != prepare.condition {
            return Err(Reject::new(
                Code::WRONG_CONDITION,
                "the next hop's fulfillment does not meet the condition",
            ));
        }
        Ok(fulfill)
    }

    fn queue_request(
        &self,
        packet: &[u8],
        payment_id: Option<u64>,
        reply: oneshot::Sender<Reply>,
    ) -> Result<Awaited<'_>, Reject> {
        let mut queues = self.queues.lock();
        if self.is_closed() {
            return Err(Reject::new(Code::PEER_UNREACHABLE, "the link to the next hop is down"));
        }
        // The rest of the queue is kept for replies, which cannot be refused.
        if queues.unwritten_bytes > self.peer.max_unwritten_bytes() / 4 {
            return Err(Reject::new(Code::PEER_BUSY, "the next hop is not keeping up"));
        }
        let request_id = queues.last_request_id.wrapping_add(1);
        queues.last_request_id = request_id;
        queues.awaited.insert(request_id, reply);
        self.peer.requests.add_one();
        let ilp = ("ilp", Content::Octets, packet);
        let frame = match payment_id.map(u64::to_be_bytes) {
            Some(id) => {
                btp::encode(&Kind::Message, request_id, &[ilp, (ID_PROTOCOL, Content::Octets, &id)])
            }
            None => btp::encode(&Kind::Message, request_id, &[ilp]),
        };
        self.push(&mut queues, frame);
        Ok(Awaited { link: self, request_id })
    }

    /// Hands a reply to whoever awaits it. A late or unasked one is dropped.
    pub(crate) fn resolve(&self, request_id: u32, reply: Reply) {
        let awaited = self.queues.lock().awaited.remove(&request_id);
        if let Some(sender) = awaited {
            let _ = sender.send(reply);
        }
    }

    pub(crate) fn reply(&self, request_id: u32, reply: Reply) {
        self.send(match Packet::Reply(reply).encode() {
            Ok(packet) => {
                btp::encode(&Kind::Response, request_id, &[("ilp", Content::Octets, &packet)])
            }
            Err(error) => btp::encode(&Kind::Error(error.to_string()), request_id, &[]),
        });
    }

    /// Queues a frame. A peer that has stopped reading is dropped.
    pub(crate) fn send(&self, frame: Bytes) {
        let mut queues = self.queues.lock();
        if queues.unwritten_bytes <= self.peer.max_unwritten_bytes() {
            return self.push(&mut queues, frame);
        }
        drop(queues);
        if !self.is_closed() {
            tracing::warn!("dropping {}, which has stopped reading", self.peer());
            self.close();
        }
    }

    fn push(&self, queues: &mut Queues, frame: Bytes) {
        queues.unwritten_bytes += frame.len();
        queues.frames.push(frame);
        self.queued.notify_one();
    }

    /// Notes that so many bytes were flushed, and takes what has queued up since.
    pub(crate) fn take_frames(&self, flushed_bytes: usize) -> Vec<Bytes> {
        let mut queues = self.queues.lock();
        queues.unwritten_bytes -= flushed_bytes;
        std::mem::take(&mut queues.frames)
    }

    pub(crate) async fn frames_queued(&self) {
        self.queued.notified().await;
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Link({})", self.peer())
    }
}

/// Forgets a request when its sender stops waiting.
struct Awaited<'a> {
    link: &'a Link,
    request_id: u32,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.link.queues.lock().awaited.remove(&self.request_id);
    }
}
