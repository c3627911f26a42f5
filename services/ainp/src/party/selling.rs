//! Intents that come to this agent go to a handler or to the inbox, and offers are bargained over.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_client::{Client, Side};
use stoa_connector::Reject;
use stoa_identity::Draft;
use stoa_market::Embedding;
use stoa_market::ainp::{
    Envelope, ErrorCode, Fault, IntentTerms, MessageType, credits, intent_uri, kind_of_intent,
};
use stoa_market::negotiation::{Bargainer, Message, Phase, Proposal, Status};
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
use crate::party::Intents;

const ADVERT_LIFE_MS: u64 = 86_400_000;
/// What a seller pays another's broker for one round, fees included.
const MOST_FOR_A_ROUND: u64 = 100;
const MAX_SALES: usize = 10_000;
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
        named.or_else(|| {
            self.offers.watch_open().borrow().values().find(|open| takes(open, intent)).cloned()
        })
    }

    fn only_offer(&self) -> Option<OpenOffer> {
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
        let semantics = &intent.payload()["semantics"];
        let config = &self.config.ainp;
        let details =
            semantics.get("details").filter(|_| kind_of_intent(intent) == "RequestService");
        let input = details.map_or(semantics, |details| details.get("input").unwrap_or(details));
        // An offer that did not ask for notes expects their text.
        let is_unasked_note = kind_of_intent(intent) == "FreeformNote" && !takes(&open, intent);
        let input = if is_unasked_note { &semantics["body"] } else { input };
        let job = self.keys.sign(
            Draft::new(open.kind, stoa_trade::text_of(input.clone()))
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

    fn end_of(
        &self,
        intent: &Envelope,
        outcome: Result<(Value, Amount), Fault>,
    ) -> Result<Envelope, Fault> {
        let trace = &intent.json()["trace_id"];
        let success = outcome.and_then(|(result, cost)| {
            let attestations = result.get("attestations").unwrap_or(&result["output"]["attestations"]);
            let payload = json!({ "intent_id": intent.id, "status": "success", "attestations": attestations, "result": result, "metadata": { "cost": credits(cost) } });
            self.envelopes.answer(MessageType::Result, &intent.from, trace, json!({ "payload": payload }))
        });
        success.or_else(|fault| {
            self.envelopes.answer(
                MessageType::Error,
                &intent.from,
                trace,
                Envelopes::error_fields(&fault, Some(&intent.id), Value::Null),
            )
        })
    }

    /// Answers an intent in the inbox with a result, for which it is paid, or declines it with a reason.
    pub async fn reply_to_intent(
        &self,
        id: &str,
        answer: Result<Value, String>,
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
        let end = self.end_of(&intent, outcome).map_err(refusal)?;
        self.post(&self.buyer.client_at(&record.broker).max(0), end.clone()).await?;
        self.close_record(&intent, &end, None)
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
                "name": id.to_string(), "description": offer.description, "embedding": Embedding::of_keywords(&offer.description), "tags": offer.tags,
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
        let is_ours = intent.to.as_ref().is_none_or(|to| self.dids.is_own_did(to))
            && delivery.expires_at > Clock::now_ms();
        let Some(terms) = IntentTerms::of(&intent).ok().filter(|_| is_ours) else { return Ok(()) };
        if self.record(&IntentRecord::name_of_received(&intent)).await?.is_some() {
            return Ok(());
        }
        let mut record = self.new_record(&intent, &terms, Side::Sold, client.contact())?;
        record.capability = self
            .offer_for(&delivery, &intent)
            .filter(|_| self.sells_here(client))
            .map(|open| open.id.to_string());
        // A deal is for the capability that it names.
        record.is_negotiated = delivery.is_negotiated
            && delivery
                .capability
                .as_deref()
                .map_or_else(|| self.only_offer(), |name| self.offers.open_offer(name))
                .is_some();
        record.status.amount = delivery.amount;
        record.expires_at = delivery.expires_at.min(record.expires_at + Duration::from_secs(60));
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
                let end = self.end_of(&intent, outcome).map_err(refusal)?;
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
                .post(&client.clone().max(0), self.end_of(&intent, Err(fault)).map_err(refusal)?)
                .await;
        }
        self.close_record(&intent, &end, refused).await.map(drop)
    }

    pub(super) fn take_proposal(self: &Arc<Self>, client: &Client, letter: &Envelope) {
        let Ok(said) = Message::deserialize(letter.payload()) else { return };
        if let Some((seller, waiting)) = self.purchases.lock().get(&said.negotiation_id) {
            if *seller == letter.from {
                let _ = waiting.try_send(said);
            }
            return;
        }
        let key = (client.provider(), letter.from.clone(), said.negotiation_id.clone());
        let now = Clock::now_ms();
        let mut sales = self.sales.lock();
        sales.retain(|_, sale| {
            sale.negotiation.status() == Status::Open && sale.negotiation.deadline() >= now
        });
        let refusal = |phase| Some(Message { phase, proposal: None, ..said.clone() });
        let answer = match (sales.len(), sales.get_mut(&key), said.phase) {
            (_, Some(sale), _) => sale.hear(&said, now),
            _ if !self.sells_here(client) => None,
            (_, None, Phase::Offer)
                if letter.payload()["proposal"].get("participants").is_some() =>
            {
                refusal(Phase::Abstain)
            }
            (_, None, Phase::Counter) => refusal(Phase::Abstain),
            (..MAX_SALES, None, Phase::Offer) => match self.open_sale(&said) {
                Some((sale, answer)) => sales.insert(key, sale).map_or(Some(answer), |_| None),
                None => refusal(Phase::Reject),
            },
            _ => None,
        };
        let fields = answer.map(|answer| json!({ "to_did": letter.from, "trace_id": letter.json()["trace_id"], "payload": answer }));
        if let Some(Ok(answer)) =
            fields.map(|fields| self.envelopes.envelope(MessageType::Negotiate, fields))
        {
            let broker = client.for_task().max(MOST_FOR_A_ROUND);
            let intents = self.clone();
            self.tasks
                .spawn("answer a proposal", async move { intents.post(&broker, answer).await });
        }
    }

    /// For the capability that the terms name, or else the only one.
    fn open_sale(&self, offer: &Message) -> Option<(Bargainer, Message)> {
        let theirs = offer.proposal.as_ref()?;
        let open = theirs
            .term("capability")
            .as_str()
            .map_or_else(|| self.only_offer(), |name| self.offers.open_offer(name))?;
        if open.offer.pricing == stoa_market::PricingModel::Subscription
            || open.offer.max_per_session.is_some()
        {
            return None;
        }
        let mut opening = Proposal::new(open.price.units());
        opening.latency_ms = open.offer.latency_ms as f64;
        opening.terms.extend(
            theirs
                .terms
                .clone()
                .into_iter()
                .filter(|(name, _)| matches!(name.as_str(), "capability" | "escrow_required")),
        );
        Bargainer::seller(offer, opening, open.floor, self.strategy(), Clock::now_ms()).ok()
    }
}
