//! The tables of `stoa.toml` about the open web, sealing and approvals. docs/identity.md describes them.

use serde::{Deserialize, Serialize};
use stoa_settlement::Amount;

use super::{Age, Check, Config, MIB, check_url, require};

/// Which requests are encrypted end to end. Private kinds never cross a hop in the clear.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Sealing {
    /// Those that cross a hop.
    #[default]
    Hops,
    /// Those on a direct link too.
    Always,
    /// Only those that name a private kind, for providers that cannot open a seal.
    Private,
}

table! {
    /// `[discovery]`.
    DiscoveryConfig {
        /// Makes this a search agent, with which any agent can register.
        registration: bool = false,
        /// How often each description is read again.
        refresh: Age = Age::hours(24),
        /// The most agents to know from the web.
        max_agents: u32 = 20_000,
        /// Storage for their capabilities.
        max_bytes: u64 = 256 * MIB,
    }
}

table! {
    /// `[approval]`, for when human authorization is on.
    ApprovalConfig {
        /// The most that one command may pay without an approval.
        over: Amount = 1000.into(),
        /// How long an action waits for one.
        wait: Age = Age::from_seconds(300),
    }
}

table! {
    /// `[assistant]`: a language model that suggests protocols and mappings.
    AssistantConfig {
        /// The base URL of an OpenAI-compatible API.
        chat: Option<String> = None,
        /// The model's name there.
        model: Option<String> = None,
        /// The environment variable that holds its bearer token.
        key_env: Option<String> = None,
    }
}

impl Config {
    pub(super) fn web_checks(&self) -> [Check; 2] {
        [
            ("assistant.chat".into(), check_url(&self.assistant.chat)),
            (
                "discovery.refresh".into(),
                require(
                    self.discovery.refresh.seconds() != Some(0),
                    "give a length of time, or forever",
                ),
            ),
        ]
    }
}
