//! Hiring: the request, the wait for a job that outlasts its packet, and what is learnt of the
//! provider. Each purchase is on disk before it is paid for, so no result is lost with this agent.

use std::time::Duration;

use bytes::Bytes;
use stoa_connector::Code;
use stoa_handlers::wire::{
    Answer, Envelope, RefusalKind, STOPPED, UNTIL_TAKEN, feature, file_tag, service,
};
use stoa_handlers::{Inbox, JobState, Rejected};
use stoa_identity::{Draft, EventId, VerifiedEvent};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_settlement::Amount;
use stoa_spending::Allowance;
use stoa_spool::{FileRef, SpoolError};
use tokio::time::timeout;

use crate::client::{order, read_answer};
use crate::errors::{garbled, refused};
use crate::job_news::News;
use crate::payment::{Budget, Order};
use crate::purchases::{End, Purchase};
use crate::sellers::job_sort;
use crate::streaming::OutputReader;
use crate::{Attempt, Client};

/// In case a push was lost.
const POLL_INTERVAL: Duration = Duration::from_secs(3);

/// Work that was done.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// The handler's result, signed by its agent.
    pub result: VerifiedEvent,
    /// What it cost, fees included.
    pub paid: Amount,
    /// What was paid in beyond that, and is now prepaid credit at the provider.
    pub change: Amount,
    /// The work had been done and paid for before.
    pub duplicate: bool,
}

impl Outcome {
    /// For work that was paid for by no packet.
    #[doc(hidden)]
    pub fn from_outside(result: VerifiedEvent, paid: Amount) -> Self {
        Self { result, paid, change: Amount::ZERO, duplicate: false }
    }

    /// The file that is the result, if it is one.
    pub fn file(&self) -> Option<FileRef> {
        FileRef::from_tags(&self.result.tags, file_tag::OUTPUT)
    }

    /// Whether it was streamed and stopped before its end. The result is the output until then.
    pub fn was_stopped(&self) -> bool {
        self.result.tags.iter().any(|tag| *tag == STOPPED)
    }
}

/// A job that its provider has taken.
struct Taken {
    purchase: Purchase,
    /// Of the provider's answer.
    data: Bytes,
    /// An earlier call had paid for it.
    duplicate: bool,
}

/// For an error that leaves a job's end unknown.
fn unknown(id: EventId, error: Error) -> Error {
    error.hint(format_args!("`stoa jobs {id:.12}` will tell"))
}

impl Client {
    /// Signs a job, pays the handler of its kind, and waits for the result. If the caller stops
    /// waiting, the agent collects it, and `job` gives it.
    pub async fn hire(&self, job: Draft) -> Result<Outcome> {
        self.hire_with(self.buyer.keys.sign(job)).await
    }

    /// [`Client::hire`] with a job that is already signed. The same job again is not run again and
    /// costs nothing, and gives the same result for as long as that is kept.
    pub async fn hire_with(&self, job: VerifiedEvent) -> Result<Outcome> {
        self.run_job(job, true).await?.ok_or_else(Error::stopped)
    }

    /// `None` if the job goes on and is not to be waited for.
    pub async fn run_job(&self, job: VerifiedEvent, waits: bool) -> Result<Option<Outcome>> {
        let mut budget = self.budget().ok_or_else(|| invalid("an agent cannot hire itself"))?;
        let buyer = &self.buyer;
        if self.cleared_job != Some(job.id) {
            let seller = || buyer.peering.named(&budget.recipient.key);
            buyer.spending.clear_for_sending(&job, seller).await?;
        }
        let mut inbox = buyer.provider.open_inbox(budget.recipient.key, job.id.to_string());
        let Taken { mut purchase, data, duplicate } = self.give_job(&mut budget, &job).await?;
        if purchase.takes_file && !duplicate {
            // Its file may take long, and a restart must still know what was paid.
            buyer.save_purchase(&purchase).await?;
        }
        let mut answer = read_answer(&data)?;
        let events = std::mem::take(&mut answer.events);
        let mut news = budget.read_news(&purchase, events, &self.watcher).await?;
        let mut streamed = String::new();
        let was_waited_for = matches!(news, News::Running { .. });
        if let News::Running { deadline, collect_by, is_streamed, .. } = news {
            // Before the record is written, so that no flush delays it.
            streamed = std::mem::take(&mut answer.text);
            self.watcher.give_output(&streamed).await;
            purchase.expect_by(deadline);
            purchase.collect_by = collect_by;
            buyer.save_purchase(&purchase).await?;
            let sending = budget.send_awaited(&purchase, &news, &self.watcher);
            sending.await.map_err(|error| unknown(job.id, error))?;
            if !waits {
                return Ok(None);
            }
            if self.watcher.streams && is_streamed {
                news = self.stream(&mut budget, &mut purchase, answer, &mut streamed).await?;
            }
        }
        let end = match news {
            News::Ended(end) => end,
            News::Running { .. } => self.await_end(&mut budget, &purchase, &mut inbox).await?,
        };

        let purchase = buyer.end_purchase(purchase, &end).await?;
        let End::Done(result) = end else {
            if was_waited_for || duplicate {
                budget.acknowledge(job.id).await;
            }
            return Err(purchase.failure());
        };
        self.watcher.give_output(result.content.strip_prefix(&streamed).unwrap_or_default()).await;
        let is_fleeting = result.tags.iter().any(|tag| *tag == UNTIL_TAKEN);
        // A released provider does not say which results it keeps only until it hears this.
        let may_be_fleeting = !budget.seller_has(feature::EXACT)
            && (was_waited_for || duplicate || result.content.len() > data.len());
        if is_fleeting || may_be_fleeting || purchase.file_of(&result).is_some() {
            budget.acknowledge(job.id).await;
        }
        let change = if duplicate { Amount::ZERO } else { purchase.refunded };
        Ok(Some(Outcome { result, paid: budget.spent.excess_over(change), change, duplicate }))
    }

    /// Records the purchase, and pays for it.
    async fn give_job(&self, budget: &mut Budget, job: &VerifiedEvent) -> Result<Taken> {
        let buyer = &self.buyer;
        let streams = self.watcher.streams;
        let envelope = Envelope {
            priority: self.has_priority,
            reply_to: budget.own_address(service::PUSH),
            stream: streams,
            budget: streams.then(|| budget.left().excess_over(budget.expected_fee())),
            ..Envelope::default()
        };
        let order = order(service::WORK, job, envelope)?.repeatable();
        let is_private = order.is_private || streams || stoa_spending::is_confidential(job);
        let order = Order { is_private, ..order };
        let mut new = Purchase::new(job, &budget.recipient, self.listed, self.has_priority);
        new.token = self.allowance.as_ref().map(Allowance::id);
        if let Some(file) = &new.input_file {
            buyer.check_file(file).await?;
        }
        let (mut purchase, is_first_try) = buyer.begin_purchase(new).await?;

        budget.purpose = Some(purchase.purpose());
        let sort = job_sort(budget.recipient.key, job, self.has_priority, streams);
        let listed = self.listed.price.filter(|_| !self.has_priority);
        let reply = budget.buy(order, buyer.sellers.price_of_job(&sort).or(listed)).await;
        let (data, mut duplicate) = match reply {
            Ok(Ok(data)) => (data, false),
            Ok(Err(Rejected { is_duplicate: true, reject, .. })) => (reject.data, true),
            Ok(Err(rejected))
                if rejected.was_paid || self.may_have_been_taken(&rejected, budget) =>
            {
                return Err(unknown(job.id, refused(&rejected)));
            }
            Ok(Err(rejected)) => {
                self.note_refusal(purchase, is_first_try, rejected.reject.message.clone()).await?;
                return Err(refused(&rejected));
            }
            Err(error) => {
                self.note_refusal(purchase, is_first_try, error.to_string()).await?;
                return Err(error);
            }
        };
        if duplicate && is_first_try && !budget.unanswered.is_zero() {
            // A second try has found it taken, so the first is what paid.
            let outlay = std::mem::take(&mut budget.unanswered);
            budget.count_as_paid(outlay);
            budget.last_price = outlay.excess_over(budget.expected_fee());
            duplicate = false;
        }
        if !duplicate {
            purchase.paid = budget.spent;
            purchase.asked = budget.last_price;
            buyer.sellers.note_job_price(sort, budget.last_price);
        } else if purchase.paid.is_zero() {
            purchase.paid = buyer.paid_unseen(&purchase, true).await?;
        }
        if duplicate && streams {
            // Further instalments come out of what the first call has left of its limits.
            budget.max = budget.max.excess_over(purchase.paid);
            budget.clearance.note_paid(purchase.paid);
        }
        Ok(Taken { purchase, data, duplicate })
    }

    /// Silence after a mere request for the price has cost nothing. Such a request can still be
    /// served, where the work is free, so it counts as failed only for a caller with another seller.
    fn may_have_been_taken(&self, rejected: &Rejected, budget: &Budget) -> bool {
        let has_choice = self.patience.is_some();
        rejected.reject.code == Code::TIMED_OUT && !(has_choice && budget.unanswered.is_zero())
    }

    /// An earlier try may have been paid for, whatever has become of this one.
    async fn note_refusal(
        &self,
        purchase: Purchase,
        is_first_try: bool,
        reason: String,
    ) -> Result<()> {
        if is_first_try {
            self.buyer
                .end_purchase(purchase, &End::Failed { reason, refund: Amount::ZERO })
                .await?;
        }
        Ok(())
    }

    /// Follows a running job's output to its end.
    async fn stream(
        &self,
        budget: &mut Budget,
        purchase: &mut Purchase,
        first: Answer,
        text: &mut String,
    ) -> Result<News> {
        let watcher = &self.watcher;
        let id = purchase.id;
        let reader = OutputReader {
            budget,
            purchase,
            watcher,
            text,
            paid_in: first.paid,
            in_doubt: Amount::ZERO,
        };
        let events = reader.read(first).await.map_err(|error| unknown(id, error))?;
        budget.read_news(purchase, events, watcher).await
    }

    /// Waits for the push that ends a job, and asks in case that was lost.
    async fn await_end(
        &self,
        budget: &mut Budget,
        purchase: &Purchase,
        inbox: &mut Inbox,
    ) -> Result<End> {
        let buyer = &self.buyer;
        loop {
            let heard = match timeout(POLL_INTERVAL, inbox.next()).await {
                Ok(Some(pushed)) => {
                    let heard = budget.read_news(purchase, pushed.push.events, &self.watcher).await;
                    // The result is on this agent's disk before the provider may drop it.
                    if let Ok(News::Ended(end)) = &heard {
                        buyer.end_purchase(purchase.clone(), end).await?;
                        let _ = pushed.acknowledge.send(());
                    }
                    heard
                }
                _ => budget.poll(purchase, &self.watcher).await,
            };
            let trouble = match heard {
                _ if buyer.tasks.is_stopping() => return Err(Error::stopped()),
                Ok(News::Ended(end)) => return Ok(end),
                Ok(news) => budget.send_awaited(purchase, &news, &self.watcher).await.err(),
                Err(error) => Some(error),
            };
            // Waiting mends neither a full disk nor a file that is not what was signed.
            if let Some(error) = trouble.filter(|error| error.cause::<SpoolError>().is_some()) {
                return Err(unknown(purchase.id, error));
            }
            if purchase.is_overdue() {
                let error = ErrorKind::Network
                    .because("the job is past its deadline, with no word of its end");
                return Err(unknown(purchase.id, error));
            }
        }
    }

    /// What has left for a job that has certainly failed, through no fault of its input: nothing, or
    /// what is now credit at its provider. `None` for a job that has any other end, or none yet.
    pub async fn outlay_on_failure(&self, id: EventId) -> Result<Option<Amount>> {
        let pending = self.buyer.connector.pending_payments();
        let is_clean_failure = |purchase: &Purchase| {
            let cause = purchase.reason.as_deref().and_then(RefusalKind::of);
            purchase.was_given_up
                && purchase.pending_among(&pending).is_none()
                && cause != Some(RefusalKind::Invalid)
        };
        let purchase = self.buyer.saved(self.provider(), id).await?;
        // Credit that paid for it unseen shows only in the refund.
        Ok(purchase.filter(is_clean_failure).map(|it| it.paid.max(it.refunded)))
    }

    /// Whether a job has left for the other agent, and is not known to have cost nothing.
    pub async fn may_have_taken(&self, id: EventId) -> Result<bool> {
        let purchase = self.buyer.saved(self.provider(), id).await?;
        Ok(purchase.is_some_and(|it| !(it.was_given_up && it.paid.max(it.refunded).is_zero())))
    }

    /// How a job that was given to the other agent before has ended, as its first caller was told.
    /// `None` if it goes on or cost nothing, and so may be given again.
    pub async fn earlier_outcome(&self, attempt: &Attempt, id: EventId) -> Result<Option<Outcome>> {
        let Some(purchase) = self.buyer.saved(self.provider(), id).await? else { return Ok(None) };
        if purchase.state == JobState::Done
            && let Some(result) = self.buyer.bought_result(id).await?
        {
            return Ok(Some(Outcome {
                result: result.verify().map_err(garbled)?,
                paid: purchase.paid.excess_over(purchase.refunded),
                change: purchase.refunded,
                duplicate: true,
            }));
        }
        if purchase.state == JobState::Failed && !purchase.paid.is_zero() {
            return Err(purchase.failure());
        }
        attempt.await_outcomes(&[purchase.purpose()]).await.map(|()| None)
    }
}

impl Purchase {
    pub(crate) fn failure(&self) -> Error {
        let error = ErrorKind::Refused.because(format_args!(
            "the job has no result: {}",
            self.reason.as_deref().unwrap_or_default()
        ));
        match self.refunded.is_zero() || self.state != JobState::Failed {
            true => error,
            false => {
                error.hint(format_args!("{} went back to your prepaid credit there", self.refunded))
            }
        }
    }
}
