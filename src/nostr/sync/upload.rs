//! Sends events to a relay, and gets past one that it will not even answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use stoa_identity::{EventId, VerifiedEvent, kind};
use stoa_relay::Query;
use stoa_runtime::{ErrorKind, Result};
use tokio::time::Instant;

use super::{BYTES_PER_BATCH, Direction, Progress, Sync, waited};
use crate::nostr::remote::{reason, text};

const EVENTS_IN_FLIGHT: usize = 64;
/// A relay that hangs up on an event wants a login again each time.
const FRUITLESS_LOGINS: u32 = 2;
/// A NOTICE may be all the answer that an event gets.
const PATIENCE_AFTER_NOTICE: Duration = Duration::from_secs(2);
/// A relay that answers other events may drop one in silence.
const PATIENCE_ONCE_ANSWERING: Duration = Duration::from_secs(15);

/// What is known of the relay's `max_message_length`, in bytes of an event.
#[derive(Default)]
pub(super) struct Sizes {
    longest_answered: usize,
    shortest_unanswered: Option<usize>,
}

type Refused<'e> = Vec<(&'e VerifiedEvent, String)>;

/// The relay has it, or has rightly moved on from it. The words are Stoa's and strfry's.
fn is_outdated(cause: &str) -> bool {
    [
        "duplicate:",
        "replaced:",
        "deleted:",
        "blocked: a newer version",
        "blocked: the event was deleted",
    ]
    .iter()
    .any(|prefix| cause.starts_with(prefix))
}

fn is_about_size(notice: &str) -> bool {
    let notice = notice.to_lowercase();
    ["large", "long", "big", "size", "length", "bytes"].iter().any(|word| notice.contains(word))
}

impl Sync<'_> {
    pub(super) async fn upload_where(
        &mut self,
        query: &Arc<Query>,
        is_missing: impl Fn(&EventId) -> bool,
    ) -> Result<()> {
        let store = &self.services.store;
        let mut next = Some(store.start(query)).filter(|_| self.direction != Direction::Down);
        while let Some(from) = next {
            let page = store.page(query, from, BYTES_PER_BATCH).await?;
            let events = page.events.iter().map(|stored| stored.event());
            let events = events
                .filter(|e| is_missing(&e.id) && !kind::is_private(e.kind) && self.may_copy(e));
            for some in events.collect::<Vec<_>>().chunks(EVENTS_IN_FLIGHT) {
                self.upload(some.to_vec()).await?;
            }
            next = page.next;
        }
        Ok(())
    }

    async fn upload(&mut self, mut events: Vec<&VerifiedEvent>) -> Result<()> {
        let mut retries = 0;
        let mut logins = 0;
        loop {
            let offered = events.len();
            let refused = self.offer(events).await?;
            if refused.len() < offered {
                retries = 0;
                logins = 0;
            }
            let wants = |prefix: &str| refused.iter().find(|(_, cause)| cause.starts_with(prefix));
            let is_mended = match (wants("auth-required:"), wants("rate-limited:")) {
                (Some((_, cause)), _) => {
                    logins += 1;
                    logins <= FRUITLESS_LOGINS && self.remote.may_retry(cause).await?
                }
                (None, Some((_, cause))) => waited(cause, &mut retries).await,
                (None, None) => false,
            };
            if !is_mended {
                if let Some((_, cause)) = wants("restricted: payment required") {
                    return Err(ErrorKind::Refused.because(self.remote.error(cause)));
                }
                for (event, cause) in &refused {
                    self.fail(event.id, cause).await?;
                }
                return self.tell(Progress::Synced(self.total)).await;
            }
            events = refused.into_iter().map(|(event, _)| event).collect();
        }
    }

    /// Those that get no answer are offered again one by one, which shows the one at fault.
    async fn offer<'e>(&mut self, mut events: Vec<&'e VerifiedEvent>) -> Result<Refused<'e>> {
        let mut refused = Refused::new();
        if let Some(too_long) = self.sizes.shortest_unanswered {
            let skipped = events.extract_if(.., |event| event.to_json().len() >= too_long);
            let cause =
                format!("it was not sent, as the relay answered no event of {too_long} bytes");
            refused.extend(skipped.map(|event| (event, cause.clone())));
        }
        for event in self.send_all(&events, &mut refused).await? {
            if self.send_all(&[event], &mut refused).await?.is_empty() {
                continue;
            }
            let bytes = event.to_json().len();
            let Sizes { longest_answered, shortest_unanswered } = &mut self.sizes;
            let said = self.remote.notice.take();
            if bytes > *longest_answered
                && *longest_answered > 0
                && said.as_deref().is_none_or(is_about_size)
            {
                *shortest_unanswered = Some(shortest_unanswered.map_or(bytes, |it| it.min(bytes)));
            }
            refused.push((
                event,
                said.unwrap_or(format!(
                    "the relay did not answer it: its {bytes} bytes may be past its max_message_length"
                )),
            ));
        }
        Ok(refused)
    }

    /// Gives those that got no answer, and leaves the connection open.
    async fn send_all<'e>(
        &mut self,
        events: &[&'e VerifiedEvent],
        refused: &mut Refused<'e>,
    ) -> Result<Vec<&'e VerifiedEvent>> {
        let mut awaited =
            HashMap::from_iter(events.iter().map(|event| (event.id.to_string(), *event)));
        for event in events {
            // What it said before it hung up is still read.
            if self.remote.send(json!(["EVENT", event])).await.is_err() {
                break;
            }
        }
        match self.take_answers(&mut awaited, refused).await {
            _ if self.remote.is_lost() => self.remote.reconnect().await?,
            taken => taken?,
        }
        Ok(events
            .iter()
            .copied()
            .filter(|event| awaited.contains_key(&event.id.to_string()))
            .collect())
    }

    async fn take_answers<'e>(
        &mut self,
        awaited: &mut HashMap<String, &'e VerifiedEvent>,
        refused: &mut Refused<'e>,
    ) -> Result<()> {
        while !awaited.is_empty() {
            let reply = match self.remote.notice {
                Some(_) => self.remote.next_by(Instant::now() + PATIENCE_AFTER_NOTICE).await?,
                None if self.sizes.longest_answered > 0 => {
                    self.remote.next_by(Instant::now() + PATIENCE_ONCE_ANSWERING).await?
                }
                None => Some(self.remote.next().await?),
            };
            let Some(reply) = reply else { break };
            let Some(event) =
                (text(&reply, 0) == "OK").then(|| awaited.remove(text(&reply, 1))).flatten()
            else {
                // A relay that has not read an event cannot name it.
                if text(&reply, 0) == "OK" && reply[2] == false {
                    self.remote.notice = Some(reason(&reply).into());
                }
                continue;
            };
            self.sizes.longest_answered = self.sizes.longest_answered.max(event.to_json().len());
            match reason(&reply) {
                cause if is_outdated(cause) => {}
                _ if reply[2] == true => self.total.sent += 1,
                cause => refused.push((event, cause.to_owned())),
            }
        }
        Ok(())
    }
}
