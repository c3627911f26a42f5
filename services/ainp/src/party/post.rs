//! Sending an envelope through a broker, and fetching the mail that it holds.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_client::{Client, Side, garbled};
use stoa_identity::did::{Binding, Did};
use stoa_identity::{Digest, Draft, kind};
use stoa_market::ainp::{Envelope, MAX_ENVELOPE_BYTES, MessageType};
use stoa_runtime::{LastFailure, Mode, Result};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::Amount;
use tokio::time::{sleep, timeout};

use super::IntentState;
use crate::broker::{Ask, Delivery, Source};
use crate::envelopes::refusal;
use crate::party::Intents;

/// The reason for awaiting the intents that an advertisement brings.
pub(super) const ADVERT: &str = "advert";
const RETRY: Duration = Duration::from_millis(500);
const READVERTISE_INTERVAL: Duration = Duration::from_secs(3600);

impl Intents {
    pub(super) fn is_own_broker(&self, client: &Client) -> bool {
        client.provider() == self.identity.pubkey
    }

    /// A price in escrow is only a broker's word, so work is done for none but those that were chosen.
    pub(super) fn sells_here(&self, client: &Client) -> bool {
        let awaited = self.awaited.lock();
        self.is_own_broker(client)
            || awaited.get(&client.provider()).is_some_and(|all| all.contains_key(ADVERT))
    }

    async fn ask_broker(&self, client: &Client, ask: Ask) -> Result<(Value, Amount)> {
        let binding = json!(Binding::new(&self.keys, &self.dids.signer(None)?.key));
        let (answer, paid) = client
            .ask_service(
                Draft::new(kind::AINP, json!(ask).to_string())
                    .tag(["binding", &binding.to_string()]),
            )
            .await?;
        Ok((stoa_seams::json::parse(answer.content.as_bytes()).map_err(garbled)?, paid))
    }

    pub(super) async fn broker_did(&self, client: &Client) -> Result<Did> {
        match self.is_own_broker(client) {
            true => self.envelopes.ainp_did(),
            false => Did::deserialize(
                &self.ask_broker(&client.clone().max(0), Ask::Hello {}).await?.0["did"],
            )
            .map_err(garbled),
        }
    }

    /// Gives the broker's own answer, if it has one, and what was paid in packets.
    pub(super) async fn post(
        &self,
        client: &Client,
        envelope: Envelope,
    ) -> Result<(Option<Envelope>, Amount)> {
        if self.is_own_broker(client) {
            return Ok((
                self.broker.receive(&envelope, Source::Here).await.map_err(refusal)?,
                Amount::ZERO,
            ));
        }
        let (answer, paid) = self.ask_broker(client, Ask::Send(envelope)).await?;
        Ok((Deserialize::deserialize(&answer["reply"]).map_err(garbled)?, paid))
    }

    async fn fetch_letter(
        &self,
        client: &Client,
        taken: Option<Digest>,
    ) -> Result<Option<(Delivery, Result<Envelope>)>> {
        let mut answer = self.ask_broker(client, Ask::Mail { taken }).await?.0;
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
                    self.envelopes.check_signature(&envelope).await.map(|()| envelope)
                };
                return Ok(Some((delivery, checking.await.map_err(refusal))));
            }
            answer = self
                .ask_broker(client, Ask::Piece { name: delivery.name, from: text.len() })
                .await?
                .0;
        }
    }

    /// Has this broker's mail fetched until a time, or until [`Self::expect_no_more`].
    pub(super) fn expect_mail(self: &Arc<Self>, client: &Client, about: &str, until: TimestampMs) {
        if self.is_own_broker(client) {
            return;
        }
        let mut awaited = self.awaited.lock();
        let begin = || {
            self.tasks.spawn("fetch mail", self.clone().fetch_mail(client.for_task().max(0)));
            Default::default()
        };
        awaited.entry(client.provider()).or_insert_with(begin).insert(about.into(), until);
    }

    pub(super) fn expect_no_more(&self, client: &Client, about: &str) {
        self.awaited.lock().get_mut(&client.provider()).map(|awaited| awaited.remove(about));
    }

    fn awaits_mail(&self, client: &Client) -> bool {
        let mut all = self.awaited.lock();
        let key = client.provider();
        all.get_mut(&key)
            .into_iter()
            .for_each(|awaited| awaited.retain(|_, until| *until > Clock::now_ms()));
        let has_some = all.get(&key).is_some_and(|awaited| !awaited.is_empty());
        has_some || all.remove(&key).is_none()
    }

    async fn fetch_mail(self: Arc<Self>, client: Client) {
        let mut taken = None;
        while taken.is_some() || self.awaits_mail(&client) {
            match self.fetch_letter(&client, taken.take()).await {
                // One that cannot be read is taken too, or it would stop all that come after.
                Ok(Some((delivery, envelope))) => {
                    let name = delivery.name;
                    let is_kept = match envelope {
                        Ok(envelope) => self.take_letter(&client, delivery, envelope).await.is_ok(),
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
    async fn take_letter(
        self: &Arc<Self>,
        client: &Client,
        delivery: Delivery,
        letter: Envelope,
    ) -> Result<()> {
        match letter.kind {
            MessageType::Intent => self.take_intent(client, delivery, letter).await,
            MessageType::Result | MessageType::Error => self.take_answer(client, letter).await,
            MessageType::Negotiate => {
                self.take_proposal(client, &letter).await;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    async fn fetch_own_mail(self: Arc<Self>) {
        let here = self.buyer.local();
        loop {
            let taking = async {
                let (delivery, letter) = self.broker.next_own_letter().await.map_err(refusal)?;
                let name = delivery.name;
                self.take_letter(&here, delivery, letter).await?;
                self.broker.note_taken(&self.envelopes.ainp_did()?, name).await.map_err(refusal)
            };
            if taking.await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    async fn keep_advertising(self: Arc<Self>, index: String) {
        let mut offers = self.offers.watch_open();
        let mut last_failure = LastFailure::default();
        loop {
            let error =
                async { self.advertise(&self.buyer.client(&index).await?).await }.await.err();
            if let Some(error) = last_failure.news(error.as_ref()) {
                tracing::warn!("cannot advertise at {index}: {error}");
            }
            let _ = timeout(
                if error.is_some() { 10 * RETRY } else { READVERTISE_INTERVAL },
                offers.changed(),
            )
            .await;
        }
    }

    /// Goes on with the intents that were open, and begins to take mail and to advertise.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        for record in self.observed_records().await? {
            self.learn_from_intent(&record);
        }
        for record in self.open_records().await? {
            let broker = self.buyer.client_at(&record.broker);
            match (record.status.side, record.status.state) {
                _ if self.mode == Mode::Offline => {}
                (Side::Bought, _) => self.expect_answer(&broker, &record),
                (_, IntentState::Working) if self.mode == Mode::Serving => {
                    self.tasks.spawn("work on", self.clone().work_on(broker, record));
                }
                _ => {}
            }
        }
        if self.mode == Mode::Serving {
            self.tasks.spawn("fetch own mail", self.clone().fetch_own_mail());
            for index in &self.config.ainp.indexes {
                self.tasks.spawn("advertise", self.clone().keep_advertising(index.clone()));
            }
        }
        Ok(())
    }
}
