//! The events that hold this agent's descriptors.

use std::collections::BTreeMap;

use serde_json::Value;
use stoa_identity::{Draft, Event, kind};
use stoa_market::CapabilityId;
use stoa_relay::Filter;
use stoa_runtime::Result;

use super::Offers;

const SOURCE_TAG: &str = "source";

/// What opened an offer, and so what becomes of it at the next start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// It is withdrawn once it has left `stoa.toml`.
    Config,
    /// It is marked down until a worker connects.
    Worker,
    /// It stays, as its program offers it again.
    Function,
}

impl Source {
    fn word(self) -> Option<&'static str> {
        match self {
            Self::Config => Some("config"),
            Self::Worker => Some("worker"),
            Self::Function => None,
        }
    }
}

pub(super) struct Published {
    pub(super) id: CapabilityId,
    pub(super) descriptor: Value,
    pub(super) source: Source,
}

impl Published {
    /// `None` if it has been withdrawn.
    fn of(event: &Event) -> Option<Self> {
        let id = CapabilityId::parse(event.tag_values("d").next()?).ok()?;
        let word = event.tag_values(SOURCE_TAG).next();
        let source = [Source::Config, Source::Worker].into_iter().find(|it| it.word() == word);
        (!event.content.is_empty()).then(|| Self {
            id,
            descriptor: serde_json::from_str(&event.content).unwrap_or_default(),
            source: source.unwrap_or(Source::Function),
        })
    }
}

impl Offers {
    pub(super) async fn published_offers(&self) -> Result<BTreeMap<CapabilityId, Published>> {
        let own = Filter::new().kind(kind::CAPABILITY).author(self.identity.pubkey);
        let events = self.buyer.local().query(own).await?.events;
        let offers = events.iter().filter_map(|event| Published::of(event));
        Ok(offers.map(|offer| (offer.id.clone(), offer)).collect())
    }

    pub(super) async fn publish(
        &self,
        id: &CapabilityId,
        descriptor: &Value,
        source: Source,
    ) -> Result<()> {
        let mut draft = Draft::new(kind::CAPABILITY, descriptor.to_string())
            .tag(["d", &id.to_string()])
            .tag(["cap", &id.name])
            .tag(["k", &descriptor["kind"].to_string()]);
        if let Some(word) = source.word() {
            draft = draft.tag([SOURCE_TAG, word]);
        }
        // Boxed, or so deep a future would take a caller's crate past the compiler's recursion limit.
        Box::pin(self.market.say_in_market(draft)).await
    }

    /// Buyers then try other sellers first.
    pub(super) async fn publish_as_down(&self, offer: &Published) -> Result<()> {
        let mut descriptor = offer.descriptor.clone();
        if let Some(fields) = descriptor.as_object_mut() {
            fields.insert("down".into(), true.into());
        }
        self.publish(&offer.id, &descriptor, offer.source).await
    }

    /// An empty descriptor spreads as far as the one that it replaces, and is found by nobody.
    pub(super) async fn unpublish(&self, id: &CapabilityId) -> Result<()> {
        let empty = Draft::new(kind::CAPABILITY, "").tag(["d", &id.to_string()]);
        Box::pin(self.market.say_in_market(empty)).await
    }
}
