//! Sends one request or push, conditioned so that only its recipient can fulfil it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use stoa_connector::{Code, Connector, MAX_DATA_BYTES, MAX_LIFETIME, Prepare, Reject, Way};
use stoa_identity::seal::{Hello, Session};
use stoa_identity::{Digest, Event, PublicKey, SharedKeys, random_nonce};
use stoa_routing::Address;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount};
use stoa_toon::ToonError;

use crate::parts;
use crate::request::{internal, invalid};
use crate::sealing::{self, Seal, Sessions, tampered};
use crate::wire::{Duplicate, Envelope, RefusalKind};

/// Room for the largest envelope: an address, a cursor, a few numbers and a seal.
const ENVELOPE_BYTES: usize = 4096;
const PARTS_IN_FLIGHT: usize = 16;

/// What a packet says beside its envelope, encoded once for every attempt.
#[derive(Debug, Clone)]
pub struct Letter {
    pub(crate) fields: String,
    /// An event that goes ahead in parts, and its hash.
    large: Option<(String, Digest)>,
}

impl Letter {
    /// The most that the fields may take.
    pub(crate) const ROOM: usize = MAX_DATA_BYTES - ENVELOPE_BYTES;

    pub fn of(event: &Event) -> Result<Self, ToonError> {
        let text = stoa_toon::encode(event)?;
        Ok(if text.len() <= Self::ROOM { Self::small(text) } else { Self::large(text) })
    }

    pub(crate) fn small(fields: String) -> Self {
        Self { fields, large: None }
    }

    pub(crate) fn large(event: String) -> Self {
        let hash = Digest::of(&[event.as_bytes()]);
        Self { fields: String::new(), large: Some((event, hash)) }
    }
}

/// Whom a packet is for, and how it gets there.
#[derive(Clone, Copy)]
pub struct Course<'a> {
    pub way: &'a Way,
    pub to: PublicKey,
    pub destination: &'a Address,
    pub is_sealed: bool,
}

#[derive(Debug, Clone)]
pub struct Rejected {
    pub reject: Reject,
    /// It says `duplicate:`, and the recipient itself said so.
    pub is_duplicate: bool,
    /// It was fulfilled, and a hop then spoilt the answer.
    pub was_paid: bool,
}

impl From<Reject> for Rejected {
    fn from(reject: Reject) -> Self {
        Self { reject, is_duplicate: false, was_paid: false }
    }
}

#[derive(Clone)]
pub struct Sender {
    pub(crate) connector: Arc<Connector>,
    pub(crate) keys: Arc<SharedKeys>,
    pub(crate) sessions: Arc<Sessions>,
}

fn prepare(course: Course<'_>, amount: Amount, condition: Digest, data: Bytes) -> Prepare {
    let expires_at = Clock::system_time() + MAX_LIFETIME;
    let destination = course.destination.clone();
    Prepare { amount, expires_at, condition, destination, data }
}

impl Sender {
    pub fn keys(&self) -> &SharedKeys {
        &self.keys
    }

    /// Sends a large letter's parts. Does nothing for a small one.
    pub async fn send_parts(&self, course: Course<'_>, letter: &Letter) -> Result<(), Rejected> {
        let Some((body, hash)) = &letter.large else { return Ok(()) };
        let parts: Vec<_> = parts::split(self.keys.own().public_key(), *hash, body).collect();
        let sends =
            stream::iter(parts).map(|part| self.send_data(course, None, Amount::ZERO, part.into()));
        sends.buffer_unordered(PARTS_IN_FLIGHT).try_for_each(|_| std::future::ready(Ok(()))).await
    }

    /// Sends a letter whose parts have gone ahead. Fills in `payer`, `nonce`, `relayed` and `body`.
    pub async fn send(
        &self,
        course: Course<'_>,
        amount: Amount,
        letter: &Letter,
        envelope: Envelope,
    ) -> Result<Bytes, Rejected> {
        let envelope = Envelope {
            relayed: envelope.relayed && course.way.link.peer().key() != Some(course.to),
            body: letter.large.as_ref().map(|(_, hash)| *hash),
            ..envelope
        };
        let data = stoa_toon::join(self.signed_off(envelope)?, &letter.fields);
        self.send_data(course, None, amount, data.into()).await
    }

    pub(crate) async fn send_unpaid(
        &self,
        course: Course<'_>,
        letter: &Letter,
        envelope: Envelope,
    ) -> Result<Bytes, Rejected> {
        self.send_parts(course, letter).await?;
        self.send(course, Amount::ZERO, letter, envelope).await
    }

    /// Pays an agent out of its own prepaid credit here.
    pub(crate) async fn refund(
        &self,
        course: Course<'_>,
        amount: Amount,
        envelope: Envelope,
    ) -> Result<(), Reject> {
        let account = Account::Prepaid(course.to);
        let data = self.signed_off(envelope)?;
        match self.send_data(course, Some(account), amount, data.into()).await {
            Err(Rejected { reject, was_paid: false, .. }) => Err(reject),
            _ => Ok(()),
        }
    }

    fn signed_off(&self, envelope: Envelope) -> Result<String, Reject> {
        let payer = Some(self.keys.own().public_key());
        let nonce = Some(random_nonce());
        stoa_toon::encode(&Envelope { payer, nonce, ..envelope }).map_err(invalid)
    }

    async fn session(&self, course: Course<'_>) -> Result<Arc<Session>, Reject> {
        if let Some(session) = self.sessions.with(&course.to) {
            return Ok(session);
        }
        let (hello, message) =
            Hello::new(course.to).ok_or_else(|| internal("no session could be begun"))?;
        let (data, fulfillment) = sealing::hello(&message);
        let packet = prepare(course, Amount::ZERO, Digest::of(&[fulfillment.as_bytes()]), data);
        let answer = self
            .connector
            .send(course.way, packet)
            .await
            .map_err(|reject| sealing::unless_forged(reject, false))?;
        let session = Arc::new(hello.finish(&answer.data).ok_or_else(tampered)?);
        self.sessions.keep(course.to, &session);
        Ok(session)
    }

    /// From this agent's own spending, unless `account` says otherwise.
    async fn send_data(
        &self,
        course: Course<'_>,
        account: Option<Account>,
        amount: Amount,
        data: Bytes,
    ) -> Result<Bytes, Rejected> {
        let attempt = || self.send_once(course, account.clone(), amount, data.clone());
        match attempt().await {
            Err(first)
                if course.is_sealed
                    && self.sessions.forget_if_unknown(&course.to, &first.reject) =>
            {
                Box::pin(attempt()).await
            }
            reply => reply,
        }
    }

    async fn send_once(
        &self,
        course: Course<'_>,
        account: Option<Account>,
        amount: Amount,
        mut data: Bytes,
    ) -> Result<Bytes, Rejected> {
        let mut seal = None;
        if course.is_sealed {
            let sealed = Seal::request(self.session(course).await?, &data)
                .map(|(seal, data)| (Some(seal), data));
            (seal, data) = sealed.ok_or_else(|| invalid("the request is too large to seal"))?;
        }
        let secret =
            self.keys.with(&course.to).map_err(invalid)?.packet(course.destination.as_str(), &data);
        let packet = prepare(course, amount, secret.condition(), data);
        let reply = match account {
            Some(account) => self.connector.send_from(account, course.way, packet).await,
            None => self.connector.send(course.way, packet).await,
        };
        let reject = match (reply, seal) {
            (Ok(fulfill), None) => return Ok(fulfill.data),
            (Ok(fulfill), Some(seal)) => {
                return seal
                    .open(&fulfill.data)
                    .ok_or_else(|| Rejected { was_paid: true, ..tampered().into() });
            }
            (Err(reject), None) => reject,
            (Err(reject), Some(seal)) => seal.read_refusal(reject, !amount.is_zero()),
        };
        let is_duplicate = reject.code == Code::APPLICATION
            && RefusalKind::of(&reject.message) == Some(RefusalKind::Duplicate)
            && stoa_toon::decode(&reject.data)
                .is_ok_and(|Duplicate { proof }| proof == secret.duplicate_proof());
        Err(Rejected { is_duplicate, ..reject.into() })
    }
}
