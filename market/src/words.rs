//! What agents sign about each other: ratings and endorsements.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use stoa_identity::{Draft, Event, PublicKey, kind};

use crate::CapabilityId;

/// A mark is out of range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a mark is from 0 to 1")]
#[non_exhaustive]
pub struct MarksError;

/// An opinion of an agent, from 0 to 1 in each dimension that it speaks of.
#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Marks {
    /// It answers, and finishes what it takes on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reliability: Option<f64>,
    /// It does and charges what it says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub honesty: Option<f64>,
    /// Its results are good.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub competence: Option<f64>,
    /// It is quick.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeliness: Option<f64>,
}

impl Marks {
    /// The same mark in every dimension.
    pub fn all(mark: f64) -> Self {
        let mark = Some(mark);
        Self { reliability: mark, honesty: mark, competence: mark, timeliness: mark }
    }

    #[doc(hidden)]
    pub fn validate(self) -> Result<(), MarksError> {
        let is_right =
            self.in_order().into_iter().flatten().all(|mark| (0.0..=1.0).contains(&mark));
        is_right.then_some(()).ok_or(MarksError)
    }

    /// As `validate`, with the error as text, which is the released signature.
    #[doc(hidden)]
    pub fn check(self) -> Result<(), String> {
        self.validate().map_err(|error| error.to_string())
    }

    pub(crate) fn in_order(self) -> [Option<f64>; 4] {
        [self.reliability, self.honesty, self.competence, self.timeliness]
    }
}

#[derive(Debug, Clone)]
pub struct Rating {
    pub(crate) subject: PublicKey,
    pub(crate) marks: Marks,
    pub(crate) at: u64,
}

impl Rating {
    /// No marks at all withdraw a rating.
    pub fn draft(subject: PublicKey, marks: Marks) -> Result<Draft, MarksError> {
        marks.validate()?;
        let content = serde_json::json!(marks).to_string();
        let subject = subject.to_string();
        Ok(Draft::new(kind::RATING, content).tag(["d", &subject]).tag(["p", &subject]))
    }

    /// The `d` tag has one spelling, so an author has one rating of each agent.
    pub(crate) fn from_event(event: &Event) -> Option<Self> {
        let slot = event.tag_values("d").next()?;
        let subject: PublicKey = slot.parse().ok()?;
        let marks: Marks = stoa_seams::json::parse(event.content.as_bytes()).ok()?;
        let is_sound = subject != event.pubkey
            && slot == subject.to_string()
            && marks != Marks::default()
            && marks.validate().is_ok();
        is_sound.then_some(Self { subject, marks, at: event.created_at })
    }
}

/// Says that the author has tried one version of an agent's capability, and that it does what it says.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Endorsement {
    pub provider: PublicKey,
    pub id: CapabilityId,
    pub version: String,
}

impl Endorsement {
    pub fn draft(&self) -> Draft {
        let address = format!("{}:{}:{}", kind::CAPABILITY, self.provider, self.id);
        Draft::new(kind::ENDORSEMENT, "")
            .tag(["d", &address])
            .tag(["a", &address])
            .tag(["p", &self.provider.to_string()])
            .tag(["version", &self.version])
    }

    pub(crate) fn from_event(event: &Event) -> Option<Self> {
        let address = event.tag_values("d").next()?;
        let (provider, id) =
            address.strip_prefix(&format!("{}:", kind::CAPABILITY))?.split_once(':')?;
        let endorsement = Self {
            provider: provider.parse().ok().filter(|provider| *provider != event.pubkey)?,
            id: CapabilityId::parse(id).ok()?,
            version: event.tag_values("version").next()?.into(),
        };
        Some(endorsement)
    }
}
