//! Results that are kept, and the news of a job that its payer is pushed or fetches.

use std::time::Duration;

use stoa_connector::{MAX_DATA_BYTES, Reject, Served, Way};
use stoa_identity::{Digest, Draft, Event, EventId, PeerId, PublicKey, kind};
use stoa_routing::Address;
use stoa_seams::{Backoff, Timestamp};
use stoa_settlement::{DecodeError, LedgerError, Posting, RawRecord, RawRecords};
use stoa_spool::FileRef;
use stoa_toon::Batch;

use super::{JobState, KeptFile, Ticket, files, ticket};
use crate::jobs::Keep;
use crate::request::{Request, invalid, refusal};
use crate::wire::{Envelope, LargeEvent, Push, RefusalKind, STREAMED, file_tag};
use crate::{Addressing, Payload, Provider};

/// Leaves room for a push's own fields, or a duplicate's proof.
const MAX_WHOLE_BYTES: usize = MAX_DATA_BYTES - 4096;
const PUSH_ATTEMPTS: usize = 4;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(15);

pub(super) fn fitting(event: &Event) -> Option<Batch> {
    let mut batch = Batch::default();
    batch.push_within(event, MAX_WHOLE_BYTES).then_some(batch)
}

/// The JSON of a job's result, by its payer and its id.
struct KeptResult(Vec<u8>);

impl RawRecord for KeptResult {
    type Name = (PublicKey, EventId);
    const KIND: &'static str = "result";

    fn key((payer, id): &Self::Name) -> Digest {
        ticket::key("result", *payer, *id)
    }

    fn encode(&self) -> Vec<u8> {
        self.0.clone()
    }

    fn decode(_version: u32, bytes: Vec<u8>) -> Result<Self, DecodeError> {
        Ok(Self(bytes))
    }
}

fn has_file(result: &Event) -> bool {
    result.tag_values(file_tag::OUTPUT).next().is_some()
}

pub(super) fn keep(posting: Posting, ticket: &Ticket, result: &Event, keep: Keep) -> Posting {
    let Ticket { payer, id, .. } = *ticket;
    let posting = keep_file(posting, payer, id, &result.tags, keep);
    let until = kept_until(&result.tags, keep);
    RawRecords::put(posting, &(payer, id), &KeptResult(result.to_json()), until)
}

/// Keeps the file that a result's tags name, if any.
pub(super) fn keep_file(
    posting: Posting,
    payer: PublicKey,
    id: EventId,
    tags: &[Vec<String>],
    keep: Keep,
) -> Posting {
    if FileRef::from_tags(tags, file_tag::OUTPUT).is_none() {
        return posting;
    }
    let name = files::result_name(payer, id);
    RawRecords::put(posting, &name, &KeptFile { unread: 1 }, kept_until(tags, keep))
}

/// A file is given time to move as well.
fn kept_until(tags: &[Vec<String>], keep: Keep) -> Option<Timestamp> {
    let file = FileRef::from_tags(tags, file_tag::OUTPUT);
    Some(keep.until()? + file.as_ref().map_or(Duration::ZERO, files::time_to_move))
}

pub(super) fn forget(posting: Posting, payer: PublicKey, id: EventId) -> Posting {
    RawRecords::<KeptResult>::erase(posting, &(payer, id))
}

pub(super) fn feedback(status: &str, detail: &str) -> Draft {
    Draft::new(kind::JOB_FEEDBACK, "").tag(["status", status, detail])
}

/// NIP-40, so that relays keep it no longer than the agent would.
pub(super) fn with_expiry(mut draft: Draft, keep: Keep) -> Draft {
    draft.tags.extend(keep.until().map(|at| vec!["expiration".into(), at.to_string()]));
    draft
}

impl Provider {
    /// The result of one of a payer's jobs, for as long as it is kept.
    pub async fn kept_result(
        &self,
        payer: PublicKey,
        id: EventId,
    ) -> Result<Option<Event>, LedgerError> {
        let kept = self.ledger.raw_records::<KeptResult>().get(&(payer, id)).await?;
        Ok(kept.and_then(|KeptResult(json)| serde_json::from_slice(&json).ok()))
    }

    /// Feedback for a job that has no result to give.
    pub(super) fn status_of(&self, ticket: &Ticket) -> Draft {
        match ticket.state {
            JobState::Running => {
                let mut running = feedback("processing", "it is paid into escrow")
                    .tag(["deadline".into(), ticket.deadline.to_string()]);
                running
                    .tags
                    .extend(ticket.collect_by.map(|at| vec!["collect_by".into(), at.to_string()]));
                let live = self.jobs.live.lock().get(&(ticket.payer, ticket.id)).cloned();
                let Some(live) = live else { return running };
                if live.upload.get().is_some_and(|upload| upload.lacks_parts()) {
                    running = running.tag(file_tag::AWAITED);
                }
                if live.stream.get().is_some() { running.tag(STREAMED) } else { running }
            }
            JobState::Failed => feedback("error", ticket.reason.as_deref().unwrap_or_default()),
            JobState::Done => feedback("success", "the result is no longer kept"),
        }
    }

    pub(super) fn offer_in_parts(&self, ticket: &Ticket, result: &Event) -> Batch {
        let parts = result.to_json().len().div_ceil(LargeEvent::PART_BYTES);
        let offer = feedback("success", "fetch the result in parts")
            .tag(["parts".into(), parts.to_string()]);
        Batch::of(&self.signed_for(ticket, offer))
    }

    /// One event: the result if it is kept and may go this way whole, and otherwise feedback.
    pub(super) async fn news_of(
        &self,
        ticket: &Ticket,
        reader: Option<PublicKey>,
    ) -> Result<Batch, LedgerError> {
        let result = match ticket.state {
            JobState::Done => self.kept_result(ticket.payer, ticket.id).await?,
            JobState::Running | JobState::Failed => None,
        };
        let Some(result) = result else {
            return Ok(Batch::of(&self.signed_for(ticket, self.status_of(ticket))));
        };
        let whole = fitting(&result).filter(|_| result.is_visible_to(reader.as_ref()));
        Ok(whole.unwrap_or_else(|| self.offer_in_parts(ticket, &result)))
    }

    /// `["JOB", id]`, or `["JOB", id, part]`.
    pub(crate) async fn answer_job_query(
        &self,
        request: &Request<'_>,
        id: EventId,
        part: Option<usize>,
    ) -> Result<Served, Reject> {
        request.must_be_unpaid()?;
        let ticket = self.ticket(request.payer, id).await?;
        let ticket = ticket
            .ok_or_else(|| refusal(RefusalKind::Gone, "no such job was taken from this payer"))?;
        let Some(part) = part else {
            return Ok(request
                .fulfill(self.news_of(&ticket, request.reader()).await?.to_array())
                .into());
        };
        let kept = self.ledger.raw_records::<KeptResult>().get(&(request.payer, id)).await?;
        let KeptResult(json) =
            kept.ok_or_else(|| refusal(RefusalKind::Gone, "the result is no longer kept"))?;
        // A result names its payer, and so may be read by any way that hides it. Parsing it is slow.
        let is_public =
            || serde_json::from_slice(&json).is_ok_and(|it: Event| it.is_visible_to(None));
        if request.reader().is_none() && !is_public() {
            return Err(refusal(
                RefusalKind::Blocked,
                "the result is private, and needs a seal or a direct link",
            ));
        }
        let part = json.chunks(LargeEvent::PART_BYTES).nth(part).map(<[u8]>::to_vec);
        Ok(request.fulfill(part.ok_or_else(|| invalid("there is no such part"))?).into())
    }

    /// `["TAKEN", id]`: the payer has the result, so its file goes now, and one that may not be kept.
    pub(crate) async fn note_delivery(
        &self,
        request: &Request<'_>,
        id: EventId,
    ) -> Result<Served, Reject> {
        request.must_be_unpaid()?;
        let mut served = Served::from(request.fulfill(""));
        if self
            .ticket(request.payer, id)
            .await?
            .is_some_and(|job| job.state == JobState::Done && job.is_fleeting)
        {
            served.posting = forget(served.posting, request.payer, id);
        }
        let name = files::result_name(request.payer, id);
        if self.ledger.raw_records::<KeptFile>().get(&name).await?.is_some() {
            self.ledger.post(RawRecords::<KeptFile>::erase(Posting::default(), &name)).await?;
            self.remove_file(name).await;
        }
        Ok(served)
    }

    /// Says whether the payer now has all that there is.
    pub(super) async fn push_news(
        &self,
        ticket: &Ticket,
        destination: &Address,
        link: Option<&PeerId>,
        is_sealed: bool,
    ) -> bool {
        let reader = is_sealed.then_some(ticket.payer);
        let Ok(news) = self.news_of(ticket, reader).await else { return false };
        let push = Push::of_job(ticket.id);
        let Ok(head) = stoa_toon::encode(&push) else { return false };
        let payload = Payload::small(stoa_toon::join(head, &news.to_field()));
        let connector = &self.sender.connector;
        let mut backoff = Backoff::growing(FIRST_RETRY, 4, LONGEST_RETRY);
        for attempt in 0..PUSH_ATTEMPTS {
            if attempt > 0 {
                backoff.wait().await;
            }
            let came_by = || link.and_then(|peer| connector.link(peer)).map(Way::from);
            let way =
                connector.ways(destination, false).ok().and_then(|ways| ways.into_iter().next());
            let Some(way) = way.or_else(came_by) else { continue };
            let addressing =
                Addressing { way: &way, to: ticket.payer, destination, is_sealed, purpose: None };
            match self.sender.send_unpaid(addressing, &payload, Envelope::default()).await {
                Ok(_) => {
                    let result = self.kept_result(ticket.payer, ticket.id).await;
                    return result.is_ok_and(|kept| {
                        kept.is_some_and(|it| {
                            it.is_visible_to(reader.as_ref())
                                && fitting(&it).is_some()
                                && !has_file(&it)
                        })
                    });
                }
                Err(rejected) if rejected.reject.code.is_temporary() => {}
                Err(_) => break,
            }
        }
        false
    }
}
