//! NIP-90: encrypted parameters, the tags of a result, and jobs that come as plain Nostr events.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use stoa_connector::Reject;
use stoa_identity::{Cipher, Draft, Event, PublicKey, VerifiedEvent, kind};
use stoa_relay::StoreError;
use stoa_seams::Clock;
use stoa_settlement::{Account, Amount, LedgerError, Posting};
use tokio::sync::mpsc;

use super::escrow::{Escrow, ReturnPath};
use super::results::{feedback, with_expiry};
use super::{JobState, Ticket, ticket};
use crate::Provider;
use crate::jobs::{Announcement, HandlerError, Job, Keep, gate};
use crate::request::{internal, refusal};
use crate::wire::RefusalKind;

/// A longer request is not repeated in its result, where it would crowd out the output.
const MAX_ECHO_BYTES: usize = 256 * 1024;
const MAX_RELAYS: usize = 8;
const FEEDBACK_LIFE: Duration = Duration::from_secs(3600);
/// An older request is history that somebody is copying, and not an order.
const MAX_REQUEST_AGE_SECONDS: u64 = 600;

fn tag<'a>(tags: &'a [Vec<String>], name: &str) -> Option<&'a [String]> {
    tags.iter()
        .find_map(|tag| tag.split_first().filter(|(first, _)| *first == name).map(|(_, rest)| rest))
}

pub(super) fn is_encrypted(request: &Event) -> bool {
    kind::is_job_request(request.kind) && tag(&request.tags, "encrypted").is_some()
}

fn skew_of(request: &VerifiedEvent) -> u64 {
    request.created_at.abs_diff(Clock::now().seconds())
}

impl Provider {
    pub(super) fn read_job(
        &self,
        event: VerifiedEvent,
        payer: PublicKey,
    ) -> Result<Job, HandlerError> {
        let mut tags = event.tags.clone();
        if is_encrypted(&event) {
            tags.extend(self.hidden_tags(&event).ok_or_else(|| {
                HandlerError::invalid(
                    "the content is not tags encrypted to this agent by NIP-04 or NIP-44",
                )
            })?);
        }
        Ok(Job::new(event, payer, tags))
    }

    fn hidden_tags(&self, request: &Event) -> Option<Vec<Vec<String>>> {
        let json = Cipher::decrypt(self.sender.keys.own(), &request.pubkey, &request.content)?;
        stoa_seams::json::parse(json.as_bytes()).ok()
    }

    /// Other kinds' results are left as their handlers made them.
    pub(super) fn as_result(&self, job: &Job, mut draft: Draft) -> Result<Draft, HandlerError> {
        let request = &job.event;
        if !kind::is_job_request(request.kind) {
            return Ok(draft);
        }
        draft.kind = request.kind + 1000;
        let json = request.to_json();
        if json.len() <= MAX_ECHO_BYTES {
            draft = draft.tag(["request", &String::from_utf8_lossy(&json)]);
            draft.tags.extend(
                request
                    .tags
                    .iter()
                    .filter(|tag| tag.first().is_some_and(|name| name == "i"))
                    .cloned(),
            );
        }
        if request.pubkey != job.payer {
            draft = draft.tag(["p".into(), request.pubkey.to_string()]);
        }
        if is_encrypted(request) {
            let cipher = Cipher::of(&request.content);
            let hidden = cipher.encrypt(self.sender.keys.own(), &request.pubkey, &draft.content);
            draft.content = hidden.ok_or_else(|| {
                let bytes = draft.content.len();
                HandlerError::over_limit(format_args!(
                    "the request's cipher cannot take a result of {bytes} bytes"
                ))
            })?;
            draft = draft.tag(["encrypted"]);
        }
        Ok(draft)
    }

    /// What is to go to other relays. Only the first caller gets it.
    pub fn announcements(&self) -> Option<mpsc::Receiver<Announcement>> {
        self.jobs.unclaimed_announcements.lock().take()
    }

    /// Answers a request that a Nostr client published here, from its author's prepaid credit. Anyone
    /// can pass an event on, so it must name this agent, or come from an author who has logged in.
    pub async fn take_published_job(
        &self,
        event: VerifiedEvent,
        is_from_author: bool,
        top_up_url: &str,
    ) {
        let names_us = event.is_addressed_to(&self.sender.keys.own().public_key());
        let is_for_us = names_us || (is_from_author && event.tag_values("p").next().is_none());
        let is_served = self.workers.has(event.kind);
        // Only its author is told why a request is not taken. From anyone else it may be history.
        let is_answered = match is_from_author {
            true => is_served || names_us,
            false => is_served && skew_of(&event) <= MAX_REQUEST_AGE_SECONDS,
        };
        if !kind::is_job_request(event.kind) || !is_for_us || !is_answered {
            return;
        }
        let status = match self.begin_published_job(&event, top_up_url).await {
            Ok(None) => return,
            Ok(Some(status)) => status,
            Err(reject) => feedback("error", &reject.message),
        };
        let status = status
            .tag(["e".into(), event.id.to_string()])
            .tag(["p".into(), event.pubkey.to_string()]);
        let _ = self.publish(self.sender.keys.own().sign(expiring(status)), &event).await;
    }

    /// Gives the feedback, unless that has been published already.
    async fn begin_published_job(
        &self,
        event: &VerifiedEvent,
        top_up_url: &str,
    ) -> Result<Option<Draft>, Reject> {
        let payer = event.pubkey;
        let Ok(_lock) = self.locks.try_lock(ticket::key("claim", payer, event.id)) else {
            return Ok(None);
        };
        if self.ticket(payer, event.id).await?.is_some() {
            return Ok(None);
        }
        let skew = skew_of(event);
        if skew > MAX_REQUEST_AGE_SECONDS {
            return Err(refusal(
                RefusalKind::Invalid,
                format_args!(
                    "created_at is {skew} s from this agent's clock, and may be at most {MAX_REQUEST_AGE_SECONDS}"
                ),
            ));
        }
        // The work would be done on the ciphertext, and be paid for.
        if !is_encrypted(event) && self.hidden_tags(event).is_some() {
            let reason = "the content is encrypted, and the request has no `encrypted` tag";
            return Err(refusal(RefusalKind::Invalid, reason));
        }
        let job = self.read_job(event.clone(), payer)?;
        let worker = self.workers.for_tags(event.kind, &job.tags);
        let worker = worker.map_err(|reason| refusal(RefusalKind::Blocked, reason))?;
        let admitted = self.admit(worker, job, Amount::ZERO).await?;
        let price = admitted.price();
        let asset = &self.sender.connector.settings().asset;
        let millisats = in_millisats(price, &asset.code, asset.scale);
        let bid = event.tag_values("bid").next().and_then(|bid| bid.parse::<u128>().ok());
        let hold = match self.ledger.hold(Account::Prepaid(payer), price).await {
            Ok(_) if bid.zip(millisats).is_some_and(|(bid, asked)| bid < asked) => None,
            Err(LedgerError::OverLimit { .. }) => None,
            hold => Some(hold?),
        };
        let Some(hold) = hold else {
            let how = format!(
                "this costs {price} units of {asset} from prepaid credit; top it up at {top_up_url}, and publish the request again"
            );
            let mut asking = feedback("payment-required", &how).tag([
                "price".into(),
                price.to_string(),
                asset.to_string(),
            ]);
            asking.tags.extend(millisats.map(|amount| vec!["amount".into(), amount.to_string()]));
            return Ok(Some(asking));
        };
        let escrow = Escrow::new(&admitted, price, false, ReturnPath::Relay);
        self.ledger
            .post(escrow.write(Posting::default().transfer(hold, Account::Escrow(payer))))
            .await?;
        let _ = self
            .publish(
                self.signed_for(&escrow.ticket, expiring(self.status_of(&escrow.ticket))),
                event,
            )
            .await;
        let running = self
            .clone()
            .run(Arc::clone(&admitted.worker), admitted.job.clone(), gate::rank(false))
            .boxed();
        self.run_in_escrow(escrow, Some((admitted, running)));
        Ok(None)
    }

    pub(super) async fn publish_end(&self, ticket: &Ticket, request: &Event) -> Result<(), Reject> {
        let end = match self.kept_result(ticket.payer, ticket.id).await? {
            Some(result) if ticket.state == JobState::Done => {
                VerifiedEvent::assume_verified(result)
            }
            _ => self.signed_for(ticket, expiring(self.status_of(ticket))),
        };
        self.publish(end, request).await
    }

    async fn publish(&self, event: VerifiedEvent, request: &Event) -> Result<(), Reject> {
        if let Err(StoreError::Failed(error)) = self.store.insert(event.clone(), None).await {
            return Err(internal(error));
        }
        if let Some(relays) = tag(&request.tags, "relays") {
            let relays = relays.iter().take(MAX_RELAYS).cloned().collect();
            let _ = self.jobs.announcements.try_send(Announcement { event, relays });
        }
        Ok(())
    }
}

fn expiring(feedback: Draft) -> Draft {
    with_expiry(feedback, Keep::For(FEEDBACK_LIFE))
}

/// NIP-90 counts in millisatoshis, which mean nothing to an agent in another asset.
fn in_millisats(price: Amount, code: &str, scale: u8) -> Option<u128> {
    let per_coin: u128 = match code {
        "BTC" => 100_000_000_000,
        "SAT" => 1000,
        _ => return None,
    };
    Some((u128::from(price.units()) * per_coin).div_ceil(10_u128.checked_pow(scale.into())?))
}
