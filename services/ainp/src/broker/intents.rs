//! Takes an intent: finds its recipient, and puts its price in escrow.

use std::collections::HashSet;
use std::time::Duration;

use serde_json::{Value, json};
use stoa_identity::PublicKey;
use stoa_identity::did::Did;
use stoa_market::ainp::{Approval, Envelope, ErrorCode, Fault, IntentTerms, MessageType, credits};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{Account, Amount};

use super::Admitted;
use super::approvals::Poll;
use super::credentials::ANY_CREDENTIAL;
use super::matching::Candidate;
use super::state::{Deal, Letter, Resale, Stake, State, Step};
use crate::broker::Broker;
use crate::envelopes::{ACCOUNT, CANCEL, Envelopes, PEEK};
use crate::invoice::amount_due;

const DAY: Duration = Duration::from_hours(24);
/// For an intent that is only just in time.
const LEAST_LIFE: Duration = Duration::from_secs(1);
/// For one that may not wait, and whose recipient has only just gone.
const UNQUEUED_LIFE: Duration = Duration::from_secs(5);
/// Longer than any job's time limit.
const RESALE_LIFE: Duration = Duration::from_hours(8 * 24);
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
        deal.buyer == intent.from
            && (deal.seller == *seller || deal.partners.contains(seller))
            && deal.expires_at > Clock::now_ms()
    });
    let unversioned = |name: &str| name.split('@').next().map(String::from);
    let service = intent.payload()["semantics"]["service_type"].as_str().and_then(unversioned);
    let could_be = |deal: &Deal| {
        let capability = deal.proposal.term("capability").as_str();
        // A buyer that has asked by a description need not know the capability's name.
        let was_described = deal.proposal.term("description").is_string();
        deal.proposal.price <= budget
            && (was_described || capability.is_none_or(|name| unversioned(name) == service))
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

/// A group's sellers share equally, unless its terms say how. The recipient has what the roles leave.
fn split_of(deal: &Deal, recipient: &Did) -> Value {
    let roles = deal.proposal.term("incentive_split");
    if !roles.is_null() {
        return roles.clone();
    }
    let share = (1e6 / (deal.partners.len() + 1) as f64).floor() / 1e6;
    let others = deal.partners.iter().chain([&deal.seller]).filter(|did| *did != recipient);
    others.map(|did| (did.to_string(), share)).collect()
}

fn check_budget(price: Amount, terms: &IntentTerms) -> Result<(), Fault> {
    match price <= terms.budget {
        true => Ok(()),
        false => Err(ErrorCode::InsufficientCredits.because(format_args!(
            "the price is {} credits, and the budget {}",
            credits(price),
            credits(terms.budget)
        ))),
    }
}

impl Broker {
    pub(super) async fn plan_intent(&self, message: &Admitted<'_>) -> Result<Step, Fault> {
        let intent = message.envelope;
        if let Some(schema @ (ACCOUNT | PEEK | CANCEL)) = intent.json()["schema"].as_str() {
            return self.plan_broker_request(message, schema).await;
        }
        let terms = IntentTerms::of(intent)?;
        if let Some(approval) = &terms.approval {
            return self.plan_poll(message, &terms, approval).await;
        }
        let (to, listed) = self.recipient_of(message, &terms).await?;
        let mut step = self.step().await;
        let deal = deal_for(&step.state, intent, &to, terms.budget)?
            .filter(|deal| deal.payer == message.account)
            .cloned();
        let price = listed.as_ref().and_then(|found| found.price).unwrap_or_default();
        let amount = deal.as_ref().map_or(intent.bid.max(price), |deal| deal.proposal.price);
        check_budget(amount, &terms)?;
        let mut stake = Stake::of(message.account, amount, &terms);
        stake.invoiced = amount_due(intent, &self.config.asset);
        if let Some(listed) = listed {
            stake.capability = listed.capability;
            stake.resale = listed.hired.map(|seller| Resale { seller, most: amount });
        }
        // Or it could be refunded for its lateness after its seller had been paid.
        if stake.resale.is_some() {
            stake.timeout_ms = RESALE_LIFE.as_millis() as u64;
            stake.erase_at = None;
        }
        // The operator's own hire pays its seller, and there is nobody to hold the price for.
        if stake.resale.is_some() && message.account == self.identity.pubkey {
            stake.amount = Amount::ZERO;
        }
        step.stake = stake.amount;
        if let Some(deal) = deal {
            stake.is_negotiated = true;
            stake.evidence.extend(IntentTerms::evidence_in(&json!(deal.proposal.terms))?);
            stake.split = split_of(&deal, &to);
            stake.capability = deal.proposal.term("capability").as_str().map(String::from);
            step.stake = stake.amount.excess_over(deal.escrowed);
            step.drop_deal(deal.name);
        }
        self.post_intent(&mut step, intent, &terms, to, stake).map(|_| step)
    }

    /// With its offer, if it was matched by one.
    async fn recipient_of(
        &self,
        message: &Admitted<'_>,
        terms: &IntentTerms,
    ) -> Result<(Did, Option<Candidate>), Fault> {
        let listed = match &message.envelope.to {
            None => self.route(message, terms).await?,
            Some(did) if self.dids.is_own_did(did) => match self.match_named_by(message).await? {
                Some(listed) => listed,
                None => return Ok((self.usual_did(did), None)),
            },
            Some(did) => return Ok((did.clone(), None)),
        };
        Ok((listed.did.clone(), Some(listed)))
    }

    async fn plan_poll(
        &self,
        message: &Admitted<'_>,
        terms: &IntentTerms,
        approval: &Approval,
    ) -> Result<Step, Fault> {
        let request = message.envelope;
        check_budget(request.bid, terms)?;
        let approvers =
            HashSet::<Did>::from_iter(approval.approvers.iter().map(|did| self.usual_did(did)));
        let share = Amount::new(request.bid.units() / approvers.len() as u64);
        let mut stake = Stake::of(message.account, share, terms);
        stake.poll = Some(request.name());
        stake.evidence.extend(approval.needs_credential.then(|| ANY_CREDENTIAL.into()));
        let mut step = self.step().await;
        let mut last = None;
        for approver in &approvers {
            step.stake = step.stake.saturating_add(share);
            last = Some(self.post_intent(
                &mut step,
                request,
                terms,
                approver.clone(),
                stake.clone(),
            )?);
        }
        if let Some(letter) = last {
            Poll::of(&letter, request.name(), approval, approvers.into_iter().collect())
                .keep(&mut step);
        }
        Ok(step)
    }

    /// Adds the letter to the step with its fees, and says in the reply if it must wait.
    fn post_intent(
        &self,
        step: &mut Step,
        intent: &Envelope,
        terms: &IntentTerms,
        to: Did,
        stake: Stake,
    ) -> Result<Letter, Fault> {
        let config = &self.config.ainp;
        step.fee = step.fee.saturating_add(config.intent);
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
        step.send(self, letter.clone(), intent).map(|()| letter)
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
}
