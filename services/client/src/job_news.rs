//! What a provider says of a job, and what must be fetched before the job has ended here too.

use std::time::Duration;

use serde_json::json;
use stoa_handlers::Rejected;
use stoa_handlers::wire::{Envelope, LargeEvent, RefusalKind, STREAMED, file_tag, service};
use stoa_identity::{Event, EventId, MAX_EVENT_BYTES, VerifiedEvent, kind};
use stoa_runtime::Result;
use stoa_seams::Timestamp;

use crate::client::{query_payload, read_answer};
use crate::errors::{garbled, refused};
use crate::payment::{Budget, Order, Reply};
use crate::purchases::{End, Purchase};
use crate::transfer::is_gone;
use crate::watching::Watcher;

pub(crate) enum News {
    Running {
        deadline: Timestamp,
        collect_by: Option<Timestamp>,
        awaits_file: bool,
        is_streamed: bool,
    },
    Ended(End),
}

fn number(event: &Event, name: &str) -> Option<u64> {
    event.tag_values(name).next()?.parse().ok()
}

fn question(content: &serde_json::Value) -> Result<Order> {
    Ok(Order::new(service::QUERY, query_payload(content)?, Envelope::default()).repeatable())
}

impl Budget {
    /// Asks something that is free, and changes nothing if it is asked twice.
    pub(crate) async fn ask(&mut self, content: serde_json::Value) -> Result<Reply> {
        self.send(question(&content)?).await
    }

    pub(crate) fn signed_about(&self, id: EventId, events: Vec<Event>) -> Result<VerifiedEvent> {
        let id = id.to_string();
        let is_it = |event: &Event| {
            event.pubkey == self.recipient.key && event.tag_values("e").any(|job| job == id)
        };
        let event = events.into_iter().find(is_it).and_then(|event| event.verify().ok());
        event.ok_or_else(|| garbled("it holds nothing that the provider signed about the job"))
    }

    /// Fetches the result, if that is offered in parts, and its file.
    pub(crate) async fn read_news(
        &mut self,
        purchase: &Purchase,
        events: Vec<Event>,
        watcher: &Watcher,
    ) -> Result<News> {
        let id = purchase.id;
        let event = self.signed_about(id, events)?;
        if event.kind != kind::JOB_FEEDBACK {
            return self.with_file(purchase, event, watcher).await.map(News::Ended);
        }
        let status = event.tags.iter().find(|tag| tag.first().is_some_and(|name| name == "status"));
        let word = |at| status.and_then(|tag| tag.get(at)).map_or("", String::as_str);
        let parts = number(&event, "parts")
            .filter(|parts| *parts as usize <= MAX_EVENT_BYTES.div_ceil(LargeEvent::PART_BYTES));
        Ok(match (word(1), parts) {
            ("processing", _) => News::Running {
                deadline: Timestamp::from_seconds(number(&event, "deadline").unwrap_or(0)),
                collect_by: number(&event, "collect_by").map(Timestamp::from_seconds),
                awaits_file: event.tags.iter().any(|tag| *tag == file_tag::AWAITED),
                is_streamed: event.tags.iter().any(|tag| *tag == STREAMED),
            },
            ("success", Some(parts)) => {
                let questions = (0..parts).map(|part| question(&json!(["JOB", id, part])));
                let parts = self.fetch_all(questions.collect::<Result<_>>()?).await?;
                let json = parts.map_err(|rejected| refused(&rejected))?.concat();
                let result = stoa_seams::json::parse(&json).map_err(garbled)?;
                let result = self.signed_about(id, vec![result])?;
                News::Ended(self.with_file(purchase, result, watcher).await?)
            }
            ("success", None) => News::Ended(End::Erased),
            _ => News::Ended(End::Failed {
                reason: format!("{:.1000}", word(2)),
                refund: number(&event, "refund").unwrap_or(0).into(),
            }),
        })
    }

    async fn with_file(
        &self,
        purchase: &Purchase,
        result: VerifiedEvent,
        watcher: &Watcher,
    ) -> Result<End> {
        let Some(file) = purchase.file_of(&result) else { return Ok(End::Done(result)) };
        match self.download(purchase.id, &file, watcher).await {
            Err(error) if is_gone(&error) => Ok(End::Erased),
            downloaded => downloaded.map(|()| End::Done(result)),
        }
    }

    pub(crate) async fn poll(&mut self, purchase: &Purchase, watcher: &Watcher) -> Result<News> {
        match self.ask(json!(["JOB", purchase.id])).await? {
            Ok(data) => self.read_news(purchase, read_answer(&data)?.events, watcher).await,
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

    /// Sends the job's file, if the provider is waiting for it.
    pub(crate) async fn send_awaited(
        &self,
        purchase: &Purchase,
        news: &News,
        watcher: &Watcher,
    ) -> Result<()> {
        match (news, &purchase.input_file) {
            (News::Running { awaits_file: true, .. }, Some(file)) => {
                self.upload(purchase.id, file, watcher).await
            }
            _ => Ok(()),
        }
    }

    /// Lets a provider drop a result's file, and a result that it may not keep.
    pub(crate) async fn acknowledge(&mut self, id: EventId) {
        self.patience = Duration::ZERO;
        let _ = self.ask(json!(["TAKEN", id])).await;
    }
}
