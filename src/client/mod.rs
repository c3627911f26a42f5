//! Buys another agent's services, or uses this agent's own store.

mod clearance;
mod jobs;
mod pages;
mod payment;
mod ping;
mod purchases;
mod subscriber;
mod subscription;

use serde::{Deserialize, Serialize};
use stoa_connector::Code;
use stoa_handlers::wire::{Answer as AnswerRecord, Envelope, service};
use stoa_handlers::{Letter, MAX_HOPS, Rejected};
use stoa_identity::{Draft, Event, EventId, MAX_EVENT_BYTES, PublicKey, VerifiedEvent, kind};
use stoa_peering::Recipient;
use stoa_relay::{Filter, Query, Refusal, StoreError};
use stoa_routing::Address;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;

use self::clearance::Clearance;
use self::payment::{Order, Purse};
use crate::Agent;

pub use self::jobs::Outcome;
pub(crate) use self::jobs::Promise;
pub use self::pages::Pages;
pub(crate) use self::payment::PathFees;
pub use self::ping::Ping;
pub(crate) use self::purchases::OpenPurchases;
pub use self::purchases::{JobStatus, Side};
pub(crate) use self::subscriber::Deposits;
pub use self::subscription::{Subscription, Update};

pub(crate) const DEFAULT_MAX: u64 = 5000;

/// Another agent, as it is kept on disk.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) key: PublicKey,
    /// If it is outside the follow graph.
    address: Option<Address>,
}

impl Agent {
    pub(crate) fn client_at(&self, Contact { key, address }: &Contact) -> Client {
        let recipient = address.clone().map_or_else(
            || Recipient::of(*key, &self.core.peering.name_of(key)),
            |address| Recipient::at(*key, address),
        );
        Client::new(self.clone(), Some(recipient).filter(|_| *key != self.public_key()))
    }
}

/// One agent's services, as another agent uses them. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Client {
    agent: Agent,
    /// `None` for the agent's own store.
    recipient: Option<Recipient>,
    max: Amount,
    hops: u8,
    has_priority: bool,
    promise: Promise,
    /// A job whose data may be sent.
    cleared_job: Option<EventId>,
    /// Of the purchase that its calls are part of.
    clearance: Option<std::sync::Arc<Clearance>>,
}

/// An event that is on the other agent's disk.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Receipt {
    /// The event.
    pub id: EventId,
    /// What it cost, fees included.
    pub paid: Amount,
    /// It was there already.
    pub duplicate: bool,
}

/// The whole answer to a query.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Answer {
    /// Newest first. Each is well signed, and matches the filter.
    pub events: Vec<VerifiedEvent>,
    /// What it cost, fees included.
    pub paid: Amount,
}

impl Client {
    pub(crate) fn new(agent: Agent, recipient: Option<Recipient>) -> Self {
        Self {
            agent,
            recipient,
            max: DEFAULT_MAX.into(),
            hops: 0,
            has_priority: false,
            promise: Promise::default(),
            cleared_job: None,
            clearance: None,
        }
    }

    /// The most that one call, or one subscription, may spend with fees. By default 5,000.
    #[must_use]
    pub fn max(self, units: u64) -> Self {
        Self { max: units.into(), ..self }
    }

    /// Has published events passed on to follows this many times, at most 3.
    #[must_use]
    pub fn hops(self, hops: u8) -> Self {
        Self { hops, ..self }
    }

    /// Pays for a place at the front of the work queue.
    #[must_use]
    pub fn priority(self, has_priority: bool) -> Self {
        Self { has_priority, ..self }
    }

    /// The key of the agent that serves this client.
    pub fn provider(&self) -> PublicKey {
        self.recipient.as_ref().map_or(self.agent.public_key(), |recipient| recipient.key)
    }

    pub(crate) fn agent(&self) -> &Agent {
        &self.agent
    }

    pub(crate) fn expecting(self, promise: Promise) -> Self {
        Self { promise, ..self }
    }

    fn purse(&self) -> Option<Purse> {
        let mut purse = Purse::new(self.agent.clone(), self.recipient.clone()?, self.max);
        purse.clearance = self.clearance.clone().unwrap_or(purse.clearance);
        Some(purse)
    }

    fn purse_for(&self, query: &Query) -> Option<Purse> {
        let mut purse = self.purse()?;
        let mut kinds = query.filters().iter().flat_map(|filter| filter.kinds.iter().flatten());
        purse.is_private = kinds.any(|number| kind::is_private(*number));
        Some(purse)
    }

    pub(crate) fn for_task(&self) -> Self {
        Self { agent: self.agent.for_task(), clearance: None, ..self.clone() }
    }

    pub(crate) fn contact(&self) -> Contact {
        let outside = self.recipient.as_ref().filter(|recipient| recipient.is_outside);
        Contact {
            key: self.provider(),
            address: outside.map(|recipient| recipient.address.clone()),
        }
    }

    pub(crate) fn limit(&self) -> Amount {
        self.max
    }

    pub(crate) fn path_fee(&self) -> Amount {
        self.purse().map_or(Amount::ZERO, |purse| purse.expected_fee())
    }

    pub(crate) fn within(&self, most: Amount) -> Self {
        Self { max: self.max.min(most), ..self.clone() }
    }

    /// Pays for one request to `.work` that is no job. Gives the signed answer, and the cost.
    pub(crate) async fn ask_desk(&self, request: Draft) -> Result<(VerifiedEvent, Amount)> {
        let mut purse = self.purse().ok_or_else(|| invalid("an agent cannot pay itself"))?;
        let request = self.agent.sign(request);
        let data = purse
            .buy(order(service::WORK, &request, Envelope::default())?)
            .await?
            .map_err(|rejected| refused(&rejected))?;
        Ok((purse.signed_about(request.id, read_answer(&data)?.events)?, purse.spent))
    }

    /// For a further call within the same limit.
    pub(crate) fn after_spending(&self, spent: Amount) -> Self {
        Self { max: self.max.excess_over(spent), ..self.clone() }
    }

    /// Signs an event and stores it.
    pub async fn publish(&self, draft: Draft) -> Result<Receipt> {
        self.publish_event(self.agent.sign(draft)).await
    }

    /// Stores anyone's signed event. Doing so twice costs nothing more.
    pub async fn publish_event(&self, event: VerifiedEvent) -> Result<Receipt> {
        if self.hops > MAX_HOPS {
            return Err(invalid(format_args!("an event is passed on at most {MAX_HOPS} times")));
        }
        let id = event.id;
        self.agent
            .core
            .spending
            .clear_for_sending(&event, || self.agent.core.peering.named(&self.provider()))
            .await?;
        let Some(mut purse) = self.purse() else {
            let duplicate = self.store_here(event).await?;
            return Ok(Receipt { id, paid: Amount::ZERO, duplicate });
        };
        let envelope = Envelope { hops: self.hops, ..Envelope::default() };
        let duplicate = match purse.buy(order(service::STORAGE, &event, envelope)?).await? {
            Ok(_) => false,
            Err(Rejected { is_duplicate: true, .. }) => true,
            Err(rejected) => return Err(refused(&rejected)),
        };
        Ok(Receipt { id, paid: purse.spent, duplicate })
    }

    /// Says whether it was there already.
    async fn store_here(&self, event: VerifiedEvent) -> Result<bool> {
        let core = &self.agent.core;
        if event.is_protected() && event.pubkey != self.agent.public_key() {
            let cause = "restricted: only its author may publish a protected event";
            return Err(ErrorKind::Refused.because(cause));
        }
        let is_duplicate = match core.store.insert(event.clone(), None).await {
            Ok(_) => false,
            Err(StoreError::Refused(Refusal::Duplicate)) => true,
            Err(error) => return Err(Error::from(error)),
        };
        core.provider.spread(event, self.hops).await;
        Ok(is_duplicate)
    }

    /// Every stored event that matches. After an error the events so far are lost, and
    /// [`Client::pages`] keeps them.
    pub async fn query(&self, filter: Filter) -> Result<Answer> {
        let mut pages = self.pages([filter])?;
        let mut events = Vec::new();
        while let Some(page) = pages.next().await? {
            events.extend(page);
        }
        Ok(Answer { events, paid: pages.paid() })
    }
}

fn order(service: &'static str, event: &Event, envelope: Envelope) -> Result<Order> {
    if event.to_json().len() > MAX_EVENT_BYTES {
        return Err(StoreError::Refused(Refusal::TooLarge).into());
    }
    // Refused here, because a hop that had carried it could log in with it.
    if event.kind == kind::AUTH {
        return Err(StoreError::Refused(Refusal::Login).into());
    }
    let letter = Letter::of(event).map_err(Error::invalid)?;
    Ok(Order { is_private: kind::is_private(event.kind), ..Order::new(service, letter, envelope) })
}

/// Signed by a key of its own: with the agent's, any relay would take it for a new mute list.
fn query_letter(content: &impl Serialize) -> Result<Letter> {
    let content = serde_json::to_string(content).map_err(Error::invalid)?;
    Letter::of(&stoa_identity::Keys::generate().sign(Draft::new(kind::QUERY, content)))
        .map_err(Error::invalid)
}

fn read_answer(data: &[u8]) -> Result<AnswerRecord> {
    let document = stoa_toon::Document::parse(data).map_err(garbled)?;
    match document.is_array() {
        true => document.read().map(|events| AnswerRecord { events, ..AnswerRecord::default() }),
        false => document.read(),
    }
    .map_err(garbled)
}

pub(crate) fn garbled(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Network.because(format_args!("the answer cannot be used: {cause}"))
}

fn refused(Rejected { reject, is_duplicate, was_paid }: &Rejected) -> Error {
    let error = Error::rejected(reject);
    match reject.code {
        _ if *was_paid => error.hint("the request was served and paid for"),
        Code::APPLICATION if reject.message.starts_with("duplicate:") && !is_duplicate => {
            error.hint("that came without proof, so a hop may have made it up")
        }
        Code::INSUFFICIENT_LIQUIDITY => {
            error.hint("a payment crosses a link only within the credit that the far end gives, or a deposit from `stoa channel open`")
        }
        Code::TIMED_OUT => error.hint("the request may or may not have been served"),
        _ => error,
    }
}
