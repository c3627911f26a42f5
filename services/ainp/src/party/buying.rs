//! Discovering, bargaining and sending intents, through the broker that a client stands for.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use stoa_client::{Client, Side, garbled};
use stoa_identity::did::Did;
use stoa_identity::random_uuid;
use stoa_market::Observation;
use stoa_market::ainp::{Envelope, Fault, IntentTerms, MessageType, units};
use stoa_market::negotiation::{Bargainer, Constraints, Status};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Clock;
use stoa_settlement::{Amount, Posting, Record, Records};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::records::IntentRecord;
use super::{Bargain, Intent, IntentState, IntentStatus, Match, Negotiated};
use crate::envelopes::{CANCEL, refusal};
use crate::invoice::is_invoice;
use crate::party::Intents;
use crate::privacy::with_plain;

/// How long a broker keeps an answer for a sender that is away.
const ANSWER_LIFE: Duration = Duration::from_hours(24);
/// The most that is paid a broker beyond a price: a month in its queue, by default.
const MOST_IN_FEES: u64 = 2000;
/// Longer than an agreement can be used for.
const DEAL_MEMORY: Duration = Duration::from_mins(11);
/// What a broker acts on, and so still sees of an intent that is encrypted.
const OPEN_FIELDS: [&str; 3] = ["service_type", "privacy_level", "retention_policy"];

/// Marks an agreement whose intent must be encrypted, by its seller: a broker also gives an agreement
/// to an intent that does not name it.
#[derive(Serialize, Deserialize)]
struct EncryptedDeal;

impl Record for EncryptedDeal {
    const KIND: &'static str = "ainp-encrypted-deal";
}

impl Intents {
    async fn recipient_did(&self, client: &Client, named: &Option<String>) -> Result<Did> {
        let own = self.broker_did(client).await?;
        named.as_ref().map_or(Ok(own), |did| did.parse().map_err(Error::invalid))
    }

    /// Asks the other agent's index who can do something.
    pub async fn find_agents(&self, client: &Client, words: &str) -> Result<Vec<Match>> {
        let query = self
            .envelopes
            .envelope(MessageType::Discover, json!({ "to_query": { "description": words } }))
            .map_err(refusal)?;
        let answer = self
            .post(&client.within(MOST_IN_FEES.into()), query)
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
    pub async fn negotiate(
        self: &Arc<Self>,
        client: &Client,
        bargain: Bargain,
    ) -> Result<Negotiated> {
        let id = random_uuid();
        let seller = self.recipient_did(client, &bargain.to).await?;
        if bargain.opening.is_encrypted() && seller.key().is_none() {
            return Err(invalid("only a did:key can be encrypted to"));
        }
        let (sender, mut answers) = mpsc::channel(4);
        {
            let mut purchases = self.purchases.lock();
            purchases.retain(|_, (_, waiting)| !waiting.is_closed());
            purchases.insert(id.clone(), (seller.clone(), sender));
        }
        let (mut buyer, offer) = Bargainer::buyer(
            id.clone(),
            bargain.opening,
            bargain.ceiling,
            Constraints::default(),
            self.strategy(),
            Clock::now_ms(),
        )
        .map_err(Error::invalid)?;
        let mut next = Some(offer);
        let mut paid = Amount::ZERO;
        let mut last_asked = None;
        let mut reason = None;
        loop {
            self.expect_mail(client, &id, buyer.negotiation.deadline());
            if let Some(message) = next.take() {
                let envelope = self
                    .envelopes
                    .envelope(
                        MessageType::Negotiate,
                        json!({ "to_did": seller, "trace_id": id, "payload": message }),
                    )
                    .map_err(refusal)?;
                let most = bargain.ceiling.saturating_add(MOST_IN_FEES.into());
                paid = paid.saturating_add(
                    self.post(&client.after_spending(paid).within(most), envelope).await?.1,
                );
            }
            let cause = match buyer.negotiation.status() {
                Status::Agreed => {
                    if buyer.negotiation.proposal().is_encrypted() {
                        let until = Some(Clock::now() + DEAL_MEMORY);
                        self.ledger
                            .post(Records::put(
                                Posting::default(),
                                seller.as_str().as_bytes(),
                                &EncryptedDeal,
                                until,
                            ))
                            .await?;
                    }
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
                    buyer.negotiation.deadline().since(Clock::now_ms()),
                    answers.recv(),
                )
                .await
                {
                    Ok(Some(answer)) => {
                        last_asked =
                            answer.proposal.as_ref().map(|proposal| proposal.price).or(last_asked);
                        reason.clone_from(&answer.reason);
                        next = buyer.hear(&answer, Clock::now_ms());
                        continue;
                    }
                    _ => "the seller did not answer in time".into(),
                },
            };
            let reason = reason.map_or(String::new(), |reason| format!(" (it says: {reason})"));
            return Err(ErrorKind::Refused.because(format_args!(
                "NEGOTIATION_FAILED: {cause}{reason}; the talks cost {paid}"
            )));
        }
    }

    /// Sends an intent, and returns once the broker has it. `await_intent` gives its end.
    pub async fn send_intent(
        self: &Arc<Self>,
        client: &Client,
        intent: Intent,
    ) -> Result<IntentStatus> {
        self.send_intent_as(client, intent, &random_uuid()).await
    }

    async fn must_be_encrypted(&self, intent: &Intent, to: Option<&Did>) -> Result<bool> {
        let deal = match to {
            Some(did) => {
                self.ledger.records::<EncryptedDeal>().get(did.as_str().as_bytes()).await?
            }
            None => None,
        };
        Ok(intent.encrypted || deal.is_some() || intent.semantics["privacy_level"] == "encrypted")
    }

    /// Gives the envelope that leaves, and the one that is kept here.
    async fn envelopes_for(
        &self,
        client: &Client,
        intent: &Intent,
        to: Option<&Did>,
        id: &str,
    ) -> Result<[Envelope; 2]> {
        let wrong = |fault: Fault| invalid(fault.error_message);
        let sign = |mut fields: Value| {
            fields["id"] = id.into();
            self.envelopes.envelope(MessageType::Intent, fields).map_err(wrong)
        };
        let plain = sign(intent.fields(to.cloned()))?;
        let terms = IntentTerms::of(&plain).map_err(wrong)?;
        let has_third_party = self.must_be_encrypted(intent, to).await?
            && !self.is_own_broker(client)
            && (terms.approval.is_some() || to != Some(&self.broker_did(client).await?));
        if !has_third_party {
            return Ok([plain.clone(), plain]);
        }
        let to = to.filter(|_| terms.approval.is_none() && !is_invoice(&plain)).ok_or_else(|| {
            invalid("an encrypted intent names its recipient by a DID, and is no invoice or request for approval, which a broker must read")
        })?;
        let open = OPEN_FIELDS
            .iter()
            .filter_map(|name| Some((*name, intent.semantics.get(name)?.clone())));
        let mut semantics: Value = open.collect();
        if !terms.evidence.is_empty() {
            semantics["constraints"] = json!({ "evidence_required": terms.evidence });
        }
        // Made anew, because its embedding would tell of its words too.
        let mut fields =
            Intent { semantics, query: None, ..intent.clone() }.fields(Some(to.clone()));
        fields["id"] = id.into();
        let hidden = Map::from_iter([("semantics".into(), intent.semantics.clone())]);
        self.envelopes.hide(&mut fields, to, &hidden).map_err(wrong)?;
        let leaving = sign(fields)?;
        let kept = with_plain(&leaving, hidden).map_err(wrong)?;
        Ok([leaving, kept])
    }

    pub(super) async fn send_intent_as(
        self: &Arc<Self>,
        client: &Client,
        mut intent: Intent,
        id: &str,
    ) -> Result<IntentStatus> {
        let is_for_broker =
            intent.to.is_none() && intent.query.is_none() && intent.negotiation_id.is_none();
        let service = intent.semantics["service_type"].as_str().filter(|_| is_for_broker);
        if let Some(service) = service.filter(|_| intent.bid.is_zero() && !intent.budget.is_zero())
        {
            intent.bid = self
                .market
                .offer_of(client, service)
                .await?
                .price
                .unwrap_or_default()
                .min(intent.budget);
        }
        let to = if intent.query.is_some() && intent.to.is_none() {
            None
        } else {
            Some(self.recipient_did(client, &intent.to).await?)
        };
        let [envelope, kept] = self.envelopes_for(client, &intent, to.as_ref(), id).await?;
        let terms = IntentTerms::of(&kept).map_err(|fault| invalid(fault.error_message))?;
        let whom = to.map_or_else(
            || format!("whoever matches {:?}", intent.query.unwrap_or_default()),
            |did| did.to_string(),
        );
        if intent.semantics["privacy_level"] == "confidential" {
            self.spending.clear_data(&intent.semantics, &whom).await?;
        }
        // Through another's broker, the packet is what is cleared.
        if client.provider() == self.identity.pubkey {
            client.clear_payment(terms.budget, &whom, &intent.semantics).await?;
        }
        let record = self.new_record(&kept, &terms, Side::Bought, client.contact())?;
        self.save_record(&record).await?;
        self.expect_answer(client, &record);
        let sent = self
            .post(&client.within(terms.budget.saturating_add(MOST_IN_FEES.into())), envelope)
            .await;
        let note = |record: &mut IntentRecord| match &sent {
            Ok((reply, paid)) => {
                let amount = if paid.is_zero() { intent.bid } else { *paid };
                record.status.amount = amount.max(record.status.amount);
                if record.is_open()
                    && reply.as_ref().is_some_and(|reply| reply.field("queued") == true)
                {
                    record.status.state = IntentState::Queued;
                }
            }
            // After silence it may have been taken.
            Err(error) if error.code() == Some("R00") => {}
            Err(error) => {
                self.expect_no_more(client, &record.status.id);
                record.fail(error);
            }
        };
        let record = self
            .change_record(&IntentRecord::name_of_sent(&record.status.id), note)
            .await?
            .unwrap_or(record);
        sent.map(|_| self.status_of_intent(record))
    }

    pub(super) fn expect_answer(self: &Arc<Self>, client: &Client, record: &IntentRecord) {
        self.expect_mail(client, &record.status.id, record.expires_at + ANSWER_LIFE);
    }

    pub(super) async fn take_answer(&self, client: &Client, answer: Envelope) -> Result<()> {
        let answer = self.envelopes.reveal(&answer).unwrap_or(answer);
        let Some(id) = answer.field("intent_id").as_str() else {
            return Ok(());
        };
        let sealed = self.envelopes.sealed_at_rest(&answer).map_err(refusal)?;
        let is_success = answer.kind == MessageType::Result && answer.field("status") == "success";
        let is_brokers = self.broker_did(client).await? == answer.from;
        let mut is_news = false;
        let note = |record: &mut IntentRecord| {
            let status = &mut record.status;
            // Only its recipient can say that an intent succeeded, though one that was named by
            // meaning or by a web DID may sign under another name.
            let is_believed = status.agent.is_empty()
                || status.agent == answer.from.as_str()
                || (is_brokers && !is_success)
                || !status.agent.starts_with("did:key:");
            if record.broker.key != client.provider()
                || matches!(status.state, IntentState::Done | IntentState::Failed)
                || !is_believed
            {
                return;
            }
            if status.agent.is_empty() && is_success {
                status.agent = answer.from.to_string();
            }
            status.state = IntentState::Done;
            status.cost = answer.payload()["metadata"]["cost"]
                .as_f64()
                .and_then(units)
                .filter(|_| is_success);
            // No packet has told what this agent's own broker took.
            if self.is_own_broker(client) {
                status.amount = status.amount.max(status.cost.unwrap_or_default());
            }
            let is_sellers = status.agent == answer.from.as_str()
                && !self.dids.is_own_did(&answer.from)
                && status.kind != "ApprovalRequest";
            record.seller = (!is_brokers).then(|| self.broker.account_for(&answer.from));
            record.answer = Some(sealed);
            is_news = true;
            let code = answer.field("error_code").as_str().unwrap_or("FAILED");
            let observation = Observation {
                at: Clock::now(),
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
            self.change_record(&IntentRecord::name_of_sent(id), note).await?.filter(|_| is_news)
        {
            self.learn_from_intent(&record);
            self.expect_no_more(client, id);
        }
        Ok(())
    }

    pub(super) fn learn_from_intent(&self, record: &IntentRecord) {
        if let Some(observation) = record.observation {
            self.buyer.observe(record.seller.unwrap_or(record.broker.key), observation);
        }
    }

    /// Waits until an intent that this agent sent is done or has failed.
    pub async fn await_intent(&self, id: &str) -> Result<IntentStatus> {
        let mut changes = self.changed.subscribe();
        loop {
            let record = self.record(&IntentRecord::name_of_sent(id)).await?;
            let status = self.status_of_intent(
                record.ok_or_else(|| invalid(format_args!("no intent {id:.40} is kept here")))?,
            );
            if matches!(status.state, IntentState::Done | IntentState::Failed) {
                return Ok(status);
            }
            let waiting = timeout(Duration::from_secs(1), changes.changed());
            let _ = self.tasks.unless_stopped(waiting).await?;
        }
    }

    /// Takes back an intent that has not yet been delivered. Its price goes back, and its fees do not.
    pub async fn cancel_intent(&self, id: &str) -> Result<IntentStatus> {
        let record = self.record_by_id(id, Side::Bought).await?;
        let broker = self.buyer.client_at(&record.broker).max(0);
        let id = &record.status.id;
        let fields = json!({ "to_did": self.broker_did(&broker, ).await?, "schema": CANCEL, "payload": { "intent_id": id } });
        self.post(&broker, self.envelopes.envelope(MessageType::Intent, fields).map_err(refusal)?)
            .await?;
        self.expect_no_more(&broker, id);
        let cancelled = self
            .change_record(&IntentRecord::name_of_sent(id), |record| {
                record.fail("it was cancelled")
            })
            .await?;
        Ok(self.status_of_intent(cancelled.unwrap_or(record)))
    }
}
