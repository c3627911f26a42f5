//! Hiring: the request, the wait for a job that outlasts its packet, and what is learnt of the
//! provider. Each purchase is on disk before it is paid for, so no result is lost with this agent.

use std::time::Duration;

use serde_json::json;
use stoa_connector::Code;
use stoa_handlers::wire::{Envelope, LargeEvent, RefusalKind, UNTIL_TAKEN, service};
use stoa_handlers::{JobState, Rejected};
use stoa_identity::{Draft, Event, EventId, MAX_EVENT_BYTES, VerifiedEvent, kind};
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::Timestamp;
use stoa_settlement::Amount;
use tokio::time::timeout;

use crate::client::{order, query_payload, read_answer};
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order};
use crate::purchases::{End, Purchase};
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

/// What a provider says of a job.
pub enum News {
    Running { deadline: Timestamp, collect_by: Option<Timestamp> },
    Ended(End),
}

fn number(event: &Event, name: &str) -> Option<u64> {
    event.tag_values(name).next()?.parse().ok()
}

/// Whether the provider may be keeping a result only until it hears that it has arrived.
fn awaits_word(result: &Event) -> bool {
    result.tag_values(UNTIL_TAKEN[0]).any(|value| value == UNTIL_TAKEN[1])
        || result.content.len() > LargeEvent::PART_BYTES / 8
}

impl Budget {
    pub(crate) async fn ask(
        &mut self,
        content: serde_json::Value,
        envelope: Envelope,
    ) -> Result<super::payment::Reply> {
        self.send(Order::new(service::QUERY, query_payload(&content)?, envelope)).await
    }

    pub(crate) fn signed_about(&self, id: EventId, events: Vec<Event>) -> Result<VerifiedEvent> {
        let id = id.to_string();
        let is_it = |event: &Event| {
            event.pubkey == self.recipient.key && event.tag_values("e").any(|job| job == id)
        };
        let event = events.into_iter().find(is_it).and_then(|event| event.verify().ok());
        event.ok_or_else(|| garbled("it holds nothing that the provider signed about the job"))
    }

    /// Fetches the result, if that is offered in parts.
    async fn read_news(&mut self, id: EventId, events: Vec<Event>) -> Result<News> {
        let event = self.signed_about(id, events)?;
        if event.kind != kind::JOB_FEEDBACK {
            return Ok(News::Ended(End::Done(event)));
        }
        let status = event.tags.iter().find(|tag| tag.first().is_some_and(|name| name == "status"));
        let word = |at| status.and_then(|tag| tag.get(at)).map_or("", String::as_str);
        let parts = number(&event, "parts")
            .filter(|parts| *parts as usize <= MAX_EVENT_BYTES.div_ceil(LargeEvent::PART_BYTES));
        Ok(match (word(1), parts) {
            ("processing", _) => News::Running {
                deadline: Timestamp::from_seconds(number(&event, "deadline").unwrap_or(0)),
                collect_by: number(&event, "collect_by").map(Timestamp::from_seconds),
            },
            ("success", Some(parts)) => {
                let mut json = Vec::new();
                for part in 0..parts {
                    json.extend(
                        self.ask(json!(["JOB", id, part]), Envelope::default())
                            .await?
                            .map_err(|it| refused(&it))?,
                    );
                }
                News::Ended(End::Done(
                    self.signed_about(id, vec![serde_json::from_slice(&json).map_err(garbled)?])?,
                ))
            }
            ("success", None) => News::Ended(End::Erased),
            _ => News::Ended(End::Failed {
                reason: format!("{:.1000}", word(2)),
                refund: number(&event, "refund").unwrap_or(0).into(),
            }),
        })
    }

    pub async fn poll(&mut self, purchase: &Purchase) -> Result<News> {
        match self.ask(json!(["JOB", purchase.id]), Envelope::default()).await? {
            Ok(data) => self.read_news(purchase.id, read_answer(&data)?.events).await,
            // Any hop can say this, so it counts only once the job would be over anyway.
            Err(Rejected { reject, .. })
                if RefusalKind::of(&reject.message) == Some(RefusalKind::Gone)
                    && purchase.is_overdue() =>
            {
                Ok(News::Ended(End::Lost("the provider does not know of it".into())))
            }
            Err(rejected) => Err(refused(&rejected)),
        }
    }

    /// Lets a provider that may not keep results drop this one.
    pub(crate) async fn acknowledge(&mut self, id: EventId) {
        self.patience = Duration::ZERO;
        let _ = self.ask(json!(["TAKEN", id]), Envelope::default()).await;
    }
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
        let id = job.id;
        if self.cleared_job != Some(id) {
            buyer
                .spending
                .clear_for_sending(&job, || self.buyer.peering.named(&budget.recipient.key))
                .await?;
        }
        let envelope = Envelope {
            priority: self.has_priority,
            reply_to: budget.own_address(service::PUSH),
            ..Envelope::default()
        };
        let order = order(service::WORK, &job, envelope)?;
        let mut inbox = buyer.provider.open_inbox(budget.recipient.key, id.to_string());
        let new = Purchase::new(&job, &budget.recipient, self.listed, self.has_priority);
        let (mut purchase, is_first_try) = buyer.begin_purchase(new).await?;
        // An earlier try may have been paid for, whatever becomes of this one.
        let fail = async |reason: String| match is_first_try {
            true => {
                let end = End::Failed { reason, refund: Amount::ZERO };
                buyer.end_purchase(purchase.clone(), &end).await.map(drop)
            }
            false => Ok(()),
        };

        budget.purpose = Some(purchase.purpose());
        let reply = budget.buy(order).await;
        let (data, duplicate) = match reply {
            Ok(Ok(data)) => (data, false),
            Ok(Err(Rejected { is_duplicate: true, reject, .. })) => (reject.data, true),
            Ok(Err(rejected)) if rejected.reject.code == Code::TIMED_OUT || rejected.was_paid => {
                return Err(refused(&rejected).hint(format_args!("`stoa jobs {id:.12}` will tell")));
            }
            Ok(Err(rejected)) => {
                fail(rejected.reject.message.clone()).await?;
                return Err(refused(&rejected));
            }
            Err(error) => {
                fail(error.to_string()).await?;
                return Err(error);
            }
        };
        if !duplicate {
            purchase.paid = budget.spent;
            purchase.asked = budget.last_price;
        } else if purchase.paid.is_zero() {
            purchase.paid = buyer.paid_unseen(&purchase, true).await?;
        }
        let mut news = budget.read_news(id, read_answer(&data)?.events).await?;
        let mut was_waited_for = false;
        let end = loop {
            let (deadline, collect_by) = match news {
                News::Ended(end) => break end,
                News::Running { deadline, collect_by } => (deadline, collect_by),
            };
            if !std::mem::replace(&mut was_waited_for, true) {
                purchase.expect_by(deadline);
                purchase.collect_by = collect_by;
                buyer.save_purchase(&purchase).await?;
            }
            if !waits {
                return Ok(None);
            }
            let heard = match timeout(POLL_INTERVAL, inbox.next()).await {
                Ok(Some(pushed)) => {
                    let heard = budget.read_news(id, pushed.push.events).await;
                    // The result is on this agent's disk before the provider may drop it.
                    if let Ok(News::Ended(end)) = &heard {
                        buyer.end_purchase(purchase.clone(), end).await?;
                        let _ = pushed.acknowledge.send(());
                    }
                    heard
                }
                _ => budget.poll(&purchase).await,
            };
            news = match heard {
                _ if buyer.tasks.is_stopping() => return Err(Error::stopped()),
                Ok(News::Ended(end)) => News::Ended(end),
                _ if purchase.is_overdue() => {
                    let error = ErrorKind::Network
                        .because("the job is past its deadline, with no word of its end");
                    return Err(error.hint(format_args!("`stoa jobs {id:.12}` will tell")));
                }
                _ => News::Running { deadline, collect_by },
            };
        };
        let purchase = buyer.end_purchase(purchase, &end).await?;
        if was_waited_for || duplicate || matches!(&end, End::Done(result) if awaits_word(result)) {
            budget.acknowledge(id).await;
        }
        match end {
            End::Done(result) => {
                let change = if duplicate { Amount::ZERO } else { purchase.refunded };
                Ok(Some(Outcome {
                    result,
                    paid: budget.spent.excess_over(change),
                    change,
                    duplicate,
                }))
            }
            End::Failed { .. } | End::Erased | End::Lost(_) => Err(purchase.failure()),
        }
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
    pub fn failure(&self) -> Error {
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
