//! The bodies of the admin API's requests and streams.

use serde::{Deserialize, Serialize};
use stoa_identity::{Draft, Event};
use stoa_peering::FollowOptions;
use stoa_relay::Filter;
use stoa_runtime::Error;
use stoa_settlement::Amount;

use crate::nostr::{Direction, Synced};

#[derive(Serialize, Deserialize)]
pub(crate) struct AgentName {
    pub(crate) name: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct FollowRequest {
    pub(crate) url: String,
    /// The URL comes from a model or a stranger.
    #[serde(default)]
    pub(crate) untrusted: bool,
    #[serde(flatten)]
    pub(crate) options: FollowOptions,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Publishable {
    /// For the agent to sign.
    Draft(Draft),
    Event(Event),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct PublishRequest {
    /// `None` is the agent's own store.
    pub(crate) agent: Option<String>,
    pub(crate) max: Option<Amount>,
    #[serde(default)]
    pub(crate) hops: u8,
    #[serde(flatten)]
    pub(crate) content: Publishable,
}

/// A query or a subscription.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ReadRequest {
    pub(crate) agent: Option<String>,
    pub(crate) max: Option<Amount>,
    pub(crate) filters: Vec<Filter>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Filters {
    pub(crate) filters: Vec<Filter>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SyncRequest {
    pub(crate) url: String,
    pub(crate) filters: Vec<Filter>,
    #[serde(default)]
    pub(crate) direction: Direction,
}

/// One line of a stream.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Line {
    Event(Event),
    /// The total so far.
    Paid(Amount),
    EndOfStored(bool),
    Synced(Synced),
    /// A warning.
    Note(String),
    /// The last line of a stream that succeeded.
    Done(bool),
    Error(Error),
}
