//! An action waits until the person's key has signed the very text that describes it.

use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::did::timestamp;
use stoa_identity::{Digest, Keys, Signature, random_nonce};
use stoa_runtime::text::printable;
use stoa_runtime::{Error, ErrorKind, Mode, Result, invalid};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::{Index, Posting, Record, Records};
use tokio::time::timeout;

use crate::Spending;

const LIFETIME: Duration = Duration::from_hours(24);
const MAX_WAITING: usize = 100;

/// An action that a person is asked to allow, once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Approval {
    /// The start of the statement's hash.
    pub id: String,
    /// What would be done, in a line.
    pub action: String,
    /// All that is signed. Show this, and nothing in its place.
    pub statement: String,
    /// It is signed, and waits for the action to be tried again.
    pub approved: bool,
    /// When it was first asked for, in seconds since 1970.
    pub asked_at: u64,
}

impl Approval {
    /// Signs the statement with the person's key, for the agent's `approve`.
    pub fn sign(&self, human: &Keys) -> Signature {
        human.sign_digest(&self.digest())
    }

    /// The label keeps an agent from passing anything else off as a statement.
    fn digest(&self) -> Digest {
        Digest::of(&[b"stoa.approval.v1\n", self.statement.as_bytes()])
    }
}

/// Whether an action may go ahead.
pub(crate) enum Answer {
    /// With the statement and its signature, unless nobody had to be asked.
    Allowed(Option<(String, Signature)>),
    /// With the id of its request.
    Awaited(String),
}

#[derive(Serialize, Deserialize)]
struct Request {
    /// The hash of the action and its details, by which the next attempt finds this.
    name: Digest,
    approval: Approval,
    signature: Option<Signature>,
    expires_at: Timestamp,
}

const BY_ID: Index<Request> = Index::new("id", |request| Some(request.approval.id.clone()));

impl Record for Request {
    const KIND: &'static str = "approval";
    const INDEXES: &'static [Index<Self>] = &[BY_ID];
}

impl Request {
    fn write(&self) -> Posting {
        Records::put(Posting::default(), self.name.as_bytes(), self, Some(self.expires_at))
    }

    fn erase(&self) -> Posting {
        Records::<Request>::erase(Posting::default(), self.name.as_bytes())
    }
}

impl Spending {
    async fn requests(&self) -> Result<Vec<Request>> {
        self.ledger.records::<Request>().all().await.map_err(Error::from)
    }

    async fn request_with_id(&self, id: &str) -> Result<Option<Request>> {
        Ok(self.ledger.records().find(BY_ID, id, 1).await?.pop())
    }

    fn new_request(&self, name: Digest, action: &str, details: &str) -> Request {
        let expires_at = Clock::now() + LIFETIME;
        let lines = [
            format!("Allow {} ({}) to", self.identity.name, self.identity.pubkey),
            format!("  {action}"),
        ]
        .into_iter();
        let lines = lines.chain(details.lines().map(|line| format!("    {line}")));
        let lines = lines.chain([format!(
            "once, before {}. Request {}.",
            timestamp(expires_at.seconds()),
            random_nonce()
        )]);
        let statement = lines.map(|line| printable(&line) + "\n").collect();
        let mut approval = Approval {
            id: String::new(),
            action: printable(action),
            statement,
            approved: false,
            asked_at: Clock::now().seconds(),
        };
        approval.id = format!("{:.12}", approval.digest());
        Request { name, approval, signature: None, expires_at }
    }

    /// Uses up an approval of the action. Without one, it files a request if need be. The caller has
    /// the turn.
    pub(crate) async fn use_or_ask(
        self: &Arc<Self>,
        action: &str,
        details: &str,
    ) -> Result<Answer> {
        let Some(human) = self.human_key() else { return Ok(Answer::Allowed(None)) };
        let name = Digest::of(&[action.as_bytes(), b"\n", details.as_bytes()]);
        let Some(request) = self.ledger.records::<Request>().get(name.as_bytes()).await? else {
            if self.requests().await?.len() >= MAX_WAITING {
                return Err(ErrorKind::OverLimit.because(format_args!(
                    "{MAX_WAITING} actions are waiting for `stoa approve`"
                )));
            }
            let request = self.new_request(name, action, details);
            self.ledger.post(request.write()).await?;
            tracing::warn!(
                "`stoa approve {}` is needed to {}",
                request.approval.id,
                request.approval.action
            );
            return Ok(Answer::Awaited(request.approval.id));
        };
        let Approval { id, .. } = &request.approval;
        let Some(signature) = request
            .signature
            .filter(|signature| human.signed(&request.approval.digest(), signature))
        else {
            return Ok(Answer::Awaited(id.clone()));
        };
        // Gone from the disk before the action begins, so that no crash lets it work twice.
        self.ledger.post(request.erase()).await?;
        self.log_signing(format!(
            "used approval {} to {action}, signed {signature}",
            request.approval.digest()
        ))
        .await?;
        Ok(Answer::Allowed(Some((request.approval.statement, signature))))
    }

    /// Returns once a person has allowed the action, or at once if human authorization is off.
    pub async fn authorize(self: &Arc<Self>, action: String, details: String) -> Result<()> {
        self.signed_approval(action, details).await.map(drop)
    }

    /// The same, and gives the statement with the person's signature, unless human authorization is off.
    pub async fn signed_approval(
        self: &Arc<Self>,
        action: String,
        details: String,
    ) -> Result<Option<(String, Signature)>> {
        if self.human_key().is_none() {
            return Ok(None);
        }
        let mut asked = None::<String>;
        let mut answered = self.answered.subscribe();
        let patience = match self.mode {
            Mode::Serving => self.live.load().approval.wait.duration().unwrap_or(Duration::MAX),
            // The command has the home folder to itself, so nobody could answer.
            Mode::Visiting | Mode::Offline => Duration::ZERO,
        };
        let started = tokio::time::Instant::now();
        loop {
            let turn = self.turn.lock().await;
            if let Some(id) = &asked
                && self.request_with_id(id).await?.is_none()
            {
                return Err(ErrorKind::NeedsApproval.because(format_args!(
                    "the approval to {action} was refused, or used by another"
                )));
            }
            let id = match self.use_or_ask(&action, &details).await? {
                Answer::Allowed(signed) => return Ok(signed),
                Answer::Awaited(id) => id,
            };
            drop(turn);
            let waiting = timeout(patience.saturating_sub(started.elapsed()), answered.changed());
            if self.tasks.unless_stopped(waiting).await?.is_err() {
                let error = ErrorKind::NeedsApproval
                    .because(format_args!("a person must agree to {action}"));
                return Err(
                    error.hint(format_args!("run `stoa approve {id}`, and then this again"))
                );
            }
            asked = Some(id);
        }
    }

    /// The actions that wait for a person, oldest first. Any change of a guarded limit is among them.
    pub async fn approvals(self: &Arc<Self>) -> Result<Vec<Approval>> {
        self.review_limits().await?;
        Ok(self.requests().await?.into_iter().rev().map(|request| request.approval).collect())
    }

    /// Allows an action with the signature from [`Approval::sign`], or with none refuses it.
    pub async fn approve(self: &Arc<Self>, id: &str, signature: Option<Signature>) -> Result<()> {
        let turn = self.turn.lock().await;
        let request = self.request_with_id(id).await?;
        let mut request = request.ok_or_else(|| {
            invalid(format_args!("nothing waits under {id:.40}"))
                .hint("`stoa approve` lists what does")
        })?;
        let is_humans = |signature| {
            self.human_key().is_some_and(|key| key.signed(&request.approval.digest(), signature))
        };
        if !signature.as_ref().is_none_or(is_humans) {
            return Err(
                ErrorKind::Refused.because("that is not the person's signature of this statement")
            );
        }
        request.signature = signature;
        request.approval.approved = true;
        self.ledger
            .post(if signature.is_some() { request.write() } else { request.erase() })
            .await?;
        drop(turn);
        self.answered.send_replace(());
        if signature.is_some() { self.review_limits().await } else { Ok(()) }
    }
}
