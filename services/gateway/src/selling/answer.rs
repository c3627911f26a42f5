//! Reads what a job that is paid for has come to.

use futures_util::{Stream, TryStreamExt, stream};
use stoa_handlers::wire::{file_tag, is_cut_short};
use stoa_handlers::{JobNews, JobState, Ticket};
use stoa_identity::{EventId, PublicKey};
use stoa_runtime::config::schema_of;
use stoa_spool::{Chunks, FileRef, SpoolError};
use stoa_trade::OpenOffer;

use super::WebSeller;
use super::failure::Failure;

/// A job's result.
pub(super) enum Answer {
    Text { text: String, is_cut_short: bool },
    Json(String),
    File(FileRef, Chunks),
}

/// Whether a schema of an offer's is for more than plain text.
pub(super) fn is_json(schema: &Option<String>) -> bool {
    schema.is_some() && schema_of(schema).is_ok_and(|it| it.source()["type"] != "string")
}

/// Of a result that is not a file.
pub(super) fn output_type_of(offer: &OpenOffer) -> &str {
    let usual = if is_json(&offer.offer.output_schema) { "application/json" } else { "text/plain" };
    offer.offer.output_type.as_deref().unwrap_or(usual)
}

fn no_such_job() -> Failure {
    Failure::NotFound("there is no such job".into())
}

pub(super) async fn bytes_of(chunks: Chunks) -> Result<Vec<u8>, Failure> {
    Ok(chunks.try_collect::<Vec<_>>().await.map_err(Failure::unknown)?.concat())
}

impl WebSeller {
    /// A job that came by one of these doors. Its id is known to its buyer alone, and so is all that it takes.
    pub(super) async fn job_with_id(&self, id: &str) -> Result<Ticket, Failure> {
        let id: EventId = id.parse().map_err(|_| no_such_job())?;
        let tickets = self.provider.tickets_by_id(&id.to_string(), usize::from(u8::MAX)).await?;
        tickets.into_iter().find(|ticket| ticket.is_direct).ok_or_else(no_such_job)
    }

    /// Waits for output past the first `from` bytes, or for the end.
    pub(super) async fn news(
        &self,
        payer: PublicKey,
        job: EventId,
        from: usize,
    ) -> Result<JobNews, Failure> {
        let news = self.tasks.unless_stopped(self.provider.news_of_job(payer, job, from)).await?;
        news.map_err(Failure::unknown)?.ok_or_else(no_such_job)
    }

    /// All of a job's news. The last is its end, or a failure to learn that.
    pub(super) fn all_news(
        self: std::sync::Arc<Self>,
        payer: PublicKey,
        job: EventId,
    ) -> impl Stream<Item = (usize, Result<JobNews, Failure>)> {
        stream::unfold(Some(0), move |from| {
            let seller = self.clone();
            async move {
                let from = from?;
                let news = seller.news(payer, job, from).await;
                let next = match &news {
                    Ok(JobNews::Output(text)) => Some(from + text.len()),
                    _ => None,
                };
                Some(((from, news), next))
            }
        })
    }

    pub(super) async fn end_of(&self, payer: PublicKey, job: EventId) -> Result<Ticket, Failure> {
        loop {
            if let JobNews::Ended(ticket) = self.news(payer, job, usize::MAX).await? {
                return Ok(ticket);
            }
        }
    }

    /// Of a job that has ended.
    pub(super) async fn answer(&self, ticket: &Ticket) -> Result<Answer, Failure> {
        let Ticket { payer, id, refunded, .. } = *ticket;
        if ticket.state != JobState::Done {
            let mut reason = ticket.reason.clone().unwrap_or_default();
            if !refunded.is_zero() {
                reason += &format!(
                    "; its {refunded} units are now credit, which the payer's next request spends"
                );
            }
            return Err(Failure::of_job(&reason));
        }
        let result = self.provider.kept_result(payer, id).await.map_err(Failure::unknown)?;
        let result = result.ok_or(Failure::Gone)?;
        if let Some(file) = FileRef::from_tags(&result.tags, file_tag::OUTPUT) {
            return match self.provider.result_file(payer, id).await {
                Ok((_, chunks)) => Ok(Answer::File(file, chunks)),
                Err(SpoolError::Gone) => Err(Failure::Gone),
                Err(error) => Err(Failure::unknown(error)),
            };
        }
        let offer = ticket.capability.as_ref().and_then(|name| self.offers.open_offer(name));
        Ok(match offer.is_some_and(|offer| is_json(&offer.offer.output_schema)) {
            true => Answer::Json(result.content),
            false => Answer::Text { is_cut_short: is_cut_short(&result), text: result.content },
        })
    }
}
