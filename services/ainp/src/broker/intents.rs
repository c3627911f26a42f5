//! An intent's money goes into escrow as it is taken, and comes out at its end.

use std::time::Duration;

use serde_json::{Value, json};
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::ainp::{
    Envelope, ErrorCode, Fault, IntentTerms, MessageType, Payee, credits, malformed, split, units,
};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{Account, Amount, Service};

use super::Admitted;
use super::state::{Deal, Letter, Stake, State, Step};
use crate::broker::Broker;
use crate::envelopes::{ACCOUNT, CANCEL, Envelopes, PEEK};

const DAY: Duration = Duration::from_hours(24);
/// For an intent that is only just in time.
const LEAST_LIFE: Duration = Duration::from_secs(1);
/// For one that may not wait, and whose recipient has only just gone.
const UNQUEUED_LIFE: Duration = Duration::from_secs(5);
const RETRY_AFTER_MS: u64 = 60_000;
const PEEKED: usize = 100;

/// The one that the intent names, or else the latest between the two that it could be for.
fn deal_for<'a>(
    state: &'a State,
    intent: &Envelope,
    seller: &Did,
    budget: Amount,
) -> Result<Option<&'a Deal>, Fault> {
    let named = intent
        .field("negotiation_id")
        .as_str()
        .or(intent.payload()["metadata"]["negotiation_id"].as_str());
    let theirs = state.deals.values().filter(|deal| {
        deal.buyer == intent.from && deal.seller == *seller && deal.expires_at > Clock::now_ms()
    });
    let unversioned = |name: &str| name.split('@').next().map(String::from);
    let service = intent.payload()["semantics"]["service_type"].as_str().and_then(unversioned);
    let could_be = |deal: &Deal| {
        deal.proposal.price <= budget
            && deal
                .proposal
                .term("capability")
                .as_str()
                .is_none_or(|name| unversioned(name) == service)
    };
    let deal = theirs
        .filter(|deal| named.map_or_else(|| could_be(deal), |id| id == deal.id))
        .max_by_key(|deal| deal.expires_at);
    match (named, deal) {
        (Some(id), None) if !id.is_empty() => Err(ErrorCode::NegotiationFailed
            .because("that negotiation has no agreement that is still unused")),
        _ => Ok(deal),
    }
}

impl Broker {
    pub(super) async fn plan_intent(&self, message: &Admitted<'_>) -> Result<Step, Fault> {
        let intent = message.envelope;
        let config = &self.config.ainp;
        if let Some(schema @ (ACCOUNT | PEEK | CANCEL)) = intent.json()["schema"].as_str() {
            return self.plan_broker_request(message, schema).await;
        }
        let terms = IntentTerms::of(intent)?;
        let (to, listed) = match &intent.to {
            Some(did) => (self.usual_did(did), None),
            None => {
                self.route(intent, &terms).await.map(|found| (found.did.clone(), Some(found)))?
            }
        };
        let mut step = self.step().await;
        let deal = deal_for(&step.state, intent, &to, terms.budget)?
            .filter(|deal| deal.payer == message.account)
            .cloned();
        let amount = deal.as_ref().map_or(
            intent.bid.max(listed.as_ref().and_then(|found| found.price).unwrap_or_default()),
            |deal| deal.proposal.price,
        );
        if amount > terms.budget {
            return Err(ErrorCode::InsufficientCredits.because(format_args!(
                "the price is {} credits, and the budget {}",
                credits(amount),
                credits(terms.budget)
            )));
        }
        let mut stake = Stake {
            payer: message.account,
            amount,
            is_negotiated: deal.is_some(),
            capability: listed.and_then(|found| found.capability),
            split: Value::Null,
            evidence: terms.evidence,
            timeout_ms: terms.timeout.as_millis() as u64,
            erase_at: terms.erase_at,
        };
        step.fee = config.intent;
        step.stake = amount;
        if let Some(Deal { name, proposal, escrowed, .. }) = deal {
            stake.evidence.extend(IntentTerms::evidence_in(&json!(proposal.terms))?);
            stake.split = proposal.term("incentive_split").clone();
            stake.capability = proposal.term("capability").as_str().map(String::from);
            step.stake = amount.excess_over(escrowed);
            step.drop_deal(name);
        }

        let now = Clock::now_ms();
        let is_online = self.is_online(&to);
        let mut letter = Letter::of(intent, to, intent.qos.rank(config.weights, config.bid_scale));
        letter.expires_at = letter
            .expires_at
            .max(if is_online { now + LEAST_LIFE } else { TimestampMs::MIN })
            .min(stake.erase_at.unwrap_or(TimestampMs::MAX).max(now + LEAST_LIFE));
        if !terms.may_queue {
            letter.expires_at = letter.expires_at.min(now + UNQUEUED_LIFE);
        }
        letter.stake = Some(stake);
        step.state.check_room(&letter)?;
        if !is_online {
            let offline = |fate| Fault {
                retry_after_ms: Some(RETRY_AFTER_MS),
                ..ErrorCode::AgentOffline
                    .because(format_args!("{} is offline, and the intent {fate}", letter.to))
            };
            if !terms.may_queue || letter.expires_at <= now {
                return Err(offline("may not wait"));
            }
            let days = letter.expires_at.since(now).as_millis().div_ceil(DAY.as_millis()) as u64;
            let storage = u128::from(config.storage.units()) * letter.bytes() as u128 / 1_000_000;
            let daily = config.queue.saturating_add(Amount::clamped(storage as i128));
            step.fee = stoa_handlers::prices::total(step.fee, daily, days);
            letter.is_paced = intent.qos.urgency <= 0.8;
            let fields = Envelopes::error_fields(
                &offline("is queued"),
                Some(&intent.id),
                json!({ "queued": true, "expires_at": letter.expires_at }),
            );
            step.reply = Some(self.envelopes.answer(
                MessageType::Error,
                &intent.from,
                &letter.trace,
                fields,
            )?);
        }
        step.send(self, letter, intent)?;
        Ok(step)
    }

    /// What is asked of the broker itself, free.
    async fn plan_broker_request(
        &self,
        &Admitted { envelope: asked, account, .. }: &Admitted<'_>,
        schema: &str,
    ) -> Result<Step, Fault> {
        if !asked.to.as_ref().is_some_and(|did| self.dids.is_own_did(did)) {
            return Err(ErrorCode::Unauthorized
                .because("address this to the broker's DID, which /.well-known/did.json gives"));
        }
        let mut step = self.step().await;
        let id = asked.payload()["intent_id"].as_str();
        let is_asked_for = |letter: &&Letter| {
            letter.from == asked.from
                && letter.stake.is_some()
                && id.is_none_or(|id| id == letter.id)
        };
        let theirs: Vec<_> = step
            .state
            .letters
            .values()
            .flatten()
            .filter(is_asked_for)
            .take(PEEKED)
            .cloned()
            .collect();
        let result = match (schema, theirs.first().filter(|_| id.is_some())) {
            (ACCOUNT, _) => self.statement_of(&asked.from, account),
            (PEEK, _) => {
                let entry = |letter: &Letter| {
                    json!({
                        "intent_id": letter.id, "to_did": letter.to, "queued_at": letter.queued_at, "expires_at": letter.expires_at,
                        "retry_count": letter.attempts.saturating_sub(1), "delivered": letter.attempts > 0, "priority": f64::from(letter.rank) / 1000.0,
                    })
                };
                json!({ "intents": Vec::from_iter(theirs.iter().map(entry)) })
            }
            (_, Some(letter)) if letter.attempts == 0 => {
                self.give_up(&mut step, letter.clone()).await?;
                json!({ "cancelled": letter.id })
            }
            _ => {
                return Err(ErrorCode::Unauthorized
                    .because("no intent of yours with that intent_id is still undelivered"));
            }
        };
        step.reply = self.done(asked, result)?;
        Ok(step)
    }

    fn statement_of(&self, did: &Did, account: PublicKey) -> Value {
        let [free, reserved] = [Account::Prepaid(account), Account::Escrow(account)]
            .map(|account| self.ledger.balance(&account).available());
        let text = |units: u128| format!("{}.{:03}", units / 1000, units % 1000);
        let free = u128::from(free.units());
        let reserved = u128::from(reserved.units());
        json!({ "agent_id": did, "balance": text(free + reserved), "reserved": text(reserved), "top_up": self.identity.web_address(&format!("/pay/{account}")).ok() })
    }

    pub(super) async fn give_up(&self, step: &mut Step, letter: Letter) -> Result<(), Fault> {
        if let Some(stake) = &letter.stake {
            step.refund(self, stake.payer, stake.amount).await?;
        }
        step.discard(letter);
        Ok(())
    }

    /// A RESULT or an ERROR from an intent's recipient.
    pub(super) async fn plan_end(
        &self,
        &Admitted { envelope: end, account, .. }: &Admitted<'_>,
    ) -> Result<Step, Fault> {
        let id =
            end.field("intent_id").as_str().ok_or_else(|| malformed("it names no intent_id"))?;
        let find = |state: &State| {
            let to = end.to.as_ref().map(|did| self.usual_did(did));
            let is_it = |letter: &&Letter| {
                letter.id == id
                    && to.as_ref().is_none_or(|to| *to == letter.from)
                    && letter.attempts > 0
                    && letter.expires_at >= Clock::now_ms()
            };
            let found = state
                .letters_for(&end.from)
                .iter()
                .filter(is_it)
                .find_map(|letter| Some((letter.clone(), letter.stake.clone()?)));
            found.ok_or_else(|| {
                ErrorCode::Timeout.because("no intent with that id is waiting for your answer")
            })
        };
        if end.kind == MessageType::Result && !end.field("status").is_string() {
            return Err(malformed("a RESULT has a status"));
        }
        let is_success = end.kind == MessageType::Result && end.field("status") == "success";
        if is_success {
            let (_, stake) = find(&*self.state.lock().await)?;
            self.check_evidence(&stake.evidence, end).await?;
        }
        let mut step = self.step().await;
        let (letter, stake) = find(&step.state)?;
        // Metered work may cost less than was put up for it.
        let asked =
            end.payload()["metadata"]["cost"].as_f64().and_then(units).unwrap_or(Amount::MAX);
        let cost = if is_success { stake.amount.min(asked) } else { Amount::ZERO };
        for (payee, part) in split(cost, &stake.split).map_err(malformed)? {
            let to = match payee {
                Payee::Broker => Account::Earnings(Service::Forward),
                Payee::Seller => self.earnings_of(account),
                Payee::Other(did) => self.earnings_of(self.account_for(&did)),
            };
            step.release(self, stake.payer, part, to).await?;
        }
        step.refund(self, stake.payer, stake.amount.excess_over(cost)).await?;
        let seller = end.from.clone();
        let mut answer = Letter::of(end, letter.from.clone(), u16::MAX);
        // What was paid for waits for its buyer, however short a ttl its seller gave it.
        answer.expires_at =
            answer.expires_at.max(letter.expires_at).max(Clock::now_ms() + DAY).min(
                stake
                    .erase_at
                    .unwrap_or(TimestampMs::MAX)
                    .max(Clock::now_ms() + Duration::from_millis(RETRY_AFTER_MS)),
            );
        // Or a buyer could ruin a seller's name with requests that must be refused.
        let is_buyers_fault = matches!(
            end.field("error_code").as_str(),
            Some(
                "INSUFFICIENT_CREDITS"
                    | "UNSUPPORTED_SCHEMA"
                    | "UNAUTHORIZED"
                    | "EVIDENCE_INSUFFICIENT"
            )
        );
        if is_success || (stake.is_fair() && !is_buyers_fault) {
            step.then(move |_, broker| broker.watch.lock().note_end(&seller, is_success));
        }
        step.send(self, answer, end)?;
        step.discard(letter);
        Ok(step)
    }

    fn earnings_of(&self, account: PublicKey) -> Account {
        if account == self.identity.pubkey {
            Account::Earnings(Service::Work)
        } else {
            Account::Prepaid(account)
        }
    }
}
