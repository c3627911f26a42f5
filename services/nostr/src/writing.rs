//! EVENT.

use stoa_handlers::prices;
use stoa_identity::{Event, PublicKey, VerifiedEvent, kind};
use stoa_relay::{Refusal as NotStored, Sponsor, StoreError, message};
use stoa_runtime::config::Access;
use stoa_settlement::Service;

use crate::access::{Refusal, Session, Standing, failed};

/// It is no point on the curve, so this quota is the inbox's alone.
const INBOX_SPONSOR: PublicKey = PublicKey::from_bytes([0xff; 32]);

/// NIP-13: the id's leading zero bits, but no more than its author set out to find.
fn work_on(event: &Event) -> u32 {
    let id = event.id.as_bytes();
    let zero_bytes = id.iter().take_while(|byte| **byte == 0).count();
    let found = zero_bytes as u32 * 8 + id.get(zero_bytes).map_or(0, |byte| byte.leading_zeros());
    let nonce = event.tags.iter().find(|tag| tag.first().is_some_and(|name| name == "nonce"));
    found.min(nonce.and_then(|tag| tag.get(2)?.parse().ok()).unwrap_or(u32::MAX))
}

impl Session {
    pub(crate) async fn publish(&self, event: Event) {
        let id = event.id;
        self.outbox.push(match self.admit(event).await {
            Ok(Ok(())) => message::ok(id, true, ""),
            Ok(Err(StoreError::Refused(refusal))) => {
                message::ok(id, refusal == NotStored::Duplicate, refusal)
            }
            Ok(Err(error)) => message::ok(id, false, failed(error)),
            Err(reason) => message::ok(id, false, reason),
        });
    }

    async fn admit(&self, event: Event) -> Result<Result<(), StoreError>, Refusal> {
        let door = &self.door;
        let author = event.pubkey;
        let verified = |event: Event| event.verify().map_err(|error| format!("invalid: {error}"));
        let standing = self.standing(door.config.relay.write, Some(author));
        // It is obeyed for anyone, and kept for those who may store it free.
        if !matches!(standing, Ok(Standing::Trusted))
            && door.store.policy().names.are_asked_to_forget(&event)
        {
            self.allow_free()?;
            let request = verified(event)?;
            door.store.vanish(request.clone()).await.map_err(|error| error.to_string())?;
            if standing == Ok(Standing::Free) {
                let _ = door.store.insert(request, None).await;
            }
            return Ok(Ok(()));
        }
        let is_mail =
            !matches!(standing, Ok(Standing::Trusted | Standing::Free)) && self.is_mail(&event);
        let standing =
            standing.or_else(|refusal| if is_mail { Ok(Standing::Free) } else { Err(refusal) })?;
        let work = work_on(&event);
        let least = door.config.relay.min_pow;
        if standing != Standing::Trusted && work < least.into() {
            return Err(format!("pow: difficulty {work} is less than {least}"));
        }
        if event.is_protected() && !self.keys().contains(&author) {
            let prefix = if self.keys().is_empty() { "auth-required" } else { "restricted" };
            return Err(format!("{prefix}: only its author may publish a protected event"));
        }
        let event = verified(event)?;
        let request = kind::is_job_request(event.kind).then(|| event.clone());
        let stored = match standing {
            _ if is_mail => match self.store_in_inbox(event.clone()).await? {
                Err(StoreError::Refused(NotStored::Quota)) if standing == Standing::Paying => {
                    self.store_paid(event).await?
                }
                Err(StoreError::Refused(NotStored::Quota)) => {
                    return Err("blocked: the inbox is full (relay.inbox_bytes)".into());
                }
                stored => stored,
            },
            Standing::Paying => self.store_paid(event).await?,
            Standing::Trusted | Standing::Free => door.store.insert(event, None).await.map(drop),
        };
        // One that was stored before is published again once its author has the credit for it.
        if let (Some(request), Ok(()) | Err(StoreError::Refused(NotStored::Duplicate))) =
            (request, &stored)
        {
            let is_from_author = self.keys().contains(&author);
            let top_up_url = self.top_up_url(author);
            let provider = door.provider.clone();
            let taking = async move {
                provider.take_published_job(request, is_from_author, &top_up_url).await
            };
            // Spawned, so that a client who hangs up leaves no job half taken.
            let _ = door.tasks.run_to_finish("take a published job", taking).await;
        }
        Ok(stored)
    }

    /// Whether the inbox takes it. These are signed by keys that the owner cannot know to follow.
    fn is_mail(&self, event: &Event) -> bool {
        let relay = &self.door.config.relay;
        relay.inbox
            && relay.write != Access::Off
            && (kind::is_private(event.kind) || event.kind == kind::ZAP_RECEIPT)
            && event.is_addressed_to(&self.door.identity.pubkey)
    }

    async fn store_in_inbox(
        &self,
        event: VerifiedEvent,
    ) -> Result<Result<(), StoreError>, Refusal> {
        self.allow_free()?;
        let sponsor =
            Sponsor { key: INBOX_SPONSOR, quota_bytes: self.door.config.relay.inbox_bytes };
        Ok(self.door.store.insert(event, Some(sponsor)).await.map(drop))
    }

    async fn store_paid(&self, event: VerifiedEvent) -> Result<Result<(), StoreError>, Refusal> {
        let door = &self.door;
        let author = event.pubkey;
        if prices::is_free_kind(event.kind) && door.connector.routes().is_member(&author) {
            self.allow_free()?;
            let sponsor =
                Sponsor { key: author, quota_bytes: door.live.load().limits.member_bytes };
            match door.store.insert(event.clone(), Some(sponsor)).await {
                Err(StoreError::Refused(NotStored::Quota)) => {}
                stored => return Ok(stored.map(drop)),
            }
        }
        let price = prices::to_store(&door.live.load().prices, event.kind, event.to_json().len());
        let payment = self.hold(Service::Store, price, Some(author)).await?;
        match door.store.insert(event, None).await {
            Ok(_) => self.post(payment).await.map(Ok),
            Err(error) => Ok(Err(error)),
        }
    }
}
