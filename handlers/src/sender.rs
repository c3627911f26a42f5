//! Sends one request or push, conditioned so that only its recipient can fulfil it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use stoa_connector::{Code, Connector, MAX_DATA_BYTES, MAX_LIFETIME, Outlay, Prepare, Reject, Way};
use stoa_identity::seal::{Hello, Session};
use stoa_identity::{Digest, Event, PublicKey, SharedKeys, random_nonce};
use stoa_routing::Address;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount};
use stoa_toon::ToonError;
use tokio::time::Instant;

use crate::parts;
use crate::request::{internal, invalid};
use crate::sealing::{self, Seal, Sessions, tampered};
use crate::wire::{Duplicate, Envelope, RefusalKind};

/// Room for the largest envelope: an address, a cursor, a few numbers and a seal.
const ENVELOPE_BYTES: usize = 4096;
/// A whole MiB.
const PARTS_IN_FLIGHT: usize = 40;

/// What a packet says beside its envelope, encoded once for every attempt.
#[derive(Debug, Clone)]
pub struct Payload {
    pub(crate) fields: String,
    /// An event that goes ahead in parts, and its hash.
    large: Option<(Arc<str>, Digest)>,
    /// Raw bytes, which follow the fields after a zero byte.
    attachment: Option<Bytes>,
}

impl Payload {
    /// The most that the fields may take.
    pub(crate) const ROOM: usize = MAX_DATA_BYTES - ENVELOPE_BYTES;

    pub fn of(event: &Event) -> Result<Self, ToonError> {
        let text = stoa_toon::encode(event)?;
        Ok(if text.len() <= Self::ROOM { Self::small(text) } else { Self::large(text) })
    }

    /// For a service whose request is no event.
    pub fn of_record(
        record: &impl Serialize,
        attachment: Option<Bytes>,
    ) -> Result<Self, ToonError> {
        Ok(Self { attachment, ..Self::small(stoa_toon::encode(record)?) })
    }

    /// What it takes of the packet that carries its fields.
    pub fn bytes(&self) -> usize {
        self.fields.len()
    }

    /// Whether it goes ahead in parts.
    pub fn is_large(&self) -> bool {
        self.large.is_some()
    }

    pub(crate) fn small(fields: String) -> Self {
        Self { fields, large: None, attachment: None }
    }

    pub(crate) fn large(event: String) -> Self {
        let hash = Digest::of(&[event.as_bytes()]);
        Self { fields: String::new(), large: Some((event.into(), hash)), attachment: None }
    }
}

/// Whom a packet is for, and how it gets there.
#[derive(Clone, Copy)]
pub struct Addressing<'a> {
    pub way: &'a Way,
    pub to: PublicKey,
    pub destination: &'a Address,
    pub is_sealed: bool,
    /// What a paid packet buys, by which its payment is known should it become pending.
    pub purpose: Option<Digest>,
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

fn prepare(addressing: Addressing<'_>, amount: Amount, condition: Digest, data: Bytes) -> Prepare {
    let expires_at = Clock::system_time() + MAX_LIFETIME;
    let destination = addressing.destination.clone();
    Prepare { amount, expires_at, condition, destination, data }
}

impl Sender {
    pub fn keys(&self) -> &SharedKeys {
        &self.keys
    }

    /// Sends a large payload's parts. Does nothing for a small one.
    pub async fn send_parts(
        &self,
        addressing: Addressing<'_>,
        payload: &Payload,
    ) -> Result<(), Rejected> {
        let Some((body, hash)) = &payload.large else { return Ok(()) };
        let parts: Vec<_> = parts::split(self.keys.own().public_key(), *hash, body).collect();
        let sends = stream::iter(parts)
            .map(|part| self.send_data(addressing, None, Amount::ZERO, part.into()));
        sends.buffer_unordered(PARTS_IN_FLIGHT).try_for_each(|_| std::future::ready(Ok(()))).await
    }

    /// Sends a payload whose parts have gone ahead. Fills in `payer`, `nonce`, `relayed` and `body`.
    pub async fn send(
        &self,
        addressing: Addressing<'_>,
        amount: Amount,
        payload: &Payload,
        envelope: Envelope,
    ) -> Result<Bytes, Rejected> {
        let envelope = Envelope {
            relayed: envelope.relayed && addressing.way.link.peer().key() != Some(addressing.to),
            body: payload.large.as_ref().map(|(_, hash)| *hash),
            ..envelope
        };
        let mut data =
            stoa_toon::join(self.encode_as_payer(envelope)?, &payload.fields).into_bytes();
        if let Some(attachment) = &payload.attachment {
            data.push(0);
            data.extend_from_slice(attachment);
        }
        self.send_data(addressing, None, amount, data.into()).await
    }

    pub(crate) async fn send_unpaid(
        &self,
        addressing: Addressing<'_>,
        payload: &Payload,
        envelope: Envelope,
    ) -> Result<Bytes, Rejected> {
        self.send_parts(addressing, payload).await?;
        self.send(addressing, Amount::ZERO, payload, envelope).await
    }

    /// Pays an agent out of its own prepaid credit here.
    pub(crate) async fn refund(
        &self,
        addressing: Addressing<'_>,
        amount: Amount,
        envelope: Envelope,
    ) -> Result<(), Reject> {
        let account = Account::Prepaid(addressing.to);
        let data = self.encode_as_payer(envelope)?;
        match self.send_data(addressing, Some(account), amount, data.into()).await {
            Err(Rejected { reject, was_paid: false, .. }) => Err(reject),
            _ => Ok(()),
        }
    }

    fn encode_as_payer(&self, envelope: Envelope) -> Result<String, Reject> {
        let payer = Some(self.keys.own().public_key());
        let nonce = Some(random_nonce());
        stoa_toon::encode(&Envelope { payer, nonce, ..envelope }).map_err(invalid)
    }

    async fn session(&self, addressing: Addressing<'_>) -> Result<Arc<Session>, Reject> {
        if let Some(session) = self.sessions.with(&addressing.to) {
            return Ok(session);
        }
        let _turn = self.sessions.turn_to_greet(addressing.to).await;
        if let Some(session) = self.sessions.with(&addressing.to) {
            return Ok(session);
        }
        let (hello, message) =
            Hello::new(addressing.to).ok_or_else(|| internal("no session could be begun"))?;
        let (data, fulfillment) = sealing::hello(&message);
        let packet = prepare(addressing, Amount::ZERO, Digest::of(&[fulfillment.as_bytes()]), data);
        let answer = self
            .connector
            .send(addressing.way, packet)
            .await
            .map_err(|reject| sealing::unless_forged(reject, false))?;
        let session = Arc::new(hello.finish(&answer.data).ok_or_else(tampered)?);
        self.sessions.keep(addressing.to, &session);
        Ok(session)
    }

    /// From this agent's own spending, unless `account` says otherwise.
    async fn send_data(
        &self,
        addressing: Addressing<'_>,
        account: Option<Account>,
        amount: Amount,
        data: Bytes,
    ) -> Result<Bytes, Rejected> {
        let attempt = || self.send_once(addressing, account.clone(), amount, data.clone());
        let sent_at = Instant::now();
        match attempt().await {
            Err(first)
                if addressing.is_sealed
                    && self.sessions.forget_if_unknown(&addressing.to, &first.reject, sent_at) =>
            {
                Box::pin(attempt()).await
            }
            reply => reply,
        }
    }

    async fn send_once(
        &self,
        addressing: Addressing<'_>,
        account: Option<Account>,
        amount: Amount,
        mut data: Bytes,
    ) -> Result<Bytes, Rejected> {
        let mut seal = None;
        if addressing.is_sealed {
            let sealed = Seal::request(self.session(addressing).await?, &data)
                .map(|(seal, data)| (Some(seal), data));
            (seal, data) = sealed.ok_or_else(|| invalid("the request is too large to seal"))?;
        }
        let secret = self
            .keys
            .with(&addressing.to)
            .map_err(invalid)?
            .packet(addressing.destination.as_str(), &data);
        let packet = prepare(addressing, amount, secret.condition(), data);
        let outlay = Outlay { account, purpose: addressing.purpose };
        let reply = self.connector.send_from(outlay, addressing.way, packet).await;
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
