//! Sends one request or push, conditioned so that only its recipient can fulfil it.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use stoa_connector::{Code, Connector, MAX_DATA_BYTES, MAX_LIFETIME, Prepare, Reject, Way};
use stoa_identity::{Digest, Event, PacketSecret, PublicKey, SharedKeys, random_nonce};
use stoa_routing::Address;
use stoa_settlement::{Account, Amount};
use stoa_toon::ToonError;

use crate::parts;
use crate::request::invalid;
use crate::wire::{Duplicate, Envelope};

/// Room for the largest envelope: an address, a cursor and a few numbers.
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

#[derive(Debug, Clone)]
pub struct Rejected {
    pub reject: Reject,
    /// It says `duplicate:`, and the recipient itself said so.
    pub is_duplicate: bool,
}

impl From<Reject> for Rejected {
    fn from(reject: Reject) -> Self {
        Self { reject, is_duplicate: false }
    }
}

#[derive(Clone)]
pub struct Sender {
    pub(crate) connector: Arc<Connector>,
    pub(crate) keys: Arc<SharedKeys>,
}

impl Sender {
    pub fn keys(&self) -> &SharedKeys {
        &self.keys
    }

    /// Sends a large letter's parts. Does nothing for a small one.
    pub async fn send_parts(
        &self,
        way: &Way,
        to: &PublicKey,
        destination: &Address,
        letter: &Letter,
    ) -> Result<(), Rejected> {
        let Some((body, hash)) = &letter.large else { return Ok(()) };
        let parts: Vec<_> = parts::split(self.keys.own().public_key(), *hash, body).collect();
        let sends = stream::iter(parts)
            .map(|part| self.send_data(way, to, destination, Amount::ZERO, part.into()));
        sends.buffer_unordered(PARTS_IN_FLIGHT).try_for_each(|_| std::future::ready(Ok(()))).await
    }

    /// Sends a letter whose parts have gone ahead. Fills in `payer`, `nonce`, `relayed` and `body`.
    pub async fn send(
        &self,
        way: &Way,
        to: &PublicKey,
        destination: &Address,
        amount: Amount,
        letter: &Letter,
        envelope: Envelope,
    ) -> Result<Bytes, Rejected> {
        let envelope = Envelope {
            payer: Some(self.keys.own().public_key()),
            nonce: Some(random_nonce()),
            relayed: envelope.relayed && way.link.peer().key() != Some(*to),
            body: letter.large.as_ref().map(|(_, hash)| *hash),
            ..envelope
        };
        let data = stoa_toon::join(stoa_toon::encode(&envelope).map_err(invalid)?, &letter.fields);
        self.send_data(way, to, destination, amount, data.into()).await
    }

    /// Pays an agent out of its own prepaid credit here.
    pub(crate) async fn refund(
        &self,
        way: &Way,
        to: &PublicKey,
        destination: &Address,
        amount: Amount,
        envelope: Envelope,
    ) -> Result<(), Reject> {
        let envelope = Envelope {
            payer: Some(self.keys.own().public_key()),
            nonce: Some(random_nonce()),
            ..envelope
        };
        let data = stoa_toon::encode(&envelope).map_err(invalid)?;
        let (prepare, _) = self.conditioned(to, destination, amount, data.into())?;
        self.connector.send_from(Account::Prepaid(*to), way, prepare).await.map(drop)
    }

    fn conditioned(
        &self,
        to: &PublicKey,
        destination: &Address,
        amount: Amount,
        data: Bytes,
    ) -> Result<(Prepare, PacketSecret), Reject> {
        let secret = self.keys.with(to).map_err(invalid)?.packet(destination.as_str(), &data);
        let (expires_at, condition) = (SystemTime::now() + MAX_LIFETIME, secret.condition());
        Ok((
            Prepare { amount, expires_at, condition, destination: destination.clone(), data },
            secret,
        ))
    }

    pub(crate) async fn send_whole(
        &self,
        way: &Way,
        to: &PublicKey,
        destination: &Address,
        amount: Amount,
        letter: &Letter,
        envelope: Envelope,
    ) -> Result<Bytes, Rejected> {
        self.send_parts(way, to, destination, letter).await?;
        self.send(way, to, destination, amount, letter, envelope).await
    }

    async fn send_data(
        &self,
        way: &Way,
        to: &PublicKey,
        destination: &Address,
        amount: Amount,
        data: Bytes,
    ) -> Result<Bytes, Rejected> {
        let (prepare, secret) = self.conditioned(to, destination, amount, data)?;
        self.connector.send(way, prepare).await.map(|fulfill| fulfill.data).map_err(|reject| {
            let is_duplicate = reject.code == Code::APPLICATION
                && reject.message.starts_with("duplicate:")
                && stoa_toon::decode(&reject.data)
                    .is_ok_and(|Duplicate { proof }| proof == secret.duplicate_proof());
            Rejected { reject, is_duplicate }
        })
    }
}
