//! Invites: secrets whose holder is followed, with credit, as soon as it asks.
//!
//! An invite holds a secret key of its own. The inviter keeps only the public half, and the joiner signs
//! with it, so neither the inviter's disk nor the link ever has anything that another could use.

use std::collections::BTreeMap;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_connector::{Code, Incoming, Reject};
use stoa_identity::{Keys, PublicKey};
use stoa_runtime::config::Age;
use stoa_runtime::{Error, ErrorKind, Result, invalid};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Amount, Posting, Record, Records};

use super::follow::{FollowOptions, add};
use super::join::{InviteWord, JoinAnswer, JoinRequest};
use crate::Peering;

const USUAL_LIFE: Age = Age::from_seconds(7 * 86_400);
const MAX_USES: u32 = 10_000;
const MAX_OPEN_INVITES: usize = 10_000;

/// The terms of a new invite.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InviteOptions {
    /// How much each agent that joins may owe, if not `credit.follow`.
    pub credit: Option<Amount>,
    /// How many agents may join by it. By default one.
    pub uses: Option<u32>,
    /// How long it lasts. By default a week.
    pub expires: Option<Age>,
}

/// An invite that can still be used.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Invite {
    /// The secret word to hand over. It is given only when it is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invite: Option<String>,
    /// Names it for revoking, and is no secret.
    pub id: String,
    /// How much each agent that joins may owe.
    pub credit: Amount,
    /// How many more may join.
    pub uses_left: u32,
    /// In seconds since 1970. `None` is never.
    pub expires_at: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct StoredInvite {
    key: PublicKey,
    credit: Amount,
    uses: u32,
    expires_at: Option<Timestamp>,
    /// Who has used it, and whether the follow is on disk too.
    joiners: BTreeMap<PublicKey, bool>,
}

impl Record for StoredInvite {
    const KIND: &'static str = "invite";
}

impl StoredInvite {
    fn write(&self) -> Posting {
        Records::put(Posting::default(), self.key.as_bytes(), self, self.expires_at)
    }

    fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(|at| at <= Clock::now())
    }

    fn shown(&self) -> Invite {
        Invite {
            invite: None,
            id: format!("{:.12}", self.key),
            credit: self.credit,
            uses_left: self.uses.saturating_sub(self.joiners.len() as u32),
            expires_at: self.expires_at.map(Timestamp::seconds),
        }
    }
}

fn refused(reason: &str) -> Error {
    ErrorKind::Refused.because(reason)
}

impl Peering {
    /// Makes a word by which another agent can have this one follow it.
    pub async fn invite(self: &Arc<Self>, options: InviteOptions) -> Result<Invite> {
        let credit = options.credit.unwrap_or(self.live.load().credit.follow);
        let uses = options.uses.unwrap_or(1);
        let life = options.expires.unwrap_or(USUAL_LIFE);
        if !(1..=MAX_USES).contains(&uses) {
            return Err(invalid(format_args!("an invite has from 1 to {MAX_USES} uses")));
        }
        if self.invites().await?.len() >= MAX_OPEN_INVITES {
            let error =
                ErrorKind::OverLimit.because(format!("{MAX_OPEN_INVITES} invites are open"));
            return Err(error.hint("`stoa invite --revoke` ends one"));
        }
        if !credit.is_zero() {
            let action = format!("invite up to {uses} agents, which may each owe up to {credit}");
            self.spending.authorize(action, format!("It lasts {life}.")).await?;
        }

        let secret = Keys::generate();
        let expires_at = life.duration().map(|life| Clock::now() + life);
        let stored =
            StoredInvite { key: secret.public_key(), credit, uses, expires_at, joiners: [].into() };
        self.ledger.post(stored.write()).await?;
        let word =
            InviteWord { inviter: self.identity.pubkey, secret, url: self.identity.url.clone() };
        Ok(Invite { invite: Some(word.encode()), ..stored.shown() })
    }

    /// Those that can still be used, newest first.
    pub async fn invites(&self) -> Result<Vec<Invite>> {
        let stored = self.ledger.records::<StoredInvite>().all().await?;
        let open = stored.iter().filter(|invite| !invite.has_expired()).map(StoredInvite::shown);
        Ok(open.filter(|invite| invite.uses_left > 0).collect())
    }

    /// Ends an invite, named by its id or its word. Those who have joined by it stay followed.
    pub async fn revoke_invite(&self, name: &str) -> Result<Invite> {
        let id =
            InviteWord::decode(name).map_or(name.into(), |it| it.secret.public_key().to_string());
        let _turn = self.invite_turn.lock().await;
        let stored = self.ledger.records::<StoredInvite>().all().await?;
        let found = stored.iter().find(|invite| id.starts_with(&invite.shown().id));
        let found = found.ok_or_else(|| {
            invalid("there is no such invite")
                .hint("`stoa invite --list` shows those that are open")
        })?;
        self.ledger
            .post(Records::<StoredInvite>::erase(Posting::default(), found.key.as_bytes()))
            .await?;
        Ok(found.shown())
    }

    /// Answers an agent that asks to be followed.
    pub async fn answer_joiner(
        self: &Arc<Self>,
        incoming: Incoming<'_>,
    ) -> Result<Vec<u8>, Reject> {
        let request: Option<JoinRequest> = serde_json::from_slice(&incoming.prepare.data).ok();
        let proven = request.zip(incoming.link.peer().key());
        let (request, joiner) = proven
            .filter(|(request, joiner)| request.is_signed_for(self.identity.pubkey, *joiner))
            .ok_or_else(|| Reject::new(Code::BAD_REQUEST, "invalid: that is no signed invite"))?;
        match self.admit_joiner(joiner, request).await {
            Ok(()) => {
                let credit = self.followed(joiner).ok().map(|followed| followed.credit_limit);
                Ok(serde_json::to_vec(&JoinAnswer { credit }).unwrap_or_default())
            }
            Err(error) if error.kind() == ErrorKind::Refused => {
                Err(Reject::new(Code::APPLICATION, error.to_string()))
            }
            Err(error) => {
                tracing::warn!("an invited agent was not followed: {error}");
                Err(Reject::new(Code::INTERNAL, "error: the agent could not follow"))
            }
        }
    }

    async fn admit_joiner(self: &Arc<Self>, joiner: PublicKey, request: JoinRequest) -> Result<()> {
        let _turn = self.invite_turn.lock().await;
        let stored = self.ledger.records::<StoredInvite>().get(request.invite.as_bytes()).await?;
        let mut invite = stored
            .filter(|invite| !invite.has_expired())
            .ok_or_else(|| refused("the invite has expired, or was revoked"))?;
        let old = self.contacts().follows.get(&joiner).cloned();
        match invite.joiners.get(&joiner) {
            // Its answer was lost.
            Some(true) if old.is_some() => return Ok(()),
            Some(false) => {}
            None if invite.shown().uses_left > 0 => {}
            _ => return Err(refused("the invite has been used")),
        }
        // Used up first, so that no crash lets one more agent in.
        invite.joiners.insert(joiner, false);
        self.ledger.post(invite.write()).await?;

        let had = old.as_ref().map(|old| old.credit.unwrap_or(self.live.load().credit.follow));
        let credit = Some(invite.credit.max(had.unwrap_or_default()));
        let follow =
            old.unwrap_or_else(|| self.dialling_in(joiner, &request.name, request.address));
        let options = FollowOptions { petname: None, credit };
        self.edit_contacts(None, move |contacts| add(contacts, follow, options)).await?;
        invite.joiners.insert(joiner, true);
        self.ledger.post(invite.write()).await?;
        // So that it can be paid and routed to by the time that it hears of this.
        self.meet_within_patience(joiner).await;
        Ok(())
    }
}
