//! The library's view of another agent.

use serde_json::Value;
use stoa_ainp::{Bargain, Intent, IntentStatus, Match, Negotiated};
use stoa_client::{Answer, Outcome, Pages, Receipt, Subscription};
use stoa_handlers::wire::Withdrawn;
use stoa_identity::{Draft, PublicKey, VerifiedEvent};
use stoa_market::{Need, Search};
use stoa_relay::Filter;
use stoa_runtime::Result;
use stoa_trade::{Agreement, Deal, Findings};

use super::Agent;

/// One agent's services, as another agent uses them. Cheap to clone.
///
/// ```
/// # #[tokio::main] async fn main() -> stoa::Result<()> {
/// use stoa::{Agent, Draft, Filter};
///
/// let alice = Agent::temporary("alice").await?;
/// let bob = Agent::temporary("bob").await?;
/// alice.follow(bob.url()).await?;
/// bob.follow(alice.url()).await?;
///
/// let relay = alice.client("bob").await?.max(100);
/// let receipt = relay.publish(Draft::note("Hello, Bob")).await?;
/// let answer = relay.query(Filter::new().id(receipt.id)).await?;
/// assert_eq!(answer.events[0].content, "Hello, Bob");
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Client {
    pub(super) agent: Agent,
    pub(super) inner: stoa_client::Client,
}

impl Client {
    /// The most that one call, or one subscription, may spend with fees. By default 5,000.
    #[must_use]
    pub fn max(self, units: u64) -> Self {
        Self { inner: self.inner.max(units), ..self }
    }

    /// Has published events passed on to follows this many times, at most 3.
    #[must_use]
    pub fn hops(self, hops: u8) -> Self {
        Self { inner: self.inner.hops(hops), ..self }
    }

    /// Pays for a place at the front of the work queue.
    #[must_use]
    pub fn priority(self, has_priority: bool) -> Self {
        Self { inner: self.inner.priority(has_priority), ..self }
    }

    /// The key of the agent that serves this client.
    pub fn provider(&self) -> PublicKey {
        self.inner.provider()
    }

    /// Signs an event and stores it.
    pub async fn publish(&self, draft: Draft) -> Result<Receipt> {
        self.inner.publish(draft).await
    }

    /// Stores anyone's signed event. Doing so twice costs nothing more.
    pub async fn publish_event(&self, event: VerifiedEvent) -> Result<Receipt> {
        self.inner.publish_event(event).await
    }

    /// Stores the events in their order, many at a time and all within one limit, and gives the outcome
    /// of each. One that is refused stops no other. After any other failure the rest are not sent.
    pub async fn publish_all(&self, events: Vec<VerifiedEvent>) -> Vec<Result<Receipt>> {
        self.inner.publish_all(events).await
    }

    /// Every stored event that matches. After an error the events so far are lost, and
    /// [`Client::pages`] keeps them.
    pub async fn query(&self, filter: Filter) -> Result<Answer> {
        self.inner.query(filter).await
    }

    /// Signs a job, pays the handler of its kind, and waits for the result. If the caller stops
    /// waiting, the agent collects it, and [`Agent::job`] gives it.
    pub async fn hire(&self, job: Draft) -> Result<Outcome> {
        self.inner.hire(job).await
    }

    /// [`Client::hire`] with a job that is already signed. The same job again is not run again and
    /// costs nothing, and gives the same result for as long as that is kept.
    pub async fn hire_with(&self, job: VerifiedEvent) -> Result<Outcome> {
        self.inner.hire_with(job).await
    }

    /// This agent's prepaid credit at the other one, by that one's word. It is free to ask.
    pub async fn credit(&self) -> Result<stoa_settlement::Amount> {
        self.inner.credit().await
    }

    /// Has this agent's prepaid credit at the other one paid back, less the path's fee.
    pub async fn withdraw(&self) -> Result<Withdrawn> {
        self.inner.withdraw().await
    }

    /// Begins a query for the stored events that match any of the filters.
    pub fn pages(&self, filters: impl IntoIterator<Item = Filter>) -> Result<Pages> {
        self.inner.pages(filters)
    }

    /// Subscribes to the events that match.
    ///
    /// ```no_run
    /// # async fn example(seller: stoa::Client) -> stoa::Result<()> {
    /// let mut notes = seller.subscribe(stoa::Filter::new().kind(1)).await?;
    /// while let Some(update) = notes.next().await? {
    ///     if let stoa::Update::Event(event) = update {
    ///         println!("{}", event.content);
    ///     }
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn subscribe(&self, filter: Filter) -> Result<Subscription> {
        self.inner.subscribe(filter).await
    }

    /// Subscribes to the events that match any of the filters.
    pub async fn subscribe_to_any(
        &self,
        filters: impl IntoIterator<Item = Filter>,
    ) -> Result<Subscription> {
        self.inner.subscribe_to_any(filters).await
    }

    /// Settles on a protocol for a need, unless one is kept and the provider's schemas are unchanged.
    /// Its tests are real jobs, and are paid for.
    pub async fn agree(&self, need: &Need) -> Result<Deal> {
        self.agent.services.agreements.agree(&self.inner, need).await
    }

    /// [`Client::agree`], and then one job, whose input and output have the need's shapes.
    pub async fn hire_by(&self, need: &Need, input: &Value) -> Result<Deal> {
        self.agent.services.agreements.hire_by(&self.inner, need, input).await
    }

    /// Publishes an agreement's protocol under its hash, here and at the provider, where other buyers
    /// look for a mapping. The need and the tests stay private.
    pub async fn share(&self, agreement: &Agreement) -> Result<()> {
        self.agent.services.agreements.share(&self.inner, agreement).await
    }

    /// Asks the other agent's index who can do something.
    pub async fn find_agents(&self, words: &str) -> Result<Vec<Match>> {
        self.agent.services.intents.find_agents(&self.inner, words).await
    }

    /// Bargains by the agent's strategy.
    pub async fn negotiate(&self, bargain: Bargain) -> Result<Negotiated> {
        self.agent.services.intents.negotiate(&self.inner, bargain).await
    }

    /// Sends an intent, and returns once the broker has it. [`Agent::await_intent`] gives its end.
    pub async fn send_intent(&self, intent: Intent) -> Result<IntentStatus> {
        self.agent.services.intents.send_intent(&self.inner, intent).await
    }

    /// Bargains for a capability's price, within this client's limit, and has the work done at it.
    pub async fn hire_negotiated(&self, capability: &str, input: &str) -> Result<IntentStatus> {
        self.agent.services.intents.hire_negotiated(&self.inner, capability, input).await
    }

    /// Puts this agent's offers in the other's index for a day, and takes the intents that come by it.
    pub async fn advertise(&self) -> Result<()> {
        self.agent.services.intents.advertise(&self.inner).await
    }

    /// Searches the capabilities that the other agent knows of, free. Trust and scores are its word.
    pub async fn find(&self, search: Search) -> Result<Findings> {
        self.agent.services.market.find(&self.inner, search).await
    }

    /// Has the other agent do the work of one of its capabilities.
    pub async fn hire_for(&self, capability: &str, input: &str) -> Result<Outcome> {
        self.agent.services.market.hire_for(&self.inner, capability, input).await
    }
}
