//! What a person keeps a hand on: approvals, the limits that they guard, tokens, and the log of signing.
//! docs/identity.md says what this does and does not stop.

mod allowance;
mod approvals;
mod limits;
mod signing_log;
mod tokens;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use stoa_identity::{Digest, Event, Keys, PublicKey};
use stoa_runtime::{Handles, Home, Identity, LiveConfig, Mode, Result, Upward};
use stoa_seams::Tasks;
use stoa_settlement::{Amount, Ledger};
use tokio::sync::{Mutex, watch};

pub use self::allowance::{Allowance, BudgetSpent};
pub use self::approvals::Approval;
pub use self::limits::Mandate;
pub use self::signing_log::Signing;
pub use self::tokens::{Token, TokenStatus};

const SHOWN_CHARS: usize = 2000;

/// The service that guards what an agent may spend, sign and send.
pub struct Spending {
    home: Home,
    live: LiveConfig,
    identity: Arc<Identity>,
    keys: Keys,
    mode: Mode,
    tasks: Tasks,
    ledger: Arc<dyn Ledger>,
    /// `None` while human authorization is off.
    mandate: ArcSwapOption<Mandate>,
    /// For changing approvals and the mandate.
    turn: Mutex<()>,
    /// Tells the actions that wait that a person has answered.
    answered: watch::Sender<()>,
    log_turn: Mutex<()>,
    tokens: tokens::Tokens,
    listener: Upward<dyn HumanKeyListener>,
}

/// A higher service whose terms depend on whether human authorization is on.
#[async_trait]
pub trait HumanKeyListener: Send + Sync {
    /// Returns once the change has taken effect.
    async fn human_key_changed(self: Arc<Self>) -> Result<()>;
}

pub fn is_confidential(event: &Event) -> bool {
    event.tags.iter().any(|tag| tag.first().is_some_and(|name| name == "confidential"))
}

impl Spending {
    /// The config in `handles` has been held to `mandate` already.
    pub fn new(handles: &Handles, mandate: Option<Mandate>) -> Arc<Self> {
        Arc::new(Self {
            home: handles.home.clone(),
            live: handles.live.clone(),
            identity: handles.identity.clone(),
            keys: handles.keys.clone(),
            mode: handles.mode,
            tasks: handles.tasks.clone(),
            ledger: handles.ledger.clone(),
            mandate: ArcSwapOption::from_pointee(mandate),
            turn: Mutex::default(),
            answered: watch::Sender::default(),
            log_turn: Mutex::default(),
            tokens: Default::default(),
            listener: Upward::default(),
        })
    }

    pub fn set_listener(&self, listener: Arc<dyn HumanKeyListener>) {
        self.listener.set(listener);
    }

    /// The key of the person who must approve what is risky, if human authorization is on.
    pub fn human_key(&self) -> Option<PublicKey> {
        self.mandate.load().as_ref().map(|mandate| mandate.human)
    }

    /// The most that one command may pay without an approval.
    pub fn unapproved_most(&self) -> Amount {
        self.human_key().map_or(Amount::MAX, |_| self.live.load().approval.over)
    }

    /// Whether an event may go nowhere without an approval.
    pub fn is_held_back(&self, event: &Event) -> bool {
        self.human_key().is_some() && is_confidential(event)
    }

    /// For an event that is about to leave, or to be stored where others can read it.
    pub async fn clear_for_sending(
        self: &Arc<Self>,
        event: &Event,
        to: impl FnOnce() -> String,
    ) -> Result<()> {
        if !self.is_held_back(event) {
            return Ok(());
        }
        // A job's nonce and time are new at each attempt, and what was approved must match the next.
        let tags: Vec<_> = event
            .tags
            .iter()
            .filter(|tag| tag.first().is_none_or(|name| name != "request_id"))
            .collect();
        let data =
            serde_json::json!({ "kind": event.kind, "tags": tags, "content": event.content });
        self.clear_data(&data, &to()).await
    }

    pub async fn clear_data(self: &Arc<Self>, data: &serde_json::Value, to: &str) -> Result<()> {
        let data = data.to_string();
        let hash = Digest::of(&[data.as_bytes()]);
        let bytes = data.len();
        self.authorize(
            format!("send confidential data to {to}"),
            format!("{bytes} bytes with SHA-256 {hash}: {data:.SHOWN_CHARS$}"),
        )
        .await
    }
}
