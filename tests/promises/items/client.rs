//! Buying from another agent.

use std::fmt::Debug;

use serde_json::Value;
use stoa::{
    Address, Agreement, Amount, Answer, Bargain, Client, Deal, Draft, Event, EventId, Filter,
    Findings, Intent, IntentStatus, JobState, JobStatus, Match, Need, Negotiated, Outcome, Pages,
    Ping, PublicKey, Receipt, Result, Search, Side, Subscription, Update, VerifiedEvent, Withdrawn,
};

use crate::macros::{AllAuto, Serde, Threadsafe};

implements!(Answer: AllAuto + Clone + Debug);
fields!(Answer { events: Vec<VerifiedEvent>, paid: Amount });

implements!(Client: Clone + Debug + Threadsafe);
methods!(Client {
    async fn agree(this: &Client, need: &Need) -> Result<Deal>;
    async fn hire_by(this: &Client, need: &Need, input: &Value) -> Result<Deal>;
    async fn share(this: &Client, agreement: &Agreement) -> Result<()>;
    async fn find_agents(this: &Client, words: &str) -> Result<Vec<Match>>;
    async fn negotiate(this: &Client, bargain: Bargain) -> Result<Negotiated>;
    async fn send_intent(this: &Client, intent: Intent) -> Result<IntentStatus>;
    async fn hire_negotiated(this: &Client, capability: &str, input: &str) -> Result<IntentStatus>;
    async fn advertise(this: &Client) -> Result<()>;
    async fn hire(this: &Client, job: Draft) -> Result<Outcome>;
    async fn hire_with(this: &Client, job: VerifiedEvent) -> Result<Outcome>;
    async fn withdraw(this: &Client) -> Result<Withdrawn>;
    fn pages(this: &Client, filters: impl IntoIterator<Item = Filter>) -> Result<Pages>;
    async fn subscribe(this: &Client, filter: Filter) -> Result<Subscription>;
    async fn subscribe_to_any(
        this: &Client, filters: impl IntoIterator<Item = Filter, IntoIter: Send> + Send
    ) -> Result<Subscription>;
    fn max(this: Client, units: u64) -> Client;
    fn hops(this: Client, hops: u8) -> Client;
    fn priority(this: Client, has_priority: bool) -> Client;
    fn provider(this: &Client) -> PublicKey;
    async fn publish(this: &Client, draft: Draft) -> Result<Receipt>;
    async fn publish_event(this: &Client, event: VerifiedEvent) -> Result<Receipt>;
    async fn query(this: &Client, filter: Filter) -> Result<Answer>;
    async fn find(this: &Client, search: Search) -> Result<Findings>;
    async fn hire_for(this: &Client, capability: &str, input: &str) -> Result<Outcome>;
});

implements!(JobStatus: AllAuto + Clone + Debug + Serde);
fields!(JobStatus {
    id: EventId,
    side: Side,
    agent: String,
    pubkey: PublicKey,
    kind: u16,
    capability: Option<String>,
    state: JobState,
    time: u64,
    paid: Amount,
    refunded: Amount,
    reason: Option<String>,
    result: Option<Event>,
});

implements!(Outcome: AllAuto + Clone + Debug);
fields!(Outcome { result: VerifiedEvent, paid: Amount, change: Amount, duplicate: bool });

implements!(Pages: Threadsafe);
methods!(Pages {
    fn paid(this: &Pages) -> Amount;
    async fn next(this: &mut Pages) -> Result<Option<Vec<VerifiedEvent>>>;
});

implements!(Ping: AllAuto + Clone + Debug + Serde);
fields!(Ping { address: Address, round_trip_us: u64, fee: Option<Amount> });

implements!(Receipt: AllAuto + Clone + Debug + Serde);
fields!(Receipt { id: EventId, paid: Amount, duplicate: bool });

implements!(Side: AllAuto + Copy + Debug + Eq + Serde);
variants!(Side { Bought, Sold });

implements!(Subscription: Debug + Threadsafe);
methods!(Subscription {
    async fn next(this: &mut Subscription) -> Result<Option<Update>>;
    fn paid(this: &Subscription) -> Amount;
});

implements!(Update: AllAuto + Clone + Debug + Eq);
variants!(Update { Event(VerifiedEvent), EndOfStored });
