//! Buys another agent's services, or uses this agent's own store.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_handlers::Payload;
use stoa_handlers::wire::{Answer as AnswerRecord, Envelope, service};
use stoa_identity::{Draft, Event, EventId, MAX_EVENT_BYTES, PublicKey, VerifiedEvent, kind};
use stoa_peering::Recipient;
use stoa_relay::{Filter, Query, Refusal, StoreError};
use stoa_routing::Address;
use stoa_runtime::{Error, Result, invalid};
use stoa_settlement::Amount;
use stoa_spending::Allowance;

use crate::Buyer;
use crate::clearance::Clearance;
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order};
use crate::purchases::Listed;
use crate::watching::Watcher;

pub const DEFAULT_MAX: u64 = 5000;

/// Stops an agent when its last clone is dropped.
pub type KeepAlive = Arc<tokio_util::sync::DropGuard>;

/// Another agent, as it is kept on disk.
#[derive(Clone, Serialize, Deserialize)]
pub struct Contact {
    pub key: PublicKey,
    /// If it is outside the follow graph.
    pub(crate) address: Option<Address>,
}

/// One agent's services, as another agent uses them. Cheap to clone.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) buyer: Arc<Buyer>,
    /// `None` for the agent's own store.
    pub(crate) recipient: Option<Recipient>,
    pub(crate) max: Amount,
    pub(crate) hops: u8,
    pub(crate) has_priority: bool,
    pub(crate) listed: Listed,
    /// How long to keep trying while no path works, if not the usual.
    pub(crate) patience: Option<Duration>,
    /// A job whose data may be sent.
    pub(crate) cleared_job: Option<EventId>,
    /// Of the purchase that its calls are part of.
    pub(crate) clearance: Option<Arc<Clearance>>,
    /// The budget of the token that it acts for.
    pub(crate) allowance: Option<Allowance>,
    pub(crate) keep_alive: Option<KeepAlive>,
    pub(crate) watcher: Watcher,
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
    pub fn new(buyer: Arc<Buyer>, recipient: Option<Recipient>) -> Self {
        Self {
            buyer,
            recipient,
            max: DEFAULT_MAX.into(),
            hops: 0,
            has_priority: false,
            listed: Listed::default(),
            patience: None,
            cleared_job: None,
            clearance: None,
            allowance: None,
            keep_alive: None,
            watcher: Watcher::default(),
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
        self.recipient.as_ref().map_or(self.buyer.identity.pubkey, |recipient| recipient.key)
    }

    /// Counts all that it pays against a token's budget, and makes its jobs that token's.
    #[must_use]
    pub fn allowed_by(self, allowance: Option<Allowance>) -> Self {
        Self { allowance, ..self }
    }

    /// Gives up after so long, if no path works.
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self }
    }

    pub fn expecting(self, listed: Listed) -> Self {
        Self { listed, ..self }
    }

    pub fn budget(&self) -> Option<Budget> {
        let mut budget = Budget::new(self.buyer.clone(), self.recipient.clone()?, self.max);
        budget.clearance = self.clearance.clone().unwrap_or(budget.clearance);
        budget.patience = self.patience.unwrap_or(budget.patience);
        budget.allowance.clone_from(&self.allowance);
        Some(budget)
    }

    pub(crate) fn budget_for(&self, query: &Query) -> Option<Budget> {
        let mut budget = self.budget()?;
        let mut kinds = query.filters().iter().flat_map(|filter| filter.kinds.iter().flatten());
        budget.is_private = kinds.any(|number| kind::is_private(*number));
        Some(budget)
    }

    /// The agent goes on running while this client, or a query or subscription of its, is in use.
    #[must_use]
    pub fn keeping_alive(self, keep_alive: Option<KeepAlive>) -> Self {
        Self { keep_alive, ..self }
    }

    /// For a task of the agent's own, which is part of no purchase and must not keep it running.
    pub fn for_task(&self) -> Self {
        Self { keep_alive: None, clearance: None, ..self.clone() }
    }

    pub fn contact(&self) -> Contact {
        let outside = self.recipient.as_ref().filter(|recipient| recipient.is_outside);
        Contact {
            key: self.provider(),
            address: outside.map(|recipient| recipient.address.clone()),
        }
    }

    pub fn limit(&self) -> Amount {
        self.max
    }

    pub fn path_fee(&self) -> Amount {
        self.budget().map_or(Amount::ZERO, |budget| budget.expected_fee())
    }

    pub fn within(&self, most: Amount) -> Self {
        Self { max: self.max.min(most), ..self.clone() }
    }

    /// Pays for one request to `.work` that is no job. Gives the signed answer, and the cost.
    pub async fn ask_service(&self, request: Draft) -> Result<(VerifiedEvent, Amount)> {
        let mut budget = self.budget().ok_or_else(|| invalid("an agent cannot pay itself"))?;
        let request = self.buyer.keys.sign(request);
        let data = budget
            .buy(order(service::WORK, &request, Envelope::default())?, None)
            .await?
            .map_err(|rejected| refused(&rejected))?;
        Ok((budget.signed_about(request.id, read_answer(&data)?.events)?, budget.spent))
    }

    /// Has its jobs tell how they are getting on.
    #[must_use]
    pub fn watched_by(self, watcher: Watcher) -> Self {
        Self { watcher, ..self }
    }

    /// For a further call within the same limit.
    pub fn after_spending(&self, spent: Amount) -> Self {
        Self { max: self.max.excess_over(spent), ..self.clone() }
    }

    /// Every stored event that matches. After an error the events so far are lost, and
    /// [`Client::pages`] keeps them.
    pub async fn query(&self, filter: Filter) -> Result<Answer> {
        let mut pages = self.pages([filter])?.read_ahead();
        let mut events = Vec::new();
        while let Some(page) = pages.next().await? {
            events.extend(page);
        }
        Ok(Answer { events, paid: pages.paid() })
    }
}

pub(crate) fn order(service: &'static str, event: &Event, envelope: Envelope) -> Result<Order> {
    if event.to_json().len() > MAX_EVENT_BYTES {
        return Err(StoreError::Refused(Refusal::TooLarge).into());
    }
    // Refused here, because a hop that had carried it could log in with it.
    if event.kind == kind::AUTH {
        return Err(StoreError::Refused(Refusal::Login).into());
    }
    let payload = Payload::of(event).map_err(Error::invalid)?;
    Ok(Order { is_private: kind::is_private(event.kind), ..Order::new(service, payload, envelope) })
}

/// Signed by a key of its own: with the agent's, any relay would take it for a new mute list.
pub(crate) fn query_payload(content: &impl Serialize) -> Result<Payload> {
    let content = serde_json::to_string(content).map_err(Error::invalid)?;
    Payload::of(&stoa_identity::Keys::generate().sign(Draft::new(kind::QUERY, content)))
        .map_err(Error::invalid)
}

pub(crate) fn read_answer(data: &[u8]) -> Result<AnswerRecord> {
    let document = stoa_toon::Document::parse(data).map_err(garbled)?;
    match document.is_array() {
        true => document.read().map(|events| AnswerRecord { events, ..AnswerRecord::default() }),
        false => document.read(),
    }
    .map_err(garbled)
}
