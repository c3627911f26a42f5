//! An ApprovalRequest goes to each of its approvers, and succeeds once enough have said yes.
//!
//! Each approver has a letter of its own, with an equal share of the price in escrow. A poll only counts
//! the answers, and has failed once too few of its letters are left.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_identity::Digest;
use stoa_identity::did::Did;
use stoa_market::ainp::{Approval, Envelope, ErrorCode, Fault, MessageType, malformed};
use stoa_settlement::{Record, Records};

use super::state::{Letter, State, Step};
use crate::broker::Broker;
use crate::envelopes::Envelopes;

const REFUSALS: [&str; 6] = ["no", "false", "deny", "denied", "reject", "rejected"];
/// All of them together must fit one RESULT.
const MAX_APPROVAL_BYTES: usize = 32 * 1024;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Poll {
    /// The request's.
    pub(super) name: Digest,
    id: String,
    trace: Value,
    from: Did,
    approvers: Vec<Did>,
    threshold: usize,
    /// The RESULTs that approve, each encrypted for the disk.
    approvals: Vec<String>,
}

impl Record for Poll {
    const KIND: &'static str = "ainp-poll";
}

impl Poll {
    pub(super) fn of(
        request: &Letter,
        name: Digest,
        approval: &Approval,
        approvers: Vec<Did>,
    ) -> Self {
        Self {
            name,
            id: request.id.clone(),
            trace: request.trace.clone(),
            from: request.from.clone(),
            approvers,
            threshold: approval.threshold,
            approvals: Vec::new(),
        }
    }

    fn unanswered(&self, state: &State) -> Vec<Letter> {
        let letters = self.approvers.iter().flat_map(|did| state.letters_for(did));
        let is_ours =
            |letter: &&Letter| letter.stake.as_ref().is_some_and(|it| it.poll == Some(self.name));
        letters.filter(is_ours).cloned().collect()
    }

    pub(super) fn keep(self, step: &mut Step) {
        step.write(|posting| Records::put(posting, self.name.as_bytes(), &self, None));
        step.then(|state, _| _ = state.polls.insert(self.name, self));
    }
}

/// A RESULT of success approves, unless it says that it does not.
pub(super) fn approves(end: &Envelope) -> bool {
    let refuses = |answer: &Value| {
        let is_no = |text: &str| REFUSALS.iter().any(|word| text.trim().eq_ignore_ascii_case(word));
        *answer == false || answer.as_str().is_some_and(is_no)
    };
    let result = end.field("result");
    end.kind == MessageType::Result
        && end.field("status") == "success"
        && ![&result["approved"], &result["output"]].into_iter().any(refuses)
}

impl Broker {
    /// Counts an approver's answer. The caller pays for its letter, and discards that.
    pub(super) async fn count_vote(
        &self,
        step: &mut Step,
        name: Digest,
        end: &Envelope,
    ) -> Result<(), Fault> {
        let Some(mut poll) = step.state.polls.get(&name).filter(|_| approves(end)).cloned() else {
            return Ok(());
        };
        if end.json().to_string().len() > MAX_APPROVAL_BYTES {
            return Err(malformed(format_args!(
                "an approval is at most {MAX_APPROVAL_BYTES} bytes"
            )));
        }
        poll.approvals.push(self.envelopes.sealed_at_rest(end)?);
        if poll.approvals.len() < poll.threshold {
            poll.keep(step);
            return Ok(());
        }
        let approvals = Vec::from_iter(
            poll.approvals.iter().filter_map(|it| self.envelopes.opened_at_rest(it)),
        );
        let result = json!({ "approved": true, "approvals": approvals });
        let fields =
            json!({ "payload": { "intent_id": poll.id, "status": "success", "result": result } });
        let outcome = match poll.threshold {
            1 => end.clone(),
            _ => self.envelopes.answer(MessageType::Result, &poll.from, &poll.trace, fields)?,
        };
        self.close_poll(step, &poll, Some(&outcome), Some(&end.from)).await
    }

    /// Tells the asker, and takes back the letters that are unanswered, but for one that the caller has.
    async fn close_poll(
        &self,
        step: &mut Step,
        poll: &Poll,
        outcome: Option<&Envelope>,
        but_for: Option<&Did>,
    ) -> Result<(), Fault> {
        for letter in poll.unanswered(&step.state) {
            if Some(&letter.to) != but_for {
                self.give_up(step, letter).await?;
            }
        }
        if let Some(outcome) = outcome {
            step.send(self, Letter::of_answer(outcome, poll.from.clone()), outcome)?;
        }
        let name = poll.name;
        step.write(|posting| Records::<Poll>::erase(posting, name.as_bytes()));
        step.then(move |state, _| _ = state.polls.remove(&name));
        Ok(())
    }

    /// Ends those that too many have declined, or have left unanswered.
    pub(super) async fn end_lost_polls(self: &Arc<Self>) -> Result<(), Fault> {
        let mut step = self.step().await;
        let is_lost = |poll: &&Poll| {
            poll.approvals.len() + poll.unanswered(&step.state).len() < poll.threshold
        };
        let lost = Vec::from_iter(step.state.polls.values().filter(is_lost).cloned());
        for poll in lost {
            let fault = ErrorCode::Unauthorized.because(format_args!(
                "{} of the {} approvals that it needs have come, and the rest cannot",
                poll.approvals.len(),
                poll.threshold
            ));
            let fields = Envelopes::error_fields(&fault, Some(&poll.id), Value::Null);
            // A broker whose identity is deactivated still gives the money back.
            let notice = self.envelopes.answer(MessageType::Error, &poll.from, &poll.trace, fields);
            self.close_poll(&mut step, &poll, notice.ok().as_ref(), None).await?;
        }
        self.commit(step).await
    }
}
