//! A job as an A2A task, and its output as a task's events.

use std::sync::Arc;
use std::time::Duration;

use a2a::{Part, TaskState};
use futures_util::{Stream, StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use stoa_handlers::wire::{CUT_SHORT_REMARK, STOPPED, is_cut_short};
use stoa_handlers::{JobNews, JobState, Ticket};
use stoa_identity::{EventId, PublicKey, random_nonce};
use stoa_seams::Clock;
use stoa_settlement::{Posting, Record, Records};

use crate::JOBS_PATH;
use crate::selling::WebSeller;
use crate::selling::answer::{Answer, bytes_of};
use crate::selling::failure::Failure;

/// A larger result is given by its URL.
const MAX_INLINE_BYTES: u64 = 1024 * 1024;
const CONTEXT_MEMORY: Duration = Duration::from_hours(31 * 24);
const ARTIFACT: &str = "result";

/// The `contextId` that a client gave its task.
#[derive(Serialize, Deserialize)]
struct Context(String);

impl Record for Context {
    const KIND: &'static str = "a2a context";
}

fn status(state: TaskState, words: Option<&str>) -> Value {
    let mut status = json!({ "state": state });
    if let Some(words) = words {
        status["message"] = json!({ "messageId": random_nonce(), "role": a2a::Role::Agent, "parts": [Part::text(words)] });
    }
    status
}

fn artifact(part: Part) -> Value {
    json!({ "artifactId": ARTIFACT, "parts": [part] })
}

/// For work that failed before it was paid for, of which nothing is kept.
pub(super) fn failed_task(context: Option<String>, reason: &str) -> Value {
    let id = random_nonce();
    json!({ "id": id, "contextId": context.as_ref().unwrap_or(&id), "status": status(TaskState::Failed, Some(reason)) })
}

impl WebSeller {
    pub(super) async fn keep_context(&self, job: EventId, context: Option<String>) {
        let Some(context) = context.map(Context) else { return };
        let until = Some(Clock::now() + CONTEXT_MEMORY);
        // Without it, the task is a context of its own.
        let _ = self
            .ledger
            .post(Records::put(Posting::default().recoverable(), job.as_bytes(), &context, until))
            .await;
    }

    async fn context_of(&self, job: EventId) -> String {
        let kept = self.ledger.records::<Context>().get(job.as_bytes()).await;
        kept.ok().flatten().map_or(job.to_string(), |Context(context)| context)
    }

    /// Its status, and its result if it has one.
    async fn outcome_of(&self, ticket: &Ticket) -> Result<(Value, Option<Part>), Failure> {
        if ticket.state == JobState::Running {
            return Ok((status(TaskState::Working, None), None));
        }
        let part = match self.answer(ticket).await {
            Ok(Answer::Text { text, .. }) => Part::text(text),
            Ok(Answer::Json(text)) => {
                serde_json::from_str(&text).map_or_else(|_| Part::text(text), Part::data)
            }
            Ok(Answer::File(file, chunks)) if file.size <= MAX_INLINE_BYTES => {
                Part::raw(bytes_of(chunks).await?).with_media_type(file.media_type)
            }
            Ok(Answer::File(file, _)) => {
                Part::url(self.address_of(&format!("{JOBS_PATH}/{}", ticket.id)))
                    .with_media_type(file.media_type)
            }
            Err(Failure::OutcomeUnknown) => return Err(Failure::OutcomeUnknown),
            Err(failure) => {
                let state = match ticket.state {
                    JobState::Done => TaskState::Completed,
                    _ if ticket.was_cancelled() => TaskState::Canceled,
                    _ => TaskState::Failed,
                };
                return Ok((status(state, Some(&failure.to_string())), None));
            }
        };
        let result = self.provider.kept_result(ticket.payer, ticket.id).await?;
        let remark = result.as_ref().is_some_and(is_cut_short).then_some(CUT_SHORT_REMARK);
        let was_stopped =
            result.is_some_and(|result| result.tags.iter().any(|tag| *tag == STOPPED));
        Ok((
            status(if was_stopped { TaskState::Canceled } else { TaskState::Completed }, remark),
            Some(part),
        ))
    }

    pub(super) async fn task_of(&self, ticket: &Ticket) -> Result<Value, Failure> {
        let (status, result) = self.outcome_of(ticket).await?;
        let artifacts = Vec::from_iter(result.map(artifact));
        Ok(
            json!({ "id": ticket.id, "contextId": self.context_of(ticket.id).await, "status": status, "artifacts": artifacts }),
        )
    }

    /// The task at work, its output piece by piece, and its end. They stop short if the agent does.
    pub(super) async fn task_events(
        self: Arc<Self>,
        payer: PublicKey,
        job: EventId,
    ) -> impl Stream<Item = Value> + use<> {
        let context = self.context_of(job).await;
        let working = json!({ "task": { "id": job, "contextId": context, "status": status(TaskState::Working, None) } });
        let updates = self.clone().all_news(payer, job).then(move |(from, news)| {
            let seller = self.clone();
            let task = json!({ "taskId": job, "contextId": context });
            async move { stream::iter(seller.updates(task, from, news).await.unwrap_or_default()) }
        });
        stream::iter([working]).chain(updates.flatten())
    }

    /// `from` bytes of text have been given so far.
    async fn updates(
        &self,
        task: Value,
        from: usize,
        news: Result<JobNews, Failure>,
    ) -> Result<Vec<Value>, Failure> {
        let piece = |part: Part, appends: bool, is_last: bool| {
            let mut update = task.clone();
            update["artifact"] = artifact(part);
            update["append"] = appends.into();
            update["lastChunk"] = is_last.into();
            json!({ "artifactUpdate": update })
        };
        let ticket = match news? {
            JobNews::Output(text) => return Ok(vec![piece(Part::text(text), from > 0, false)]),
            JobNews::Ended(ticket) => ticket,
        };
        let (status, result) = self.outcome_of(&ticket).await?;
        let last = result.map(|part| match part.as_text().filter(|_| from > 0) {
            Some(text) => piece(Part::text(text.get(from..).unwrap_or_default()), true, true),
            None => piece(part, false, true),
        });
        let mut end = task.clone();
        end["status"] = status;
        Ok(last.into_iter().chain([json!({ "statusUpdate": end })]).collect())
    }
}
