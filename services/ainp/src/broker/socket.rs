//! `/ainp`: text frames are JSON, binary ones CBOR, and each client is answered as it last spoke.

use std::collections::{HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{SinkExt, StreamExt};
use stoa_connector::Bucket;
use stoa_identity::Digest;
use stoa_identity::did::Did;
use stoa_market::ainp::{Envelope, ErrorCode, Fault, MAX_ENVELOPE_BYTES, MessageType};
use stoa_seams::net::{Io, oversized};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::Source;
use super::mail::Listener;
use crate::broker::Broker;

const MAX_DIDS: usize = 32;
const MAX_UNREAD: usize = 100_000;
const PING_INTERVAL: Duration = Duration::from_secs(20);
/// For a client to take a frame, or to answer a ping.
const PATIENCE: Duration = Duration::from_secs(15);

enum Outgoing {
    /// With whether the client now speaks CBOR.
    Reply(Option<Envelope>, bool),
    /// With its recipient, and its name at the broker.
    Letter(Did, Digest, Envelope),
    Ping,
    /// The client has read all that came before the ping with this number.
    Read(u64),
}

/// Serves a connection that has just been upgraded to a WebSocket, until it ends.
pub fn serve_socket(
    broker: Arc<Broker>,
    io: Box<dyn Io>,
    address: IpAddr,
) -> BoxFuture<'static, ()> {
    Box::pin(serve(broker, io, address))
}

async fn serve(broker: Arc<Broker>, io: Box<dyn Io>, address: IpAddr) {
    // Room to be told that a message is too large, before the socket is closed for it.
    let limit = Some(2 * MAX_ENVELOPE_BYTES);
    let config = WebSocketConfig::default()
        .read_buffer_size(4096)
        .max_message_size(limit)
        .max_frame_size(limit);
    let mut socket = WebSocketStream::from_raw_socket(io, Role::Server, Some(config)).await;
    let (sink, frames) = (&mut socket).split();
    let (outgoing, queue) = mpsc::channel(1);
    let (listening, newcomers) = mpsc::channel(MAX_DIDS);
    let broken_by = tokio::select! {
        error = read(&broker, frames, outgoing.clone(), listening, address) => error,
        _ = fetch(newcomers, outgoing) => None,
        _ = write(&broker, sink, queue) => None,
        () = broker.tasks.stopping() => None,
    };
    if let Some(error) = broken_by {
        oversized::refuse(&mut socket, &error).await;
    }
}

/// Gives the error that ended it, if one did.
async fn read(
    broker: &Arc<Broker>,
    mut frames: impl StreamExt<Item = Result<Message, Error>> + Unpin,
    outgoing: mpsc::Sender<Outgoing>,
    listening: mpsc::Sender<Mail>,
    address: IpAddr,
) -> Option<Error> {
    let socket = rand::random();
    let rate = Bucket::new(broker.live.load().limits.free_rate);
    let mut dids = HashSet::new();
    let mut was_pinged = false;
    loop {
        let (envelope, is_cbor) =
            match timeout(if was_pinged { PATIENCE } else { PING_INTERVAL }, frames.next()).await {
                Ok(Some(Ok(Message::Text(text)))) => (Envelope::from_json(&text), false),
                Ok(Some(Ok(Message::Binary(bytes)))) => (Envelope::from_cbor(&bytes), true),
                Ok(Some(Ok(frame))) => {
                    if let Message::Pong(number) = frame
                        && let Ok(number) = number[..].try_into()
                    {
                        let _ = outgoing.send(Outgoing::Read(u64::from_be_bytes(number))).await;
                    }
                    was_pinged = false;
                    continue;
                }
                Err(_) if !std::mem::replace(&mut was_pinged, true) => {
                    let _ = outgoing.send(Outgoing::Ping).await;
                    continue;
                }
                ended => return ended.ok()??.err(),
            };
        was_pinged = false;
        // A client that floods is slowed, and so still counted and told.
        while !rate.take(Instant::now()) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let outcome = match &envelope {
            Ok(it) if dids.len() >= MAX_DIDS && !dids.contains(&it.from) => {
                Err(ErrorCode::RateLimitExceeded
                    .because(format_args!("a socket speaks for at most {MAX_DIDS} DIDs")))
            }
            Ok(it) => broker.receive(it, Source::Socket(address)).await,
            Err(fault) => Err(fault.clone()),
        };
        // Only a message that was taken, and so can never be taken again, shows whose socket this is.
        let newcomer = envelope
            .as_ref()
            .ok()
            .filter(|envelope| outcome.is_ok() && dids.insert(envelope.from.clone()));
        let mail = newcomer.map(|envelope| mail_for(broker, envelope.from.clone(), socket));
        let reply =
            outcome.unwrap_or_else(|fault| broker.error_about(envelope.as_ref().ok(), &fault));
        let _ = outgoing.send(Outgoing::Reply(reply, is_cbor)).await;
        if let Some(mail) = mail {
            let _ = listening.try_send(mail);
        }
    }
}

type Mail = BoxStream<'static, Result<Outgoing, Fault>>;

fn mail_for(broker: &Arc<Broker>, did: Did, socket: u64) -> Mail {
    let listener = broker.presence.listen(&did, Some(socket));
    let next = |(broker, did, listener): (Arc<Broker>, Did, Listener)| async move {
        let letter = broker
            .next_letter(&listener)
            .await
            .map(|(delivery, letter)| Outgoing::Letter(did.clone(), delivery.name, letter));
        Some((letter, (broker, did, listener)))
    };
    stream::unfold((broker.clone(), did, listener), next).boxed()
}

/// Apart from the writing, so that a slow client never keeps the broker's lock.
async fn fetch(
    mut newcomers: mpsc::Receiver<Mail>,
    outgoing: mpsc::Sender<Outgoing>,
) -> Option<()> {
    let mut fetchers = FuturesUnordered::new();
    let pass_on = |mut mail: Mail| {
        let outgoing = &outgoing;
        async move {
            loop {
                outgoing.send(mail.next().await?.ok()?).await.ok()?
            }
        }
    };
    loop {
        tokio::select! {
            mail = newcomers.recv() => fetchers.push(pass_on(mail?)),
            Some(end) = fetchers.next() => return end,
        }
    }
}

async fn write(
    broker: &Arc<Broker>,
    mut sink: impl SinkExt<Message> + Unpin,
    mut queue: mpsc::Receiver<Outgoing>,
) -> Option<()> {
    let mut is_cbor = false;
    let mut pings = 0_u64;
    let mut unread = VecDeque::<(u64, Did, Digest)>::new();
    loop {
        let frame = |envelope: &Envelope, is_cbor| {
            if is_cbor {
                Message::binary(envelope.to_cbor())
            } else {
                Message::text(envelope.json().to_string())
            }
        };
        let (frame, taken) = match queue.recv().await? {
            Outgoing::Reply(reply, speaks_cbor) => {
                is_cbor = speaks_cbor;
                let Some(reply) = reply else { continue };
                (frame(&reply, is_cbor), None)
            }
            // An intent is known to have arrived only when it is answered.
            Outgoing::Letter(to, name, letter) => (
                frame(&letter, is_cbor),
                (letter.kind != MessageType::Intent).then_some((to, name)),
            ),
            Outgoing::Ping => (Message::Ping(Default::default()), None),
            Outgoing::Read(ping) => {
                while let Some((_, to, name)) = unread.pop_front_if(|(number, ..)| *number <= ping)
                {
                    broker.note_taken(&to, name).await.ok()?;
                }
                continue;
            }
        };
        timeout(PATIENCE, sink.send(frame)).await.ok()?.ok()?;
        // A socket that is half dead still takes a write, so a letter is kept until the next pong.
        if let Some((to, name)) = taken {
            pings += 1;
            unread.push_back((pings, to, name));
            (unread.len() <= MAX_UNREAD).then_some(())?;
            let ping = Message::Ping(pings.to_be_bytes().to_vec().into());
            timeout(PATIENCE, sink.send(ping)).await.ok()?.ok()?;
        }
    }
}
