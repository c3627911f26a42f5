//! Reads a job's output as it comes, pays its instalments, and stops it when its caller does.

use std::time::Duration;

use stoa_handlers::Payload;
use stoa_handlers::wire::{Answer, Envelope, OutputRequest, service};
use stoa_identity::Event;
use stoa_runtime::{Error, Result};
use stoa_seams::Backoff;
use stoa_settlement::Amount;
use tokio::time::{Instant, sleep};

use crate::client::read_answer;
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order, is_too_much};
use crate::purchases::Purchase;
use crate::watching::Watcher;

const RETRY: Duration = Duration::from_millis(500);
/// With an instalment unpaid, so long without output means that the money is used up.
const HELD_BACK_AFTER: Duration = Duration::from_secs(3);

/// A streamed job, as its buyer follows it.
pub(crate) struct OutputReader<'a> {
    pub(crate) budget: &'a mut Budget,
    pub(crate) purchase: &'a mut Purchase,
    pub(crate) watcher: &'a Watcher,
    /// All that the caller has been given.
    pub(crate) text: &'a mut String,
    /// What the provider last said that it had been paid.
    pub(crate) paid_in: Amount,
    /// The instalments that got no answer, and may yet arrive.
    pub(crate) in_doubt: Amount,
}

impl OutputReader<'_> {
    /// Goes on from the job's first answer, and gives the provider's news once no more output will come.
    pub(crate) async fn read(mut self, mut answer: Answer) -> Result<Vec<Event>> {
        let mut cannot_pay = false;
        let mut output_at = Instant::now();
        loop {
            if self.text.len() + answer.text.len() > stoa_identity::MAX_EVENT_BYTES {
                return Err(garbled("its output has no end"));
            }
            self.watcher.give_output(&answer.text).await;
            self.text.push_str(&answer.text);
            if !answer.wanted.is_zero() && !cannot_pay && !self.watcher.has_stopped() {
                cannot_pay = !self.pay_instalment(answer.wanted).await?;
            }
            // What has been paid in is still read. With an instalment due, the provider answers at once.
            if !answer.text.is_empty() {
                output_at = Instant::now();
            } else if cannot_pay {
                sleep(RETRY).await;
            }
            answer = self.next_answer(cannot_pay && output_at.elapsed() > HELD_BACK_AFTER).await?;
            self.note_paid_in(answer.paid).await?;
            if !answer.events.is_empty() {
                return Ok(answer.events);
            }
        }
    }

    fn order(&self, stop: bool) -> Result<Order> {
        let request = OutputRequest { job: self.purchase.id, from: self.text.len(), stop };
        let payload = Payload::of_record(&request, None).map_err(Error::invalid)?;
        Ok(Order { is_private: true, ..Order::new(service::OUTPUT, payload, Envelope::default()) })
    }

    /// Waits out an outage, as long as the job may run.
    async fn next_answer(&mut self, must_stop: bool) -> Result<Answer> {
        let mut backoff = Backoff::steady(RETRY);
        loop {
            let stop = must_stop || self.watcher.has_stopped();
            let order = self.order(stop)?.repeatable();
            let reply = tokio::select! {
                biased;
                reply = self.budget.send(order) => reply?,
                () = self.watcher.stopped(), if !stop => continue,
            };
            let is_stopping = self.budget.buyer.tasks.is_stopping();
            match reply.map_err(|rejected| refused(&rejected)) {
                Ok(data) => return read_answer(&data),
                Err(error) if error.is_outage() && !self.purchase.is_overdue() && !is_stopping => {
                    backoff.wait().await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Says whether more may be paid later.
    async fn pay_instalment(&mut self, wanted: Amount) -> Result<bool> {
        let left = self.budget.left().excess_over(self.in_doubt);
        let mut amount = wanted.min(left.excess_over(self.budget.expected_fee()));
        let mut share = self.budget.share(left);
        // The job's own payment is what its purchase is known by.
        share.purpose = None;
        let outcome = loop {
            if amount.is_zero() {
                return Ok(false);
            }
            let mut order = self.order(false)?;
            order.price = amount;
            order.envelope.min = Some(amount);
            match share.send(order).await {
                Ok(Err(rejected)) if is_too_much(&rejected) => amount = (amount.units() / 2).into(),
                reply => break reply.and_then(|it| it.map_err(|it| refused(&it))),
            }
        };
        self.in_doubt = self.in_doubt.saturating_add(share.unanswered);
        if !share.spent.is_zero() {
            self.paid_in = self.paid_in.saturating_add(amount);
            self.add_to_purchase(share.spent, amount).await?;
        }
        Ok(outcome.err().is_none_or(|error| error.is_outage()))
    }

    /// Counts an instalment that got no answer, once the provider shows that it came.
    async fn note_paid_in(&mut self, paid_in: Amount) -> Result<()> {
        let more = paid_in.excess_over(self.paid_in).min(self.in_doubt);
        self.paid_in = self.paid_in.max(paid_in);
        if more.is_zero() {
            return Ok(());
        }
        let outlay = more.saturating_add(self.budget.expected_fee()).min(self.in_doubt);
        self.in_doubt = self.in_doubt.excess_over(outlay);
        self.budget.clearance.note_paid(outlay);
        self.add_to_purchase(outlay, more).await
    }

    async fn add_to_purchase(&mut self, outlay: Amount, price: Amount) -> Result<()> {
        self.budget.spent = self.budget.spent.saturating_add(outlay);
        self.purchase.paid = self.purchase.paid.saturating_add(outlay);
        self.purchase.asked = self.purchase.asked.saturating_add(price);
        self.budget.buyer.save_purchase(self.purchase).await
    }
}
