//! An envelope's way through the broker: check it, plan what it does, write that, and only then act.

mod adverts;
mod approvals;
mod credentials;
mod ends;
mod intents;
mod mail;
mod matching;
mod outcomes;
mod packets;
mod socket;
mod state;
mod talks;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use stoa_anp::Dids;
use stoa_connector::Connector;
use stoa_handlers::Provider;
use stoa_identity::did::Did;
use stoa_identity::{Digest, PublicKey};
use stoa_market::ainp::{Envelope, ErrorCode, Fault, MessageType, malformed};
use stoa_peering::Peering;
use stoa_runtime::web::Web;
use stoa_runtime::{Config, Error, Handles, Identity, LastFailure, LiveConfig, Mode, Result};
use stoa_seams::{Clock, Tasks};
use stoa_settlement::{Account, Amount, Hold, Ledger, LedgerError, Mark, RawRecords, Service};
use stoa_trade::{Market, Offers};
use stoa_treasury::Treasury;

use self::state::{State, Step};
use crate::envelopes::{Envelopes, internal};

pub(super) use self::adverts::ADVERT_NAMES;
pub(super) use self::mail::Delivery;
pub(super) use self::packets::Ask;
pub use self::socket::serve_socket;
pub(super) use self::state::Resale;
pub use self::watch::Party;

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);

/// The service that checks, charges and carries other agents' envelopes.
pub struct Broker {
    config: Arc<Config>,
    pub(crate) live: LiveConfig,
    identity: Arc<Identity>,
    mode: Mode,
    tasks: Tasks,
    web: Web,
    ledger: Arc<dyn Ledger>,
    pub(crate) connector: Arc<Connector>,
    provider: Provider,
    peering: Arc<Peering>,
    pub(crate) market: Arc<Market>,
    pub(crate) offers: Arc<Offers>,
    pub(crate) dids: Arc<Dids>,
    pub(crate) envelopes: Arc<Envelopes>,
    state: Arc<tokio::sync::Mutex<State>>,
    /// Rung by each step, which may add to the state.
    stirred: tokio::sync::Notify,
    /// The Nostr key of each DID that has shown one.
    bindings: parking_lot::Mutex<std::collections::HashMap<Did, PublicKey>>,
    /// The DID of each account that has an advertisement here.
    pub(crate) advertisers: parking_lot::Mutex<std::collections::HashMap<PublicKey, Did>>,
    presence: mail::Presence,
    watch: parking_lot::Mutex<watch::Watch>,
}

/// Where an envelope came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Source {
    Socket(std::net::IpAddr),
    /// With the key that pays, to which its DID is bound.
    Packet(PublicKey),
    Here,
}

/// An envelope that is signed, in time and within its sender's rates.
struct Admitted<'a> {
    envelope: &'a Envelope,
    source: Source,
    account: PublicKey,
}

impl Broker {
    pub fn new(
        handles: &Handles,
        peering: &Arc<Peering>,
        treasury: &Treasury,
        market: &Arc<Market>,
        offers: &Arc<Offers>,
        dids: &Arc<Dids>,
        envelopes: &Arc<Envelopes>,
    ) -> Arc<Self> {
        let broker = Arc::new(Self {
            config: handles.config.clone(),
            live: handles.live.clone(),
            identity: handles.identity.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            web: handles.web.clone(),
            ledger: handles.ledger.clone(),
            connector: handles.connector.clone(),
            provider: handles.provider.clone(),
            peering: peering.clone(),
            market: market.clone(),
            offers: offers.clone(),
            dids: dids.clone(),
            envelopes: envelopes.clone(),
            state: Arc::default(),
            bindings: Default::default(),
            advertisers: Default::default(),
            stirred: Default::default(),
            presence: Default::default(),
            watch: Default::default(),
        });
        treasury.set_escrow_holder(broker.clone());
        broker
    }

    /// Reads the mail, deals and advertisements from the ledger, and begins to serve.
    pub async fn start(self: &Arc<Self>) -> Result<()> {
        self.recall_broker().await?;
        self.recall_outcomes().await?;
        if self.mode == stoa_runtime::Mode::Serving {
            self.provider.set_broker(Some(Arc::new(packets::Packets(self.clone()))));
            self.tasks.spawn("keep broker tidy", self.clone().keep_broker_tidy());
        }
        Ok(())
    }

    async fn keep_broker_tidy(self: Arc<Self>) {
        let mut last_failure = LastFailure::default();
        loop {
            let stirred = self.stirred.notified();
            let is_idle = self.state.lock().await.is_empty();
            if is_idle {
                stirred.await;
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let swept = self
                .expire_mail()
                .await
                .and(self.end_lost_polls().await)
                .and(self.expire_talks().await)
                .and(self.expire_adverts().await);
            if let Some(fault) = last_failure.news(swept.err()) {
                tracing::warn!("expired intents and deals were not refunded: {fault}");
            }
        }
    }

    /// Whose prepaid credit a DID has. One with no Nostr key gets a point that nobody has the secret of.
    pub(crate) fn account_for(&self, did: &Did) -> PublicKey {
        if self.dids.is_own_did(did) {
            return self.identity.pubkey;
        }
        let bound = self.bindings.lock().get(did).copied();
        bound.unwrap_or_else(|| PublicKey::nobodys(did.as_str()))
    }

    /// The key whose prepaid credit a DID has here, for `grant_credit`.
    pub fn account_of_did(&self, did: &str) -> Result<PublicKey> {
        Ok(self.account_for(&did.parse().map_err(Error::invalid)?))
    }

    /// The same for an agent's name, or for the DID of a client that speaks only AINP.
    pub async fn account_named(&self, name: &str) -> Result<PublicKey> {
        if name.starts_with("did:") {
            self.account_of_did(name)
        } else {
            Ok(self.peering.resolve(name).await?.key)
        }
    }

    /// The agent's own money comes from its daily limit.
    async fn hold_funds(&self, account: PublicKey, amount: Amount) -> Result<Hold, Fault> {
        let source = if account == self.identity.pubkey {
            self.connector.spending()
        } else {
            Account::Prepaid(account)
        };
        self.ledger.hold(source, amount).await.map_err(|error| match error {
            LedgerError::OverLimit { available } => {
                ErrorCode::InsufficientCredits.because(format_args!(
                    "this takes {} credits, and {} are there",
                    stoa_market::ainp::credits(amount),
                    stoa_market::ainp::credits(available)
                ))
            }
            other => other.into(),
        })
    }

    async fn admit<'a>(
        &self,
        envelope: &'a Envelope,
        source: Source,
    ) -> Result<Admitted<'a>, Fault> {
        envelope.check_time(Clock::now_ms())?;
        if source != Source::Here {
            self.envelopes.check_signature(envelope).await?;
            // Or whoever holds one of this agent's envelopes could spend its money here.
            if self.dids.is_own_did(&envelope.from) {
                return Err(ErrorCode::Unauthorized.because("that is this broker's own DID"));
            }
            // Before the rates, so that a copy cannot use up its author's.
            self.refuse_if_seen(envelope).await?;
            self.watch.lock().admit(envelope, source, Clock::now_ms())?;
        }
        let account = if let Source::Packet(payer) = source {
            payer
        } else {
            self.account_for(&envelope.from)
        };
        Ok(Admitted { envelope, source, account })
    }

    async fn refuse_if_seen(&self, envelope: &Envelope) -> Result<(), Fault> {
        let seen = self.ledger.raw_records::<Mark>().get(&envelope.name()).await?;
        seen.map_or(Ok(()), |_| {
            Err(ErrorCode::DuplicateIntent.because("a message with this id was already taken"))
        })
    }

    /// Changes nothing. What is slow is done before the state is locked.
    async fn plan(&self, envelope: &Envelope, source: Source) -> Result<(Step, PublicKey), Fault> {
        let message = self.admit(envelope, source).await?;
        let mut step = match envelope.kind {
            MessageType::Advertise => self.plan_advert(&message).await?,
            MessageType::Discover => self.plan_discovery(&message).await?,
            MessageType::Negotiate => self.plan_talk(&message).await?,
            MessageType::Intent => self.plan_intent(&message).await?,
            MessageType::Result | MessageType::Error => self.plan_end(&message).await?,
            MessageType::DiscoverResult => {
                return Err(malformed("only an index sends DISCOVER_RESULT"));
            }
        };
        self.refuse_if_seen(envelope).await?;
        let keep_until = envelope.stale_at().whole_seconds() + Duration::from_secs(1);
        step.write(|posting| RawRecords::put(posting, &envelope.name(), &Mark, Some(keep_until)));
        if source == Source::Here {
            step.fee = Amount::ZERO;
        }
        let fee = step.fee;
        let stake = step.stake;
        step.write(|posting| {
            posting
                .credit(Account::Earnings(Service::Forward), fee)
                .credit(Account::Escrow(message.account), stake)
        });
        if let Source::Packet(key) = source {
            step.bind(self, &envelope.from, key);
        }
        Ok((step, message.account))
    }

    /// Serves an envelope from its sender's credit, and gives the broker's own answer, if it has one.
    pub(super) async fn receive(
        self: &Arc<Self>,
        envelope: &Envelope,
        source: Source,
    ) -> Result<Option<Envelope>, Fault> {
        let (mut step, account) = self.plan(envelope, source).await?;
        let hold = self.hold_funds(account, step.price()).await?;
        let reply = step.reply.take();
        step.write(|posting| posting.debit(hold));
        self.commit(step).await.map(|()| reply)
    }

    /// In a task of its own, so that memory follows the disk even if the caller stops waiting.
    async fn commit(self: &Arc<Self>, step: Step) -> Result<(), Fault> {
        let ledger = self.ledger.clone();
        let (posting, then) = step.into_parts(self);
        let committing = self.tasks.run_to_finish("commit a step", async move {
            ledger.post(posting).await.map(|()| then())
        });
        Ok(committing.await.map_err(|stopped| internal(stopped.into()))??)
    }

    fn error_about(&self, envelope: Option<&Envelope>, fault: &Fault) -> Option<Envelope> {
        let fields = Envelopes::error_fields(fault, envelope.map(|it| it.id.as_str()), Value::Null);
        match envelope {
            Some(envelope) => self
                .envelopes
                .answer(MessageType::Error, &envelope.from, &envelope.json()["trace_id"], fields)
                .ok(),
            None => self.envelopes.envelope(MessageType::Error, fields).ok(),
        }
    }

    /// The broker's own RESULT for what was asked of it.
    fn done(&self, asked: &Envelope, result: Value) -> Result<Option<Envelope>, Fault> {
        let payload = json!({ "intent_id": asked.id, "status": "success", "result": result });
        self.envelopes
            .answer(
                MessageType::Result,
                &asked.from,
                &asked.json()["trace_id"],
                json!({ "payload": payload }),
            )
            .map(Some)
    }
}

fn name_of(parts: &[&str]) -> Digest {
    Digest::of(&[parts.join(" ").as_bytes()])
}
