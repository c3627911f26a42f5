//! How long events are kept.

use std::collections::BTreeMap;
use std::time::Duration;

use stoa_identity::{PublicKey, kind};

use crate::Stored;

/// How agents find each other.
pub(crate) const SPARED_KINDS: [u16; 5] =
    [kind::PROFILE, kind::FOLLOW_LIST, kind::CAPABILITY, kind::RATING, kind::ENDORSEMENT];

/// When events go. `None` is no limit.
#[derive(Debug, Clone)]
pub struct Retention {
    /// Whose events always stay.
    pub owner: PublicKey,
    pub max_age: Option<Duration>,
    pub max_age_by_kind: BTreeMap<u16, Option<Duration>>,
    pub max_bytes: Option<u64>,
}

impl Retention {
    pub(crate) fn limits_age(&self) -> bool {
        self.max_age.is_some() || self.max_age_by_kind.values().any(Option::is_some)
    }

    pub(crate) fn max_age_of(&self, kind: u16) -> Option<Duration> {
        let usual = self.max_age.filter(|_| !SPARED_KINDS.contains(&kind));
        self.max_age_by_kind.get(&kind).copied().unwrap_or(usual)
    }

    pub(crate) fn is_past(&self, event: &Stored, now: u64) -> bool {
        event.pubkey != self.owner
            && self
                .max_age_of(event.kind)
                .is_some_and(|age| event.created_at < now.saturating_sub(age.as_secs()))
    }
}
