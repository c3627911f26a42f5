//! The handlers that are registered, and the terms of each.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use stoa_identity::{Event, kind};
use stoa_market::{CapabilityId, NameError, Selector};
use stoa_seams::{Clock, Timestamp};
use stoa_settlement::Amount;
use tokio::sync::watch;

use super::gate::Gate;
use super::handler::{Guarded, Handler};

/// How long a result that may not be kept waits for its payer.
const COLLECTION_TIME: Duration = Duration::from_secs(3600);
/// The most capabilities that a refusal names.
const MAX_LISTED: usize = 20;

/// How long a result is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Keep {
    /// Not even a record of the job: for free answers that may as well be given again.
    Nothing,
    UntilDelivered,
    #[serde(rename = "seconds", with = "in_seconds")]
    For(Duration),
    Forever,
}

/// As a job in escrow has it on disk.
mod in_seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(length: &Duration, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(length.as_secs())
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        u64::deserialize(from).map(Duration::from_secs)
    }
}

impl Keep {
    /// The last second of a result that is made at this moment. `None` is for ever.
    pub(crate) fn until(self) -> Option<Timestamp> {
        match self {
            Self::Nothing | Self::UntilDelivered => Some(Clock::now() + COLLECTION_TIME),
            Self::For(length) => Some(Clock::now() + length - Duration::from_secs(1)),
            Self::Forever => None,
        }
    }
}

/// How a handler's work is sold.
#[derive(Debug, Clone)]
pub struct SaleTerms {
    pub capability: Option<CapabilityId>,
    pub keep: Keep,
    /// The price buys all of a payer's jobs for so long.
    pub subscription: Option<Duration>,
    /// The most that a payer is charged within so long of its first job.
    pub session: Option<(Amount, Duration)>,
    /// A payer may read the output as it comes.
    pub streams: bool,
    /// `None` if it neither takes nor gives files.
    pub files: Option<FileLimits>,
}

/// The largest files, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct FileLimits {
    pub input: u64,
    pub output: u64,
}

impl Default for SaleTerms {
    fn default() -> Self {
        let keep = Keep::For(Duration::from_hours(24));
        Self {
            capability: None,
            keep,
            subscription: None,
            session: None,
            streams: false,
            files: None,
        }
    }
}

pub(crate) struct Worker {
    kind: u16,
    pub(crate) terms: SaleTerms,
    pub(crate) handler: Box<dyn Guarded>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) time_limit: Duration,
}

#[derive(Default)]
pub(crate) struct Workers(watch::Sender<Vec<Arc<Worker>>>);

/// Why no worker takes a request.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NoWorker {
    #[error(transparent)]
    BadName(#[from] NameError),
    #[error("{name} is not offered here, for kind {kind}")]
    NotOffered { name: String, kind: u16 },
    #[error("nothing here handles kind {kind}")]
    Unhandled { kind: u16 },
    #[error("a `cap` tag must name one of {choices}")]
    Unnamed { choices: String },
}

impl Workers {
    /// Replaces any earlier handler for the capability, or any plain one for the kind.
    pub(crate) fn add(&self, kind: u16, terms: SaleTerms, handler: impl Handler) {
        let new = Worker::new(kind, terms, handler);
        self.0.send_modify(|all| {
            let capability = &new.terms.capability;
            all.retain(|old| {
                old.terms.capability != *capability || (capability.is_none() && old.kind != kind)
            });
            all.push(Arc::new(new));
        });
    }

    pub(crate) fn remove(&self, capability: &CapabilityId) {
        self.0
            .send_modify(|all| all.retain(|old| old.terms.capability.as_ref() != Some(capability)));
    }

    pub(crate) fn clear(&self) {
        self.0.send_replace(Vec::new());
    }

    pub(crate) fn has(&self, kind: u16) -> bool {
        self.0.borrow().iter().any(|worker| worker.kind == kind)
    }

    /// The one that the `cap` tag names, at its highest major unless that says which.
    pub(crate) fn for_event(&self, event: &Event) -> Result<Arc<Worker>, NoWorker> {
        self.for_tags(event.kind, &event.tags)
    }

    /// The same, for a request whose tags may have been decrypted.
    pub(crate) fn for_tags(
        &self,
        kind: u16,
        tags: &[Vec<String>],
    ) -> Result<Arc<Worker>, NoWorker> {
        let all = self.0.borrow();
        let of_kind = all.iter().filter(|worker| worker.kind == kind);
        let Some(name) = tags.iter().find_map(|tag| tag.get(1).filter(|_| tag[0] == "cap")) else {
            return for_no_capability(kind, of_kind.collect());
        };
        let selector = Selector::parse(name)?;
        let named = of_kind.filter(|one| one.terms.capability.iter().any(|id| selector.names(id)));
        let worker = named.max_by_key(|worker| &worker.terms.capability);
        worker.cloned().ok_or_else(|| NoWorker::NotOffered { name: name.clone(), kind })
    }

    /// A program adds its handlers after the agent has started.
    pub(crate) async fn wait_for(&self, kind: u16, capability: &Option<String>) -> Arc<Worker> {
        let mut changes = self.0.subscribe();
        loop {
            let is_it = |worker: &&Arc<Worker>| worker.kind == kind && worker.name() == *capability;
            if let Some(worker) = changes.borrow_and_update().iter().find(is_it) {
                return worker.clone();
            }
            let _ = changes.changed().await;
        }
    }
}

/// The kind's plain handler, or else its first capability. Those of [`kind::ANY_JOB`] have nothing in
/// common, so a guess among them would sell work that was not asked for.
fn for_no_capability(kind: u16, workers: Vec<&Arc<Worker>>) -> Result<Arc<Worker>, NoWorker> {
    let first = workers.iter().copied().min_by_key(|worker| &worker.terms.capability);
    let first = first.ok_or(NoWorker::Unhandled { kind })?;
    let capabilities = workers.iter().filter_map(|worker| worker.terms.capability.as_ref());
    let names = BTreeSet::from_iter(capabilities.map(|id| id.name.as_str()));
    if kind != kind::ANY_JOB || first.terms.capability.is_none() || names.len() == 1 {
        return Ok(first.clone());
    }
    let more = if names.len() > MAX_LISTED { ", and more" } else { "" };
    let listed = Vec::from_iter(names.into_iter().take(MAX_LISTED)).join(", ");
    Err(NoWorker::Unnamed { choices: listed + more })
}

impl Worker {
    pub(crate) fn new(kind: u16, terms: SaleTerms, handler: impl Handler) -> Self {
        let gate = Gate::new(handler.parallel_jobs());
        let time_limit = handler.time_limit();
        Self { kind, terms, handler: Box::new(handler), gate, time_limit }
    }

    pub(crate) fn name(&self) -> Option<String> {
        self.terms.capability.as_ref().map(ToString::to_string)
    }
}
