//! An event too large for a packet goes ahead in free parts, and the request then names their hash.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use stoa_connector::{Code, Incoming, Reject};
use stoa_identity::{Digest, Event, PeerId, PublicKey};
use tokio::time::Instant;

use crate::request::{internal, invalid, undecodable};

const LABEL: &str = "stoa.part.v1 ";
const PART_BYTES: usize = 32_000;
/// An event of 2 MiB can be three times that in TOON.
const MAX_PARTS: usize = 256;
const MIB: usize = 1024 * 1024;
const MAX_BYTES_PER_PEER: usize = 64 * MIB;
const MAX_BYTES_OF_STRANGERS: usize = 32 * MIB;
const MAX_BYTES: usize = 256 * MIB;
const MAX_AGE: Duration = Duration::from_secs(120);
/// Enough for a quote and every shortfall. Each use costs a parse.
const MAX_USES: u8 = 16;

pub(crate) struct Part {
    pub(crate) payer: PublicKey,
    body: Digest,
    index: usize,
    count: usize,
    bytes: Bytes,
}

/// The data of each part's packet.
pub(crate) fn split<'a>(
    payer: PublicKey,
    hash: Digest,
    body: &'a str,
) -> impl Iterator<Item = Vec<u8>> + 'a {
    let count = body.len().div_ceil(PART_BYTES);
    let parts = body.as_bytes().chunks(PART_BYTES).enumerate();
    parts.map(move |(index, bytes)| {
        [format!("{LABEL}{payer} {hash} {index} {count}\n").as_bytes(), bytes].concat()
    })
}

impl Part {
    /// `None` if the data is not a part.
    pub(crate) fn read(data: &Bytes) -> Result<Option<Self>, Reject> {
        let Some(rest) = data.strip_prefix(LABEL.as_bytes()) else { return Ok(None) };
        let read = || {
            let end = rest.iter().position(|byte| *byte == b'\n')?;
            let [payer, body, index, count] =
                str::from_utf8(&rest[..end]).ok()?.split(' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            // A copy, so that a part does not pin the whole buffer that it was read into.
            let bytes = Bytes::copy_from_slice(&rest[end + 1..]);
            Some(Self {
                payer: payer.parse().ok()?,
                body: body.parse().ok()?,
                index: index.parse().ok()?,
                count: count.parse().ok()?,
                bytes,
            })
        };
        let part = read().filter(|part| part.index < part.count && part.count <= MAX_PARTS);
        part.map(Some).ok_or_else(|| {
            undecodable(format_args!(
                "a part begins `{LABEL}PAYER HASH INDEX COUNT`, with at most {MAX_PARTS} parts"
            ))
        })
    }
}

struct Message {
    /// The link's peer that brought the first part, which is charged for the room.
    bringer: PeerId,
    is_strangers: bool,
    count: usize,
    parts: BTreeMap<usize, Bytes>,
    begun: Instant,
    uses: u8,
}

impl Message {
    /// Room for every part is set aside at once, so that begun messages can always finish.
    fn room(&self) -> usize {
        self.count * stoa_connector::MAX_DATA_BYTES
    }
}

#[derive(Default)]
pub(crate) struct Reassembly(Mutex<HashMap<(PublicKey, Digest), Message>>);

impl Reassembly {
    pub(crate) fn add(&self, incoming: Incoming<'_>, part: Part) -> Result<(), Reject> {
        if !incoming.prepare.amount.is_zero() {
            return Err(invalid("a part carries no money"));
        }
        let mut messages = self.0.lock();
        let key = (part.payer, part.body);
        if !messages.contains_key(&key) {
            let bringer = incoming.link.peer().clone();
            let is_strangers = !incoming.link.is_known();
            let new = Message {
                bringer,
                is_strangers,
                count: part.count,
                parts: BTreeMap::new(),
                begun: Instant::now(),
                uses: 0,
            };
            messages.retain(|_, message| message.begun.elapsed() < MAX_AGE);
            let room_of = |counts: &dyn Fn(&Message) -> bool| {
                messages
                    .values()
                    .chain([&new])
                    .filter(|m| counts(m))
                    .map(Message::room)
                    .sum::<usize>()
            };
            if room_of(&|_| true) > MAX_BYTES
                || room_of(&|message| message.bringer == new.bringer) > MAX_BYTES_PER_PEER
                || room_of(&|message| message.is_strangers) > MAX_BYTES_OF_STRANGERS
            {
                return Err(Reject::new(Code::BUSY, "too many large messages are unfinished"));
            }
            messages.insert(key, new);
        }
        let message = messages.get_mut(&key).filter(|message| message.count == part.count);
        message
            .ok_or_else(|| invalid("the parts disagree on their number"))?
            .parts
            .insert(part.index, part.bytes);
        Ok(())
    }

    pub(crate) async fn event(&self, payer: PublicKey, hash: Digest) -> Result<Event, Reject> {
        // Temporary, because sending the parts again mends it.
        let parts = self
            .use_parts(payer, hash)
            .ok_or_else(|| Reject::new(Code::INTERNAL, "the parts of the body are not all here"))?;
        let decoding = stoa_seams::blocking(move || {
            let body = parts.concat();
            if Digest::of(&[&body]) != hash {
                return Err(invalid("the parts do not have the hash in `body`"));
            }
            stoa_toon::decode(&body).map_err(undecodable)
        });
        decoding.await.map_err(internal)?.inspect_err(|_| self.forget(payer, hash))
    }

    fn use_parts(&self, payer: PublicKey, hash: Digest) -> Option<Vec<Bytes>> {
        let mut messages = self.0.lock();
        let message = messages
            .get_mut(&(payer, hash))
            .filter(|message| message.parts.len() == message.count)?;
        let parts = message.parts.values().cloned().collect();
        message.uses += 1;
        if message.uses == MAX_USES {
            messages.remove(&(payer, hash));
        }
        Some(parts)
    }

    pub(crate) fn forget(&self, payer: PublicKey, hash: Digest) {
        self.0.lock().remove(&(payer, hash));
    }

    pub(crate) fn forget_old(&self) {
        self.0.lock().retain(|_, message| message.begun.elapsed() < MAX_AGE);
    }
}
