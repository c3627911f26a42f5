//! Sending an envelope through a broker, and fetching the mail that it holds.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::did::{Binding, Did};
use stoa_identity::{Digest, Draft, kind};
use stoa_market::ainp::{Envelope, MAX_ENVELOPE_BYTES, MessageType};
use stoa_runtime::{Mode, Result};
use stoa_settlement::Amount;
use tokio::time::{sleep, timeout};

use super::IntentState;
use crate::ainp::broker::{Ask, Delivery, Source};
use crate::ainp::{now_ms, refusal};
use crate::client::garbled;
use crate::{Agent, Client, Side};

/// The errand of taking the intents that an advertisement brings.
pub(super) const ADVERT: &str = "advert";
const RETRY: Duration = Duration::from_millis(500);
const READVERTISE_INTERVAL: Duration = Duration::from_secs(3600);

impl Client {
    fn is_own_broker(&self) -> bool {
        self.provider() == self.agent().public_key()
    }

    /// A price in escrow is only a broker's word, so work is done for none but those that were chosen.
    pub(super) fn sells_here(&self) -> bool {
        let errands = self.agent().core.ainp.party.errands.lock();
        self.is_own_broker()
            || errands.get(&self.provider()).is_some_and(|all| all.contains_key(ADVERT))
    }

    async fn ask_broker(&self, ask: Ask) -> Result<(Value, Amount)> {
        let binding = json!(Binding::new(self.agent().keys(), &self.agent().signer(None)?.key));
        let (answer, paid) = self
            .ask_desk(
                Draft::new(kind::AINP, json!(ask).to_string())
                    .tag(["binding", &binding.to_string()]),
            )
            .await?;
        Ok((serde_json::from_str(&answer.content).map_err(garbled)?, paid))
    }

    pub(super) async fn broker_did(&self) -> Result<Did> {
        match self.is_own_broker() {
            true => self.agent().ainp_did(),
            false => {
                Did::deserialize(&self.clone().max(0).ask_broker(Ask::Hello {}).await?.0["did"])
                    .map_err(garbled)
            }
        }
    }

    /// Gives the broker's own answer, if it has one, and what was paid in packets.
    pub(super) async fn post(&self, envelope: Envelope) -> Result<(Option<Envelope>, Amount)> {
        if self.is_own_broker() {
            return Ok((
                self.agent().receive(&envelope, Source::Here).await.map_err(refusal)?,
                Amount::ZERO,
            ));
        }
        let (answer, paid) = self.ask_broker(Ask::Send(envelope)).await?;
        Ok((Deserialize::deserialize(&answer["reply"]).map_err(garbled)?, paid))
    }

    async fn fetch_letter(
        &self,
        taken: Option<Digest>,
    ) -> Result<Option<(Delivery, Result<Envelope>)>> {
        let mut answer = self.ask_broker(Ask::Mail { taken }).await?.0;
        let Some(delivery): Option<Delivery> =
            Deserialize::deserialize(&answer["delivery"]).map_err(garbled)?
        else {
            return Ok(None);
        };
        let mut text = String::new();
        loop {
            let piece = answer["piece"]["text"].as_str().unwrap_or_default();
            text.push_str(piece);
            if answer["piece"]["more"] != true
                || piece.is_empty()
                || text.len() > MAX_ENVELOPE_BYTES
            {
                let checking = async {
                    let envelope = Envelope::from_json(&text)?;
                    self.agent().check_signature(&envelope).await.map(|()| envelope)
                };
                return Ok(Some((delivery, checking.await.map_err(refusal))));
            }
            answer = self.ask_broker(Ask::Piece { name: delivery.name, from: text.len() }).await?.0;
        }
    }

    /// Has this broker's mail fetched until a time, or until [`Self::expect_no_more`].
    pub(super) fn expect_mail(&self, about: &str, until: u64) {
        if self.is_own_broker() {
            return;
        }
        let mut errands = self.agent().core.ainp.party.errands.lock();
        let begin = || {
            self.agent().core.tasks.spawn("fetch mail", self.for_task().max(0).fetch_mail());
            Default::default()
        };
        errands.entry(self.provider()).or_insert_with(begin).insert(about.into(), until);
    }

    pub(super) fn expect_no_more(&self, about: &str) {
        self.agent()
            .core
            .ainp
            .party
            .errands
            .lock()
            .get_mut(&self.provider())
            .map(|errands| errands.remove(about));
    }

    fn has_errands(&self) -> bool {
        let mut all = self.agent().core.ainp.party.errands.lock();
        let key = self.provider();
        all.get_mut(&key)
            .into_iter()
            .for_each(|errands| errands.retain(|_, until| *until > now_ms()));
        let has_some = all.get(&key).is_some_and(|errands| !errands.is_empty());
        has_some || all.remove(&key).is_none()
    }

    async fn fetch_mail(self) {
        let mut taken = None;
        while taken.is_some() || self.has_errands() {
            match self.fetch_letter(taken.take()).await {
                // One that cannot be read is taken too, or it would stop all that come after.
                Ok(Some((delivery, envelope))) => {
                    let name = delivery.name;
                    let is_kept = match envelope {
                        Ok(envelope) => self.take_letter(delivery, envelope).await.is_ok(),
                        Err(_) => true,
                    };
                    taken = is_kept.then_some(name);
                }
                Ok(None) => {}
                Err(_) => sleep(RETRY).await,
            }
            if taken.is_none() {
                sleep(RETRY / 50).await;
            }
        }
    }

    /// Returns once it is on disk, if it has to be.
    async fn take_letter(&self, delivery: Delivery, letter: Envelope) -> Result<()> {
        match letter.kind {
            MessageType::Intent => self.take_intent(delivery, letter).await,
            MessageType::Result | MessageType::Error => self.take_answer(letter).await,
            MessageType::Negotiate => {
                self.take_proposal(&letter);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

impl Agent {
    async fn fetch_own_mail(self) {
        let here = self.local();
        loop {
            let taking = async {
                let (delivery, letter) = self.next_own_letter().await.map_err(refusal)?;
                let name = delivery.name;
                here.take_letter(delivery, letter).await?;
                self.note_taken(&self.ainp_did()?, name).await.map_err(refusal)
            };
            if taking.await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    async fn keep_advertising(self, index: String) {
        let mut wares = self.core.ainp.party.wares.subscribe();
        let mut last_error = None;
        loop {
            let error = async { self.client(&index).await?.advertise().await }.await.err();
            if let Some(error) = error.as_ref().filter(|error| Some(*error) != last_error.as_ref())
            {
                tracing::warn!("cannot advertise at {index}: {error}");
            }
            let _ = timeout(
                if error.is_some() { 10 * RETRY } else { READVERTISE_INTERVAL },
                wares.changed(),
            )
            .await;
            last_error = error;
        }
    }

    pub(in crate::ainp) async fn resume_intents(&self) -> Result<()> {
        for record in self.recent_records().await?.into_iter().rev() {
            let broker = self.for_task().client_at(&record.broker);
            self.learn_from_intent(&record);
            match (record.status.side, record.status.state) {
                _ if !record.is_open() || self.core.mode == Mode::Offline => {}
                (Side::Bought, _) => broker.expect_answer(&record),
                (_, IntentState::Working) if self.core.mode == Mode::Serving => {
                    self.core.tasks.spawn("work on", broker.work_on(record));
                }
                _ => {}
            }
        }
        if self.core.mode == Mode::Serving {
            self.core.tasks.spawn("fetch own mail", self.for_task().fetch_own_mail());
            for index in &self.core.config.ainp.indexes {
                self.core.tasks.spawn("advertise", self.for_task().keep_advertising(index.clone()));
            }
        }
        Ok(())
    }
}
