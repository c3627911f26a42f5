//! An intent's end: its escrow goes to its seller or back, and the answer goes to its sender.

use std::time::Duration;

use stoa_identity::PublicKey;
use stoa_market::ainp::{ErrorCode, Fault, MessageType, Payee, malformed, split, units};
use stoa_seams::{Clock, TimestampMs};
use stoa_settlement::{Account, Amount, Service};

use super::Admitted;
use super::approvals::approves;
use super::state::{Letter, State, Step};
use crate::broker::Broker;

/// An answer waits at least this long, even where its intent may not be kept.
const LEAST_ANSWER_LIFE: Duration = Duration::from_secs(60);

impl Broker {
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
            // An approver needs no credential to say no.
            if stake.poll.is_none() || approves(end) {
                self.check_evidence(&stake.evidence, end).await?;
            }
        }
        let mut step = self.step().await;
        let (letter, stake) = find(&step.state)?;
        // Metered work may cost less than was put up for it.
        let asked =
            end.payload()["metadata"]["cost"].as_f64().and_then(units).unwrap_or(Amount::MAX);
        // The broker's own word on what a resale has cost it holds after a failure too.
        let is_loss = stake.resale.is_some() && asked != Amount::MAX;
        let cost = if is_success || is_loss { stake.amount.min(asked) } else { Amount::ZERO };
        for (payee, part) in split(cost, &stake.split).map_err(malformed)? {
            let to = match payee {
                Payee::Broker => Account::Earnings(Service::Forward),
                Payee::Seller => self.earnings_of(account),
                Payee::Other(did) => self.earnings_of(self.account_for(&did)),
            };
            step.release(self, stake.payer, part, to).await?;
        }
        step.refund(self, stake.payer, stake.amount.excess_over(cost)).await?;
        if let Some(poll) = stake.poll {
            self.count_vote(&mut step, poll, end).await?;
            step.discard(letter);
            return Ok(step);
        }
        let accepts = is_success && end.payload()["metadata"]["paid"] != false;
        if let Some(amount) = stake.invoiced.filter(|_| accepts) {
            step.pay_out(self.earnings_of(stake.payer), amount);
        }
        let seller = end.from.clone();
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
            self.note_outcome(&mut step, &stake, account, is_success);
            step.then(move |_, broker| broker.watch.lock().note_end(&seller, is_success));
        }
        let mut answer = Letter::of_answer(end, letter.from.clone());
        let erase_at =
            stake.erase_at.unwrap_or(TimestampMs::MAX).max(Clock::now_ms() + LEAST_ANSWER_LIFE);
        answer.expires_at = answer.expires_at.max(letter.expires_at).min(erase_at);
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
