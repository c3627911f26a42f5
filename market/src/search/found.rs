//! What a search gives.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stoa_identity::PublicKey;
use stoa_settlement::Amount;

use super::is_default;
use crate::Flag;
use crate::schema::are_compatible;

/// The answer to a search, each part best first.
#[derive(Debug, Default)]
pub struct Matches {
    pub results: Vec<Found>,
    /// The best of what fell below the threshold.
    pub nearest: Vec<Found>,
}

/// One result of a search.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Found {
    /// The capability's name, as it is filed.
    pub name: String,
    /// `MAJOR.MINOR`.
    pub version: String,
    /// Who offers it.
    pub provider_agent_id: PublicKey,
    /// What the searching agent calls the provider.
    pub provider: String,
    /// The descriptor. Its `quality.verified_by` holds the signed endorsements, and nothing else.
    #[schemars(with = "serde_json::Map<String, Value>")]
    pub metadata: Value,
    /// The most that one job costs in the searching agent's units, without the path's fee.
    pub price: Option<Amount>,
    /// The searching agent's trust in the provider, from 0 to 1.
    pub trust_score: f64,
    /// The weight of its endorsements, where a follow's is 0.5.
    pub endorsement: f64,
    /// From 0 to 1, and never higher further down the results.
    pub score: f64,
    /// The cosine with what was asked, or the share of its keywords.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub similarity: Option<f32>,
    /// The descriptor's `created_at`.
    pub declared_at: u64,
    /// Its schemas are those that the name means.
    pub is_canonical: bool,
    /// For a first claim that the operator has overridden: in whose favour.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub superseded_by: Option<PublicKey>,
    /// Doubts.
    pub flags: Vec<Flag>,
    /// Its provider says that it is down, or did not answer just now.
    // No `Flag`, because a released agent cannot read a result with one that it does not know.
    #[serde(default, skip_serializing_if = "is_default")]
    pub down: bool,
    /// How it is called, if it is no Stoa agent's. All that is said of it is then its seller's own word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub via: Option<Via>,
    /// It fell below the threshold, and is shown only as one of the nearest.
    #[serde(default, skip_serializing_if = "is_default")]
    pub weak: bool,
}

/// A way to call a seller that is no Stoa agent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Via {
    /// An HTTP resource, paid by x402.
    X402,
    /// A skill of an A2A agent, which may ask for x402.
    A2a,
    /// One that advertises at this agent's broker, and is paid through that.
    Ainp,
}

impl std::fmt::Display for Via {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::X402 => "x402",
            Self::A2a => "a2a",
            Self::Ainp => "ainp",
        })
    }
}

impl Found {
    /// As `name@vMAJOR`.
    pub fn capability(&self) -> String {
        format!("{}@v{}", self.name, self.version.split('.').next().unwrap_or_default())
    }

    /// What a person would call its seller: `provider`, or the DID of one that advertises over AINP.
    pub fn seller(&self) -> &str {
        let did = self.metadata["ainp"]["did"].as_str();
        did.filter(|_| self.via == Some(Via::Ainp)).unwrap_or(&self.provider)
    }

    /// Whether a job that was meant for the other could be given to this one.
    #[doc(hidden)]
    pub fn can_stand_in_for(&self, other: &Self) -> bool {
        let fits = |schema| are_compatible(&self.metadata[schema], &other.metadata[schema]);
        self.capability() == other.capability() && fits("input_schema") && fits("output_schema")
    }

    /// Whether it takes a whole request of OpenAI's chat interface, and gives the whole answer.
    #[doc(hidden)]
    pub fn speaks_openai(&self) -> bool {
        self.metadata["constraints"]["speaks_openai"] == true
    }
}
