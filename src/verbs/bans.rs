//! Keeping keys and events off the relay.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{EventId, PublicKey};
use stoa_relay::List;
use stoa_runtime::{Mode, Result, invalid};

use super::verb::{AnyVerb, Route, Verb};
use crate::services::Services;

const MAX_REASON_CHARS: usize = 500;

/// Of either a key or one event.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ban {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) pubkey: Option<PublicKey>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) id: Option<EventId>,
    /// For the operator.
    #[serde(default)]
    pub(crate) reason: String,
}

pub(super) static ALL: &[&dyn AnyVerb] = &[&BAN, &LIST, &UNBAN];

pub(crate) static BAN: Verb<Ban, Ban> = Verb {
    route: Route::Post("bans/add"),
    summary: "Refuses and hides a key's events, or one event. It deletes nothing.",
    example: Some(
        r#"{"id": "1111111111111111111111111111111111111111111111111111111111111111", "reason": "spam"}"#,
    ),
    needs: Mode::Offline,
    run: |services, ban| {
        Box::pin(async move {
            let (list, subject) = ban.place()?;
            services.rule(list, subject, Some(&ban.reason)).await.map(|()| ban)
        })
    },
};

pub(crate) static LIST: Verb<(), Vec<Ban>> = Verb {
    route: Route::Get("bans"),
    summary: "The keys and events that are banned.",
    example: None,
    needs: Mode::Offline,
    run: |services, ()| Box::pin(async move { Ok(services.bans()) }),
};

pub(crate) static UNBAN: Verb<Ban, Ban> = Verb {
    route: Route::Post("bans/remove"),
    summary: "Lifts a ban.",
    example: Some(r#"{"id": "1111111111111111111111111111111111111111111111111111111111111111"}"#),
    needs: Mode::Offline,
    run: |services, ban| {
        Box::pin(async move {
            let (list, subject) = ban.place()?;
            let reason = services.store.policy().list(list).get(&subject).map(ToString::to_string);
            let reason = reason
                .ok_or_else(|| invalid("that is not banned").hint("`stoa ban` lists what is"))?;
            services.rule(list, subject, None).await.map(|()| Ban { reason, ..ban })
        })
    },
};

impl Ban {
    fn place(&self) -> Result<(List, [u8; 32])> {
        match (self.pubkey, self.id) {
            (Some(key), None) => Ok((List::BannedKeys, *key.as_bytes())),
            (None, Some(id)) => Ok((List::BannedEvents, *id.as_bytes())),
            _ => Err(invalid("a ban has either a `pubkey` or an `id`")),
        }
    }
}

impl Services {
    /// Puts a key or an id on one of the relay's lists, or without a reason takes it off.
    pub(crate) async fn rule(
        &self,
        list: List,
        subject: [u8; 32],
        reason: Option<&str>,
    ) -> Result<()> {
        if list == List::BannedKeys && subject == *self.identity.pubkey.as_bytes() {
            return Err(invalid("the agent's own key cannot be banned"));
        }
        let reason = reason.map(|reason| format!("{reason:.MAX_REASON_CHARS$}"));
        let ruled = self.store.rule(list, subject, reason).await;
        self.market.mark_stale();
        Ok(ruled?)
    }

    fn bans(&self) -> Vec<Ban> {
        let policy = self.store.policy();
        let keys = policy.list(List::BannedKeys).iter().map(|(key, reason)| Ban {
            pubkey: Some(PublicKey::from_bytes(*key)),
            id: None,
            reason: reason.to_string(),
        });
        let events = policy.list(List::BannedEvents).iter().map(|(id, reason)| Ban {
            pubkey: None,
            id: Some(EventId::from_bytes(*id)),
            reason: reason.to_string(),
        });
        let mut bans = Vec::from_iter(keys.chain(events));
        bans.sort_by_key(|ban| (ban.id, ban.pubkey));
        bans
    }
}
