//! Discovering, bargaining and sending intents, through the broker that a client stands for.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::did::Did;
use stoa_identity::unix_now;
use stoa_market::ainp::{Envelope, MessageType, Qos, Terms, credits, intent_uri, new_id, units};
use stoa_market::negotiation::{Bargainer, Constraints, Proposal, Status};
use stoa_market::{Embedding, Flag, Observation};
use stoa_settlement::Amount;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::records::Record;
use super::{IntentState, IntentStatus};
use crate::ainp::{CANCEL, now_ms, refusal};
use crate::client::garbled;
use crate::error::{Error, ErrorKind, Result, invalid};
use crate::{Age, Agent, Client, Side};

/// How long a broker keeps an answer for a sender that is away.
const ANSWER_LIFE_MS: u64 = 86_400_000;
/// The most that is paid a broker beyond a price: a month in its queue, by default.
const MOST_IN_FEES: u64 = 2000;
/// A buyer's rounds and its intent, at the default fees.
const USUAL_FEES: u64 = 16;
const PACKETS_IN_A_DEAL: u64 = 7;

/// Something that is wanted of another agent.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Intent {
    /// One of the six, such as `RequestService` or `freeform-note`, or the URI of a custom schema.
    pub kind: String,
    /// What it says.
    pub semantics: Value,
    /// The recipient's DID. With neither this nor `query`, the broker itself.
    pub to: Option<String>,
    /// In words: whom the broker is to find.
    pub query: Option<String>,
    /// What it pays for a result, in units, unless a negotiation says otherwise.
    pub bid: Amount,
    /// The most that a result may cost, if more than the bid.
    pub budget: Amount,
    /// From 0 to 1.
    pub urgency: f64,
    /// How long it may wait for its recipient.
    pub ttl: Age,
    /// How long its recipient then has.
    pub timeout: Age,
    /// Fail at once if the recipient is offline.
    pub no_queue: bool,
    /// The agreement that it uses.
    pub negotiation_id: Option<String>,
}

impl Default for Intent {
    fn default() -> Self {
        Self {
            kind: "FreeformNote".into(),
            semantics: json!({}),
            to: None,
            query: None,
            bid: Amount::ZERO,
            budget: Amount::ZERO,
            urgency: 0.5,
            ttl: Age::from_seconds(3600),
            timeout: Age::from_seconds(3600),
            no_queue: false,
            negotiation_id: None,
        }
    }
}

impl Intent {
    /// One of any kind.
    pub fn new(kind: impl Into<String>, semantics: Value) -> Self {
        Self { kind: kind.into(), semantics, ..Self::default() }
    }

    /// A FreeformNote in plain text.
    pub fn note(text: &str) -> Self {
        Self::new(
            "FreeformNote",
            json!({ "body": text, "format": "plaintext", "constraints": { "max_latency_ms": 3_600_000 } }),
        )
    }

    /// A RequestService, for a capability's handler.
    pub fn service(capability: &str, input: impl Into<Value>) -> Self {
        Self::new(
            "RequestService",
            json!({ "service_type": capability, "details": { "input": input.into() } }),
        )
    }

    fn fields(&self, to: Option<Did>) -> Value {
        let (kind, schema, context) =
            intent_uri(&self.kind).unwrap_or(("Intent", self.kind.clone(), self.kind.clone()));
        let millis =
            |age: Age| age.seconds().map_or(u64::MAX, |seconds| seconds.saturating_mul(1000));
        let budget = json!({ "max_credits": credits(self.budget.max(self.bid)), "max_rounds": 10, "timeout_ms": millis(self.timeout).min(1 << 50) });
        let embedding =
            Embedding::of_keywords(self.query.as_ref().unwrap_or(&self.semantics.to_string()));
        json!({
            "to_did": to, "to_query": self.query.as_ref().map(|words| json!({ "description": words })), "schema": schema, "ttl": millis(self.ttl),
            "qos": Qos { urgency: self.urgency, bid: credits(self.bid), ..Qos::default() },
            "payload": {
                "@context": context, "@type": kind, "version": "1.0.0", "embedding": embedding, "semantics": self.semantics, "budget": budget,
                "metadata": { "no_queue": self.no_queue, "negotiation_id": self.negotiation_id },
            },
        })
    }
}

/// An agent that an index knows of. All but the DID is the index's word.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Match {
    /// Who.
    pub did: String,
    /// How well it fits, from 0 to 1.
    pub score: f64,
    /// What it says that it does.
    pub description: String,
    /// A Stoa agent's name for that.
    pub capability: Option<String>,
    /// What it asks, in units.
    pub price: Option<Amount>,
    /// It is there now.
    pub online: bool,
    /// Doubts.
    pub flags: Vec<Flag>,
}

/// A buyer's side of a negotiation.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Bargain {
    /// The seller's DID. By default, the broker itself.
    pub to: Option<String>,
    /// The first offer. Its `terms` name a Stoa agent's `capability`.
    pub opening: Proposal,
    /// Never passed, whatever the strategy says.
    pub ceiling: Amount,
}

impl Bargain {
    /// In units.
    pub fn new(capability: &str, opening: u64, ceiling: u64) -> Self {
        let mut opening = Proposal::new(opening);
        opening.terms.insert("capability".into(), capability.into());
        Self { to: None, opening, ceiling: ceiling.into() }
    }
}

/// What both sides agreed to. One intent can use it, within 10 minutes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Negotiated {
    /// For [`Intent::negotiation_id`].
    pub id: String,
    /// The terms.
    pub proposal: Proposal,
    /// The fees so far, and any escrow.
    pub paid: Amount,
}

fn sum(one: Amount, other: Amount) -> Amount {
    one.checked_add(other).unwrap_or(Amount::MAX)
}

impl Client {
    async fn recipient_did(&self, named: &Option<String>) -> Result<Did> {
        let own = self.broker_did().await?;
        named.as_ref().map_or(Ok(own), |did| did.parse().map_err(invalid))
    }

    /// Asks the other agent's index who can do something.
    pub async fn discover(&self, words: &str) -> Result<Vec<Match>> {
        let query = self
            .agent()
            .envelope(MessageType::Discover, json!({ "to_query": { "description": words } }))
            .map_err(refusal)?;
        let answer = self
            .within(MOST_IN_FEES.into())
            .post(query)
            .await?
            .0
            .ok_or_else(|| garbled("it has no matches"))?;
        let read = |found: &Value| {
            let mut found = found.as_object().cloned().unwrap_or_default();
            found.insert(
                "price".into(),
                json!(found.get("priceHint").and_then(Value::as_f64).and_then(units)),
            );
            serde_json::from_value(found.into()).map_err(garbled)
        };
        answer.payload()["matches"].as_array().into_iter().flatten().map(read).collect()
    }

    /// Bargains by the agent's strategy.
    pub async fn negotiate(&self, bargain: Bargain) -> Result<Negotiated> {
        let (agent, id, seller) = (self.agent(), new_id(), self.recipient_did(&bargain.to).await?);
        let (sender, mut answers) = mpsc::channel(4);
        {
            let mut purchases = agent.core.ainp.party.purchases.lock();
            purchases.retain(|_, (_, waiting)| !waiting.is_closed());
            purchases.insert(id.clone(), (seller.clone(), sender));
        }
        let (mut buyer, offer) = Bargainer::buyer(
            id.clone(),
            bargain.opening,
            bargain.ceiling,
            Constraints::default(),
            agent.strategy(),
            now_ms(),
        )
        .map_err(invalid)?;
        let (mut next, mut paid, mut last_asked) = (Some(offer), Amount::ZERO, None);
        loop {
            self.expect_mail(&id, buyer.negotiation.deadline());
            if let Some(message) = next.take() {
                let envelope = agent
                    .envelope(
                        MessageType::Negotiate,
                        json!({ "to_did": seller, "trace_id": id, "payload": message }),
                    )
                    .map_err(refusal)?;
                let most = sum(bargain.ceiling, MOST_IN_FEES.into());
                paid = sum(paid, self.after_spending(paid).within(most).post(envelope).await?.1);
            }
            let cause = match buyer.negotiation.status() {
                Status::Agreed => {
                    return Ok(Negotiated {
                        id,
                        proposal: buyer.negotiation.proposal().clone(),
                        paid,
                    });
                }
                Status::Ended(_) => last_asked.map_or("the seller declined".into(), |price| {
                    format!(
                        "the seller's last price was {price}, and the ceiling is {}",
                        bargain.ceiling
                    )
                }),
                Status::Open => match timeout(
                    Duration::from_millis(buyer.negotiation.deadline().saturating_sub(now_ms())),
                    answers.recv(),
                )
                .await
                {
                    Ok(Some(answer)) => {
                        last_asked =
                            answer.proposal.as_ref().map(|proposal| proposal.price).or(last_asked);
                        next = buyer.hear(&answer, now_ms());
                        continue;
                    }
                    _ => "the seller did not answer in time".into(),
                },
            };
            return Err(ErrorKind::Refused
                .because(format_args!("NEGOTIATION_FAILED: {cause}; the talks cost {paid}")));
        }
    }

    /// Sends an intent, and returns once the broker has it. [`Agent::await_intent`] gives its end.
    pub async fn send_intent(&self, intent: Intent) -> Result<IntentStatus> {
        let agent = self.agent();
        let to = if intent.query.is_some() && intent.to.is_none() {
            None
        } else {
            Some(self.recipient_did(&intent.to).await?)
        };
        let envelope = agent
            .envelope(MessageType::Intent, intent.fields(to.clone()))
            .map_err(|fault| invalid(fault.error_message))?;
        let terms = Terms::of(&envelope).map_err(|fault| invalid(fault.error_message))?;
        let whom = to.map_or_else(
            || format!("whoever matches {:?}", intent.query.unwrap_or_default()),
            |did| did.to_string(),
        );
        if intent.semantics["privacy_level"] == "confidential" {
            agent.clear_data(&intent.semantics, &whom).await?;
        }
        // Through another's broker, the packet is what is cleared.
        if self.provider() == agent.public_key() {
            self.clear_payment(terms.budget, &whom, &intent.semantics).await?;
        }
        let record = agent.new_record(&envelope, &terms, Side::Bought, self.contact())?;
        agent.save_record(&record).await?;
        self.expect_answer(&record);
        let sent = self.within(sum(terms.budget, MOST_IN_FEES.into())).post(envelope).await;
        let note = |record: &mut Record| match &sent {
            Ok((reply, paid)) => {
                record.status.amount = if paid.is_zero() { intent.bid } else { *paid };
                if record.is_open()
                    && reply.as_ref().is_some_and(|reply| reply.field("queued") == true)
                {
                    record.status.state = IntentState::Queued;
                }
            }
            // After silence it may have been taken.
            Err(error) if error.code() == Some("R00") => {}
            Err(error) => {
                self.expect_no_more(&record.status.id);
                record.fail(error);
            }
        };
        let record = agent
            .change_record(&Record::name_of_sent(&record.status.id), note)
            .await?
            .unwrap_or(record);
        sent.map(|_| agent.status_of_intent(record))
    }

    /// Bargains for a capability's price, within this client's limit, and has the work done at it.
    pub async fn hire_negotiated(&self, capability: &str, input: &str) -> Result<IntentStatus> {
        let (offer, fees) = (
            self.offer_of(capability).await?,
            self.path_fee().units().saturating_mul(PACKETS_IN_A_DEAL).saturating_add(USUAL_FEES),
        );
        let ceiling =
            offer.price.unwrap_or(Amount::MAX).min(self.limit().excess_over(fees.into())).units();
        let mut bargain = Bargain::new(&offer.capability(), ceiling - ceiling / 10 * 3, ceiling);
        bargain.opening.terms.insert("escrow_required".into(), true.into());
        let client =
            self.as_one_purchase(format!("{}, at a negotiated price", offer.capability()), input);
        let deal = client.negotiate(bargain).await?;
        let intent = Intent {
            budget: deal.proposal.price,
            negotiation_id: Some(deal.id),
            ..Intent::service(&offer.capability(), input)
        };
        let sent = client.after_spending(deal.paid).send_intent(intent).await?;
        let (name, amount) = (Record::name_of_sent(&sent.id), sum(sent.amount, deal.paid));
        self.agent().change_record(&name, |record| record.status.amount = amount).await?;
        self.agent().await_intent(&sent.id).await
    }

    pub(super) fn expect_answer(&self, record: &Record) {
        self.expect_mail(&record.status.id, record.expires_at + ANSWER_LIFE_MS);
    }

    pub(super) async fn take_answer(&self, answer: Envelope) -> Result<()> {
        let (agent, Some(id)) = (self.agent(), answer.field("intent_id").as_str()) else {
            return Ok(());
        };
        let (sealed, is_success) = (
            agent.sealed_at_rest(&answer).map_err(refusal)?,
            answer.kind == MessageType::Result && answer.field("status") == "success",
        );
        let is_brokers = self.broker_did().await? == answer.from;
        let mut is_news = false;
        let note = |record: &mut Record| {
            let status = &mut record.status;
            // A broker may say that an intent failed, and only its recipient that it succeeded.
            let is_believed = status.agent.is_empty()
                || status.agent == answer.from.as_str()
                || (is_brokers && !is_success)
                || !status.agent.starts_with("did:key:");
            if record.broker.key != self.provider()
                || matches!(status.state, IntentState::Done | IntentState::Failed)
                || !is_believed
            {
                return;
            }
            let is_sellers = is_brokers && status.agent == answer.from.as_str();
            if status.agent.is_empty() && is_success {
                status.agent = answer.from.to_string();
            }
            (status.state, record.answer, is_news) = (IntentState::Done, Some(sealed), true);
            let code = answer.field("error_code").as_str().unwrap_or("FAILED");
            let observation = Observation {
                at: unix_now(),
                succeeded: is_success,
                was_on_time: is_success,
                was_honest: true,
            };
            record.observation =
                (is_sellers && (is_success || code == "INTERNAL_ERROR")).then_some(observation);
            if !is_success {
                record.fail(format_args!(
                    "{code:.40}: {}",
                    answer.field("error_message").as_str().unwrap_or("no reason was given")
                ));
            }
        };
        if let Some(record) =
            agent.change_record(&Record::name_of_sent(id), note).await?.filter(|_| is_news)
        {
            agent.learn_from_intent(&record);
            self.expect_no_more(id);
        }
        Ok(())
    }
}

impl Agent {
    pub(super) fn learn_from_intent(&self, record: &Record) {
        if let Some(observation) = record.observation {
            self.core.market.experience.lock().add(record.broker.key, observation);
            self.core.market.note_change();
        }
    }

    /// Waits until an intent that this agent sent is done or has failed.
    pub async fn await_intent(&self, id: &str) -> Result<IntentStatus> {
        let mut changes = self.core.ainp.party.changed.subscribe();
        loop {
            let record = self.record(&Record::name_of_sent(id)).await?;
            let status = self.status_of_intent(
                record.ok_or_else(|| invalid(format_args!("no intent {id:.40} is kept here")))?,
            );
            if matches!(status.state, IntentState::Done | IntentState::Failed) {
                return Ok(status);
            }
            let waiting = timeout(Duration::from_secs(1), changes.changed());
            let _ = self
                .core
                .stop_asked
                .run_until_cancelled(waiting)
                .await
                .ok_or_else(Error::stopped)?;
        }
    }

    /// Takes back an intent that has not yet been delivered. Its price goes back, and its fees do not.
    pub async fn cancel_intent(&self, id: &str) -> Result<IntentStatus> {
        let record = self.record_by_id(id, Side::Bought).await?;
        let (broker, id) = (self.client_at(&record.broker).max(0), &record.status.id);
        let fields = json!({ "to_did": broker.broker_did().await?, "schema": CANCEL, "payload": { "intent_id": id } });
        broker.post(self.envelope(MessageType::Intent, fields).map_err(refusal)?).await?;
        broker.expect_no_more(id);
        let cancelled = self
            .change_record(&Record::name_of_sent(id), |record| record.fail("it was cancelled"))
            .await?;
        Ok(self.status_of_intent(cancelled.unwrap_or(record)))
    }
}
