//! What a stranger asks for, and the job that is made of it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::json;
use stoa_handlers::wire::file_tag;
use stoa_handlers::{DirectJob, HandlerError};
use stoa_identity::{Digest, Draft, PublicKey, VerifiedEvent};
use stoa_market::Selector;
use stoa_runtime::config::MAX_TEXT_BYTES;
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::Amount;
use stoa_spool::{Chunks, FileRef, Held, SpoolError};
use stoa_trade::OpenOffer;

use super::WebSeller;
use super::body::{broke_off, discard};
use super::failure::Failure;

pub(super) const MAX_PARAMS: usize = 64;

/// Who pays for a free job that came with no payment.
pub(super) fn nobody() -> PublicKey {
    PublicKey::of_wallet([0; 20])
}

pub(super) enum Input {
    Text(String),
    /// Its bytes are read only once somebody is there to pay. The lock only makes them `Sync`.
    File {
        media_type: String,
        chunks: Mutex<Option<Chunks>>,
    },
}

impl Input {
    pub(super) fn file(media_type: &str, start: Vec<u8>, rest: Option<Chunks>) -> Self {
        let chunks = stream::iter([Ok(start.into())]).chain(stream::iter(rest).flatten());
        Self::File { media_type: media_type.into(), chunks: Some(chunks.boxed()).into() }
    }
}

pub(super) struct Order {
    /// The capability, as it was asked for.
    pub(super) name: String,
    /// `None` if it is not on offer now. A job that was paid for outlasts its offer.
    pub(super) offer: Option<OpenOffer>,
    pub(super) params: Vec<(String, String)>,
    pub(super) input: Input,
    /// Whether its buyer reads the output as it comes.
    pub(super) streams: bool,
    /// For how long work is done before it is paid for.
    pub(super) patience: Duration,
}

/// An order's input, once all of it is here.
pub(super) struct Received {
    file: Option<(FileRef, Arc<Held>)>,
    /// The hash of the whole order.
    pub(super) fingerprint: Digest,
}

impl Order {
    pub(super) fn offer(&self) -> Result<&OpenOffer, Failure> {
        self.offer
            .as_ref()
            .ok_or_else(|| Failure::NotFound(format!("{:.200} is not on offer", self.name)))
    }

    /// Reads a file that will not be used.
    pub(super) async fn discard_input(&mut self) {
        let most = self.offer.as_ref().map_or(0, |it| it.offer.max_input_bytes);
        if let Input::File { chunks, .. } = &mut self.input
            && let Some(chunks) = chunks.get_mut().take()
        {
            discard(chunks, most).await;
        }
    }

    fn draft(&self, file: Option<&FileRef>) -> Result<Draft, Failure> {
        let offer = self.offer()?;
        let text = match &self.input {
            Input::Text(text) => text.as_str(),
            Input::File { .. } => "",
        };
        let mut draft = Draft::new(offer.kind, text)
            .tag(["cap", &offer.id.to_string()])
            .tag(file_tag::IF_NEEDED);
        draft.tags.extend(file.map(|file| file.to_tag(file_tag::INPUT).into()));
        Ok(self.params.iter().fold(draft, |draft, (name, value)| draft.tag(["param", name, value])))
    }
}

impl WebSeller {
    pub(super) fn order(
        &self,
        name: &str,
        params: Vec<(String, String)>,
        input: Input,
    ) -> Result<Order, Failure> {
        if params.len() > MAX_PARAMS {
            return Err(Failure::Invalid(format!("a job has at most {MAX_PARAMS} parameters")));
        }
        Ok(Order {
            name: name.into(),
            offer: self.offers.open_offer(name),
            params,
            input,
            streams: false,
            patience: self.live.load().limits.job_wait.duration().unwrap_or(Duration::MAX),
        })
    }

    /// By a key that stands for the payer here alone, so that a stranger's words are never this agent's.
    /// As that key is secret, nobody can work out a job's id.
    fn signed_for(&self, payer: PublicKey, draft: Draft) -> VerifiedEvent {
        self.provider.sender().keys().stand_in_for(payer.as_bytes()).sign(draft)
    }

    /// The most that the order costs. One whose input is wrong is refused.
    pub(super) fn price_of(&self, order: &Order) -> Result<Amount, Failure> {
        match order.input {
            Input::File { .. } => Ok(order.offer()?.price),
            Input::Text(_) => {
                let event = self.signed_for(nobody(), order.draft(None)?);
                Ok(self.provider.quote_direct(event, nobody())?)
            }
        }
    }

    /// Spools the order's file, if it has one. Strangers' files leave half of the spool free.
    pub(super) async fn receive(&self, order: &mut Order) -> Result<Received, Failure> {
        let most = order.offer.as_ref().map_or(u64::MAX, |it| it.offer.max_input_bytes);
        let spool = self.provider.spool();
        let (file, input) = match &mut order.input {
            Input::Text(text) if text.len() as u64 > MAX_TEXT_BYTES => {
                return Err(Failure::TooLarge(MAX_TEXT_BYTES, "what a text may be"));
            }
            Input::Text(text) => (None, json!(Digest::of(&[text.as_bytes()]))),
            Input::File { media_type, chunks } => {
                let name = Digest::from_bytes(rand::random());
                let chunks = stream::iter(chunks.get_mut().take()).flatten();
                let writing =
                    spool.write(Some(name), media_type, chunks, most.min(spool.room_below_half()));
                let (file, held) = writing.await.map_err(|error| match error {
                    SpoolError::TooLarge(limit) if limit == most => {
                        Failure::TooLarge(most, "the offer's max_input_bytes")
                    }
                    SpoolError::TooLarge(_) => {
                        Failure::Busy("the agent has no room for the file now".into())
                    }
                    SpoolError::Source(error) => broke_off(&error),
                    other => HandlerError::from(other).into(),
                })?;
                let named = json!(file);
                (Some((file, held)), named)
            }
        };
        let name = Selector::parse(&order.name).map_or(order.name.clone(), |it| it.prefix);
        let fingerprint = Digest::of(&[json!([name, order.params, input]).to_string().as_bytes()]);
        Ok(Received { file, fingerprint })
    }

    /// The same order with the same `nonce` and time is the same job.
    pub(super) async fn admit_job(
        &self,
        order: &Order,
        received: Received,
        payer: PublicKey,
        nonce: &str,
        asked_at: Option<Timestamp>,
    ) -> Result<DirectJob, Failure> {
        let (file, held) = received.file.unzip();
        let draft = order.draft(file.as_ref())?.tag(["request_id", nonce]);
        let event = self.signed_for(payer, draft.at(asked_at.unwrap_or_else(Clock::now).seconds()));
        Ok(self.provider.admit_direct(event, payer, held, order.streams).await?)
    }
}
