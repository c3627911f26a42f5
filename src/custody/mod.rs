//! What a person keeps a hand on: approvals, the limits that they guard, and the log of signing.
//! docs/identity.md says what this does and does not stop.

mod approvals;
mod limits;
mod signing_log;

use arc_swap::ArcSwapOption;
use stoa_identity::{Digest, Event, PublicKey};
use stoa_runtime::{Config, Result};
use stoa_settlement::{Amount, Ledger};
use tokio::sync::{Mutex, watch};

use self::limits::Mandate;
use crate::Agent;

pub use self::approvals::Approval;
pub use self::signing_log::Signing;

const SHOWN_CHARS: usize = 2000;

pub(crate) struct Custody {
    /// `None` while human authorization is off.
    mandate: ArcSwapOption<Mandate>,
    /// For changing approvals and the mandate.
    turn: Mutex<()>,
    answered: watch::Sender<()>,
    log_turn: Mutex<()>,
}

impl Custody {
    /// Holds `config` to the limits that were last approved.
    pub(crate) async fn load(ledger: &dyn Ledger, config: &mut Config) -> Result<Self> {
        let mandate = Mandate::load(ledger).await?;
        if let Some(mandate) = &mandate {
            mandate.restrain(config);
        }
        let mandate = ArcSwapOption::from_pointee(mandate);
        Ok(Self {
            mandate,
            turn: Mutex::default(),
            answered: Default::default(),
            log_turn: Mutex::default(),
        })
    }
}

pub(crate) fn is_confidential(event: &Event) -> bool {
    event.tags.iter().any(|tag| tag.first().is_some_and(|name| name == "confidential"))
}

impl Agent {
    /// The key of the person who must approve what is risky, if human authorization is on.
    pub fn human_key(&self) -> Option<PublicKey> {
        self.core.custody.mandate.load().as_ref().map(|mandate| mandate.human)
    }

    /// The most that one command may pay without an approval.
    pub(crate) fn unapproved_most(&self) -> Amount {
        self.human_key().map_or(Amount::MAX, |_| self.core.config.approval.over)
    }

    /// Whether an event may go nowhere without an approval.
    pub(crate) fn is_held_back(&self, event: &Event) -> bool {
        self.human_key().is_some() && is_confidential(event)
    }

    /// For an event that is about to leave, or to be stored where others can read it.
    pub(crate) async fn clear_for_sending(&self, event: &Event, to: &PublicKey) -> Result<()> {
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
        self.clear_data(&data, &self.named(to)).await
    }

    pub(crate) async fn clear_data(&self, data: &serde_json::Value, to: &str) -> Result<()> {
        let data = data.to_string();
        let hash = Digest::of(&[data.as_bytes()]);
        let bytes = data.len();
        self.authorize(
            format!("send confidential data to {to}"),
            format!("{bytes} bytes with SHA-256 {hash}: {data:.SHOWN_CHARS$}"),
        )
        .await
    }

    /// For a person to read. A name alone could be anyone's.
    pub(crate) fn named(&self, key: &PublicKey) -> String {
        match self.name_of(key) {
            _ if *key == self.public_key() => "this agent's own relay".into(),
            name if name == key.to_string() => name,
            name => format!("{name} ({key})"),
        }
    }
}
