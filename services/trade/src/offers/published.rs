//! The events that hold this agent's descriptors, and those that announce its offers to Nostr clients.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Value, json};
use stoa_identity::{Draft, Event, kind};
use stoa_market::CapabilityId;
use stoa_relay::{Filter, Query};
use stoa_runtime::{Error, Result};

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

/// NIP-89's, by which a client finds who does a kind of job.
fn announcement(id: &CapabilityId, job_kind: u16, descriptor: &Value) -> Draft {
    let profile =
        json!({ "name": id.name, "about": descriptor["description"], "encryptionSupported": true });
    Draft::new(kind::HANDLER, profile.to_string())
        .tag(["d", &id.to_string()])
        .tag(["k", &job_kind.to_string()])
}

impl Offers {
    /// It has not been passed on, so to remove it here is enough.
    async fn take_back_announcement(&self, id: &CapabilityId) -> Result<()> {
        let own = Filter::new().kind(kind::HANDLER).author(self.identity.pubkey);
        let query =
            Query::of_operator(vec![own.tag("d", id.to_string())]).map_err(Error::invalid)?;
        Ok(self.store.delete(&query.into()).await.map(drop)?)
    }

    pub(super) async fn published_offers(&self) -> Result<BTreeMap<CapabilityId, Published>> {
        let own = Filter::new().kind(kind::CAPABILITY).author(self.identity.pubkey);
        let events = self.buyer.local().query(own).await?.events;
        let offers = events.iter().filter_map(|event| Published::of(event));
        Ok(offers.map(|offer| (offer.id.clone(), offer)).collect())
    }

    /// The caller then has the market index it.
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
        match u16::deserialize(&descriptor["kind"]).ok().filter(|kind| kind::is_job_request(*kind))
        {
            Some(kind) => self.market.say(announcement(id, kind, descriptor)).await?,
            None => self.take_back_announcement(id).await?,
        }
        self.market.say(draft).await
    }

    /// Buyers then try other sellers first.
    pub(super) async fn publish_as_down(&self, offer: &Published) -> Result<()> {
        let mut descriptor = offer.descriptor.clone();
        if let Some(fields) = descriptor.as_object_mut() {
            fields.insert("down".into(), true.into());
        }
        self.publish(&offer.id, &descriptor, offer.source).await?;
        self.market.index_own_words().await
    }

    /// An empty descriptor spreads as far as the one that it replaces, and is found by nobody.
    pub(super) async fn unpublish(&self, id: &CapabilityId) -> Result<()> {
        self.take_back_announcement(id).await?;
        let empty = Draft::new(kind::CAPABILITY, "").tag(["d", &id.to_string()]);
        self.market.say_in_market(empty).await
    }
}
