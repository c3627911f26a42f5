//! Packets that no hop can read or alter: the sessions at each end, and what goes inside the seal.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;
use stoa_connector::{Code, Fulfill, Packet, Prepare, Reject, Served};
use stoa_identity::seal::{Session, SessionId};
use stoa_identity::{Digest, Keys, PublicKey};
use tokio::time::Instant;

use crate::request::{internal, undecodable};

/// Neither can begin UTF-8, so no plain request is mistaken for one.
const HELLO: u8 = 0xFE;
const SEALED: u8 = 0xFF;
/// An answer begins with its request's nonce, so that it answers no other.
const NONCE_BYTES: usize = 8;
/// The most that a seal adds to a FULFILL's data.
pub(crate) const ANSWER_OVERHEAD: usize = Session::OVERHEAD + NONCE_BYTES;
const UNKNOWN_SESSION: &str = "the sealed session is not known here";
const MAX_SESSIONS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// A caller's. Its keys are of use to a thief only for as long as they are kept.
const LIFETIME: Duration = Duration::from_secs(600);

const GREETING_PATIENCE: Duration = Duration::from_secs(1);

type Table<Key> = Mutex<LruCache<Key, (Arc<Session>, Instant)>>;

pub(crate) struct Sessions {
    begun: Table<PublicKey>,
    accepted: Table<SessionId>,
    /// For each agent that is being greeted, the turn to do so.
    greetings: Mutex<HashMap<PublicKey, Weak<tokio::sync::Mutex<()>>>>,
}

impl Default for Sessions {
    fn default() -> Self {
        Self {
            begun: LruCache::sparse(MAX_SESSIONS).into(),
            accepted: LruCache::sparse(MAX_SESSIONS).into(),
            greetings: Mutex::default(),
        }
    }
}

/// One sealed request, to which one answer belongs.
pub struct Seal {
    session: Arc<Session>,
    nonce: [u8; NONCE_BYTES],
}

/// A hello's data, and its fulfillment, which guards no money.
pub fn hello(message: &[u8]) -> (Bytes, Digest) {
    let data = [&[HELLO], message].concat();
    let fulfillment = Digest::of(&[&data]);
    (data.into(), fulfillment)
}

impl Sessions {
    pub(crate) fn with(&self, agent: &PublicKey) -> Option<Arc<Session>> {
        let known = self.begun.lock().get(agent).cloned();
        known.filter(|(_, since)| since.elapsed() < LIFETIME).map(|(session, _)| session)
    }

    pub(crate) fn keep(&self, agent: PublicKey, session: &Arc<Session>) {
        self.begun.lock().put(agent, (session.clone(), Instant::now()));
    }

    /// Lets requests that leave side by side share one hello. None waits long for another's, which
    /// may have gone a way that is silent.
    pub(crate) async fn turn_to_greet(&self, agent: PublicKey) -> impl Sized + use<> {
        let turn = {
            let mut all = self.greetings.lock();
            all.retain(|_, turn| turn.strong_count() > 0);
            let turn = all.get(&agent).and_then(Weak::upgrade).unwrap_or_default();
            all.insert(agent, Arc::downgrade(&turn));
            turn
        };
        tokio::time::timeout(GREETING_PATIENCE, turn.lock_owned()).await
    }

    /// Says whether the refusal, of a request that left at `sent_at`, is one that a new session mends.
    pub(crate) fn forget_if_unknown(
        &self,
        agent: &PublicKey,
        reject: &Reject,
        sent_at: Instant,
    ) -> bool {
        let is_unknown = reject.message == UNKNOWN_SESSION;
        let mut begun = self.begun.lock();
        if is_unknown && begun.peek(agent).is_some_and(|(_, since)| *since <= sent_at) {
            begun.pop(agent);
        }
        is_unknown
    }

    pub(crate) fn forget_old(&self) {
        let kept = LIFETIME + stoa_connector::MAX_LIFETIME;
        self.begun.lock().retain(|_, (_, since)| since.elapsed() < LIFETIME);
        self.accepted.lock().retain(|_, (_, since)| since.elapsed() < kept);
    }

    /// `None` if the packet is no hello.
    pub(crate) fn answer_hello(
        &self,
        keys: &Keys,
        prepare: &Prepare,
    ) -> Option<Result<Served, Reject>> {
        let message = prepare.data.strip_prefix(&[HELLO])?;
        let (_, fulfillment) = hello(message);
        let is_sound =
            prepare.amount.is_zero() && prepare.condition == Digest::of(&[fulfillment.as_bytes()]);
        let Some((session, answer)) = is_sound.then(|| Session::accept(keys, message)).flatten()
        else {
            return Some(Err(undecodable(
                "a hello has no amount, one key, and its own hash as its fulfillment",
            )));
        };
        self.accepted.lock().put(session.id(), (session.into(), Instant::now()));
        Some(Ok(Fulfill { fulfillment, data: answer.into() }.into()))
    }

    /// `None` if the data is not sealed.
    pub(crate) fn open(&self, data: &[u8]) -> Result<Option<(Seal, Bytes)>, Reject> {
        let Some(rest) = data.strip_prefix(&[SEALED]) else { return Ok(None) };
        let broken = || undecodable("the seal is broken");
        let (id, sealed) = rest.split_first_chunk().ok_or_else(broken)?;
        let known = self.accepted.lock().get::<SessionId>(id).cloned();
        let (session, _) = known.ok_or_else(|| Reject::new(Code::INTERNAL, UNKNOWN_SESSION))?;
        let (inside, nonce) =
            session.open(sealed).zip(sealed.first_chunk().copied()).ok_or_else(broken)?;
        Ok(Some((Seal { session, nonce }, inside.into())))
    }
}

impl Seal {
    /// With the packet's data.
    pub fn request(session: Arc<Session>, inside: &[u8]) -> Option<(Self, Bytes)> {
        let sealed = session.seal(inside)?;
        let data = [&[SEALED], &session.id()[..], &sealed].concat();
        Some((Self { session, nonce: *sealed.first_chunk()? }, data.into()))
    }

    fn close(&self, inside: &[u8]) -> Result<Bytes, Reject> {
        let sealed = self.session.seal(&[&self.nonce, inside].concat());
        sealed.map(Bytes::from).ok_or_else(|| internal("an answer is too large to seal"))
    }

    /// What is inside a FULFILL's data, unless it was altered.
    pub fn open(&self, data: &[u8]) -> Option<Bytes> {
        let inside = Bytes::from(self.session.open(data)?);
        inside.starts_with(&self.nonce).then(|| inside.slice(NONCE_BYTES..))
    }

    /// A refusal keeps its code outside, as hops act on that.
    pub(crate) fn answer(&self, outcome: Result<Served, Reject>) -> Result<Served, Reject> {
        match outcome {
            Ok(mut served) => {
                served.fulfill.data = self.close(&served.fulfill.data)?;
                Ok(served)
            }
            Err(reject) => {
                let code = reject.code;
                let inside = Packet::Reply(Err(reject)).encode().map_err(internal)?;
                Err(Reject::new(code, "sealed").with_data(self.close(&inside)?))
            }
        }
    }

    /// The recipient's own refusal, or else a hop's.
    pub(crate) fn read_refusal(&self, outer: Reject, was_paid: bool) -> Reject {
        if let Some(Ok(Packet::Reply(Err(inner)))) = self.open(&outer.data).map(Packet::decode) {
            return Reject { triggered_by: outer.triggered_by, ..inner };
        }
        unless_forged(outer, was_paid)
    }
}

/// A hop may say that it cannot carry a packet, but may give neither a quote nor a verdict.
pub(crate) fn unless_forged(unsealed: Reject, was_paid: bool) -> Reject {
    match unsealed.code {
        _ if unsealed.is_daily_cap => unsealed,
        Code::INVALID_AMOUNT | Code::INSUFFICIENT_DESTINATION_AMOUNT | Code::APPLICATION => {
            tampered()
        }
        Code::INSUFFICIENT_SOURCE_AMOUNT if !was_paid => tampered(),
        _ => unsealed,
    }
}

pub(crate) fn tampered() -> Reject {
    Reject::new(Code::BAD_REQUEST, "the answer was altered or made up on the way")
}
