//! Intents that come to this agent go to a handler or to the inbox.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};
use stoa_client::{Client, DEFAULT_MAX, Side};
use stoa_connector::Reject;
use stoa_identity::Draft;
use stoa_market::Embedding;
use stoa_market::ainp::{
    Envelope, ErrorCode, Fault, IntentTerms, MessageType, credits, intent_uri, kind_of_intent,
};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Clock;
use stoa_settlement::Amount;
use stoa_trade::OpenOffer;
use tokio::time::{sleep, timeout};

use super::post::ADVERT;
use super::records::IntentRecord;
use super::{IntentState, IntentStatus};
use crate::broker::Delivery;
use crate::envelopes::{Envelopes, refusal};
use crate::invoice::is_invoice;
use crate::party::Intents;
use crate::privacy::{was_encrypted, with_plain};

const ADVERT_LIFE_MS: u64 = 86_400_000;
const RETRY: Duration = Duration::from_millis(500);

/// What a broker refused with: this agent's own, or another's in a packet.
fn fault_of(error: &Error) -> Option<ErrorCode> {
    match error.cause::<Fault>() {
        Some(fault) => Some(fault.error_code),
        None => ErrorCode::of_refusal(&error.cause::<Reject>()?.message),
    }
}

fn takes(open: &OpenOffer, intent: &Envelope) -> bool {
    let is_it = |name: &String| {
        intent_uri(name).map_or(name.as_str(), |(kind, ..)| kind) == kind_of_intent(intent)
    };
    open.offer.intents.iter().any(is_it)
}

/// What a handler is given. One that did not ask for notes expects their text.
pub(super) fn input_of(intent: &Envelope, takes_notes: bool) -> String {
    let semantics = &intent.payload()["semantics"];
    let input = match (kind_of_intent(intent), semantics.get("details")) {
        ("FreeformNote", _) if !takes_notes => &semantics["body"],
        ("RequestService", Some(details)) => details.get("input").unwrap_or(details),
        _ => semantics,
    };
    stoa_trade::text_of(input.clone())
}

/// An intent's end, as it leaves and as it is kept here.
struct End {
    leaving: Envelope,
    kept: Envelope,
}

impl Intents {
    /// The one that the broker matched or the deal names, or that the intent names or is meant for.
    fn offer_for(&self, delivery: &Delivery, intent: &Envelope) -> Option<OpenOffer> {
        let named = [
            delivery.capability.as_deref(),
            intent.payload()["semantics"]["service_type"].as_str(),
        ]
        .into_iter()
        .flatten()
        .find_map(|name| self.offers.open_offer(name))
        .or_else(|| self.only_offer().filter(|_| delivery.is_negotiated));
        // A handler's success would pass for an approval, so it gets one only if it has asked for those.
        let is_for_a_person = is_invoice(intent) || kind_of_intent(intent) == "ApprovalRequest";
        let named = named.filter(|open| !is_for_a_person || takes(open, intent));
        named.or_else(|| {
            self.offers.watch_open().borrow().values().find(|open| takes(open, intent)).cloned()
        })
    }

    pub(super) fn only_offer(&self) -> Option<OpenOffer> {
        let watcher = self.offers.watch_open();
        let offers = watcher.borrow();
        offers.values().next().filter(|_| offers.len() == 1).cloned()
    }

    /// Through the queue that all of its work shares. Gives the result and its cost.
    async fn run_intent(
        &self,
        record: &IntentRecord,
        intent: &Envelope,
    ) -> Result<(Value, Amount), Fault> {
        let name = record.capability.as_deref().unwrap_or_default();
        if let Some(resale) = record.resale {
            return self.resell(intent, name, resale).await;
        }
        let amount = record.status.amount;
        let mut offers = self.offers.watch_open();
        // A program adds its offers after the agent has started.
        let _ = offers.wait_for(|all| all.keys().any(|id| id.to_string() == name)).await.map(drop);
        let open = self
            .offers
            .open_offer(name)
            .ok_or_else(|| ErrorCode::UnsupportedSchema.because("that is no longer on offer"))?;
        if amount < if record.is_negotiated { open.floor } else { open.price } {
            return Err(ErrorCode::InsufficientCredits.because(format_args!(
                "{name} costs {} in credits, or {} units: bid that, or negotiate",
                credits(open.price),
                open.price
            )));
        }
        let config = &self.config.ainp;
        let job = self.keys.sign(
            Draft::new(open.kind, input_of(intent, takes(&open, intent)))
                .tag(["cap", name])
                .tag(["intent", &intent.id])
                .at(record.status.time),
        );
        let done = self
            .provider
            .run_paid_elsewhere(
                job,
                self.broker.account_for(&intent.from),
                intent.qos.rank(config.weights, config.bid_scale),
            )
            .await;
        let (content, cost) = done.map_err(|error| {
            let code = if error.is_invalid() {
                ErrorCode::UnsupportedSchema
            } else {
                ErrorCode::InternalError
            };
            code.because(error)
        })?;
        let json =
            serde_json::from_str(&content).ok().filter(|_| open.offer.output_schema.is_some());
        // Metered work costs no more for having been bargained over.
        let change = match record.is_negotiated {
            true if cost < open.price => amount.excess_over(cost),
            true => Amount::ZERO,
            false => open.price.excess_over(cost),
        };
        Ok((
            json!({ "output": json.unwrap_or(Value::String(content)) }),
            amount.excess_over(change),
        ))
    }

    /// `pays` says whether a success accepts an invoice, and does not just acknowledge it.
    fn end_of(
        &self,
        intent: &Envelope,
        outcome: Result<(Value, Amount), Fault>,
        pays: bool,
    ) -> Result<End, Fault> {
        let sign = |kind, mut fields: Value, (private, stand_in): (&str, Value)| {
            let mut hidden = Map::new();
            if was_encrypted(intent) {
                hidden.insert(
                    private.into(),
                    std::mem::replace(&mut fields["payload"][private], stand_in.clone()),
                );
                fields[private] = stand_in;
                self.envelopes.hide(&mut fields, &intent.from, &hidden)?;
            }
            let leaving =
                self.envelopes.answer(kind, &intent.from, &intent.json()["trace_id"], fields)?;
            let kept =
                if hidden.is_empty() { leaving.clone() } else { with_plain(&leaving, hidden)? };
            Ok(End { leaving, kept })
        };
        let success = outcome.and_then(|(result, cost)| {
            let attestations = result.get("attestations").unwrap_or(&result["output"]["attestations"]);
            let mut payload = json!({ "intent_id": intent.id, "status": "success", "attestations": attestations, "result": result });
            let needs_evidence = IntentTerms::of(intent).is_ok_and(|terms| !terms.evidence.is_empty());
            if was_encrypted(intent) && !needs_evidence {
                payload["attestations"].take();
            }
            payload["metadata"]["cost"] = credits(cost).into();
            if is_invoice(intent) {
                payload["metadata"]["paid"] = pays.into();
            }
            sign(MessageType::Result, json!({ "payload": payload }), ("result", Value::Null))
        });
        success.or_else(|fault| {
            let fields = Envelopes::error_fields(&fault, Some(&intent.id), Value::Null);
            sign(MessageType::Error, fields, ("error_message", "the reason is encrypted".into()))
        })
    }

    /// Answers an intent in the inbox with a result, for which it is paid, or declines it with a reason.
    /// A result for an invoice pays it, up to `max`.
    pub async fn reply_to_intent(
        &self,
        id: &str,
        answer: Result<Value, String>,
        max: Option<Amount>,
    ) -> Result<IntentStatus> {
        let record = self.record_by_id(id, Side::Sold).await?;
        let intent = record
            .intent
            .as_deref()
            .and_then(|sealed| self.envelopes.opened_at_rest(sealed))
            .filter(|_| record.status.state == IntentState::Waiting);
        let intent = intent.ok_or_else(|| invalid("that intent does not wait for a reply"))?;
        let as_object =
            |result: Value| if result.is_object() { result } else { json!({ "output": result }) };
        let outcome = answer
            .map(|result| (as_object(result), record.status.amount))
            .map_err(|reason| ErrorCode::Unauthorized.because(reason));
        let broker = self.buyer.client_at(&record.broker);
        let broker = match outcome.is_ok() && is_invoice(&intent) {
            true => {
                self.payer_of(&intent, broker.max(max.map_or(DEFAULT_MAX, Amount::units))).await?
            }
            false => broker.max(0),
        };
        let end = self.end_of(&intent, outcome, true).map_err(refusal)?;
        self.post(&broker, end.leaving).await?;
        if is_invoice(&intent) && end.kept.kind == MessageType::Result {
            self.note_paid(&intent).await?;
        }
        self.close_record(&intent, &end.kept, None)
            .await?
            .map(|record| self.status_of_intent(record))
            .ok_or_else(|| invalid("it is no longer kept"))
    }

    /// What a handler did is not kept. What the operator did is.
    async fn close_record(
        &self,
        intent: &Envelope,
        end: &Envelope,
        refused: Option<String>,
    ) -> Result<Option<IntentRecord>> {
        let sealed = self.envelopes.sealed_at_rest(end).map_err(refusal)?;
        let close = |record: &mut IntentRecord| {
            let is_handled = record.status.state == IntentState::Working;
            record.intent = record.intent.take().filter(|_| !is_handled);
            record.answer = (!is_handled).then_some(sealed);
            match refused.or(end.field("error_message").as_str().map(String::from)) {
                Some(reason) => record.fail(reason),
                None => record.status.state = IntentState::Done,
            }
        };
        self.change_record(&IntentRecord::name_of_received(intent), close).await
    }

    /// Puts this agent's offers in the other's index for a day, and takes the intents that come by it.
    pub async fn advertise(self: &Arc<Self>, client: &Client) -> Result<()> {
        let capability = |OpenOffer { id, price, offer, .. }: &OpenOffer| {
            json!({
                "name": id.to_string(), "description": offer.description, "embedding": Embedding::of_keywords(&offer.description), "tags": offer.tags, "examples": offer.examples,
                "geo": offer.geo.as_ref().and_then(|json| serde_json::from_str::<Value>(json).ok()),
                "version": offer.version, "price": credits(*price), "latency_ms": Some(offer.latency_ms).filter(|ms| *ms > 0),
            })
        };
        let capabilities: Vec<_> =
            self.offers.watch_open().borrow().values().map(capability).collect();
        let advert = self
            .envelopes
            .envelope(
                MessageType::Advertise,
                json!({ "ttl": ADVERT_LIFE_MS, "payload": { "capabilities": capabilities } }),
            )
            .map_err(refusal)?;
        self.expect_mail(client, ADVERT, advert.expires_at());
        self.post(&client.clone().max(0), advert).await.map(drop)
    }

    pub(super) async fn take_intent(
        self: &Arc<Self>,
        client: &Client,
        delivery: Delivery,
        intent: Envelope,
    ) -> Result<()> {
        let _turn = self.turn.lock().await;
        let opening = self.envelopes.reveal(&intent).and_then(|it| Ok((IntentTerms::of(&it)?, it)));
        let (terms, intent) = match opening {
            Ok(opened) => opened,
            Err(fault) => {
                // Its sender is told if that can be done, and is refunded either way.
                let end = self.end_of(&intent, Err(fault), false).map_err(refusal)?;
                let _ = self.post(&client.clone().max(0), end.leaving).await;
                return Ok(());
            }
        };
        let is_ours = match &terms.approval {
            Some(approval) => approval.approvers.iter().any(|did| self.dids.is_own_did(did)),
            None => intent.to.as_ref().is_none_or(|to| self.dids.is_own_did(to)),
        };
        if !is_ours || delivery.expires_at <= Clock::now_ms() {
            return Ok(());
        }
        if self.record(&IntentRecord::name_of_received(&intent)).await?.is_some() {
            return Ok(());
        }
        let mut record = self.new_record(&intent, &terms, Side::Sold, client.contact())?;
        record.capability = self
            .offer_for(&delivery, &intent)
            .filter(|_| self.sells_here(client))
            .map(|open| open.id.to_string());
        if delivery.resale.is_some() {
            record.capability.clone_from(&delivery.capability);
            record.resale = delivery.resale;
        }
        // A deal is for the capability that it names.
        record.is_negotiated = delivery.is_negotiated
            && delivery
                .capability
                .as_deref()
                .map_or_else(|| self.only_offer(), |name| self.offers.open_offer(name))
                .is_some();
        record.status.amount = delivery.amount;
        record.expires_at = delivery.expires_at.min(record.expires_at + Duration::from_secs(60));
        if record.resale.is_some() {
            record.expires_at = delivery.expires_at;
        }
        record.status.state =
            if record.capability.is_some() { IntentState::Working } else { IntentState::Waiting };
        self.save_record(&record).await?;
        if record.capability.is_some() {
            self.tasks.spawn("work on", self.clone().work_on(client.for_task(), record));
        }
        Ok(())
    }

    /// The answer is on disk before it is sent, so a restart sends it again and does not work again.
    pub(super) async fn work_on(
        self: Arc<Self>,
        client: Client,
        record: IntentRecord,
    ) -> Result<()> {
        let open = |sealed: &Option<String>| {
            sealed.as_deref().and_then(|sealed| self.envelopes.opened_at_rest(sealed))
        };
        let Some(intent) = open(&record.intent) else { return Ok(()) };
        let time_left = record.expires_at.since(Clock::now_ms());
        let end = match open(&record.answer) {
            Some(end) => end,
            None => {
                let late = || Err(ErrorCode::Timeout.because("its time ran out"));
                let outcome = if time_left.is_zero() {
                    late()
                } else {
                    timeout(time_left, self.run_intent(&record, &intent))
                        .await
                        .unwrap_or_else(|_| late())
                };
                let end = match outcome {
                    Err(fault) if record.resale.is_some() => {
                        let cost = json!({ "metadata": { "cost": credits(self.loss_on(&record, &intent).await) } });
                        let fields = Envelopes::error_fields(&fault, Some(&intent.id), cost);
                        self.envelopes.answer(
                            MessageType::Error,
                            &intent.from,
                            &intent.json()["trace_id"],
                            fields,
                        )
                    }
                    outcome => self.end_of(&intent, outcome, false).map(|end| end.leaving),
                };
                let end = end.map_err(refusal)?;
                let sealed = self.envelopes.sealed_at_rest(&end).map_err(refusal)?;
                let name = IntentRecord::name_of_received(&intent);
                let keep = |record: &mut IntentRecord| record.answer = Some(sealed.clone());
                // A full disk must not leave the buyer's money in escrow until its time runs out.
                while let Err(error) = self.change_record(&name, keep).await {
                    if Clock::now_ms() >= record.expires_at {
                        return Err(error);
                    }
                    sleep(RETRY).await;
                }
                end
            }
        };
        let refused = loop {
            match self.post(&client.clone().max(0), end.clone()).await {
                Err(error) if fault_of(&error) == Some(ErrorCode::DuplicateIntent) => break None,
                Err(error)
                    if Clock::now_ms() < record.expires_at
                        && (error.is_outage()
                            || error.kind() == ErrorKind::Network
                            || matches!(
                                fault_of(&error),
                                Some(ErrorCode::InternalError | ErrorCode::RateLimitExceeded)
                            )) =>
                {
                    sleep(RETRY).await
                }
                sent => break sent.err().map(|error| error.to_string()),
            }
        };
        // The buyer is told at once, and does not wait out its time.
        if let Some(cause) = refused.as_ref().filter(|_| end.kind == MessageType::Result) {
            let fault = ErrorCode::EvidenceInsufficient
                .because(format_args!("the broker refused the result: {cause}"));
            let _ = self
                .post(
                    &client.clone().max(0),
                    self.end_of(&intent, Err(fault), false).map_err(refusal)?.leaving,
                )
                .await;
        }
        self.close_record(&intent, &end, refused).await.map(drop)
    }
}
